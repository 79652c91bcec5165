"""Runs of unequal length on a device. Array code takes them in padded tables, grouped so that little is padding."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...backends.fusion import fused_by
from ...backends.namespaces import Backend
from ...solvers.table import running_total

_WIDTHS = np.array([2**k * m // 2 for k in range(2, 30) for m in (2, 3)])


def spans(backend: Backend, first: Array, length: Array, total: int | None = None) -> tuple[Array, Array, Array]:
    """The runs one after another: each entry's run and its place, and where each run starts among them."""
    xp, starts = backend.xp, running_total(backend, length)
    entries = backend.arange(int(starts[-1]) if total is None else total)
    run = xp.astype(xp.searchsorted(starts, entries, side="right") - 1, backend.index_type)
    return run, entries + backend.take(first - starts[:-1], run), starts


def where_true(backend: Backend, flags: Array) -> Array:
    return backend.xp.astype(backend.xp.nonzero(flags)[0], backend.index_type)


def totals(backend: Backend, *vectors: Array) -> list[int]:
    """The sum of each vector of flags or lengths, in one read from the device."""
    xp = backend.xp
    return backend.to_host(xp.stack([xp.sum(xp.astype(each, xp.int64)) for each in vectors])).tolist()


@fused_by(lambda backend, values, flags, count: values[flags], only="cpu")
def picked(backend: Backend, values: Array, flags: Array, count: int) -> Array:
    """values[flags], without the read that a mask takes. `count` flags are set."""
    if not count:
        return values[:0]
    seen = running_total(backend, backend.xp.astype(flags, backend.index_type))
    return backend.take(values, backend.xp.searchsorted(seen[1:], backend.arange(count), side="right"))


def sorted_with_firsts(backend: Backend, values: Array) -> tuple[Array, Array]:
    """The values in rising order, and which is the first of its kind."""
    xp, values = backend.xp, backend.xp.sort(values, stable=False)
    if not values.shape[0]:
        return values, values != values
    return values, values != xp.concat([values[:1] - 1, values[:-1]])


def distinct(backend: Backend, values: Array) -> Array:
    """In rising order, which the standard's `unique_values` does not promise."""
    values, is_first = sorted_with_firsts(backend, values)
    return values[is_first]


def chosen(backend: Backend, table: Array, slots: Array) -> Array:
    """One entry of each column of a table."""
    count = table.shape[1]
    return backend.take(
        backend.xp.reshape(table, (-1,)), slots * count + backend.xp.astype(backend.arange(count), slots.dtype)
    )


class Runs:
    """Run i has `length[i]` places from `first[i]`. A bound on the lengths spares a short list the grouping."""

    def __init__(self, backend: Backend, first: Array, length: Array, longest: int | None = None) -> None:
        xp, count = backend.xp, first.shape[0]
        self.backend, self._first, self._length, self._back = backend, first, length, None
        self._order = backend.arange(count)
        if not count or (longest is not None and (longest <= 1 or longest * count <= 16 * backend.block)):
            self._groups = [(max(1, longest or 1), 0, count)]
            return
        kinds = xp.astype(xp.searchsorted(backend.indices(_WIDTHS), length), xp.int8)
        order = xp.argsort(kinds, stable=True)
        every = xp.astype(backend.arange(len(_WIDTHS) + 1), xp.int8)
        ends = backend.to_host(xp.searchsorted(backend.take(kinds, order), every)).tolist()
        self._groups = [(int(width), a, b) for width, a, b in zip(_WIDTHS, ends, ends[1:], strict=False) if a < b]
        self._order, self._back = xp.astype(order, backend.index_type), backend.empty(count, backend.index_type)
        backend.put(self._back, self._order, backend.arange(count))

    def map(self, formula: Callable[[Array, Array, Array], tuple[Array, ...]]) -> list[Array]:
        """Apply formula(runs, places, present), whose tables are (width, runs), and order its vectors by run.

        Where a run has ended, `present` is false and the place is 0.
        """
        backend, xp, results = self.backend, self.backend.xp, []
        for width, start, stop in self._groups:
            size, slots = max(1, 4 * backend.block // width), backend.arange(width)[:, None]
            for begin in range(start, max(stop, start + 1), size):
                runs = self._order[begin : min(begin + size, stop)]
                present = slots < backend.take(self._length, runs)
                places = (slots + backend.take(self._first, runs)) * xp.astype(present, slots.dtype)
                results.append(formula(runs, places, present))
        joined = [xp.concat(parts) for parts in zip(*results, strict=True)]
        return joined if self._back is None else [backend.take(each, self._back) for each in joined]

    def sums(self, *vectors: Array) -> list[Array]:
        xp, take = self.backend.xp, self.backend.take
        if not vectors[0].shape[0]:
            return [self.backend.zeros(self._first.shape[0]) for _ in vectors]
        return self.map(
            lambda _, places, present: tuple(
                xp.sum(xp.where(present, take(each, places), 0.0), axis=0) for each in vectors
            )
        )
