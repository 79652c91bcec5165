"""The loop that solves, estimates and splits until the accuracy is reached, as a run sees it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...backends.log import tell
from ...geometry.lattice import Lattice
from ...scheme import Outcome, Task
from ...solvers.loop import Progress, Stalled
from ..costs import nodes_that_fit, sized
from ..masses.features import Features
from .estimate import Estimate, History
from .level import Level, Solved, height_noise
from .line import Line
from .plane import Plane
from .rim import Rim
from .shortfall import Shortfall, out_of_reach

_DEFAULT_SHARE = 0.99e-3  # of the range of heights, which is itself a little in error
_LOOSE, _TIGHT = 0.6, 0.03  # Newton's distance: as a share of the target, and on the last level of the accuracy
_FIRST_LOOSE = 1e-3  # of the distance's unit
_MOST_STEPS = 150  # on one level
_SAMPLED = 2000  # nodes that identify the problem to a checkpoint
_WORSE = 1.5  # a finer level is the better one, unless its estimate has grown by this factor
_NOTABLE = 100_000  # nodes, from which a level takes long enough for a line of its own
_LEVELS_WORK = 2.5  # of all levels together, over that of the last


class _Best(NamedTuple):
    nodes: int
    estimate: Estimate
    outcome: Outcome


class AdaptiveRun:
    """It is its own solver, whose every iteration is a Newton step on the level in hand."""

    default_iterations = 5000
    state_size = None

    def __init__(self, task: Task) -> None:
        assert task.goal is not None
        self._task, self._goal, problem, comm = task, task.goal, task.problem, task.comm
        self.solver, self.iteration, self.is_refining, region = self, 0, True, problem.region
        with comm.together():
            features = Features(problem, task.total_curvature)
            self._domain: Line | Plane = (
                Line(features, problem.boundary(np.sort(region.vertices, axis=0)))
                if region.dimension == 1
                else Plane(features, Rim(problem))
            )
        self._most = int(min(self._goal.max_nodes or math.inf, -comm.max(-nodes_that_fit(task))))
        self._history = History()
        self._latest: float | None = None
        self._level: Level | None = None
        self._solved: tuple[Solved, Estimate] | None = None
        self._best: _Best | None = None
        self._distance, self._is_last, self._tight = math.inf, False, 0.0

        spacing = (region.volume / _SAMPLED) ** (1 / region.dimension)
        inside = Lattice.inside(region, spacing, spacing / 2).points()
        rim = region.vertices if region.dimension == 1 else region.outline.nodes(spacing)
        self.interior_count = len(inside) * (comm.rank == 0)
        self.points = np.vstack([inside, rim])[: None if comm.rank == 0 else 0]

    def sampled_curvature(self) -> tuple[Floats, Floats]:
        return (interior := self.points[: self.interior_count]), self._task.problem.curvature(interior)

    def begin(self) -> None:
        task, h = self._task, self._task.h
        while (count := self._domain.count(task, h)) > self._most:
            if h > 4 * task.problem.region.radius or task.cloud:
                raise ValueError(f"max_nodes = {self._most} is too few: even the first mesh has {count:,} nodes")
            h *= 1.3
        self._level = self._domain.first(sized(task, count), h, self._history.aim)

    def state(self) -> Floats:
        assert self._level is not None
        return np.append(self._history if self._task.comm.rank == 0 else [], self._level.state())

    def restore(self, state: Floats, iteration: int) -> None:
        """The masses are integrated afresh, so that the problem in hand decides the answer."""
        state, size = np.concatenate(self._task.comm.allgather(state)), len(History._fields)
        self._history, self.iteration = History(*state[:size].tolist()), iteration
        self._level = self._domain.restored(sized(self._task, self._history.work), state[size:], self._history.aim)

    def advance(self, limit: int) -> Progress:
        if self._solved is not None:
            self._refine()
        level, radius = self._level, self._task.problem.region.radius
        assert level is not None
        step, is_stuck = self._step(level)
        self.iteration += 1
        if self._distance <= self._near_enough(level) or is_stuck:
            self._judge(level, step.distance <= self._task.tol, is_stuck)
        estimate = None if self._latest is None else self._latest * self._task.problem.region.scale
        return Progress(
            self.iteration, step.residual, self._distance / radius, int(self._history.level), level.count, estimate
        )

    def result(self) -> Outcome:
        if self._best is None:
            assert self._level is not None
            solved = self._level.solved()
            self._best = _Best(
                solved.count, Estimate(self._history, solved.components, self._distance), solved.outcome()
            )
        _, estimate, outcome = self._best
        assert outcome.errors is not None
        errors = np.minimum(estimate.factor * outcome.errors + (estimate.elsewhere - estimate.of_mesh), estimate.total)
        return outcome._replace(errors=errors, estimate=estimate.total)

    def _step(self, level: Level) -> tuple[Progress, bool]:
        """A Newton step, and whether it is the last that can be taken. A level that is nearly solved will do."""
        try:
            if level.solver.iteration >= _MOST_STEPS:
                raise Stalled(f"Newton's method has not converged in {_MOST_STEPS} steps")
            step = level.solver.advance(_MOST_STEPS)
        except Stalled as reason:
            if not self._distance < self._history.target:
                raise self._given_up(str(reason)) from None
            if self._is_last and self._task.tol < math.inf:
                raise
            return Progress(0, 0.0, self._distance / level.unit), True
        self._distance = step.distance * level.unit
        return step, False

    def _given_up(self, reason: str) -> Stalled:
        if self._best is None:
            return Stalled(reason)
        why = "Newton's method fails on a finer mesh, most likely through round-off. Ask for less"
        return out_of_reach(self._task, self._accuracy(self._best.estimate), self._best[:2], why)

    def _accuracy(self, estimate: Estimate) -> float:
        """A surface that is level has no range to take a share of, but only the round-off in its height."""
        least = 10 * height_noise(self._task.problem, self._task.problem.boundary_probe)
        return self._goal.accuracy or max(_DEFAULT_SHARE * estimate.components.relief, least)

    def _near_enough(self, level: Level) -> float:
        if not self._is_last:
            return _LOOSE * self._history.target if self._history.level else _FIRST_LOOSE * level.unit
        return min(self._tight, self._task.tol * level.unit)

    def _judge(self, level: Level, is_within_tol: bool, is_stuck: bool) -> None:
        try:
            solved = level.solved()
        except Stalled as reason:
            raise self._given_up(str(reason)) from None
        estimate = Estimate(self._history, solved.components, self._distance)
        accuracy, self._latest = self._accuracy(estimate), estimate.total
        facts = self._history.level, f"{level.count:,}", estimate.total * self._task.problem.region.scale
        tell(self._task.comm, "level %d: %s nodes, error estimate %.2g", *facts, routine=level.count < _NOTABLE)
        if self._best is None or estimate.elsewhere <= max(accuracy, _WORSE * self._best.estimate.elsewhere):
            self._best = _Best(level.count, estimate, solved.outcome())
        if estimate.total <= accuracy and is_within_tol:
            self.is_refining = False
        elif estimate.total - estimate.distance < (1 - _TIGHT) * accuracy and not is_stuck:
            self._is_last, self._tight = True, _TIGHT * accuracy  # more steps will do
        else:
            self._solved = solved, estimate

    def _refine(self) -> None:
        assert self._solved is not None and self._best is not None
        (solved, estimate), task = self._solved, self._task
        accuracy = self._accuracy(self._best.estimate)
        shortfall = Shortfall(task, solved, estimate, accuracy, self._most, self._best[:2])
        target = shortfall.allowed(estimate.next_target(accuracy))
        work = max(self._history.work, _LEVELS_WORK * min(shortfall.forecast, self._most))
        history = estimate.passed_on(target)._replace(work=work if self._history.level else 0)
        self._level = self._solved = None  # their memory is needed
        self._level = solved.refined(
            sized(task, max(history.work, 2 * solved.count)), history.aim._replace(target=target)
        )
        self._history, self._distance = history, math.inf
        self._is_last, self._tight = history.target <= 1.2 * estimate.last_target(accuracy), _TIGHT * accuracy
