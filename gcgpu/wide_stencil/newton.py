"""Inexact Newton's method for equations that are convex in u, with a Jacobian that is an M-matrix."""

import math

from ..arrays import Array
from ..solvers.krylov import solve_linear
from ..solvers.loop import Progress, Stalled
from ..solvers.multigrid.bilinear import BilinearCoarseSpace
from ..solvers.multigrid.cycle import Preconditioner, multigrid
from ..solvers.multigrid.scaling import next_guess
from ..solvers.sparse import Matrix
from .jacobi import ROUND_OFF, Heights
from .patch import settle_patch

_FORCING = 0.1
_SWEEPS = 20
_MOST_SWEEPS = 2000
_LINEAR_LIMIT = 40
_PATIENCE = 4
_FEW_ITERATIONS = 4
_SWEEPS_PER_ITERATION = 8  # beyond those few
_ITERATIONS_PER_REBUILD, _MOST_REBUILDS = 10, 4
_FEWEST_FOR_PATCH = 30_000  # nodes; a step on fewer costs little more than one on a patch of them


class Newton:
    """Jacobi sweeps follow each step. They settle which frame is active at each node, which Newton's method alone
    learns only one stencil's width at a time wherever the curvature is zero. They are also its safeguard: they
    converge from any start, and there are ever more of them while the residual fails to fall.
    """

    default_iterations = 200

    def __init__(
        self, heights: Heights, radius: float, conditioning: float, tol: float, coarse_space: BilinearCoarseSpace | None
    ) -> None:
        self.iteration = 0
        self._heights, self._radius, self._tol = heights, radius, tol
        self._coarse_space = coarse_space
        self._comm = heights.equations.halo.comm
        self._nodes = self._comm.sum(heights.equations.count)
        self._gain = conditioning
        self._row_weights = heights.equations.backend.ones(heights.equations.count)
        self._system: tuple[Array, Matrix, float] | None = None
        self._last_iterations = 0
        self._best, self._setbacks, self._at_floor = math.inf, 0, 0

    def advance(self, limit: int) -> Progress:
        """The distance is the residual's root mean square times a gain, after Alexandrov's maximum principle.

        The gain starts as the conditioning, and rises to the largest ratio of correction to residual that is seen.
        """
        if self._at_floor > _PATIENCE:
            raise Stalled("the residual has sunk into round-off, so this problem needs a larger tol")
        heights = self._heights
        if self._system is None:
            heights.sweep(_SWEEPS)
        correction = self._correct(*(self._system or self._linearise()))
        self.iteration += 1
        heights.sweep(self._sweeps())

        self._system = residual, _, size = self._linearise()
        largest = heights.largest(residual)
        distance = max(self._gain * size, math.sqrt(self._gain) * largest)
        if largest <= 8 * ROUND_OFF * heights.largest(heights.unknowns):
            # The residual is now rounding noise, which a correction averages out and the gain does not.
            self._at_floor += 1
            distance = min(distance, 2 * correction + largest)
        self._setbacks = max(0, self._setbacks - 1) if size < 0.7 * self._best else self._setbacks + 1
        self._best = min(self._best, size)
        return Progress(self.iteration, largest / self._radius, distance / self._radius)

    def _sweeps(self) -> int:
        """More of them spare steps, which pays where a step's linear solve is long."""
        paying = _SWEEPS_PER_ITERATION * (self._last_iterations - _FEW_ITERATIONS)
        return min(_MOST_SWEEPS, max(paying, _SWEEPS << max(0, self._setbacks + 1 - _PATIENCE)))

    def _linearise(self) -> tuple[Array, Matrix, float]:
        residual, jacobian = self._heights.equations.linearise(self._heights.u)
        return residual, jacobian, math.sqrt(self._comm.sum(float(residual @ residual)) / self._nodes)

    def _correct(self, residual: Array, jacobian: Matrix, size: float) -> float:
        """Take a Newton step, and return its length."""
        self._system = None
        if not 0 < size < math.inf:
            return 0.0
        heights, preconditioner = self._heights, self._preconditioner(jacobian)
        forcing = _FORCING / 10 if self._setbacks >= _PATIENCE else _FORCING
        if not self._setbacks:  # the last step need only reach tol, with room for what is not linear
            forcing = max(forcing, min(0.4, 0.25 * self._tol * self._radius / (self._gain * size)))
        result = solve_linear(jacobian, residual, forcing, _LINEAR_LIMIT * (1 + min(self._setbacks, 4)), preconditioner)
        self._last_iterations = result.iterations
        heights.assign(heights.unknowns - result.solution)
        length = heights.largest(result.solution)
        self._gain = max(self._gain, length / size)
        if self.iteration and self._setbacks < _PATIENCE and self._nodes >= _FEWEST_FOR_PATCH:
            settle_patch(heights, result.solution, length, self._row_weights)
        return length

    def _preconditioner(self, jacobian: Matrix) -> Preconditioner:
        """Each build improves the rows' weights for the next. That pays where the last solve was long."""
        weights = next_guess(self._row_weights)
        for _ in range(min(self._last_iterations // _ITERATIONS_PER_REBUILD, _MOST_REBUILDS)):
            weights = multigrid(jacobian, weights).row_weights()
        preconditioner = multigrid(jacobian, weights, self._coarse_space)
        self._row_weights = preconditioner.row_weights()
        return preconditioner
