"""A correction that is bilinear on the cells of a coarse square grid, for a matrix whose rows are points of a plane.

Corrections that are constant on aggregates are far too stiff for a wide stencil, so multigrid alone leaves the
smoothest errors, and more of them on each finer grid. With P the coarse grid's hat functions, and W the rows' weights,
this is P (Pᵀ W A P)⁻¹ Pᵀ W. Every rank solves the whole of that small system, on its device.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..arrays import Array, Floats, Integers
from ..backends.fusion import fused_by
from ..backends.namespaces import Backend
from . import hat_kernels
from .sparse import Ellpack, Matrix
from .tridiagonal import BlockTridiagonal

_CORNERS = list(itertools.product((0, 1), repeat=2))
_OFFSETS = np.array(list(itertools.product(range(-2, 3), repeat=2)))  # from a hat to those that it is coupled with
_OWN = len(_OFFSETS) // 2
_SHIFT = 1e-8  # hats that barely reach into the domain may depend on each other


class Hats:
    """`places` are those of a rank's `count` rows and then its ghosts, in cells of a grid of `shape` cells.

    No entry of a matrix may reach beyond the next cell. Work is least if the first axis is the longer one.
    """

    def __init__(self, backend: Backend, places: Floats, count: int, shape: tuple[int, int]) -> None:
        self.backend, xp = backend, backend.xp
        self._shape = columns, rows = shape[0] | 1, shape[1]  # two columns of hats make a block
        self._xs, self._ys = backend.array(places[:, 0]), backend.array(places[:, 1])
        cells = xp.astype(xp.floor(self._xs[:count]) * rows + xp.floor(self._ys[:count]), backend.index_type)
        self._members = xp.astype(xp.argsort(cells, stable=True), backend.index_type)
        firsts = xp.searchsorted(backend.take(cells, self._members), backend.arange(columns * rows + 1))
        self._firsts = xp.astype(firsts, backend.index_type)
        self._of_hat, self._of_coupling = map(backend.indices, _terms(columns, rows))
        self._of_entry = backend.indices(_entries(rows + 1))
        self._table = None if backend.fused else Ellpack(backend, self._firsts, self._members)

    def correction(self, matrix: Matrix, left: Array) -> Callable[[Array, Array], None]:
        """A function of (rhs, out), which writes the smooth part of A⁻¹ rhs."""
        backend, xp, comm, (columns, rows) = self.backend, self.backend.xp, matrix.halo.comm, self._shape
        blocks, size = (columns + 1) // 2, 2 * (rows + 1)
        couplings = comm.device_sums(backend, self._added(self._products(matrix, left), self._of_coupling))
        scale = xp.where(couplings[:, _OWN] > 0, couplings[:, _OWN], backend.ones(blocks * size))
        couplings /= scale[:, None]
        couplings[:, _OWN] = 1 + _SHIFT
        padded = xp.concat([xp.reshape(couplings, (blocks, -1)), backend.zeros((blocks, 1))], axis=1)
        system = BlockTridiagonal(xp, xp.reshape(xp.take(padded, self._of_entry, axis=1), (blocks, size, 3 * size)))

        def apply(rhs: Array, out: Array) -> None:
            coarse = comm.device_sums(backend, self._added(self._moments(left, rhs), self._of_hat)) / scale
            self._interpolate(xp.reshape(system.solve(xp.reshape(coarse, (blocks, size))), (columns + 1, -1)), out)

        return apply

    def _added(self, by_cell: Array, terms: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        return xp.sum(backend.take(xp.concat([xp.reshape(by_cell, (-1,)), backend.zeros(1)]), terms), axis=0)

    def _interpolate_fused(self, heights: Array, out: Array) -> None:
        self.backend.launch(hat_kernels.interpolate, out.shape[0], self._xs, self._ys, heights, out)

    @fused_by(_interpolate_fused)
    def _interpolate(self, heights: Array, out: Array) -> None:
        """out = P heights"""
        backend, xp, rows = self.backend, self.backend.xp, heights.shape[1]
        first = xp.astype(xp.floor(self._xs) * rows + xp.floor(self._ys), backend.index_type)
        heights = xp.reshape(heights, (-1,))
        shares = _shares(xp, self._xs, self._ys)
        out[:] = sum(
            share * backend.take(heights, first + (a * rows + b))
            for (a, b), share in zip(_CORNERS, shares, strict=True)
        )

    def _moments_fused(self, left: Array, values: Array) -> Array:
        out = self.backend.empty((cells := self._firsts.shape[0] - 1, 4))
        self.backend.launch(
            hat_kernels.moments, cells, self._firsts, self._members, self._xs, self._ys, left, values, out
        )
        return out

    @fused_by(_moments_fused)
    def _moments(self, left: Array, values: Array) -> Array:
        """(cells, corners): each cell's part in Pᵀ W values."""
        assert self._table is not None
        xp, count, weighted = self.backend.xp, left.shape[0], left * values
        shares = _shares(xp, self._xs[:count], self._ys[:count])
        return xp.stack([self._table.times(share * weighted) for share in shares], axis=1)

    def _products_fused(self, matrix: Matrix, left: Array) -> Array:
        out = self.backend.zeros(64 * (cells := self._firsts.shape[0] - 1))
        groups = self._firsts, self._members, self._xs, self._ys
        self.backend.launch(hat_kernels.products, cells, *groups, left, *matrix.arrays, out)
        return out

    @fused_by(_products_fused)
    def _products(self, matrix: Matrix, left: Array) -> Array:
        """(cells, colours, corners): the moments of A times the hats of each colour. A cell sees one hat of each."""
        backend, (columns, rows), found = self.backend, self._shape, []
        colours = backend.indices(_colour(*np.indices((columns + 1, rows + 1))))
        probe, image = matrix.vector(), backend.empty(matrix.count)
        for colour in range(16):
            self._interpolate(backend.xp.astype(colours == colour, backend.xp.float64), probe)
            matrix.multiply(probe, image)
            found.append(self._moments(left, image))
        return backend.xp.stack(found, axis=1)


def _shares(xp: Array, xs: Array, ys: Array) -> list[Array]:
    """The value of each corner's hat."""
    s, t = xs - xp.floor(xs), ys - xp.floor(ys)
    return [across * along for across in (1 - s, s) for along in (1 - t, t)]


def _colour(column: Integers, row: Integers) -> Integers:
    return 4 * (column % 4) + row % 4


def _terms(columns: int, rows: int) -> tuple[Integers, Integers]:
    """Where the four cells around each hat keep their moments, and their products with each offset; or else the end."""
    x, y = np.indices((columns + 1, rows + 1)).reshape(2, -1)
    a, b = np.array(_CORNERS).T[:, :, None]
    cell, corner = (x - a) * rows + y - b, 2 * a + b
    exists = (x >= a) & (x - a < columns) & (y >= b) & (y - b < rows)
    across, along = _OFFSETS.T
    is_seen = (np.abs(a + across - 0.5) < 2) & (np.abs(b + along - 0.5) < 2)
    product = 64 * cell[..., None] + 4 * _colour(x[:, None] + across, y[:, None] + along) + corner[..., None]
    return (
        np.where(exists, 4 * cell + corner, 4 * columns * rows),
        np.where(exists[..., None] & is_seen[:, None], product, 64 * columns * rows),
    )


def _entries(rows: int) -> Integers:
    """For each entry in the rows of one block, its place among those hats' couplings; or else the end."""
    (x, y), size = np.indices((2, rows)).reshape(2, -1, 1), 2 * rows * len(_OFFSETS)
    its_x, its_y = x + _OFFSETS[:, 0], y + _OFFSETS[:, 1]
    hat, offset = np.nonzero((its_y >= 0) & (its_y < rows))
    entries = np.full((2 * rows, 6 * rows), size)
    entries[hat, ((its_x + 2) * rows + its_y)[hat, offset]] = hat * len(_OFFSETS) + offset
    return entries.ravel()
