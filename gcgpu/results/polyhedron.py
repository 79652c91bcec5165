"""Heights of a convex piecewise-linear surface, in 2D and 3D."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..geometry.curve import curve_keys, nearest_along
from ..geometry.meshing.guarded_delaunay import barycentric

STEEPEST_BEYOND = 2
"""The most slope beyond an outer face, as the range of the heights over that face's longest side."""
_STRIDES = (4096, 256, 16, 1)
_BLOCK = 2**16
_INSIDE = -1e-12  # the least barycentric coordinate that counts as inside


class PiecewiseLinear:
    """The surface through `values` at `points`, whose faces are `simplices`.

    Just beyond its outer faces it goes on as the plane of a simplex nearby.
    """

    def __init__(self, points: Floats, values: Floats, simplices: Integers) -> None:
        self.points, self.values, self.simplices = np.asarray(points, float), np.asarray(values, float), simplices
        self._round_off = 8 * float(np.spacing(np.abs(self.points).max()))

    def __call__(self, queries: Floats) -> Floats:
        """The heights at (count, n) points; NaN at one that is not finite."""
        queries = np.asarray(queries, dtype=np.float64)
        heights, finite = np.full(len(queries), np.nan), np.isfinite(queries).all(axis=1)
        heights[finite] = self._heights(queries[finite])
        return heights

    def locate(self, queries: Floats) -> tuple[Integers, Floats]:
        """The nodes of the simplex under each point, and the point's barycentric coordinates in it.

        Ever denser samples of the points go in turn, so that each walks from a simplex nearby, however long those are.
        """
        keys, centre_keys = curve_keys(queries, self._centres)
        order = np.argsort(keys)
        ordered, every = queries[order], np.arange(len(queries))
        faces, weights = (
            nearest_along(self._centres, centre_keys, ordered, keys[order]),
            np.empty((len(queries), queries.shape[1] + 1)),
        )
        for coarser, stride in zip((None, *_STRIDES), _STRIDES, strict=False):
            pending = every[::stride]
            if coarser:
                pending = pending[pending % coarser > 0]
                before = pending - pending % coarser
                gaps = [
                    np.sum((each - ordered[pending]) ** 2, axis=1)
                    for each in (ordered[before], self._centres[faces[pending]])
                ]
                faces[pending] = np.where(gaps[0] < gaps[1], faces[before], faces[pending])
            for start in range(0, len(pending), _BLOCK):
                self._walk(ordered, faces, weights, pending[start : start + _BLOCK])
        every[order] = every.copy()
        return self.simplices[faces[every]], weights[every]

    def _walk(self, queries: Floats, faces: Integers, weights: Floats, walking: Integers) -> None:
        """Each step crosses a side that has the point beyond it, which raises the plane there, so no walk circles."""
        random, step = np.random.default_rng(0), 0
        while len(walking):
            found = barycentric(self.points[self.simplices[faces[walking]]] - queries[walking, None])
            is_flat = ~np.isfinite(found.sum(axis=1))  # the change to the user's units can round a sliver away
            weights[walking] = np.where(is_flat[:, None], 1 / found.shape[1], found)
            found[is_flat] = -random.random(found[is_flat].shape)
            neighbours = self._neighbours[faces[walking]]
            found[neighbours < 0] = np.inf
            side, every = found.argmin(axis=1), np.arange(len(walking))
            # The slack grows, so that round-off cannot keep a query going back and forth for ever.
            moves = found[every, side] < _INSIDE * 2.0 ** min(step // 256, 1000)
            walking, step = walking[moves], step + 1
            faces[walking] = neighbours[every, side][moves]

    def _heights(self, queries: Floats) -> Floats:
        corners, weights = self.locate(queries)
        base = self.values[corners[:, 0]]
        rises = self.values[corners] - base[:, None]
        heights = base + np.einsum("nk,nk->n", weights, rises)
        is_beyond = weights.min(axis=1, initial=1) < -1e-6
        if len(beyond := np.flatnonzero(is_beyond)):
            heights[beyond] = np.minimum(heights[beyond], self._cap(queries[beyond], corners[beyond], weights[beyond]))
        # On a wall, the last bit of a node's position is worth much height. Such a node may be no vertex either.
        is_near = (self._is_outer[corners].sum(axis=1) >= queries.shape[1]) | is_beyond
        if len(outer := np.flatnonzero(is_near)):
            nodes, tree = self._outer_nodes
            distances, nearest = tree.query(queries[outer], distance_upper_bound=self._round_off)
            heights[outer[distances < np.inf]] = self.values[nodes[nearest[distances < np.inf]]]
        return heights

    def _cap(self, queries: Floats, corners: Integers, weights: Floats) -> Floats:
        """A limit on the heights beyond an outer face, whose simplex may be a vertical wall that would soar above g."""
        face = np.take_along_axis(corners, np.argsort(weights, axis=1)[:, 1:], axis=1)
        edges, offsets = self.points[face[:, 1:]] - self.points[face[:, :1]], queries - self.points[face[:, 0]]
        along = np.einsum("pak,pa->pk", np.linalg.pinv(edges), offsets)
        on_face = self.values[face[:, 0]] + np.einsum(
            "pk,pk->p", along, self.values[face[:, 1:]] - self.values[face[:, :1]]
        )
        distances = np.linalg.norm(offsets - np.einsum("pk,pka->pa", along, edges), axis=1)
        return on_face + STEEPEST_BEYOND * np.ptp(self.values) * distances / np.linalg.norm(edges, axis=2).max(axis=1)

    @cached_property
    def _centres(self) -> Floats:
        return sum(self.points[corner] for corner in self.simplices.T) / self.simplices.shape[1]

    @cached_property
    def _neighbours(self) -> Integers:
        return neighbours_of(self.simplices)

    @cached_property
    def _is_outer(self) -> np.ndarray:
        """The nodes of the outer faces, and those that are no vertices."""
        face, side = np.nonzero(self._neighbours < 0)
        result = np.bincount(self.simplices.ravel(), minlength=len(self.points)) == 0
        for shift in range(1, self.simplices.shape[1]):
            result[self.simplices[face, (side + shift) % self.simplices.shape[1]]] = True
        return result

    @cached_property
    def _outer_nodes(self) -> tuple[Integers, Any]:
        from scipy.spatial import KDTree

        nodes = np.flatnonzero(self._is_outer)
        return nodes, KDTree(self.points[nodes], balanced_tree=False)


def neighbours_of(simplices: Integers) -> Integers:
    """The simplex across from each corner of each, or −1."""
    count, width = simplices.shape
    # Sums of random numbers tell the sides apart, whatever the order of their corners.
    tags = np.random.default_rng(0).integers(2**61, size=int(simplices.max(initial=0)) + 1)[simplices]
    keys = (tags.sum(axis=1, keepdims=True) - tags).ravel()
    order = np.argsort(keys)
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    result = np.full(count * width, -1)
    result[order[pairs]], result[order[pairs + 1]] = order[pairs + 1] // width, order[pairs] // width
    return result.reshape(count, width)
