"""The exceptions that a caller may want to catch, and warnings that point at the caller."""

import inspect
import warnings
from typing import Any


class IncompatibleCurvatureError(ValueError):
    """The total curvature exceeds what any graph over the domain can carry, so no surface exists.

    The normals of a graph cover at most a hemisphere, which limits ∫κ to 2, π or 4π/3 in one, two or three
    dimensions. The message gives the factor on κ that would fit.

    Example:
        >>> import gcgpu
        >>> try:
        ...     gcgpu.solve(gcgpu.Problem(gcgpu.Ball((0, 0), 1), curvature=2, boundary=0), h=0.25)
        ... except gcgpu.IncompatibleCurvatureError:
        ...     print("no such surface")
        no such surface
    """


class BackendError(RuntimeError):
    """The array library or device that was asked for is not there, or Numba's release is not supported.

    The message says what to install or choose.

    Example:
        >>> import gcgpu
        >>> try:
        ...     gcgpu.solve(gcgpu.gallery.cap(), h=0.25, backend="cupy", device=99)
        ... except gcgpu.BackendError:
        ...     print("no such GPU")
        no such GPU
    """


class ConvergenceError(RuntimeError):
    """A solve ended short of its `tol` or its accuracy.

    Args:
        message: What stopped it, and the remedy.
        solution: The last iterate, or the best surface so far, as a `Solution`. It is kept as the attribute `solution`.

    Example:
        >>> import gcgpu
        >>> try:
        ...     gcgpu.solve(gcgpu.gallery.cap(), h=0.25, max_iterations=1)
        ... except gcgpu.ConvergenceError as error:
        ...     print(error.solution.converged, error.solution.iterations)
        False 1
    """

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)  # so that it can leave a worker of a process pool


def warn(message: str) -> None:
    """Warn in the name of the nearest caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gcgpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
