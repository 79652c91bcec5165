"""Thins out the corners of a polygon that has far more of them than the mesh has room for.

An inner node would be joined to thousands of them, and a cell's cost is quadratic in its ring. The corners that are
left out lie in the slivers beyond the outer edges, as a curved boundary does.
"""

import numpy as np

from ...arrays import Floats
from ...problems.problem import ScaledProblem

_CROWDED, _KEPT = 16, 6  # nodes in each h of the boundary
_MISS = 4e-3  # in units of h², which is well below the scheme's own error
_ROUNDS = 3


def uncrowded(problem: ScaledProblem, boundary_nodes: Floats, h: float) -> Floats:
    """Evenly spread nodes of an anticlockwise rim, and those at which its course or its heights g stray most."""
    closed = np.vstack([boundary_nodes, boundary_nodes[:1]])
    arc = np.append(0, np.cumsum(np.hypot(*np.diff(closed, axis=0).T)))
    if len(boundary_nodes) <= _CROWDED * arc[-1] / h:
        return boundary_nodes
    g = problem.boundary(closed)
    columns = [*closed.T, (g - g.min()) / (np.ptp(g) or 1)]
    kept = np.union1d(np.searchsorted(arc, np.arange(0, arc[-1], h / _KEPT)), [len(boundary_nodes)])
    for _ in range(_ROUNDS):
        misses = np.max([np.abs(each - np.interp(arc, arc[kept], each[kept])) for each in columns], axis=0)[:-1]
        worst = np.repeat(np.maximum.reduceat(misses, kept[:-1]), np.diff(kept))
        kept = np.union1d(kept, np.flatnonzero((misses == worst) & (misses > _MISS * h * h)))
    return boundary_nodes[kept[:-1]]
