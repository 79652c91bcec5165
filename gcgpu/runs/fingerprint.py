"""Identifies a discrete problem, so that a checkpoint is resumed only by the solve that it belongs to."""

from __future__ import annotations

import zlib

import numpy as np

from ..arrays import Floats
from ..backends.team import Team
from ..problem import ScaledProblem


def fingerprint(
    problem: ScaledProblem, points: Floats, interior_count: int, cloud: Floats | None, team: Team
) -> dict[str, str]:
    """Weighted sums over the nodes. Unlike a hash, they survive other ranks and another machine's last bits."""
    region, interior, rim = problem.region, points[:interior_count], points[interior_count:]

    def weights(nodes: Floats) -> Floats:
        """They have no symmetry, so that mirrored data gives another sum."""
        phase = 1 + nodes @ np.array([97.3, 61.7, 43.1])[: region.dimension]
        return 2 + np.sin(phase) + np.sin(0.031 * phase + 0.7 + nodes[:, 0] ** 2)

    with team.together():
        inner, outer = weights(interior), weights(rim)
        sums = [len(points), inner.sum(), inner @ problem.curvature(interior), outer @ problem.boundary(rim)]
    count, nodes, curvature, boundary = team.sums(np.array(sums, dtype=float))
    return {
        "domain": " ".join(f"{x:.8g}" for x in [*region.origin, region.scale, region.volume]),
        "grid": f"{count:.0f} {nodes:.9g}" + ("" if cloud is None else f" {zlib.crc32(cloud.tobytes())}"),
        "curvature": f"{curvature:.9g}",
        "boundary heights": f"{problem.level:.15g} {boundary:.9g}",
    }
