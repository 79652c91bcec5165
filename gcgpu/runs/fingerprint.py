"""Identifies a discrete problem, so that a checkpoint is resumed only by the solve that it belongs to."""

import zlib
from typing import Any

import numpy as np

from ..arrays import Floats
from ..problems.problem import sample
from ..scheme import Run, Task


def fingerprint(task: Task, run: Run) -> dict[str, str]:
    """Weighted sums over the nodes. Unlike a hash, they survive other ranks and another machine's last bits."""
    problem, region, cloud, comm = task.problem, task.problem.region, task.cloud, task.comm

    def weights(nodes: Floats) -> Floats:
        """They have no symmetry, so that mirrored data gives another sum."""
        phase = 1 + nodes @ np.array([97.3, 61.7, 43.1])[: region.dimension]
        return 2 + np.sin(phase) + np.sin(0.031 * phase + 0.7 + nodes[:, 0] ** 2)

    with comm.together():
        (interior, kappa), rim = run.sampled_curvature(), run.points[run.interior_count :]
        inner = weights(interior)
        # At the nodes as placed: the last bits that `problem.boundary` moves them by would change a vertical g.
        heights = problem.to_local_heights(sample(problem.original, "boundary", region.to_user(rim)))
        sums = [len(run.points), inner.sum(), inner @ kappa, weights(rim) @ heights]
    count, nodes, curvature, boundary = comm.sums(np.array(sums, dtype=float))
    return {
        "domain": " ".join(f"{x:.8g}" for x in [*region.origin, region.scale, region.volume]),
        "grid": f"{count:.0f} {nodes:.9g}" + ("" if cloud is None else f" {zlib.crc32(cloud.points.tobytes())}"),
        "curvature": f"{curvature:.9g}",
        "boundary heights": f"{problem.level:.15g} {boundary:.9g}",
    }


def agree(saved: Any, present: str | None) -> bool:
    """Another machine places the nodes a last bit apart, which changes a steep g in its eighth digit."""
    try:
        first, second = (np.array(str(text).split(), dtype=float) for text in (saved, present))
    except ValueError:
        return saved == present
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=0)
