"""The check that a surface exists: the total curvature must be below the volume of the unit ball."""

from __future__ import annotations

import numpy as np

from .errors import IncompatibleCurvatureError
from .geometry.region import UNIT_BALL_VOLUME
from .problem import ScaledProblem

_MARGIN = 1e-3
_FEWEST, _MOST, _BATCH = 2**16, 2**22, 2**15


def total_curvature(problem: ScaledProblem, samples: int) -> float:
    """∫κ, from points that share each of many thin cones equally. Staggering them keeps jumps in κ from adding up."""
    region = problem.region
    spokes, volumes = region.cones(int(2 * samples ** (1 - 1 / region.dimension)))
    depth = max(1, samples // len(spokes))
    stagger = (0.5 + np.arange(len(spokes)) * (np.sqrt(2) - 1)) % 1
    total = 0.0
    for start in range(0, len(spokes) * depth, _BATCH):
        cone, rung = np.divmod(np.arange(start, min(start + _BATCH, len(spokes) * depth)), depth)
        reach = ((rung + stagger[cone]) / depth) ** (1 / region.dimension)
        total += float((problem.curvature(region.centre + reach[:, None] * spokes[cone]) * volumes[cone]).sum())
    return total / depth


def check_total_curvature(problem: ScaledProblem, nodes: float) -> str | None:
    """Raise if there is no surface, and return a warning if there barely is one.

    The discrete equations have a solution either way, so nothing later would notice.
    """
    limit = UNIT_BALL_VOLUME[problem.region.dimension]
    total = total_curvature(problem, int(np.clip(nodes, _FEWEST, _MOST / 8)))
    if total > 0.8 * limit:
        total = total_curvature(problem, _MOST // 8)
    if abs(total / limit - 1) < 5 * _MARGIN:
        total = total_curvature(problem, _MOST)
    if total > (1 + _MARGIN) * limit:
        digit = 10.0 ** (np.floor(np.log10(limit / total)) - 3)
        raise IncompatibleCurvatureError(
            f"no surface has this curvature: its total over the domain is {total:.5g}, above the limit {limit:.5g}. "
            f"Multiply the curvature by less than {np.floor(limit / total / digit) * digit:.4g}, or shrink the domain"
        )
    if total >= (1 - _MARGIN) * limit:
        return (
            f"the total curvature {total:.5g} is within 0.1 % of the limit {limit:.5g}: the surface is vertical all "
            "round, it may not be unique, and it converges slowly as h falls"
        )
    return None
