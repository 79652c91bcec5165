"""Rows of unequal length as padded tables. The array API has no scatter, so a sum over a row is a gather from a table.

One table as wide as the longest row could be nearly all padding. So rows are grouped by length, and each group is cut
into blocks that fit a cache.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers
from ..backends.namespaces import Backend

# 0, 1, ..., 6, 8, 10, 12, 16, 20, ...: three widths to each doubling, so that at most a quarter of a row is padding.
_WIDTHS = np.unique([0, *(2**k * m // 4 for k in range(31) for m in (4, 5, 6))])[:-2]

# These three are tuned for speed, and change no result. The last two are in units of `Backend.block`.
_CHEAP_PADDING = 4096  # entries, which cost less than the calls for a table of their own would
_BLOCK_ENTRIES = 4
_UNGROUPED_ENTRIES = 16  # padding a table of this size costs less than a read from the device


class Census(NamedTuple):
    """What the host must know of some rows to shape their tables."""

    entries: int
    longer: Integers
    """How many rows are longer than each of `_WIDTHS`."""

    @property
    def filled(self) -> int:
        """How many rows are not empty."""
        return int(self.longer[0])


def take_census(backend: Backend, *all_lengths: Array) -> list[Census]:
    """The census of each list of rows' lengths, in a single read from the device."""
    xp = backend.xp
    widths = backend.indices(_WIDTHS)
    parts = []
    for lengths in all_lengths:
        fitting = xp.searchsorted(xp.sort(lengths, stable=False), widths, side="right")
        parts += [xp.sum(lengths, keepdims=True), lengths.shape[0] - fitting]
    found = backend.to_host(xp.concat([xp.astype(part, xp.int32) for part in parts]))
    return [Census(int(row[0]), row[1:]) for row in found.reshape(len(all_lengths), -1)]


class Block(NamedTuple):
    """Some rows of about one length. The two tables are shaped (width, rows)."""

    rows: Array
    places: Array
    """Where each entry is stored, or 0 for padding."""
    present: Array
    """False for padding."""


class _Group(NamedTuple):
    """The rows from `start` to `stop`, when the shortest come first."""

    width: int
    start: int
    stop: int


class PaddedRows:
    """Row i has `length[i]` entries, which are stored from the place `first[i]` on.

    Grouping the rows takes one read from the device. A `census` spares it, and for a short list so does `longest`, a
    bound on the lengths.
    """

    def __init__(
        self, backend: Backend, first: Array, length: Array, *, longest: int | None = None, census: Census | None = None
    ) -> None:
        xp = backend.xp
        count = first.shape[0]
        self._backend = backend
        self._first = first
        self._length = length
        if not count or (
            longest is not None and (longest <= 1 or longest * count <= _UNGROUPED_ENTRIES * backend.block)
        ):
            self._groups = [_Group(max(1, longest or 1), 0, count)]
        else:
            self._groups = _groups(census or take_census(backend, length)[0], count)
        self._order = backend.arange(count)
        self.positions: Array | None = None
        """Where each row lies among the blocks, unless they are in order."""
        if len(self._groups) > 1:
            group = xp.searchsorted(backend.indices([each.width for each in self._groups]), length)
            order = xp.argsort(xp.astype(group, xp.int8), stable=True)  # bytes are sorted in linear time
            self._order = xp.astype(order, backend.index_type, copy=False)
            self.positions = backend.empty(count, backend.index_type)
            backend.put(self.positions, self._order, backend.arange(count))

    def blocks(self, entries: int = _BLOCK_ENTRIES) -> Iterator[Block]:
        """At least one block, each of about `entries` times `Backend.block` entries or fewer."""
        backend = self._backend
        for width, start, stop in self._groups:
            size = max(1, entries * backend.block // width)
            slots = backend.arange(width)[:, None]
            for begin in range(start, max(stop, start + 1), size):
                rows = self._order[begin : min(begin + size, stop)]
                present = slots < backend.take(self._length, rows)
                places = (slots + backend.take(self._first, rows)) * backend.xp.astype(present, slots.dtype)
                yield Block(rows, places, present)

    def map(self, formula: Callable[[Array, Array, Array], tuple[Array, ...]]) -> list[Array]:
        """Apply formula(rows, places, present) to each `Block`. It returns vectors with a value for each row."""
        results = [formula(*block) for block in self.blocks()]
        return [in_row_order(self._backend, parts, self.positions) for parts in zip(*results, strict=True)]

    def sums(self, *vectors: Array) -> list[Array]:
        """The sum over each row, of each of some vectors with a value for each entry."""
        backend, xp = self._backend, self._backend.xp
        if not vectors[0].shape[0]:
            return [backend.zeros(self._first.shape[0]) for _ in vectors]

        def block_sums(_: Array, places: Array, present: Array) -> tuple[Array, ...]:
            return tuple(xp.sum(xp.where(present, backend.take(each, places), 0.0), axis=0) for each in vectors)

        return self.map(block_sums)


def in_row_order(backend: Backend, parts: Sequence[Array], positions: Array | None) -> Array:
    """Join the blocks' results along their last axis, and undo the grouping."""
    whole = parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=-1)
    if positions is None:
        return whole
    return backend.take(whole, positions) if whole.ndim == 1 else backend.xp.take(whole, positions, axis=1)


def chosen(backend: Backend, table: Array, slots: Array) -> Array:
    """table[slots[i], i] for each i: one entry of each row of a block."""
    xp = backend.xp
    count = table.shape[1]
    return backend.take(xp.reshape(table, (-1,)), slots * count + xp.astype(backend.arange(count), slots.dtype))


def _groups(census: Census, count: int) -> list[_Group]:
    """A group for each width that occurs, unless padding its rows to the next wider group's is cheap."""
    groups: list[_Group] = []
    ends = [0, *(count - census.longer[1:]).tolist()]
    for width, start, stop in reversed(list(zip(_WIDTHS[1:].tolist(), ends, ends[1:], strict=False))):
        if start == stop:
            continue
        if groups and (groups[0].width - width) * (stop - start) <= _CHEAP_PADDING + count // 2:
            groups[0] = _Group(groups[0].width, start, groups[0].stop)
        else:
            groups.insert(0, _Group(width, start, stop))
    return groups
