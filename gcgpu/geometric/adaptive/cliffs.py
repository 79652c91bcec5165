"""Points of the boundary at which the true surface rises too steeply for any mesh to follow.

Refining there would go on for ever, and spoil the signs of the error elsewhere. So a small disc around each is left as
it is, and its error is counted apart.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Flags, Floats
from ...geometry.region import Region
from ..meshes.triangulation import Triangulation
from .level import Cliff
from .rim import STEEPEST_TALL, Rim
from .sags import Edges
from .vertices import Vertices

_DISC, _THIN_DISC = 1e-3, 1e-2  # its radius, as shares of the domain's radius and of its depth
_HOPELESS = 5  # levels that a corner would still have to climb for
_SHEER, _TALL = 1e3, 0.01  # an outer edge's slope and its rise, over the range of heights
_SAFETY = 1.2


class Cliffs:
    def __init__(
        self, region: Region, mesh: Triangulation, vertices: Vertices, outer: Edges, is_stuck: Flags, before: Floats
    ) -> None:
        """`is_stuck` marks the outer edges that cannot be split."""
        self._radius, heights = min(_DISC * region.radius, _THIN_DISC * region.depth), vertices.heights
        ends, relief = np.stack([outer.tail, outer.head]), float(np.ptp(heights))
        lengths, rises = np.hypot(*np.subtract(*mesh.points[ends]).T), np.abs(np.subtract(*heights[ends]))
        is_free = (vertices.cosines[ends] == 0).any(axis=0)
        is_stuck = is_stuck | (rises > STEEPEST_TALL / 3 * relief * lengths)
        is_sheer = (rises > _TALL * relief) & (
            (is_stuck & (outer.errors > rises / 10)) | (is_free & (rises > _SHEER * relief * lengths))
        )
        climbs = vertices.climbs[ends]
        is_spike = (lengths < self._radius) & (climbs > _HOPELESS * np.abs(heights - before)[ends])
        found = [("corner", climb, node, node) for climb, node in zip(climbs[is_spike], ends[is_spike], strict=True)]
        is_sheer &= ~is_spike.any(axis=0)
        found += [("u", rise, a, b) for rise, a, b in zip(rises[is_sheer], *ends[:, is_sheer], strict=True)]
        self._found = [
            (cause, float(height), mesh.points[pair])
            for part in mesh.comm.allgather(found)
            for cause, height, *pair in part
        ]

    def cover(self, points: Floats, widened: float = 1.0) -> Flags:
        if not self._found:
            return np.zeros(len(points), bool)
        return self._tree.query(points, distance_upper_bound=widened * self._radius)[0] < np.inf

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(np.vstack([ends for _, _, ends in self._found]))

    def tallest(self, rim: Rim, error: float) -> Cliff | None:
        """`error` is the estimate that the local errors within the discs give."""
        if not self._found:
            return None
        cause, height, ends = max(self._found, key=lambda each: each[1])
        error = max(error, _SAFETY * height)
        if cause == "u" and (jump := rim.jump(*ends)):
            cause, height = "g", jump
        return Cliff(cause, height, ends.mean(axis=0), self._radius, error)
