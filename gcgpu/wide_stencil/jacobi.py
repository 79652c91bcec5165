"""Jacobi's method: every node solves its own equation at once, with its neighbours frozen."""

import math

from ..arrays import Array
from ..solvers.loop import Progress, Stalled
from .equations import WideStencil

ROUND_OFF = 2.0**-52
_SWEEPS_PER_CHECK = 64  # reading a number stalls a GPU, and makes ranks wait for each other


class Heights:
    """The iterate, on the device, with its ghosts kept current."""

    def __init__(self, equations: WideStencil, u: Array) -> None:
        self.equations, self.u = equations, u
        self._spare = equations.backend.xp.asarray(u, copy=True)
        equations.halo.exchange(u)

    @property
    def unknowns(self) -> Array:
        return self.u[: self.equations.count]

    def assign(self, unknowns: Array) -> None:
        self.u[: self.equations.count] = unknowns
        self.equations.halo.exchange(self.u)

    def sweep(self, times: int) -> None:
        for _ in range(times):
            self.equations.sweep(self.u, self._spare)
            self.u, self._spare = self._spare, self.u
            self.equations.halo.exchange(self.u)

    def largest(self, vector: Array) -> float:
        """The maximum norm of a vector that is spread over the ranks."""
        xp = self.equations.backend.xp
        return self.equations.halo.comm.max(float(xp.max(xp.abs(vector))) if vector.shape[0] else 0.0)


class Jacobi:
    """`conditioning` is (radius/h)², about the number of sweeps in which a change diffuses across the domain."""

    def __init__(self, heights: Heights, radius: float, conditioning: float) -> None:
        self.iteration = 0
        self.default_iterations = int(10_000 + 400 * conditioning)
        self._heights, self._radius, self._conditioning = heights, radius, conditioning
        self._last_step = math.inf
        self._at_floor = 0

    def advance(self, limit: int) -> Progress:
        """The steps still to come add up to about step/(1 − rate), which is thousands of times the last one."""
        if self._at_floor > 2 + self._conditioning / _SWEEPS_PER_CHECK:
            raise Stalled("Jacobi's steps have sunk into round-off, so it needs a larger tol, or solver='newton'")
        heights, sweeps = self._heights, min(_SWEEPS_PER_CHECK, limit - self.iteration)
        before = heights.equations.backend.xp.asarray(heights.unknowns, copy=True)
        heights.sweep(sweeps)
        self.iteration += sweeps
        step, last = heights.largest(heights.unknowns - before) / sweeps, self._last_step
        self._last_step = step
        floor = ROUND_OFF * heights.largest(before) / 4  # a smaller step is rounded away
        if step <= floor:
            self._at_floor += 1
            distance = floor * self._conditioning / 2
        elif step < last < math.inf:
            # The observed rate misses slow errors that hide under fast ones, as they do after a good start.
            distance = step * max(self._conditioning, sweeps / math.log(last / step))
        else:
            distance = math.inf
        return Progress(self.iteration, step / self._radius, distance / self._radius)
