"""The one iteration loop, into which every solver plugs its step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Progress:
    """The state of the iteration, as `callback` receives it and `Solution.history` keeps it.

    Args:
        iteration: Sweeps or Newton steps so far.
        residual: The largest change that any one node's equation asks for.
        distance: The estimated maximum distance to the discrete solution, over half the domain's diameter. `tol`
            bounds it.
        level: In a solve to a tolerance, how many times the mesh has been refined. Otherwise None, like the next two.
        nodes: The nodes of that mesh, on all ranks.
        estimate: The error or the deviation of the last level that was finished, in the user's units.

    Example:
        >>> import gcgpu
        >>> reports = []
        >>> solution = gcgpu.solve(gcgpu.gallery.cap(), h=0.25, tol=1e-6, callback=reports.append)
        >>> reports[-1].iteration == solution.iterations, bool(reports[-1].distance <= 1e-6)
        (True, True)
    """

    iteration: int
    residual: float
    distance: float
    level: int | None = None
    nodes: int | None = None
    estimate: float | None = None


class Stalled(Exception):
    """The solver cannot go on. The message says why."""


class Solver(Protocol):
    iteration: int

    def advance(self, limit: int) -> Progress:
        """Take a step, or some sweeps, but never pass iteration `limit`."""


def iterate(
    solver: Solver, tol: float, limit: int, observe: Callable[[Progress], None], goes_on: Callable[[], bool] = bool
) -> str | None:
    """Advance until the distance is within `tol` and `goes_on` says no, and return None; or return what stopped it."""
    reached = ""
    while solver.iteration < limit:
        try:
            progress = solver.advance(limit)
        except Stalled as reason:
            return f"{reason}{reached}"
        observe(progress)
        if not math.isfinite(progress.residual):
            return (
                f"NaN or infinity appeared by iteration {progress.iteration}. "
                "Check for curvature or boundary heights that are enormous for the domain's size"
            )
        if progress.distance <= tol and not goes_on():
            return None
        if progress.level is None:
            reached = f"; the estimated distance to the solution is {progress.distance:.2g}, and tol is {tol:g}"
    return f"max_iterations = {limit} was reached{reached}. Raise max_iterations{' or tol' * bool(reached)}"
