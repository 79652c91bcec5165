"""Newton's method on the few nodes that hold the others back, with the rest frozen.

Along a crease, each step finds the right frames only a little farther on, and moves nothing but a thin band.
"""

import math

from ..arrays import Array
from ..solvers.krylov import solve_linear
from ..solvers.multigrid.cycle import multigrid
from ..solvers.multigrid.scaling import next_guess
from .jacobi import Heights

_MOVED = 0.01  # of the longest move
_LARGEST_SHARE = 0.2
_MOST_STEPS = 8
_SWEEPS = 4
_FORCING, _LINEAR_LIMIT = 0.2, 20


def settle_patch(heights: Heights, step: Array, length: float, row_weights: Array) -> None:
    """If few nodes took much part in a step of this length, solve for those. Each rank does so by itself."""
    equations, backend = heights.equations, heights.equations.backend
    nodes = backend.xp.astype(backend.xp.nonzero(backend.xp.abs(step) > _MOVED * length)[0], backend.index_type)
    count, total = (equations.halo.comm.sum(each) for each in (nodes.shape[0], equations.count))
    if count > _LARGEST_SHARE * total:
        return
    if nodes.shape[0]:
        _solve(heights, nodes, backend.take(row_weights, nodes))
    equations.halo.exchange(heights.u)


def _solve(heights: Heights, nodes: Array, row_weights: Array) -> None:
    equations, backend, u = heights.equations, heights.equations.backend, heights.u
    spare, sizes = backend.xp.asarray(u, copy=True), list[float]()
    for _ in range(_MOST_STEPS):
        for _ in range(_SWEEPS // 2):
            equations.sweep_some(nodes, u, spare)
            equations.sweep_some(nodes, spare, u)
        residual, jacobian = equations.linearise_some(nodes, u)
        sizes.append(math.sqrt(float(residual @ residual)))
        if not _MOVED * sizes[0] < sizes[-1] < math.inf:  # the frozen nodes are no better than that
            return
        preconditioner = multigrid(jacobian, next_guess(row_weights))
        row_weights = preconditioner.row_weights()
        step = solve_linear(jacobian, residual, _FORCING, _LINEAR_LIMIT, preconditioner).solution
        backend.put(u, nodes, backend.take(u, nodes) - step)
