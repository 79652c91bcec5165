"""The checks that need the problem and the options together: will it fit, has it a solution, do the ranks agree?"""

from __future__ import annotations

import warnings
import zlib

import numpy as np

from ..arrays import Floats
from ..backends.namespaces import Backend
from ..backends.team import Team
from ..compatibility import check_total_curvature
from ..geometry.cloud import read_cloud, spacings
from ..geometry.region import UNIT_BALL_VOLUME
from ..problem import ScaledProblem
from . import memory
from .options import Options

_CALLER = 5  # frames up from `_warn` to whoever called solve


def choose_nodes(
    problem: ScaledProblem, options: Options, backend: Backend, team: Team
) -> tuple[float, Floats | None, float]:
    """The local h, the user's cloud, and the total curvature, once it is clear that the solve can go ahead."""
    region = problem.region
    cloud = None if options.points is None else read_cloud(region, options.points)
    count = 0 if cloud is None else len(cloud)
    natural = float(np.sqrt(region.volume / count)) if count else 0.0
    h = options.h / region.scale if options.h else natural
    if cloud is None and h > region.radius:
        raise ValueError(
            f"h = {options.h:g} is too coarse for a domain of diameter {2 * region.radius * region.scale:.4g}. "
            "Choose an h below half the domain's width"
        )
    if h < natural / 100:
        raise ValueError(
            f"h = {options.h:g} is far below the mean spacing of the points, {natural * region.scale:.3g}. Leave h out"
        )

    def bytes_at(spacing: float) -> float:
        if options.scheme == "geometric":
            return memory.geometric_bytes(count or memory.count_nodes(region, spacing), backend.fused)
        return memory.wide_stencil_bytes(region, spacing, options.directions, options.solver, backend.fused, count)

    memory.check_memory(bytes_at, region, h, backend, team, divisible=options.scheme != "geometric")
    total, caution = check_total_curvature(problem, count or memory.count_nodes(region, h))
    if caution:
        _warn(caution, team)
    return h, cloud, total


def require_same_call(
    problem: ScaledProblem, options: Options, h: float, cloud: Floats | None, total: float, team: Team
) -> None:
    """Ranks that disagree would wait for each other for ever, or worse, agree on a wrong answer."""
    region = problem.region
    exact = {name: getattr(options, name) for name in ("solver", "tol", "max_iterations", "directions")} | {
        "h": h,
        "points": None if cloud is None else zlib.crc32(cloud.tobytes()),
        "initial": options.initial is None,
        "checkpoint": options.checkpoint is None,
    }
    close = {
        "the domain": np.array([region.scale, region.volume, *region.origin, *region.centre]),
        "the curvature": np.array([total]),
        "the boundary heights": problem.boundary_probe,
    }
    calls = team.share((exact, close))
    differing = [name for name in exact if any(theirs[name] != calls[0][0][name] for theirs, _ in calls)]
    for name, first in calls[0][1].items():  # other machines may round differently
        if any(
            theirs[name].shape != first.shape or not np.allclose(theirs[name], first, 1e-7, 1e-7) for _, theirs in calls
        ):
            differing.append(name)
    if differing:
        raise ValueError(f"all ranks must make the same call to solve, but they differ in {', '.join(differing)}")


def warn_if_unresolved(problem: ScaledProblem, nodes: Floats, cloud: Floats | None, total: float, team: Team) -> None:
    """The wide stencil sees κ only at its nodes, so a peak narrower than their spacing is missed or magnified."""
    region = problem.region
    with team.together():
        nodes = nodes if cloud is None else cloud
        shares = np.ones(len(nodes)) if cloud is None else spacings(cloud) ** 2
        sums = np.array([shares @ problem.curvature(nodes), shares.sum()])
    weighted, weight = team.sums(sums)
    seen = region.volume * weighted / weight
    with team.together():
        if abs(seen - total) > max(0.5 * max(seen, total), 0.05 * UNIT_BALL_VOLUME[region.dimension]):
            _warn(
                f"the nodes do not resolve the curvature: they see a total of {seen:.3g}, where it is {total:.3g}, so "
                "the surface may be far off. Use a finer grid, or scheme='geometric', which integrates it",
                team,
            )


def _warn(message: str, team: Team) -> None:
    if team.rank == 0:
        warnings.warn(message, stacklevel=_CALLER)
