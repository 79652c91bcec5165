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

_PROBES = 4096  # points at which a field is tried before a solve
_FARTHEST_NUDGE = 256  # times the round-off in a position: a generous bound on what a user's formula adds to it
_LEVEL_STEP = 4  # in local units. Heights nearer to zero than this keep their level, and so their last bits
_CURVATURE_NOISE = 1e-14  # in local units, by which a function's values may depend on the other points of a call
_HEIGHT_NOISE = 1e-7  # the same for heights, which have only the root of the round-off where they are vertical
_COARSEST_ROUNDING = 1 / 20  # of the range of heights. Values with fewer digits were typed, and not rounded


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the highest convex u with det D²u = κ (1 + |∇u|²)^((n+2)/2) in `domain`, and u ≤ g on its boundary.

    This is the Monge–Ampère equation of a graph with Gaussian curvature κ, in n dimensions. A field is a number, a
    function that takes one NumPy array for each axis, or `Samples`. The result is immutable, and is given to `solve`.

    Args:
        domain: A bounded convex set in one, two or three dimensions, such as a `Ball`.
        curvature: The field κ ≥ 0, in 1/lengthⁿ. It may jump, and may be infinite on the boundary if its integral is
            finite. A surface exists only if ∫κ is at most 2, π or 4π/3, which `solve` checks.
        boundary: The field g. The surface meets it where it can, and hangs below it elsewhere.
        exact: The field u, where it is known, against which errors are reported.

    Raises:
        ValueError: If the domain is no `Domain`, or a field is of the wrong kind or does not fit it.

    Example:
        A cap of the sphere of radius 2, whose lowest point is √3 − 2:

        >>> import gcgpu
        >>> problem = gcgpu.Problem(gcgpu.Ball((0, 0), 1), curvature=1 / 4, boundary=0)
        >>> print(f"{gcgpu.solve(problem, accuracy=5e-3)([0, 0]):.2f}")
        -0.27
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
    values = _evaluate(problem, role, points)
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


def _evaluate(problem: Problem, role: Role, points: Floats) -> Floats:
    """Rounding can put a boundary point just outside the set where a field is defined, as for √(1 − x² − y²).

    Where that gives NaN or an exception, the field is asked again, ever farther inside.
    """
    field = problem.fields[role]
    region = problem.domain.region
    failure = None
    try:
        values = call_field(field, role, points)
    except Exception as error:
        failure = error
        values = np.full(len(points), np.nan)
    if not np.isnan(values).any():
        return values

    centre = region.to_user(region.centre)
    farthest = max(_FARTHEST_NUDGE * region.slack, 4 * problem.domain.rounding / region.scale / region.depth)
    pending = np.flatnonzero(np.isnan(values))
    inward = centre - points[pending]
    beyond = points[pending] - min(16 * farthest, 0.05) * inward
    inward[region.contains(region.to_local(beyond))] = 0  # a NaN well inside is the user's own
    nudge = 2.0**-52
    while nudge < farthest and inward.any():
        with suppress(Exception):
            values[pending] = call_field(field, role, points[pending] + nudge * inward)
            failure = None
        is_missing = np.isnan(values[pending])
        pending = pending[is_missing]
        inward = inward[is_missing]
        nudge *= 4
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
                is_curvature = role == "curvature"
                noise = (
                    _CURVATURE_NOISE / region.scale**region.dimension if is_curvature else _HEIGHT_NOISE * region.scale
                )
                check_pointwise(field, role, _probes(region, role), noise)
        points = region.boundary_to_user(region.onto_boundary(region.centre + region.cones(256)[0]))
        heights = sample(problem, "boundary", points)
        step = _LEVEL_STEP * region.scale
        self.level = step * float(np.trunc(np.median(heights) / step))
        self.boundary_probe = self.to_local_heights(heights)
        """g at some points all round, the same on every rank."""

    def curvature(self, points: Floats) -> Floats:
        region = self.region
        return sample(self.original, "curvature", region.to_user(points)) * region.scale**region.dimension

    def boundary(self, points: Floats) -> Floats:
        return self.to_local_heights(sample(self.original, "boundary", self.region.boundary_to_user(points)))

    def height_rounding(self, height_scale: float) -> float:
        """How far the rounding of the data may have moved g, for a surface whose heights span `height_scale`.

        Both are in the user's units. Digits so few that they would hide a fair part of the surface are taken as exact.
        """
        region = self.region
        g = self.original.boundary
        heights = self.to_user_heights(self.boundary_probe)
        in_height = float(np.spacing(np.float32(np.abs(heights).max()))) if is_single(heights) and callable(g) else 0.0
        in_place = self.original.domain.rounding
        if isinstance(g, Samples):
            in_height, of_samples = g.rounding
            in_place = max(in_place, of_samples)
        slope = height_scale / (region.radius * region.scale)
        return in_height * (in_height <= _COARSEST_ROUNDING * height_scale) + 2 * slope * in_place

    def to_local_heights(self, values: Floats) -> Floats:
        return (values - self.level) / self.region.scale

    def to_user_heights(self, values: Floats) -> Floats:
        return self.level + self.region.scale * values
