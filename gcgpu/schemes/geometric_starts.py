"""Surfaces for Newton's method to start from. On each, every node with mass is a vertex, and some node touches g."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..geometry.edges import edges_of
from ..geometry.triangulation import Triangulation
from ..solvers.loop import Stalled
from .geometric import GeometricScheme, Surface

_PLAIN_SHARE = 0.3
_DROP = 10
_BEND = 0.5


def bowl(scheme: GeometricScheme) -> Floats:
    """A paraboloid whose slopes fill about a disc, with as much area as there is mass."""
    points, first = scheme.delaunay.points, scheme.delaunay.interior_count
    variances, axes = np.linalg.eigh(np.cov(points[first:].T))
    offsets = (points - points[first:].mean(axis=0)) @ axes
    heights = (offsets**2 / np.sqrt(variances)).sum(axis=1) * np.sqrt(scheme.host_masses.sum() / (8 * np.pi))
    return heights - heights.max()


def cold_start(scheme: GeometricScheme) -> Surface:
    return completed(scheme, bowl(scheme), scheme.delaunay)


def completed(scheme: GeometricScheme, heights: Floats, near: Triangulation) -> Surface:
    """The hull of the heights, raised to touch g, and bent as little as makes every node a vertex."""
    bend = 1e-9
    surface = scheme.hull(_touching(scheme, heights), near)
    while not surface.is_complete:
        if bend > 1e6:
            raise Stalled("round-off hides the curvature, as the boundary heights are enormous for the domain's size")
        surface = scheme.hull(_touching(scheme, surface.host_heights + bend * bowl(scheme)), near)
        bend *= 30
    return surface


def refined(scheme: GeometricScheme, coarse: Surface, h: float) -> Surface:
    """A smooth and strictly convex interpolant of the solution on a coarser grid."""
    points, heights = scheme.delaunay.points, coarse.host_heights
    corners, weights = coarse.faces.surface(heights).locate(points)
    plain = np.einsum("nk,nk->n", weights, heights[corners])
    # Adding half of the rise along each corner's tangent plane makes the interpolation exact for quadratics.
    slopes, sag = _vertex_slopes(coarse), np.zeros(len(points))
    for corner, weight in zip(corners.T, weights.T, strict=True):
        sag -= weight / 2 * np.einsum("nk,nk->n", slopes[corner], points - coarse.faces.points[corner])
    # Cutting the surface off at g would flatten it, so lower it instead, unless a steep face overshoots wildly.
    drop = np.clip((plain - scheme.host_ceiling)[scheme.has_mass].max(initial=0), 0, _DROP * h)
    convex = scheme.hull(plain - np.clip(sag, 0, _DROP * h) - drop, scheme.delaunay)
    creased = scheme.hull(plain - drop, scheme.delaunay)
    heights = (1 - _PLAIN_SHARE) * convex.host_heights + _PLAIN_SHARE * creased.host_heights + _BEND * h * bowl(scheme)
    return completed(scheme, heights, convex.faces if convex.is_complete else scheme.delaunay)


def _touching(scheme: GeometricScheme, heights: Floats) -> Floats:
    return heights + max(0.0, (scheme.host_ceiling - heights).min())


def _vertex_slopes(surface: Surface) -> Floats:
    """The centre of each vertex's polygon of slopes, as the mean over its sides, with less weight on steep ones."""
    tail, head, left, right = edges_of(surface.faces).sides
    count = len(surface.host_heights)
    p, q = map(surface.scheme.backend.to_host, surface.slopes)
    on_left, on_right = p[left] + 1j * q[left], p[right] + 1j * q[right]
    middle = (on_left + on_right) / 2
    weight = np.abs(on_left - on_right) / (1 + np.abs(middle) ** 2) + 1e-30
    total, x, y = (
        np.bincount(tail, weight * each, count) + np.bincount(head, weight * each, count)
        for each in (1, middle.real, middle.imag)
    )
    return np.column_stack([x, y]) / np.maximum(total, 1e-30)[:, None]
