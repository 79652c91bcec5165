"""Problems with exact solutions. The first three are the examples of Froese's paper."""

import numpy as np

from .arrays import Floats, whole_number
from .geometry.domains import Ball, Box, Domain, HalfSpace, Interval
from .problems.problem import Problem

__all__ = ["cap", "detached_arc", "detached_sphere", "ridge", "smooth", "sphere"]


def ridge() -> Problem:
    """Two planes over the half disc, which meet in a crease along no direction of the grid.

    Returns:
        The problem with κ = 0, and g = u = |y cos(π/10) − x sin(π/10)|.

    Example:
        >>> import gcgpu
        >>> print(f"{gcgpu.gallery.ridge().exact(1, 0):.3f}")
        0.309
    """
    return Problem(_half_disc(), curvature=0, boundary=_crease, exact=_crease)


def sphere() -> Problem:
    """A quarter of the unit sphere over the half disc. It is vertical along the arc.

    Returns:
        The problem with κ = 1, and g = u = −√(1 − r²).

    Example:
        >>> import gcgpu
        >>> print(f"{gcgpu.gallery.sphere().exact(0.6, 0):.1f}")
        -0.8
    """
    return Problem(_half_disc(), curvature=1, boundary=_lower_sphere, exact=_lower_sphere)


def detached_sphere(dimension: int = 2) -> Problem:
    """The same surface as `sphere`, under boundary heights that it cannot reach along the arc.

    Args:
        dimension: 1, 2 or 3. The domain is the part of the unit ball with x > 0.

    Returns:
        The problem with κ = 1, u = −√(1 − r²), and g = u + x/4.

    Example:
        >>> import gcgpu
        >>> problem = gcgpu.gallery.detached_sphere()
        >>> print(problem.boundary(1, 0) - problem.exact(1, 0))
        0.25
    """
    dimension = whole_number("dimension", dimension, least=1)
    return Problem(_half_disc(dimension), curvature=1, boundary=_raised_sphere, exact=_lower_sphere)


def detached_arc() -> Problem:
    """A quarter of the unit circle over (0, 1). It ends at u(1) = 0, though g(1) = 1.

    Returns:
        The problem with κ = 1, g = 2x − 1, and u = −√(1 − x²).

    Example:
        >>> import gcgpu
        >>> solution = gcgpu.solve(gcgpu.gallery.detached_arc(), accuracy=1e-2)
        >>> solution.points[solution.detached].tolist()
        [[1.0]]
    """
    return Problem(Interval(0, 1), curvature=1, boundary=_ramp, exact=_lower_sphere)


def cap(dimension: int = 2) -> Problem:
    """A cap of the sphere of radius 2, over the unit ball.

    Args:
        dimension: n, which is 1, 2 or 3.

    Returns:
        The problem with κ = 2⁻ⁿ, g = 0, and u = √3 − √(4 − r²).

    Example:
        >>> import gcgpu
        >>> problem = gcgpu.gallery.cap(3)
        >>> print(problem.curvature, f"{problem.exact(0, 0, 0):.3f}")
        0.125 -0.268
    """
    dimension = whole_number("dimension", dimension, least=1)
    return Problem(Ball([0] * dimension, 1), curvature=2.0**-dimension, boundary=0, exact=_cap)


def smooth() -> Problem:
    """A smooth bowl over the square [−1, 1]², whose curvature varies.

    Returns:
        The problem with g = u = exp(r²/2), and κ = (1 + r²) exp(r²) / (1 + r² exp(r²))².

    Example:
        >>> import gcgpu
        >>> problem = gcgpu.gallery.smooth()
        >>> print(problem.exact(0, 0), problem.curvature(0, 0))
        1.0 1.0
    """
    return Problem(Box((-1, -1), (1, 1)), curvature=_bowl_curvature, boundary=_bowl, exact=_bowl)


def _half_disc(dimension: int = 2) -> Domain:
    return Ball([0] * dimension, 1) & HalfSpace([-1] + [0] * (dimension - 1), 0)


def _raised_sphere(*axes: Floats) -> Floats:
    return _lower_sphere(*axes) + axes[0] / 4


def _lower_sphere(*axes: Floats) -> Floats:
    return -np.sqrt(np.maximum(1 - sum(x**2 for x in axes), 0))


def _crease(x: Floats, y: Floats) -> Floats:
    return np.abs(y * np.cos(np.pi / 10) - x * np.sin(np.pi / 10))


def _ramp(x: Floats) -> Floats:
    return 2 * x - 1


def _cap(*axes: Floats) -> Floats:
    return np.sqrt(3) - np.sqrt(4 - sum(x**2 for x in axes))


def _bowl(x: Floats, y: Floats) -> Floats:
    return np.exp((x**2 + y**2) / 2)


def _bowl_curvature(x: Floats, y: Floats) -> Floats:
    square = x**2 + y**2
    return (1 + square) * np.exp(square) / (1 + square * np.exp(square)) ** 2
