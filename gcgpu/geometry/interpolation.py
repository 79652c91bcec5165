"""Extending heights at the nodes to the whole closed domain."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .cells import Cells
from .delaunay import Delaunay

_BLOCK = 2**16  # queries at a time, which bounds the temporaries


class LinearInterpolant:
    """Multilinear in complete lattice cells, and linear on a triangulation of the rest. Exact for affine heights.

    The first `lattice_size` points lie on a lattice of spacing `h`.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, lattice_size: int, h: float) -> None:
        self._points = points
        self._values = values
        self._cells = Cells(points[:lattice_size], h)

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        if self._points.shape[1] == 1:
            order = np.argsort(self._points[:, 0], kind="stable")
            return np.interp(queries[:, 0], self._points[order, 0], self._values[order])
        heights = np.empty(len(queries))
        for start in range(0, len(queries), _BLOCK):
            block = queries[start : start + _BLOCK]
            heights[start : start + _BLOCK] = self._extrapolate(block, *self._interpolate(block))
        return heights

    @cached_property
    def _rim(self) -> tuple[np.ndarray, Delaunay]:
        nodes = self._cells.rim(len(self._points))
        return nodes, Delaunay(self._points[nodes])

    @cached_property
    def _centre(self) -> np.ndarray:
        return self._points.mean(axis=0)

    def _interpolate(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights at the queries, or at nearby points of the nodes' hull; and the distances to those points."""
        heights, gaps = np.empty(len(queries)), np.zeros(len(queries))
        in_cell, corners, weights = self._cells.locate(queries)
        heights[in_cell] = np.einsum("ij,ij->i", weights, self._values[corners])
        if not in_cell.all():
            nodes, triangulation = self._rim
            rest = queries[~in_cell]
            vertices, weights = triangulation.locate(rest)
            guards = vertices >= len(nodes)
            weights[guards] = 0
            weights /= weights.sum(axis=1, keepdims=True)
            vertices = nodes.take(vertices, mode="clip")
            heights[~in_cell] = np.einsum("ij,ij->i", weights, self._values[vertices])
            shifts = np.einsum("ij,ijk->ik", weights, self._points[vertices] - rest[:, None])
            gaps[~in_cell] = np.where(guards.any(axis=1), np.linalg.norm(shifts, axis=1), 0)
        return heights, gaps

    def _extrapolate(self, queries: np.ndarray, heights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Mend the heights beyond the hull, as u(x) = 2u(x + d) - u(x + 2d) with the shortest step d that enters it.

        Extending the nearest simplex instead would magnify errors without bound where that simplex is thin.
        """
        pending = np.flatnonzero(gaps)
        inward = self._centre - queries[pending]
        fractions = gaps[pending] / np.linalg.norm(inward, axis=1)
        active = fractions > 1e-14
        while active.any():
            pending, inward, fractions = pending[active], inward[active], np.minimum(2 * fractions[active], 0.5)
            steps = fractions[:, None] * inward
            near, near_gaps = self._interpolate(queries[pending] + steps)
            entered = near_gaps == 0
            far, _ = self._interpolate((queries[pending] + 2 * steps)[entered])
            heights[pending[entered]] = 2 * near[entered] - far
            active = ~entered & (fractions < 0.5)
        return heights


class NearestInterpolant:
    """The height of the nearest node, and the highest one on a tie: the extension in Froese's convergence proof."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._tree = KDTree(points, balanced_tree=False)
        self._values = values
        self._round_off = 8 * np.finfo(float).eps * np.abs(points).max()

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        heights = np.empty(len(queries))
        pending = np.arange(len(queries))
        count = 2
        while len(pending):
            distances, nodes = self._tree.query(queries[pending], k=count)
            tied = distances <= distances[:, :1] + self._round_off
            heights[pending] = np.where(tied, self._values.take(nodes, mode="clip"), -np.inf).max(axis=1)
            pending = pending[tied[:, -1]]
            count *= 3
        return heights
