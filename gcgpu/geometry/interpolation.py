"""Extending heights at the nodes to the whole closed domain."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from .cells import Cells
from .delaunay import Delaunay, distinct

_BLOCK = 2**16  # queries at a time, which bounds the temporaries


class LinearInterpolant:
    """Multilinear in complete lattice cells, and linear on a triangulation of the rest. Exact for affine heights.

    The first `lattice_size` points lie on a lattice of spacing `h`.
    """

    def __init__(self, points: Floats, values: Floats, lattice_size: int, h: float) -> None:
        self._points = points
        self._values = values
        self._lattice_size = lattice_size
        self._h = h
        self._cells = Cells(points[:lattice_size], h)

    def __call__(self, queries: Floats) -> Floats:
        if self._points.shape[1] == 1:
            order = np.argsort(self._points[:, 0], kind="stable")
            return np.interp(queries[:, 0], self._points[order, 0], self._values[order])
        heights = np.empty(len(queries))
        for start in range(0, len(queries), _BLOCK):
            block = queries[start : start + _BLOCK]
            heights[start : start + _BLOCK] = self._evaluate(block)
            if self._points.shape[1] == 3:
                heights[start : start + _BLOCK] += self._tents(block)
        return heights

    @cached_property
    def _rim(self) -> Integers:
        return distinct(self._points, self._cells.rim(len(self._points)))

    @cached_property
    def _rim_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points[self._rim], balanced_tree=False)

    @cached_property
    def _triangulation(self) -> tuple[Integers, Delaunay]:
        nodes = self._rim if self._points.shape[1] == 2 else self._thinned(self._rim)
        return nodes, Delaunay(self._points[nodes])

    def _thinned(self, nodes: Integers) -> Integers:
        """In 3D, dozens of boundary nodes share each h². Keep only the outermost in each cube of side h/2."""
        inner, outer = np.split(nodes, [np.searchsorted(nodes, self._lattice_size)])
        offsets = self._points[outer] - self._centre
        order = np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")
        first = np.unique(np.rint(offsets[order] / (self._h / 2)).astype(int), axis=0, return_index=True)[1]
        return np.append(inner, outer[order[first]])

    def _tents(self, queries: Floats) -> Floats:
        """Put back the heights of the nodes that were thinned out, each by a tent that touches no other's."""
        tents, tree = np.zeros(len(queries)), self._rim_tree
        distances, nearest = tree.query(queries, distance_upper_bound=self._h / 2)
        near = np.flatnonzero(np.isfinite(distances))
        shares = 1 - 2 * distances[near] / tree.query(tree.data[nearest[near]], k=2)[0][:, 1].clip(max=self._h)
        near, shares = near[shares > 0], shares[shares > 0]
        nodes = self._rim[nearest[near]]
        tents[near] = shares * (self._values[nodes] - self._evaluate(self._points[nodes]))
        return tents

    def _evaluate(self, queries: Floats) -> Floats:
        return self._extrapolate(queries, *self._interpolate(queries))

    @cached_property
    def _centre(self) -> Floats:
        return self._points.mean(axis=0)

    def _interpolate(self, queries: Floats) -> tuple[Floats, Floats]:
        """The heights at the queries, or at nearby points of the nodes' hull; and the distances to those points."""
        heights, gaps = np.empty(len(queries)), np.zeros(len(queries))
        in_cell, corners, weights = self._cells.locate(queries)
        heights[in_cell] = np.einsum("ij,ij->i", weights, self._values[corners])
        if not in_cell.all():
            nodes, triangulation = self._triangulation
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

    def _extrapolate(self, queries: Floats, heights: Floats, gaps: Floats) -> Floats:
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

    def __init__(self, points: Floats, values: Floats) -> None:
        from scipy.spatial import KDTree

        self._tree = KDTree(points, balanced_tree=False)
        self._values = values
        self._round_off = 8 * np.finfo(float).eps * np.abs(points).max()

    def __call__(self, queries: Floats) -> Floats:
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
