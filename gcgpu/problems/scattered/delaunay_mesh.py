"""The simplices that `Sites` would find one query at a time, built once where that is affordable."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Integers
from ...geometry.meshing.walk import NO_NEIGHBOUR, walk
from .sites import Sites

_MOST_SITES = {2: 300_000, 3: 30_000}  # tuned: Qhull takes seconds for so many
_CELLS_PER_SIMPLEX = {2: 16, 3: 4}  # tuned: most queries start in their simplex, or next to it
_FEWEST_CELLS, _MOST_CELLS = 2**15, 2**20
_TOLERANCE = 1e-13  # the round-off in a barycentric coordinate
_BATCH = 2**15  # queries at a time, which bounds the temporaries


class DelaunayMesh:
    """A grid of cells over [−½, ½]ⁿ names a simplex for each to start from, and a query walks on from there."""

    @classmethod
    def of(cls, sites: Sites, values: Floats, reach: float) -> DelaunayMesh | None:
        from scipy.spatial import ConvexHull, QhullError

        points, ties = sites.lifted[:, :-1], sites.lifted[:, -1] ** 2
        count, dimension = points.shape
        if not dimension + 1 < count <= _MOST_SITES[dimension]:
            return None
        heights = (points**2).sum(1) + ties * max(1, 1e-10 / ties.max())  # ties must stand clear of Qhull's round-off
        lid = np.append(points.mean(0), 2 * dimension)
        try:
            hull = ConvexHull(np.vstack([np.column_stack([points, heights]), lid]), qhull_options="Qt Q5 Q12")
        except QhullError:
            return None
        is_lower = (hull.equations[:, dimension] < -1e-7) & (hull.simplices.max(1) < count)
        if len(np.unique(hull.simplices[is_lower])) < count:
            return None
        number = np.where(is_lower, np.cumsum(is_lower) - 1, NO_NEIGHBOUR)
        slopes = hull.equations[is_lower]
        centres = -slopes[:, :dimension] / (2 * slopes[:, dimension, None])
        return cls(points, values, hull.simplices[is_lower], number[hull.neighbors[is_lower]], centres, reach)

    def __init__(
        self, points: Floats, values: Floats, simplices: Integers, neighbours: Integers, centres: Floats, reach: float
    ) -> None:
        from scipy.spatial import KDTree

        corners, dimension = points[simplices], points.shape[1]
        edges = corners[:, 1:] - corners[:, :1]
        is_flat = np.abs(np.linalg.det(edges)) <= 1e-9 * np.linalg.norm(edges, axis=2).prod(1)
        inverses = np.linalg.inv(np.where(is_flat[:, None, None], np.eye(dimension), edges))
        inverses[is_flat] = np.nan
        # Each table has the simplices along its last axis, so that a gather gives whole rows.
        self._origins, self._inverses = corners[:, 0].T.copy(), inverses.transpose(2, 1, 0).copy()
        self._values = values[simplices].T.copy()
        self._neighbours = np.where(is_flat[:, None], NO_NEIGHBOUR, neighbours)  # a walk ends in a flat simplex
        self._centres, self._reach = centres, reach
        self._is_sliver = np.abs(corners - centres[:, None]).max((1, 2)) > reach

        cells = np.clip(_CELLS_PER_SIMPLEX[dimension] * len(simplices), _FEWEST_CELLS, _MOST_CELLS)
        self._ticks = int(cells ** (1 / dimension))
        middles = (np.indices([self._ticks] * dimension).reshape(dimension, -1) + 0.5) / self._ticks - 0.5
        sound = np.flatnonzero(~is_flat)
        nearby = sound[KDTree(corners[sound].mean(1), balanced_tree=False).query(middles.T, eps=1)[1]]
        self._starts = walk(middles.T, nearby, self._neighbours, self._coordinates, _TOLERANCE)[0]

    def __call__(self, queries: Floats) -> Floats:
        """The values; or NaN beyond the hull, in its slivers, and wherever else `Sites` must decide."""
        found = np.empty(len(queries))
        for start in range(0, len(queries), _BATCH):
            found[start : start + _BATCH] = self._interpolate(queries[start : start + _BATCH].T.copy())
        return found

    def _interpolate(self, axes: Floats) -> Floats:
        cell = np.zeros(axes.shape[1], dtype=int)
        for axis in axes:
            cell = cell * self._ticks + ((axis + 0.5) * self._ticks).clip(0, self._ticks - 1).astype(int)
        simplex, weights = walk(axes.T, self._starts[cell], self._neighbours, self._coordinates, _TOLERANCE)
        is_found = weights.min(1) >= -_TOLERANCE
        doubtful = np.flatnonzero(self._is_sliver[simplex])
        is_found[doubtful] &= np.abs(self._centres[simplex[doubtful]] - axes[:, doubtful].T).max(1) <= self._reach
        corners = self._values.take(simplex, axis=1)
        values = corners[0] + (weights.T[1:] * (corners[1:] - corners[0])).sum(0)
        return np.where(is_found, values.clip(corners.min(0), corners.max(0)), np.nan)

    def _coordinates(self, queries: Floats, simplex: Integers) -> Floats:
        offsets = queries.T - self._origins.take(simplex, axis=1)
        others = np.einsum("kaq,aq->kq", self._inverses.take(simplex, axis=2), offsets)
        return np.vstack([1 - others.sum(0), others]).T
