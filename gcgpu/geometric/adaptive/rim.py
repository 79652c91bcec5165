"""The error along the true boundary, which an outer edge cuts off and whose heights g its two ends alone have seen."""

from dataclasses import replace

import numpy as np

from ...arrays import Flags, Floats
from ...geometry.lattice import spans
from ...problems.problem import ScaledProblem
from ...results.polyhedron import STEEPEST_BEYOND
from ..masses.lumping import cross
from ..meshes.triangulation import Triangulation
from .level import STEEPEST, position_noise
from .sags import Edges
from .vertices import Vertices

_SURVEYED = 2**15  # points of the boundary at which g is known on every level, so that a narrow notch is seen
_MOST_KINKS = 500
_SHORTEST, _CLEARANCE = 1e-10, 200  # the second is over the round-off in a position
_TALL, STEEPEST_TALL = 0.02, 3e4  # a jump between nearer nodes makes faces too thin to keep
_LEAST_BUMP = 0.2
_QUARTERS = np.arange(4) / 4
_SHARES = np.arange(1, 8) / 8
_AS_A_DENT = 0.7  # the local errors inside are about this share of the true ones, and the estimate allows for that
_ZOOMS = 14


class Rim:
    """Heights are measured from `base`, the least g."""

    def __init__(self, problem: ScaledProblem) -> None:
        from scipy.spatial import KDTree

        self._problem, outline = problem, problem.region.outline
        points = outline.nodes(outline.length / _SURVEYED)
        self.shortest = _SHORTEST + _CLEARANCE * position_noise(problem)
        """The least distance between nodes on the boundary."""
        points, heights = self._sharpened(points, problem.boundary(points))
        steps = (np.roll(outline.points, -1, axis=0) - outline.points) @ np.array([1, 1j])
        self._turns = np.angle(steps * np.roll(steps, 1).conj())[outline.corners]
        self._corners = KDTree(problem.region.vertices)
        order = np.argsort(angles := self._angles_of(points))
        self.base = float(heights.min())
        self._points, self._angles, self._heights = points[order], angles[order], heights[order] - self.base

    def _sharpened(self, points: Floats, heights: Floats) -> tuple[Floats, Floats]:
        """With more points, which close in on g's sharpest kinks and jumps."""
        bends = np.abs(np.roll(heights, 1) + np.roll(heights, -1) - 2 * heights)
        around = np.maximum(np.roll(bends, 1), np.roll(bends, -1)), np.minimum(np.roll(bends, 3), np.roll(bends, -3))
        sharp = np.flatnonzero((bends >= around[0]) & (bends > 4 * around[1] + 1e-11 * np.abs(heights).max()))
        sharp = sharp[np.argsort(-bends[sharp], kind="stable")[:_MOST_KINKS]]
        brackets, found = points[(sharp + np.array([[-1], [0], [1]])) % len(points)], [(points, heights)]
        while brackets.shape[1]:
            halves = [brackets[k] + _QUARTERS[:, None, None] * (brackets[k + 1] - brackets[k]) for k in (0, 1)]
            fine = self._problem.region.onto_boundary(np.concatenate([*halves, brackets[2:]]).reshape(-1, 2))
            values, fine = self._problem.boundary(fine).reshape(9, -1), fine.reshape(9, -1, 2)
            chosen = np.abs(np.diff(values, 2, axis=0)).argmax(axis=0) + np.arange(3)[:, None], np.arange(fine.shape[1])
            found.append((fine[chosen].reshape(-1, 2), values[chosen].ravel()))
            brackets = fine[chosen][:, np.hypot(*(fine[-1] - fine[0]).T) > self.shortest]
        return np.vstack([each[0] for each in found]), np.concatenate([each[1] for each in found])

    def turns_at(self, points: Floats) -> Floats:
        """The angle through which the boundary turns, or zero where it has no corner."""
        return np.append(self._turns, 0)[self._corners.query(points, distance_upper_bound=self.shortest / 2)[1]]

    def g(self, points: Floats) -> Floats:
        return self._problem.boundary(points) - self.base if len(points) else np.empty(0)

    def judged(self, mesh: Triangulation, vertices: Vertices, edges: Edges, slivers: Floats, is_ear: Flags) -> Edges:
        """The outer edges, with their errors on the boundary, and their new nodes where those are largest."""
        region, count = self._problem.region, len(edges.tail)
        start, end = mesh.points[edges.tail], mesh.points[edges.head]
        first, last = (np.searchsorted(self._angles, self._angles_of(each)) for each in (start, end))
        last += len(self._angles) * (self._angles_of(end) < self._angles_of(start) - 1)
        last = np.maximum(first, last)
        seen = spans(first, last) % len(self._angles)
        between = start + _SHARES[:, None, None] * (end - start)
        fresh = region.onto_boundary(np.vstack([edges.points, between.reshape(-1, 2)]))
        points, g = np.vstack([fresh, self._points[seen]]), np.append(self.g(fresh), self._heights[seen])
        edge = np.append(np.tile(np.arange(count), 1 + len(_SHARES)), np.repeat(np.arange(count), last - first))

        step, offset = (end - start)[edge], points - start[edge]
        length = np.hypot(*step.T)
        along = (np.einsum("pa,pa->p", offset, step) / length**2).clip(0, 1)
        bump, bulge = 4 * along * (1 - along), cross(offset, step) / length
        bulge[bulge < 2 * region.slack] = 0
        low, high = vertices.heights[edges.tail][edge], vertices.heights[edges.head][edge]
        chord = low + along * (high - low)
        extended = chord + bulge * np.minimum(edges.slopes[edge], STEEPEST_BEYOND * np.ptp(vertices.heights) / length)
        # A node out here would rise until the wedge of slopes beyond it held no more than its share of the sliver.
        free = np.sqrt(4 * bulge / (3 * (bump + 1e-9) * length * (slivers[edge] + 1e-300)))
        highest = np.minimum(g, np.maximum(extended, chord + bulge * np.minimum(free, 1e100)))
        is_held = ((vertices.cosines[edges.tail] > 0) & (vertices.cosines[edges.head] > 0))[edge]
        lowest = np.minimum(
            g, np.where(is_held, extended, np.minimum(chord, extended)) - bump * edges.errors[edge] / _AS_A_DENT
        )
        # Where a face has all its corners on g, its own plane shows on the boundary how high it is inside.
        excess = is_ear[edge] * np.minimum(chord + bulge * edges.slopes[edge] - g, np.abs(high - low))
        errors = np.max([highest - extended, extended - lowest, excess], axis=0)

        ends = np.stack([edges.tail, edges.head])
        worst = (vertices.climbs[ends] * vertices.is_sharp[ends]).max(axis=0)
        np.maximum.at(worst, edge, errors)
        # Where g makes the error, go to its worst point, or nearer to a singular end. Otherwise the mass knows best.
        is_of_g = (highest == g) | (lowest == g)
        scores = np.where(is_of_g, errors / (bump + _LEAST_BUMP) ** 0.25, 0)
        scores[:count] = 1.05 * errors[:count] + 1e-300
        tail, head = vertices.heights[edges.tail], vertices.heights[edges.head]
        dent = np.maximum(tail + along[:count] * (head - tail) - edges.heights, 0)[edge]
        guess = np.minimum(g, np.where(is_held & (bulge > 0), highest, (chord + extended) / 2 - bump * dent))
        relief = np.ptp(vertices.heights)
        for share, height in ((along, low), (1 - along, high)):
            rise = np.abs(guess - height)
            steepest = np.where(
                rise > _TALL * relief, STEEPEST_TALL * np.maximum(relief, rise), STEEPEST * (1 + relief)
            )
            scores[share * length < self.shortest + rise / steepest] = -1
        order = np.lexsort((scores, edge))
        best = order[np.searchsorted(edge[order], np.arange(count), side="right") - 1]
        chosen = np.where(scores[best, None] < 0, start, points[best])  # an edge cannot be split at its end
        return replace(edges, errors=_AS_A_DENT * worst, points=chosen, heights=guess[best])

    def passive_nodes(self, mesh: Triangulation, vertices: Vertices, edges: Edges, spacing: float) -> Floats:
        """Rows of (position, height, g, error) along straight edges that pass below g with no vertex to show it."""
        start, end, region = mesh.points[edges.tail], mesh.points[edges.head], self._problem.region
        parts = np.ceil(np.hypot(*(end - start).T) / (1.01 * spacing)).astype(int).clip(1)
        edge = np.repeat(np.arange(len(parts)), parts - 1)
        along = spans(np.ones_like(parts), parts) / parts[edge]
        on_edge = start[edge] + along[:, None] * (end - start)[edge]
        points = region.onto_boundary(on_edge) if len(edge) else on_edge
        heights = (1 - along) * vertices.heights[edges.tail[edge]] + along * vertices.heights[edges.head[edge]]
        table = np.column_stack([points, heights, self.g(points), edges.errors[edge]])
        is_straight = np.abs(points - on_edge).max(axis=1, initial=0) < 4 * region.slack
        return table[is_straight & (table[:, 3] - heights > edges.errors[edge] + 1e-9 * np.ptp(vertices.heights))]

    def jump(self, start: Floats, end: Floats) -> float:
        """The step in g between two points of the boundary that remains when they are closed in on it, or zero."""
        steps = []
        for _ in range(_ZOOMS):
            points = self._problem.region.onto_boundary(start + np.linspace(0, 1, 9)[:, None] * (end - start))
            rises = np.abs(np.diff(self.g(points)))
            start, end = points[rises.argmax()], points[rises.argmax() + 1]
            steps.append(float(rises.max()))
            if np.abs(end - start).max() < 100 * self._problem.region.slack:
                break
        return steps[-1] if len(steps) > 2 and steps[-1] > 0.9 * steps[-3] else 0.0

    def _angles_of(self, points: Floats) -> Floats:
        return np.arctan2(*(points - self._problem.region.centre).T[::-1])
