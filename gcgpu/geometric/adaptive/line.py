"""One level of refinement in 1D. Every rank holds the whole line, and reports its share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...backends.communicator import Communicator
from ...geometry.lattice import Lattice
from ...scheme import Outcome, Task
from ..line import LineSolver, share_of_line
from ..masses.features import Features
from ..masses.lumping import slope_weighted
from ..masses.quadrature import Simplices, integrate
from ..reporting import detached_nodes
from .level import (
    Aim,
    ErrorComponents,
    changes,
    height_noise,
    limited,
    over_spare,
    position_noise,
    split_place,
    wall_between,
)

_SHORTEST, _CLEARANCE = 5e-13, 8  # a point much nearer to an end is taken for it; and a gap over the round-off in it


@dataclass(frozen=True)
class Line:
    """What all levels share."""

    features: Features
    g: Floats

    def first(self, task: Task, h: float, aim: Aim) -> LineLevel:
        region = task.problem.region
        nodes = np.sort(np.append(region.vertices, Lattice.inside(region, h, h / 2).points()))
        return LineLevel(self, task, nodes, aim, np.full(len(nodes), np.nan), -1.0)

    def count(self, task: Task, h: float) -> int:
        return Lattice.inside(task.problem.region, h, h / 2).size + 2

    def restored(self, task: Task, state: Floats, aim: Aim) -> LineLevel:
        nodes, before = state[1:].reshape(2, -1)
        return LineLevel(self, task, nodes, aim, before, state[0])


class LineLevel:
    def __init__(self, line: Line, task: Task, nodes: Floats, aim: Aim, before: Floats, last_total: float) -> None:
        self.line, self.task, self.nodes, self.before, self._last_total = line, task, nodes, before, last_total
        self.count, self.unit, widths = len(nodes), task.problem.region.radius, np.diff(nodes)
        gaps = Simplices(np.stack([nodes[:-1], nodes[1:]])[:, :, None], widths, np.arange(len(widths)))
        with task.comm.together():
            goal = min(aim.quadrature_error, 1e-8) * line.features.total
            found = integrate(
                line.features, Communicator(), len(widths), [gaps], goal, max(2**16, len(nodes)), nodes[:-1, None]
            )
            self.total = float(found.masses.sum())
            factor, self.quadrature_error = limited(self.total, found.quadrature_error, last_total, line.features, aim)
        assert found.moments is not None
        self.aim, ahead = aim, (found.moments[:, 0] / widths).clip(0, found.masses)
        self.parts = factor * np.stack([found.masses - ahead, ahead])
        self.solver = self._solver_for(self.parts)
        self.solver.advance(1)  # only for its slopes
        self.slope_weighted = slope_weighted(self.parts, np.stack(self.cosines(self.parts)))
        self.solver = self._solver_for(self.slope_weighted)

    def cosines(self, parts: Floats) -> tuple[Floats, Floats]:
        """Of the slope at both ends of each gap."""
        (below, above), (behind, ahead) = self.solver.margins, parts
        return np.sqrt((below - behind).clip(0) * (above + behind)), np.sqrt((below + ahead) * (above - ahead).clip(0))

    def sensitivity(self) -> float:
        share = float(np.clip(self.quadrature_error, 1e-12, 0.5))
        (lighter := self._solver_for(self.slope_weighted * (1 - share))).advance(1)
        return float(np.abs(lighter.heights - self.solver.heights).max()) / share

    def _solver_for(self, parts: Floats) -> LineSolver:
        masses = np.append(parts[0], 0) + np.append(0, parts[1])
        return LineSolver(self.task.backend, self.nodes, masses, self.line.g - self.line.g.min(), self.unit)

    def solved(self) -> SolvedLine:
        return SolvedLine(self)

    def state(self) -> Floats:
        return (
            np.concatenate([[self._last_total], self.nodes, self.before]) if self.task.comm.rank == 0 else np.empty(0)
        )


class SolvedLine:
    def __init__(self, level: LineLevel) -> None:
        self._level, self.count, self._heights = level, level.count, level.solver.heights
        problem, widths, (behind, ahead) = level.task.problem, np.diff(level.nodes), level.parts
        sags = behind * (ahead / (behind + ahead + 1e-300)) * widths / (2 * np.multiply(*level.solver.margins) ** 1.5)
        wall = wall_between(*level.cosines(level.slope_weighted))
        self._errors = sags * (1 + 2 * np.abs(wall))
        place = split_place(self._errors / level.aim.target, wall, behind, ahead)
        self._middles = level.nodes[:-1] + place * widths

        blur, floor = position_noise(problem), height_noise(problem, self._heights + level.line.g.min())
        floor += 1e-16 * np.sqrt(level.count) * float(np.ptp(self._heights))  # the heights are a running sum
        noise = floor + blur * np.abs(np.diff(self._heights)) / widths
        self._splittable = self._errors * (
            (widths * np.minimum(place, 1 - place) > _SHORTEST + _CLEARANCE * blur) & (self._errors > noise)
        )
        self.splittable = self._splittable if level.task.comm.rank == 0 else np.empty(0)
        change, wide_change = changes(self._heights, level.before)
        self.components = ErrorComponents(
            local=float(self._errors.max()),
            place=self._middles[[self._errors.argmax()]],
            change=change,
            wide_change=wide_change,
            sensitivity=level.sensitivity(),
            quadrature_error=level.quadrature_error + 1e-15,
            round_off=float(noise.max()),
            relief=float(np.ptp(self._heights)),
            heaviest=over_spare(float(level.parts.sum(axis=0).max()), level.total, 1),
        )

    def outcome(self) -> Outcome:
        level, g = self._level, self._level.line.g
        reported, inner = share_of_line(level.task.comm, level.count)
        errors = np.maximum(np.append(self._errors, 0), np.append(0, self._errors))
        values, detached = detached_nodes(
            level.task.problem,
            self._heights[reported],
            g.min(),
            g[: len(reported) - inner],
            np.ptp(g) + level.total,
        )
        return Outcome(level.nodes[reported, None], inner, values, detached, None, errors[reported])

    def refined(self, task: Task, aim: Aim) -> LineLevel:
        level, gaps = self._level, np.flatnonzero(self._splittable > aim.target)
        nodes, before = (
            np.insert(level.nodes, gaps + 1, self._middles[gaps]),
            np.insert(self._heights, gaps + 1, np.nan),
        )
        return LineLevel(level.line, task, nodes, aim, before, level.total)
