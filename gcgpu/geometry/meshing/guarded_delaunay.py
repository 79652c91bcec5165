"""Delaunay triangulations of nodes that are far from general position."""

from itertools import product

import numpy as np

from ...arrays import Floats, Integers
from .walk import walk

_NODES_PER_GUARD = 100  # Qhull's time is quadratic in the number of simplices at one vertex
_WEIGHT_NOISE = 1e-3  # of the squared distance to the nearest node, which is too little to hide any node
_TOLERANCE = 1e-11  # the round-off in a barycentric coordinate, in the thin simplices that reach to a guard


class Delaunay:
    """The simplices that join distinct `points` and guard points around them, which are numbered after them.

    Lattice nodes share spheres, and boundary nodes share planes or one sphere. On such input Qhull takes quadratic
    time and returns flat simplices. The guards take the boundary nodes off the hull, and small random weights settle
    every tie without moving a node.
    """

    def __init__(self, points: Floats) -> None:
        from scipy.spatial import ConvexHull, KDTree

        count, dimension = points.shape
        self._origin = (points.min(axis=0) + points.max(axis=0)) / 2
        self._scale = np.ptp(points, axis=0).max() / 2
        local = (points - self._origin) / self._scale
        self._tree = KDTree(local, balanced_tree=False)

        random = np.random.default_rng(0)
        self._vertices = np.vstack([local, _guards(count // _NODES_PER_GUARD, dimension, random)])
        heights = np.sum(self._vertices**2, axis=1)
        gaps = self._tree.query(local, k=[2])[0][:, 0]
        heights[:count] += _WEIGHT_NOISE * gaps**2 * random.random(count)

        hull = ConvexHull(np.column_stack([self._vertices, heights]), qhull_options="Qt Q5 Q7 Q12")
        self._simplices, self._neighbours = hull.simplices, hull.neighbors
        self._unguarded = np.flatnonzero(self._simplices.max(axis=1) < count)
        self._entries = np.full(count, self._unguarded[0])
        self._entries[self._simplices[self._unguarded]] = self._unguarded[:, None]

    def simplices(self) -> Integers:
        """The simplices without a guard, which fill the points' hull. Each has a positive volume."""
        return oriented(self._vertices, self._simplices[self._unguarded])

    def joining(self) -> tuple[Integers, Integers]:
        """The simplices without a guard, flat ones too, and the faces on the outside of them."""
        simplices, width = self._simplices[self._unguarded], self._simplices.shape[1]
        row, side = np.nonzero(self._simplices.max(axis=1)[self._neighbours[self._unguarded]] >= len(self._entries))
        return simplices, simplices[row[:, None], (side[:, None] + np.arange(1, width)) % width]

    def locate(self, queries: Floats) -> tuple[Integers, Floats]:
        """The vertices of the simplex around each query, and the query's barycentric coordinates in it."""
        queries = (queries - self._origin) / self._scale
        starts = self._entries[self._tree.query(queries)[1]]
        found, weights = walk(queries, starts, self._neighbours, self._coordinates, _TOLERANCE)
        return self._simplices[found], weights

    def _coordinates(self, queries: Floats, simplices: Integers) -> Floats:
        return barycentric(self._vertices.take(self._simplices.take(simplices, axis=0), axis=0) - queries[:, None])


def distinct(points: Floats, nodes: Integers) -> Integers:
    """These nodes, less those that repeat an earlier one to round-off, as the ends of two arms can."""
    from scipy.spatial import KDTree

    chosen = points[nodes]
    round_off = 1e-11 * np.ptp(chosen, axis=0).max() + 8 * np.spacing(np.abs(chosen).max())
    pairs = KDTree(chosen, balanced_tree=False).query_pairs(round_off, output_type="ndarray")
    return np.delete(nodes, pairs[:, 1])


def oriented(points: Floats, simplices: Integers) -> Integers:
    """These triangles or tetrahedra with positive orientation, less those that are flat to round-off."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    signed = determinants(edges)
    keep = np.abs(signed) > 1e-13 * np.abs(edges).max(axis=(1, 2), initial=0) ** points.shape[1]
    simplices, mirrored = simplices[keep], signed[keep] < 0
    simplices[mirrored, :2] = simplices[mirrored, 1::-1]
    return simplices


def area(points: Floats, triangles: Integers) -> float:
    return float(np.abs(determinants(points[triangles[:, 1:]] - points[triangles[:, :1]])).sum()) / 2


def _guards(count: int, dimension: int, random: np.random.Generator) -> Floats:
    """The corners of a box well outside [−1, 1]ⁿ, and `count` points on the faces of one inside that."""
    corners = np.array(list(product((-1.0, 1.0), repeat=dimension)))
    faces = random.uniform(-1, 1, (count, dimension))
    faces *= random.uniform(2.5, 2.501, (count, 1)) / np.abs(faces).max(axis=1, keepdims=True)
    return np.vstack([corners * random.uniform(4, 4.4, corners.shape), faces])


def barycentric(vertices: Floats) -> Floats:
    """The origin's barycentric coordinates in each simplex, by Cramer's rule. They are not finite in a flat one."""
    faces = np.column_stack([(-1) ** k * determinants(np.delete(vertices, k, 1)) for k in range(vertices.shape[1])])
    with np.errstate(divide="ignore", invalid="ignore"):
        return faces / faces.sum(axis=1, keepdims=True)


def determinants(matrices: Floats) -> Floats:
    if matrices.shape[1] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.einsum("ij,ij->i", matrices[:, 0], np.cross(matrices[:, 1], matrices[:, 2]))
