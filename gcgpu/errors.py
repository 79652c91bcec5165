"""The exceptions that a caller may want to catch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .solution import Solution


class IncompatibleCurvatureError(ValueError):
    """The total curvature exceeds what any graph over the domain can carry, so no surface exists."""


class BackendError(RuntimeError):
    """The array library or device that was asked for is not there."""


class ConvergenceError(RuntimeError):
    """The iteration ended short of `tol`. `solution` holds its last iterate."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)  # so that it can leave a worker of a process pool
