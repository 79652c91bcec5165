"""The problem, as users state it and as the schemes see it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from ..arrays import Floats, show_point
from ..geometry.domains import Domain
from ..geometry.region import Region
from ..inputs.fields import Field, call_field, check_arguments
from ..inputs.pointwise import check_pointwise
from ..inputs.rounding import is_single
from .samples import Samples, negligible_curvature

Role: TypeAlias = Literal["curvature", "boundary", "exact"]

_PROBES = 4096


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the highest convex u with det D²u = κ (1 + |∇u|²)^((n+2)/2) in `domain`, and u ≤ g on its boundary.

    `curvature` is κ, `boundary` is g, and `exact` is u, where it is known. Each is a number, or a function that takes
    one NumPy array for each axis.
    """

    domain: Domain
    curvature: Field
    boundary: Field
    exact: Field | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.domain, Domain):
            raise ValueError(f"domain must be a shape such as gcgpu.Ball((0, 0), 1), not {self.domain!r:.80}")
        region = self.domain.region
        for role, field in self.fields.items():
            if callable(field):
                check_arguments(field, role, region.dimension)
                continue
            if np.ndim(field) or np.asarray(field).dtype.kind not in "iuf":
                raise ValueError(
                    f"{role} must be a number, or a function of one array for each axis, not {field!r:.80}. "
                    "For measured values, use gcgpu.Samples"
                )
            sample(self, role, region.to_user(region.centre + region.cones(1)[0][:1]))

    @cached_property
    def fields(self) -> dict[Role, Field]:
        """The fields as plain numbers and functions. Measured data is fitted to the domain here."""
        given: dict[Role, Field] = {"curvature": self.curvature, "boundary": self.boundary}
        if self.exact is not None:
            given["exact"] = self.exact
        return {
            role: field.bound_to(self.domain, role) if isinstance(field, Samples) else field
            for role, field in given.items()
        }

    @cached_property
    def curvature_round_off(self) -> float:
        """How far below zero round-off may take κ."""
        if not callable(field := self.fields["curvature"]):
            return 0.0
        region = self.domain.region
        return negligible_curvature(call_field(field, "curvature", _probes(region, "curvature")), region)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("domain", "curvature", "boundary", "exact")}


def sample(problem: Problem, role: Role, points: Floats) -> Floats:
    """A field's checked values at points of the closed domain, all in the user's units."""
    values = _ask(problem, role, points)
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        place = "all along the boundary" if role == "boundary" else "throughout the domain"
        raise ValueError(
            f"{role} is {'NaN' if np.isnan(values[at]) else 'infinite'} at {show_point(points[at])}. "
            f"It must be finite {place}"
        )
    if role == "curvature" and (values < 0).any():
        at = values.argmin()
        if -values[at] > problem.curvature_round_off:
            raise ValueError(
                f"curvature is negative at {show_point(points[at])}, where it is {values[at]:.6g}. "
                "A convex surface needs a curvature of zero or more everywhere"
            )
        values = values.clip(min=0)
    return values


def _ask(problem: Problem, role: Role, points: Floats) -> Floats:
    """Rounding can put a boundary point just outside the set where a field is defined, as for √(1 − x² − y²).

    Where that gives NaN or an exception, the field is asked again, ever farther inside.
    """
    field, domain, region = problem.fields[role], problem.domain, problem.domain.region
    failure = None
    try:
        values = call_field(field, role, points)
    except Exception as error:
        failure, values = error, np.full(len(points), np.nan)
    if not np.isnan(values).any():
        return values

    centre = region.to_user(region.centre)
    farthest = max(256 * region.slack, 4 * domain.rounding / region.scale / region.depth)
    pending = np.flatnonzero(np.isnan(values))
    inward = centre - points[pending]
    inward[region.contains(region.to_local(points[pending] - min(16 * farthest, 0.05) * inward))] = 0
    nudge = 2.0**-52
    while nudge < farthest and inward.any():
        with suppress(Exception):
            values[pending] = call_field(field, role, points[pending] + nudge * inward)
            failure = None
        is_missing = np.isnan(values[pending])
        pending, inward, nudge = pending[is_missing], inward[is_missing], 4 * nudge
    if failure is not None:
        raise failure
    return values


def _probes(region: Region, role: Role) -> Floats:
    """Points all over the part of the domain that a field is asked about, in the user's units."""
    random = np.random.default_rng(0)
    spokes = region.cones(_PROBES if role != "boundary" else _PROBES // 4)[0]
    if role == "boundary":
        return region.boundary_to_user(region.onto_boundary(region.centre + random.permutation(spokes)))
    depths = 0.999 * random.random((_PROBES, 1)) ** (1 / region.dimension)
    return region.to_user(region.centre + depths * random.choice(spokes, _PROBES))


class ScaledProblem:
    """The problem in its region's local units, with heights measured from `level`, so that round-off stays small."""

    def __init__(self, problem: Problem) -> None:
        self.original = problem
        self.region = region = problem.domain.region
        for role, field in problem.fields.items():
            if callable(field) and not isinstance(getattr(problem, role), Samples):
                noise = 1e-14 / region.scale**region.dimension if role == "curvature" else 1e-7 * region.scale
                check_pointwise(field, role, _probes(region, role), noise)
        rim = region.boundary_to_user(region.onto_boundary(region.centre + region.cones(256)[0]))
        heights = sample(problem, "boundary", rim)
        self.level = region.scale * float(np.trunc(np.median(heights) / (4 * region.scale))) * 4
        self.boundary_probe = self.to_local_heights(heights)
        """g at some points all round, the same on every rank."""

    def curvature(self, points: Floats) -> Floats:
        region = self.region
        return sample(self.original, "curvature", region.to_user(points)) * region.scale**region.dimension

    def boundary(self, points: Floats) -> Floats:
        return self.to_local_heights(sample(self.original, "boundary", self.region.boundary_to_user(points)))

    def height_rounding(self, relief: float) -> float:
        """How far the rounding of the data may have moved g, for a surface whose heights span `relief`.

        Both are in the user's units. Digits so few that they would hide a fair part of the surface are taken as exact.
        """
        region, g = self.region, self.original.boundary
        heights = self.to_user_heights(self.boundary_probe)
        in_height = float(np.spacing(np.float32(np.abs(heights).max()))) if is_single(heights) and callable(g) else 0.0
        in_place = self.original.domain.rounding
        if isinstance(g, Samples):
            in_height, theirs = g.rounding
            in_place = max(in_place, theirs)
        slope = relief / (region.radius * region.scale)
        return in_height * (in_height <= relief / 20) + 2 * slope * in_place

    def to_local_heights(self, values: Floats) -> Floats:
        return (values - self.level) / self.region.scale

    def to_user_heights(self, values: Floats) -> Floats:
        return self.level + self.region.scale * values
