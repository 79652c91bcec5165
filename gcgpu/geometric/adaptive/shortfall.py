"""Decides when refining can no longer reach the accuracy, and says where and why."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ...scheme import Task
from ...solvers.loop import Stalled
from .estimate import Estimate
from .level import Solved

_TELLING = 20_000  # nodes, from which a forecast can be trusted and a surface is worth having
_FINE = 1e-8  # of the range of heights: an error that is as well worth having
_HOPELESS = 3  # times the nodes that fit
_LEAST_GROWTH = 1.05  # of a mesh that the limit holds back
_SHORT_PATIENCE, _PATIENCE, _MOST_LEVELS = 4, 10, 150  # levels
_CLIFFS = {
    "g": "the boundary heights jump by {} there, and so does the surface. Smooth the jump",
    "corner": "that corner hangs {} below g, and the true surface climbs to g there in a spike too thin for any mesh. "
    "Lower g at the corner, round the corner off",
    "u": "the surface rises by {} there too steeply for any mesh, as it does at a cusp in g, or where the curvature "
    "drops to zero beside a stretch that hangs below g. Smooth the data there",
}


@dataclass(frozen=True)
class Shortfall:
    task: Task
    solved: Solved
    estimate: Estimate
    accuracy: float
    most: int
    """The limit on the nodes."""
    best: tuple[int, Estimate]
    """The nodes and the estimate of the level that is handed back."""

    @property
    def forecast(self) -> float:
        """About the nodes that the accuracy takes."""
        present = self.estimate.bulk
        ratio = present / max(self.estimate.last_target(self.accuracy), 1e-30 * present, 1e-300)
        return self.solved.count * max(1.0, ratio) ** (self.task.problem.region.dimension / 2)

    def allowed(self, target: float) -> float:
        """The target, raised if the nodes would pass their limit. It raises Stalled if no level is worth trying."""
        estimate, solved, comm, history = self.estimate, self.solved, self.task.comm, self.estimate.history
        assert self.task.goal is not None
        is_telling, chosen = solved.count >= _TELLING, solved.splittable[solved.splittable > target]
        is_due = is_telling or history.target <= 1.5 * estimate.last_target(self.accuracy)
        is_stuck = (
            comm.max(solved.splittable.max(initial=0)) < estimate.components.local > self.accuracy / estimate.factor
        )
        splits = int(comm.sum(len(chosen)))
        is_over = (is_due and is_stuck) or not splits or history.idle >= _PATIENCE
        is_cliff = estimate.total - estimate.elsewhere > self.accuracy / 2
        is_slow = is_due and history.idle >= _SHORT_PATIENCE
        if is_cliff and (is_over or is_slow or estimate.elsewhere <= self.accuracy):
            self._refuse("")
        if is_over or is_slow:
            if estimate.of_masses > max(estimate.of_mesh, estimate.components.round_off):
                self._refuse(
                    "the curvature cannot be integrated that closely, since it is too rough or too near the limit of "
                    "its total. Smooth or lower it, or ask for less",
                    is_local=False,
                )
            if is_over:
                self._refuse_for_round_off()
        is_fine = is_telling or estimate.total < _FINE * estimate.components.relief
        if (is_fine and estimate.components.round_off > self.accuracy / 2) or history.level >= _MOST_LEVELS:
            self._refuse_for_round_off()
        room, is_chosen = self.most - solved.count, self.most == self.task.goal.max_nodes
        limit = f"max_nodes is {self.most:,}" if is_chosen else f"the memory sets max_nodes to {self.most:,}"
        is_hopeless = is_telling and not self.task.goal.max_nodes and self.forecast > _HOPELESS * self.most
        if is_hopeless or room < min(splits, (_LEAST_GROWTH - 1) * solved.count):
            self._refuse(
                f"that takes about {float(f'{max(self.forecast, self.most + 1):.2g}'):,.0f} nodes, and {limit}. "
                f"{'Raise max_nodes' if is_chosen else 'Use more ranks'}, or ask for less"
            )
        return (
            target
            if splits <= room
            else float(np.partition(np.concatenate(comm.allgather(chosen)), -room - 1)[-room - 1])
        )

    def _refuse_for_round_off(self) -> NoReturn:
        self._refuse(
            "round-off in the heights and positions allows no better. Ask for less, or move a domain that is far away "
            "nearer to the origin"
        )

    def _refuse(self, reason: str, is_local: bool = True) -> NoReturn:
        raise out_of_reach(self.task, self.accuracy, self.best, reason, is_local)


def out_of_reach(
    task: Task, accuracy: float, best: tuple[int, Estimate], reason: str, is_local: bool = True
) -> Stalled:
    """A cliff is a reason of its own, and comes first."""
    (count, estimate), region, cliff = best, task.problem.region, best[1].components.cliff

    def show(height: float) -> str:
        return f"{height * region.scale:.3g}"

    place = ", ".join(f"{x:.8g}" for x in region.to_user(cliff.place if cliff else estimate.components.place))
    where = f"and is largest near ({place})" if is_local or cliff else "all over"
    if cliff:
        reason = (
            f"{_CLIFFS[cliff.cause].format(show(cliff.height))}, or use this solution. Farther than "
            f"{show(2 * cliff.radius)} from such points, its error is estimated at {show(estimate.elsewhere)}"
        ) + f": {reason}" * bool(reason)
    return Stalled(
        f"an accuracy of {show(accuracy)} is out of reach. With {count:,} nodes the error is estimated at "
        f"{show(estimate.total)}, {where}: {reason}"
    )
