"""The matrix of a coarser level, whose rows are aggregates. Forming it takes one read from the device."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Integers
from ..backends.communicator import Halo
from ..backends.fusion import fused_by
from ..backends.kernels import host_function
from ..backends.namespaces import Backend
from . import kernels
from .aggregation import aggregate
from .padded import take_census
from .rows import lengths_of, running_total
from .sparse import Ellpack, Matrix


@dataclass(frozen=True)
class Transfer:
    """Between a level and its aggregates: P copies an aggregate's value to its rows, and R = Pᵀ diag(left)."""

    backend: Backend
    left: Array
    of_row: Array
    """Each row's aggregate, or −1."""
    firsts: Array
    members: Array
    """The rows of aggregate i are members[firsts[i] : firsts[i + 1]]."""
    restriction: Ellpack | None = None
    """R, for the array code."""

    def _restrict_fused(self, fine: Array, out: Array) -> None:
        self.backend.launch(kernels.restrict, out.shape[0], self.firsts, self.members, self.left, fine, out)

    @fused_by(_restrict_fused)
    def restrict(self, fine: Array, out: Array) -> None:
        """out = R fine"""
        assert self.restriction is not None
        out[:] = self.restriction.times(fine)

    @fused_by(lambda self, *rest: self.backend.launch(kernels.prolong, self.of_row.shape[0], self.of_row, *rest))
    def prolong(self, first: Array, second: Array, scale: float, x: Array) -> None:
        """x += scale P (first + second)"""
        coarse = self.backend.xp.concat([self.backend.zeros(1), scale * (first + second)])
        x[: self.of_row.shape[0]] += self.backend.take(coarse, self.of_row + 1)


def coarsen(matrix: Matrix, left: Array) -> tuple[Transfer, Matrix]:
    """The transfer, and R A P."""
    of_row = aggregate(matrix)
    halo, of_column = matrix.halo.coarsened(of_row)
    return _merge(matrix, left, of_row, of_column, halo)


def _merge_fused(matrix: Matrix, left: Array, of_row: Array, of_column: Array, halo: Halo) -> tuple[Transfer, Matrix]:
    backend, xp, index, bound = matrix.backend, matrix.backend.xp, matrix.backend.index_type, matrix.count
    groups, lengths, diagonal = _group(backend, of_row), backend.empty(bound, index), backend.empty(bound)
    backend.launch(kernels.count_member_entries, bound, matrix.starts, *groups, lengths)
    loose = running_total(backend, lengths), xp.empty_like(matrix.columns), xp.empty_like(matrix.weights)
    backend.launch(kernels.merge_rows, bound, *matrix.arrays, left, *groups, of_column, *loose, diagonal, lengths)
    starts = running_total(backend, lengths)
    sizes = xp.concat([xp.astype(xp.searchsorted(groups[0], groups[0][-1:]), index), starts[-1:]])
    count, entries = backend.to_host(sizes).tolist()
    firsts, starts = (xp.asarray(each[: count + 1], copy=True) for each in (groups[0], starts))
    packed = starts, backend.empty(entries, index), backend.empty(entries)
    backend.launch(kernels.pack_fronts, count, *loose, *packed)
    coarse = Matrix(backend, xp.asarray(diagonal[:count], copy=True), *packed, halo)
    return Transfer(backend, left, of_row, firsts, groups[1]), coarse


@fused_by(_merge_fused)
def _merge(matrix: Matrix, left: Array, of_row: Array, of_column: Array, halo: Halo) -> tuple[Transfer, Matrix]:
    """Terms are sorted by a key: those on the diagonal first, then the others by row and column, then those left out.

    Until the read, every list has the greatest length that it could need, and ends in empty runs.
    """
    backend, xp, take, bound = matrix.backend, matrix.backend.xp, matrix.backend.take, matrix.count
    span, fine = of_column.shape[0] + 1, matrix.rows()
    terms = xp.concat([matrix.weights * take(left, fine), -matrix.diagonal * left])
    row, column = xp.concat([take(of_row, fine), of_row]), xp.concat([take(of_column, matrix.columns), of_row])
    keys, beyond = xp.where(row == column, row, (row + 1) * span + column), (bound + 1) * span
    keys = xp.where((row < 0) | (column < 0), xp.full_like(keys, beyond), keys)
    order = xp.argsort(keys, stable=True)
    keys = xp.concat([backend.indices([-1]), take(keys, order), backend.indices([beyond])])
    seen = running_total(backend, xp.astype(keys[1:] != keys[:-1], backend.index_type))[1:]
    runs = xp.searchsorted(seen, xp.minimum(backend.arange(seen.shape[0]) + 1, seen[-1:]))
    keys = take(keys[1:], runs)
    starts = xp.searchsorted(keys, span * (backend.arange(bound + 1) + 1))
    firsts, members = _group(backend, of_row)

    of_runs, of_rows, of_members = take_census(backend, *map(lengths_of, (runs, starts, firsts)))
    count, distinct = of_members.filled, of_runs.filled
    sums = Ellpack(backend, runs[: distinct + 1], order, census=of_runs).times(terms)
    entries = starts[: count + 1] - count, keys[count:distinct] % span, sums[count:distinct]
    coarse = Matrix(backend, -sums[:count], *entries, halo, of_rows)
    outward = coarse.ellpack.map(lambda _, weights: xp.sum(weights, axis=0))
    coarse.diagonal[:] = xp.maximum(coarse.diagonal, outward)  # dominant in spite of round-off
    table = Ellpack(backend, firsts[: count + 1], members, take(left, members), of_members)
    return Transfer(backend, left, of_row, firsts[: count + 1], members, table), coarse


@fused_by(lambda backend, of_row: _counting_sort(of_row), only="cpu")
def _group(backend: Backend, of_row: Array) -> tuple[Array, Array]:
    """The rows sorted by aggregate, and where each starts, for as many aggregates as rows."""
    xp, count = backend.xp, of_row.shape[0]
    keys = of_row % (count + 1)  # those left out come last
    members = xp.astype(xp.argsort(keys, stable=True), backend.index_type)
    firsts = xp.searchsorted(backend.take(keys, members), backend.arange(count + 1))
    return xp.astype(firsts, backend.index_type), members


@host_function
def _counting_sort(of_row: Integers) -> tuple[Integers, Integers]:
    firsts, members = np.zeros(len(of_row) + 2, dtype=np.int32), np.zeros(len(of_row), dtype=np.int32)
    for group in of_row:
        if group >= 0:
            firsts[group + 2] += 1
    for group in range(len(of_row)):
        firsts[group + 2] += firsts[group + 1]
    for row, group in enumerate(of_row):
        if group >= 0:
            members[firsts[group + 1]] = row
            firsts[group + 1] += 1
    return firsts[:-1], members
