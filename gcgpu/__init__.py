"""Convex surfaces of prescribed Gaussian curvature."""

from . import gallery
from .errors import BackendError, ConvergenceError, IncompatibleCurvatureError
from .geometry.domains import Ball, Box, Domain, Ellipsoid, HalfSpace, Implicit, Interval, Polytope
from .problem import Problem
from .samples import Samples
from .solution import Solution, load
from .solve import solve
from .solvers.loop import Progress

__all__ = [
    "BackendError",
    "Ball",
    "Box",
    "ConvergenceError",
    "Domain",
    "Ellipsoid",
    "HalfSpace",
    "Implicit",
    "IncompatibleCurvatureError",
    "Interval",
    "Polytope",
    "Problem",
    "Progress",
    "Samples",
    "Solution",
    "gallery",
    "load",
    "solve",
]
