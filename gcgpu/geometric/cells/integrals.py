"""The curvature of a cell, μ = ∫(1 + |p|²)^(−(n+2)/2) dp, and the same integral over each facet, side by side.

The divergence theorem gives both in closed form, but its terms cancel in a cell that is small for its distance from
p = 0. Such a cell is cut into simplices from one of its own corners, and each is integrated by a series in the angles
between its corners' normals, all of whose terms are positive.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...arrays import Array
from ...backends.namespaces import Backend
from .kernels import SMALL

Corner = tuple[list[Array], Array]
"""A slope p, and 1/√(1 + |p|²)."""


@dataclass(frozen=True)
class Sides:
    """Segments origin + s·tangent, for s from `low` to `high`, in the order of their cells and facets."""

    entry: Array
    normal: list[Array]
    offset: Array
    """The facet lies in p·normal = offset."""
    outward: list[Array]
    reach: Array
    """Within its polygon, the side lies in p·outward = reach."""
    origin: list[Array]
    tangent: list[Array]
    low: Array
    high: Array


def dot(first: list[Array], second: list[Array]) -> Array:
    return sum((a * b for a, b in zip(first[1:], second[1:], strict=True)), first[0] * second[0])


def integrate(
    backend: Backend,
    sides: Sides,
    firsts: tuple[Array, Array],
    cell: Array,
    cell_sums: Callable[..., list[Array]],
    far: Array,
) -> tuple[Array, Array, Array, Array, list[Array]]:
    """Each cell's μ, each side's part of its facet's integral, which cells are large, which have a corner that is
    not beyond `far`, and each cell's mean slope over such corners.

    For each side, `firsts` has the first side of its cell and of its facet.
    """
    xp, take = backend.xp, backend.take
    start, end = (_corner(xp, sides, along) for along in (sides.low, sides.high))
    apex, pivot = (([take(each, first) for each in start[0]], take(start[1], first)) for first in firsts)
    near = [xp.where(corner[1] > far, corner[1], 0.0) for corner in (start, end)]
    share = (sides.high - sides.low) * near[0] * near[1] + 1e-30
    moments = [share * (near[0] * a + near[1] * b) for a, b in zip(start[0], end[0], strict=True)]
    is_wide = xp.astype((_gap(apex, start) > SMALL) | (_gap(apex, end) > SMALL), xp.float64)
    (small_flux, small_weight), (flux, weight) = (
        _series(sides, apex, pivot, start, end),
        _closed(xp, sides, start[1], end[1]),
    )
    wide, small_flux, flux, total, *moments = cell_sums(
        is_wide, small_flux, flux, share * (near[0] + near[1]), *moments
    )
    weight = xp.where(take(wide > 0, cell), weight, small_weight)
    mean = [each / (total + 1e-300) for each in moments]
    return xp.where(wide > 0, flux, small_flux), weight, wide > 0, total > 0, mean


def _corner(xp: Any, sides: Sides, along: Array) -> Corner:
    slope = [o + along * t for o, t in zip(sides.origin, sides.tangent, strict=True)]
    return slope, 1 / xp.sqrt(1 + dot(slope, slope))


def _gap(first: Corner, second: Corner) -> Array:
    """The squared distance between two unit normals."""
    return 2 - 2 * (1 + dot(first[0], second[0])) * first[1] * second[1]


def _closed(xp: Any, sides: Sides, start: Array, end: Array) -> tuple[Array, Array]:
    """A facet fills the angle ω when seen from a height c, and adds d ω / (n c) to μ."""
    d, q, low, high = sides.offset, sides.reach, sides.low, sides.high
    c2 = 1 + d * d
    c = xp.sqrt(c2)
    if len(sides.normal) == 2:
        angle = xp.atan2((high - low) * c, c2 + low * high)
        return d * angle / (2 * c), (angle / c + high * end * end - low * start * start) / (2 * c2)
    before, after = q * q + c2 + c / start, q * q + c2 + c / end
    angle = xp.atan2(q * (high * before - low * after), before * after + q * q * low * high)
    return d * angle / (3 * c), (angle / c + q * (high * end - low * start) / (c2 + q * q)) / (3 * c2)


def _series(sides: Sides, apex: Corner, pivot: Corner, start: Corner, end: Corner) -> tuple[Array, Array]:
    """Over the simplex that joins a side to the apex, and in 3D to a corner of its facet too."""
    n, size, base = len(sides.normal), sides.high - sides.low, [start, end]
    if n == 3:
        size, base = size * (sides.reach - dot(sides.outward, pivot[0])) / 2, [pivot, *base]
    for _, cosine in base:
        size = size * cosine
    own, squares = sum(cosine for _, cosine in base), sum(cosine * cosine for _, cosine in base)
    every = own + apex[1]
    bend = sum(_gap(a, b) * (every + a[1] + b[1]) for a, b in itertools.combinations([apex, *base], 2))
    volume = size * (sides.offset - dot(sides.normal, apex[0])) / n
    return volume * apex[1] * (every + bend / (2 * n + 6)) / (n + 1), size * (own * own + squares) / (n * (n + 1))
