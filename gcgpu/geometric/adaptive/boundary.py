"""The boundary and its heights g, sampled once and densely, so that every level sees a narrow notch or a jump."""

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...geometry.lattice import spans
from ...problems.problem import ScaledProblem
from ...problems.samples import Samples
from ..meshes.triangulation import cross
from .components import RoundOff

_SAMPLES = 2**15  # evenly spaced. They cost less than the first level.
_MOST_KINKS = 500  # that are closed in on, which bounds the work on noisy data
_SHORTEST = 1e-10  # corners of the outline are found to within this
_CLEARANCE = 200  # times the round-off in a position, within which it looks like a turn of the outline
_ZOOMS = 14  # of a factor 8 each, from an edge's length down to round-off


class SampledBoundary:
    """Heights are measured from `base`, the least g."""

    def __init__(self, problem: ScaledProblem) -> None:
        from scipy.spatial import KDTree

        self._problem, region = problem, problem.region
        self.shortest = _SHORTEST + _CLEARANCE * RoundOff.of(problem, problem.boundary_probe).position
        """The least distance between nodes on the boundary."""
        outline = region.outline
        steps = (np.roll(outline.points, -1, axis=0) - outline.points) @ np.array([1, 1j])
        self._turns = np.angle(steps * np.roll(steps, 1).conj())[outline.corners]
        self._corners = KDTree(region.vertices)

        even = outline.nodes(outline.length / _SAMPLES)
        self._curved_angles, self._is_curved = self._curved_arcs(even)
        points, heights = self._with_kinks(even, problem.boundary(even))
        if isinstance(table := problem.original.boundary, Samples):
            own = region.onto_boundary(region.to_local(table.points))
            points, heights = np.vstack([points, own]), np.append(heights, problem.boundary(own))
        angles = self._angles_of(points)
        order = np.argsort(angles)
        self.base = float(heights.min())
        self.points, self.heights, self._angles = points[order], heights[order] - self.base, angles[order]

    def g(self, points: Floats) -> Floats:
        return self._problem.boundary(points) - self.base if len(points) else np.empty(0)

    def turns_at(self, points: Floats) -> Floats:
        """The angle through which the boundary turns, or zero where it has no corner."""
        return np.append(self._turns, 0)[self._corners.query(points, distance_upper_bound=self.shortest / 2)[1]]

    def is_curved(self, points: Floats) -> Flags:
        """Whether the boundary is strictly convex at these points of it."""
        return self._is_curved[np.searchsorted(self._curved_angles, self._angles_of(points)) - 1]

    def samples_between(self, start: Floats, end: Floats) -> tuple[Integers, Integers]:
        """The samples on the anticlockwise arcs between pairs of points: the number of each one's arc, and its own."""
        angles = self._angles_of(start), self._angles_of(end)
        first, last = (np.searchsorted(self._angles, each) for each in angles)
        wraps = angles[1] < angles[0] - 1  # round-off alone cannot set an angle back by as much
        last = np.maximum(first, last + len(self._angles) * wraps)
        return np.repeat(np.arange(len(first)), last - first), spans(first, last) % len(self._angles)

    def jump(self, start: Floats, end: Floats) -> float:
        """The step in g between two points of the boundary that remains when they close in on it, or else zero."""
        region, steps = self._problem.region, []
        for _ in range(_ZOOMS):
            points = region.onto_boundary(start + np.linspace(0, 1, 9)[:, None] * (end - start))
            rises = np.abs(np.diff(self.g(points)))
            start, end = points[rises.argmax()], points[rises.argmax() + 1]
            steps.append(float(rises.max()))
            if np.abs(end - start).max() < 100 * region.slack:
                break
        return steps[-1] if len(steps) > 2 and steps[-1] > 0.9 * steps[-3] else 0.0

    def _curved_arcs(self, even: Floats) -> tuple[Floats, Flags]:
        """The rising angles of the samples, and whether the boundary bends at both ends of the arc after each."""
        behind, ahead = even - np.roll(even, 1, axis=0), np.roll(even, -1, axis=0) - even
        bends = cross(behind, ahead) > 4 * self._problem.region.slack * np.hypot(*(behind + ahead).T)
        angles = self._angles_of(even)
        order = np.argsort(angles)
        return angles[order], (bends & np.roll(bends, -1))[order]

    def _with_kinks(self, points: Floats, heights: Floats) -> tuple[Floats, Floats]:
        """The samples, and more that close in on the sharpest kinks and jumps of g.

        A kink is where the second difference peaks, at four times its size three samples away. Each round cuts the
        two intervals around it into eight, and keeps the two around the largest second difference.
        """
        bends = np.abs(np.roll(heights, 1) + np.roll(heights, -1) - 2 * heights)
        is_peak = bends >= np.maximum(np.roll(bends, 1), np.roll(bends, -1))
        background = np.minimum(np.roll(bends, 3), np.roll(bends, -3))
        kinks = np.flatnonzero(is_peak & (bends > 4 * background + 1e-11 * np.abs(heights).max()))
        kinks = kinks[np.argsort(-bends[kinks], kind="stable")[:_MOST_KINKS]]

        found = [(points, heights)]
        brackets = points[(kinks + np.array([[-1], [0], [1]])) % len(points)]
        quarters = np.arange(4)[:, None, None] / 4
        while brackets.shape[1]:
            halves = [brackets[k] + quarters * (brackets[k + 1] - brackets[k]) for k in (0, 1)]
            fine = self._problem.region.onto_boundary(np.concatenate([*halves, brackets[2:]]).reshape(-1, 2))
            values = self._problem.boundary(fine).reshape(9, -1)
            fine = fine.reshape(9, -1, 2)
            sharpest = np.abs(np.diff(values, 2, axis=0)).argmax(axis=0)
            chosen = sharpest + np.arange(3)[:, None], np.arange(fine.shape[1])
            found.append((fine[chosen].reshape(-1, 2), values[chosen].ravel()))
            brackets = fine[chosen][:, np.hypot(*(fine[-1] - fine[0]).T) > self.shortest]
        return np.vstack([each[0] for each in found]), np.concatenate([each[1] for each in found])

    def _angles_of(self, points: Floats) -> Floats:
        return np.arctan2(*(points - self._problem.region.centre).T[::-1])
