"""Thins out the corners of a polygon that has far more of them than the mesh has room for.

An inner node would be joined to thousands of them, and a cell's cost is quadratic in its neighbours. The corners that
are left out lie in the slivers beyond the outer edges, as a curved boundary does.
"""

import numpy as np

from ...arrays import Floats
from ...problems.problem import ScaledProblem

_CROWDED = 16  # nodes in each h of the boundary, from which they are thinned out
_KEPT = 6  # nodes in each h, whose chords miss a curve by 1/36 of what the mesh's own edges would
_TOLERANCE = 4e-3  # in units of h², which is well below the scheme's own error
_ROUNDS = 3  # each of which at most doubles the nodes


def uncrowded(problem: ScaledProblem, boundary_nodes: Floats, h: float) -> Floats:
    """Evenly spread ones of these anticlockwise nodes, and those at which the outline or g strays most between them.

    The second kind are found as in the Douglas–Peucker algorithm, with g scaled to a range of one.
    """
    closed = np.vstack([boundary_nodes, boundary_nodes[:1]])
    arc = np.append(0, np.cumsum(np.hypot(*np.diff(closed, axis=0).T)))
    if len(boundary_nodes) <= _CROWDED * arc[-1] / h:
        return boundary_nodes
    g = problem.boundary(closed)
    curves = [*closed.T, (g - g.min()) / (np.ptp(g) or 1)]
    kept = np.union1d(np.searchsorted(arc, np.arange(0, arc[-1], h / _KEPT)), [len(boundary_nodes)])
    for _ in range(_ROUNDS):
        errors = np.max([np.abs(curve - np.interp(arc, arc[kept], curve[kept])) for curve in curves], axis=0)[:-1]
        worst_in_gap = np.repeat(np.maximum.reduceat(errors, kept[:-1]), np.diff(kept))
        kept = np.union1d(kept, np.flatnonzero((errors == worst_in_gap) & (errors > _TOLERANCE * h * h)))
    return boundary_nodes[kept[:-1]]
