"""Finds the set on which a user's function is negative, and checks that it is convex."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, show_point
from ..inputs.fields import call_field
from ..inputs.pointwise import check_pointwise
from .pieces import Planes, Sublevel, unit_directions

_TICKS = {1: 4096, 2: 384, 3: 64}
_RAYS = 2048


def find_sublevel(function: Callable[..., Any], lower: Floats, upper: Floats) -> tuple[Sublevel, Floats]:
    """The set, and points all over its boundary."""
    inside = partial(_is_negative, function, lower, upper)
    dimension = len(lower)
    step = (upper - lower) / _TICKS[dimension]
    grid = lower + step * (np.indices([_TICKS[dimension]] * dimension).reshape(dimension, -1).T + 0.5)
    probes = np.random.default_rng(0).permutation(len(grid))[:256]
    check_pointwise(function, "the domain's function", grid[probes], 0.0)
    hits = inside(grid)
    if not hits.any():
        raise ValueError(
            f"the domain is empty: its function is negative at none of {len(grid)} points between {show_point(lower)} "
            f"and {show_point(upper)}. Check its sign, or fit the box more tightly"
        )
    found = grid[hits]
    centre = found.mean(0)
    _require_inside(inside, centre[None])
    box = Planes.box(lower, upper)
    piece = Sublevel(inside, box, box, centre)

    shape = np.linalg.cholesky((found - centre).T @ (found - centre) / len(found) + np.diag(step**2) / 12)
    rays = unit_directions(dimension, _RAYS) @ shape.T
    boundary = centre + piece.exit(np.broadcast_to(centre, rays.shape), rays)[0][:, None] * rays

    # Whatever lies between two points of a convex set is in it. Near pairs find dents, and far ones holes and islands.
    members = np.vstack([centre + (1 - 1e-6) * (boundary - centre), found])
    random = np.random.default_rng(0)
    first, second = members[random.integers(len(members), size=(2, 2**16))]
    _require_inside(inside, first + random.uniform(0.1, 0.9, (len(first), 1)) * (second - first))
    for stride in (1, 3, 8, 21, 55, 144, 377):  # neighbours on the circle, and on the Fibonacci spiral
        _require_inside(inside, (members[: len(boundary)] + np.roll(members[: len(boundary)], stride, axis=0)) / 2)
    _require_inside(inside, (members + centre) / 2)
    return replace(piece, inner=Planes.hull(boundary)), boundary


def _is_negative(function: Callable[..., Any], lower: Floats, upper: Floats, points: Floats) -> Flags:
    return call_field(function, "the domain's function", points.clip(lower, upper)) < 0  # NaN counts as outside


def _require_inside(inside: Callable[[Floats], Flags], points: Floats) -> None:
    hits = inside(points)
    if not hits.all():
        raise ValueError(
            f"the domain is not convex: its function is not negative at {show_point(points[~hits][0])}, which lies "
            "between points where it is. Give a function that is negative on a convex set"
        )
