"""Where κ has detail that a mesh's quadrature points could pass over: its jumps, and its narrow peaks and dips.

A dense grid that lines up with no axis finds them. Finer and finer grids then follow whatever is only a few of their
steps across, so that one hit on a thin ring or a spike is enough to trace it.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...problems.compatibility import highest_sample
from ...problems.problem import ScaledProblem
from ...problems.samples import Samples

_POINTS = {1: 2**19, 2: 2**19, 3: 2**20}
_WIDEST = {1: 4, 2: 4, 3: 10}  # the longest side of a piece next to a jump, in steps of the grid
_MOST_ROUGH = 2**15
_SMALL_FEATURE = {1: 1, 2: 2**10, 3: 2**12}  # points of a grid
_MOST_TRACED = 2**19  # points of the finer grids
_ROUGH, _THIN = 0.01, 0.3  # a second difference, and a peak's excess over both sides, as shares of κ there
_FAINT = 1e-4  # of the mean
_LEVELS, _SPREADS = 24, 60


@dataclass(frozen=True)
class _Detail:
    tree: Any
    spacing: float
    widest: float
    """The longest side that a piece near it may have."""


class Features:
    """Every rank makes the same one."""

    def __init__(self, problem: ScaledProblem, expected_total: float) -> None:
        self.problem, field, region = problem, problem.original.curvature, problem.region
        self.constant = None if callable(field) else float(problem.curvature(region.centre[None])[0])
        self.total, self.noise = region.volume * (self.constant or 0.0), 0.0
        """∫κ by the grid alone, and its standard error."""
        self._details: list[_Detail] = []
        if self.constant is None:
            most = _POINTS[region.dimension]
            count = min(most, max(2**15, 16 * len(field.values))) if isinstance(field, Samples) else most
            self._explore(count, expected_total)

    @property
    def least_total(self) -> float:
        """A mesh that finds less than this has surely missed some."""
        return 0.98 * self.total - 4 * self.noise

    @property
    def has_detail(self) -> bool:
        return bool(self._details)

    def demands_split(self, centres: Floats, reach: Floats, longest: Floats) -> Flags:
        """Whether pieces within `reach` of these centres, with these longest sides, are too coarse for what is near."""
        result = np.zeros(len(centres), bool)
        for detail in self._details:
            if len(open_ := np.flatnonzero(~result & (longest > detail.widest))):
                limit = reach[open_] + 1.5 * detail.spacing
                result[open_] = detail.tree.query(centres[open_], distance_upper_bound=limit.max())[0] < limit
        return result

    @cached_property
    def _axes(self) -> Floats:
        n = self.problem.region.dimension
        turn = np.array([[0, 0.071, 0.053], [-0.071, 0, 0.043], [-0.053, -0.043, 0]])[:n, :n]
        return np.linalg.solve(np.eye(n) + turn, np.eye(n) - turn)

    def _explore(self, count: int, expected_total: float) -> None:
        region, n = self.problem.region, self.problem.region.dimension
        rim = np.vstack([region.cones(512)[0], region.vertices - region.centre]) @ self._axes.T
        lower, extent = rim.min(axis=0), np.ptp(rim, axis=0)
        spacing = float(max(region.volume / count, extent.prod() / (4 * count)) ** (1 / n))
        ticks = [low + spacing * np.arange(0.382, size / spacing) for low, size in zip(lower, extent, strict=True)]
        values = np.empty([len(each) for each in ticks])
        for rows in np.array_split(np.arange(len(values)), min(len(values), 1 + values.size // 2**15)):
            grid = np.stack(np.meshgrid(ticks[0][rows], *ticks[1:], indexing="ij"), axis=-1)
            values[rows] = self._values(grid.reshape(-1, n)).reshape(grid.shape[:-1])
        self.total = float(np.nansum(values)) * spacing**n
        self._faint = _FAINT * max(self.total, expected_total) / region.volume

        bend = np.zeros_like(values)
        for axis in range(n):
            along, out = np.moveaxis(values, axis, 0), np.moveaxis(bend, axis, 0)[1:-1]
            np.fmax(out, np.abs(along[2:] + along[:-2] - 2 * along[1:-1]), out=out)
        rough = np.flatnonzero(bend > _ROUGH * values + self._faint)
        rough = rough[np.argsort(-bend.flat[rough], kind="stable")[: 4 * _MOST_ROUGH]]
        self.noise = float(np.linalg.norm(bend.flat[rough])) * spacing**n / 2
        places = np.column_stack(
            [each[at] for each, at in zip(ticks, np.unravel_index(rough, values.shape), strict=True)]
        )
        self._note(places, spacing, _WIDEST[n] * max(1.0, len(places) / _MOST_ROUGH) ** (1 / max(1, n - 1)))
        if expected_total > 1.01 * self.total + self.noise:  # the check of the total has seen what this grid has not
            places = np.vstack([places, (highest_sample(self.problem) - region.centre) @ self._axes.T])
        self._trace(places[self._is_thin(places, spacing)], spacing)

    def _trace(self, thin: Floats, spacing: float) -> None:
        n, budget = thin.shape[1], _MOST_TRACED
        window = np.array(list(itertools.product(range(-3, 4) if n < 3 else range(-1, 2), repeat=n)))
        for _ in range(_LEVELS):
            if not len(thin):
                return
            self._note(thin, spacing, _WIDEST[n] / 2)
            spacing /= 2
            thin = thin[self._is_thin(thin, spacing)]
            found, front, seen = [thin], np.rint(thin / spacing).astype(int), np.empty(0, dtype=int)
            for _ in range(_SPREADS):
                if not len(front):
                    break
                cells = (front[:, None] + window).reshape(-1, n)
                keys, first = np.unique(_hashed(cells), return_index=True)
                is_new = ~np.isin(keys, seen, assume_unique=True)
                cells, seen = cells[first[is_new]], np.append(seen, keys[is_new])
                if (budget := budget - len(cells)) < 0:
                    return
                front = cells[self._is_thin(spacing * cells, spacing)]
                found.append(spacing * front)
            thin = np.vstack(found)

    def _is_thin(self, places: Floats, spacing: float) -> Flags:
        middle, result = self._values(places), np.zeros(len(places), bool)
        for step in 2 * spacing * np.eye(places.shape[1]):
            ahead, behind = self._values(places + step), self._values(places - step)
            lower, upper = np.minimum(ahead, behind), np.maximum(ahead, behind)
            result |= middle - upper > _THIN * middle + self._faint
            result |= lower - middle > _THIN * (lower + self._faint / _FAINT)  # a dip in a low κ takes little away
        return result

    def _note(self, places: Floats, spacing: float, steps: float) -> None:
        from scipy.spatial import KDTree

        if len(places):
            # The outline of a small feature bends sharply, and would bulge unseen between the corners of a piece.
            steps *= max(
                1 / 8, min(1.0, len(places) / _SMALL_FEATURE[places.shape[1]]) ** (1 / max(1, places.shape[1] - 1))
            )
            tree = KDTree(self.problem.region.centre + places @ self._axes, balanced_tree=False)
            self._details.append(_Detail(tree, spacing, steps * spacing))

    def _values(self, places: Floats) -> Floats:
        """κ at places on the grid's axes, or NaN on and beyond the boundary."""
        region, values = self.problem.region, np.full(len(places), np.nan)
        offsets = places @ self._axes
        inside = np.flatnonzero(region.contains(region.centre + (1 + 1e-6) * offsets))
        values[inside] = self.problem.curvature(region.centre + offsets.take(inside, axis=0))
        return values


def _hashed(cells: Integers) -> Integers:
    return cells @ np.array([1, 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D])[: cells.shape[1]]
