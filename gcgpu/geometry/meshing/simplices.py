"""Joining all the nodes into one conforming mesh."""

from itertools import permutations

import numpy as np

from ...arrays import Floats, Integers
from .cells import Cells
from .guarded_delaunay import Delaunay, area, distinct, oriented


def simplices_of(points: Floats, values: Floats, lattice_size: int, h: float) -> Integers:
    """Segments, triangles or tetrahedra of positive orientation that fill the nodes' hull.

    In 3D, slivers along the domain's edges may be left out. The first `lattice_size` points lie on a lattice of
    spacing `h`.
    """
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    if points.shape[1] == 2:
        cells = Cells(points[:lattice_size], h)
        triangles = _join(points, cells.outer_nodes(len(points)))
        covered = cells.locate(points[triangles].mean(axis=1))[0]
        # The cells can replace the triangles that they cover, unless a boundary node is so near that one straddles.
        if abs(area(points, triangles[covered]) / h**2 - len(cells.corners)) < 1e-3:
            return np.vstack([_halve(cells.corners, values), triangles[~covered]])
    return _join(points, np.arange(len(points)))


def lattice_simplices(points: Floats, h: float) -> Integers:
    """Simplices of positive orientation that fill the complete cells among points of a lattice."""
    corners, dimension = Cells(points, h).corners, points.shape[1]
    paths = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dimension))]  # along a cell's edges
    simplices = corners[:, paths].reshape(-1, dimension + 1)
    return simplices if dimension == 1 else oriented(points, simplices)


def _join(points: Floats, nodes: Integers) -> Integers:
    nodes = distinct(points, nodes)
    return nodes[Delaunay(points[nodes]).simplices()]


def _halve(corners: Integers, values: Floats) -> Integers:
    """Cut each square along its lower diagonal, as a convex surface folds."""
    rising = values[corners[:, 0]] + values[corners[:, 3]] <= values[corners[:, 1]] + values[corners[:, 2]]
    return np.where(rising[:, None], corners[:, [0, 2, 3, 0, 3, 1]], corners[:, [0, 2, 1, 2, 3, 1]]).reshape(-1, 3)
