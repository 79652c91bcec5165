"""Convex surfaces of prescribed Gaussian curvature."""

from . import gallery
from .errors import BackendError, ConvergenceError, IncompatibleCurvatureError
from .geometry.domains import Ball, Box, Domain, Ellipsoid, HalfSpace, Implicit, Interval, Polytope
from .problem import Problem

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
    "gallery",
]
