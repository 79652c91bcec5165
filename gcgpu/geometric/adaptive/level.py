"""What the loop of refinement asks of one mesh, in 1D or 2D. Everything is in local units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Floats
from ...geometry.region import UNIT_BALL_VOLUME
from ...problems.problem import ScaledProblem
from ...scheme import Outcome, Task
from ...solvers.loop import Solver
from ..masses.features import Features
from ..masses.voronoi import limiting_factor

STEEPEST = 1e6
"""The slope, over the range of heights, beyond which no node is added: cells of slopes reach only so far."""
LEAST_GAIN = 2.4
"""The error over the largest local one, at the least."""
_LEAST_SPARE = 0.005
_WIDE = 0.98  # quantile
_NEAREST = 0.03  # to its edge's ends that a new node may lie
_BEHIND, _MOST_HASTE = 1.1, 2.5  # an edge with this many times the target is behind, and its odds grow by this factor


class Cliff(NamedTuple):
    """A place where the surface rises along the boundary too steeply for any mesh."""

    cause: str
    """A jump in "g", a "corner" far below g, or else a jump in "u" alone."""
    height: float
    place: Floats
    radius: float
    """Of the discs around all such places, which are not refined."""
    error: float
    """Within them."""


@dataclass(frozen=True)
class ErrorComponents:
    """Independent signs of a solved mesh's error, each as a height. All ranks have the same."""

    local: float
    """The most by which any one edge misses the true surface, given that its ends are right."""
    place: Floats
    """Where that is."""
    change: float
    """The most that a node has moved since the level before."""
    wide_change: float
    """The same without the few nodes that moved most."""
    sensitivity: float
    """The most that a height falls for each share by which all the masses grow."""
    quadrature_error: float
    """The share of the total mass that may be missing, or be too much."""
    round_off: float
    relief: float
    heaviest: float
    """The largest mass of a node, over the curvature that the limit leaves spare."""
    cliff: Cliff | None = None
    """The tallest. The other signs leave out what lies next to any."""


class Aim(NamedTuple):
    """What the next level is for."""

    target: float
    """Edges with a larger local error are split."""
    quadrature_error: float
    """The share of the total mass that its integrals may miss."""
    sag: float
    """The largest local error of the level before."""


class Solved(Protocol):
    components: ErrorComponents
    splittable: Floats
    """The local errors of this rank's edges, but zero where round-off forbids a split."""
    count: int
    """The nodes that the next level keeps."""

    def outcome(self) -> Outcome:
        """Its `errors` are the local ones."""

    def refined(self, task: Task, aim: Aim) -> Level: ...


class Level(Protocol):
    count: int
    unit: float
    """The length that the solver's distances are shares of."""

    @property
    def solver(self) -> Solver: ...

    def solved(self) -> Solved: ...

    def state(self) -> Floats:
        """This rank's piece of what a checkpoint needs."""


def limited(
    total: float, quadrature_error: float, last_total: float, features: Features, aim: Aim
) -> tuple[float, float]:
    """The factor that keeps the masses below the limit, and the share of them that is then in doubt.

    The quadrature's own estimate cannot tell of what it missed. The totals of another mesh and of the survey can.
    """
    factor = limiting_factor(
        total, features, check=True, may_warn=False, margin=float(np.clip(aim.quadrature_error, 1e-13, 1e-6))
    )
    missing = max(quadrature_error, abs(total - last_total) if last_total >= 0 else 0, features.least_total - total)
    return factor, (missing / max(total, missing) if missing else 0.0) + min(
        1 - factor, max(aim.quadrature_error, 1e-13), 1e-6
    )


def over_spare(mass: float, total: float, dimension: int) -> float:
    """`ErrorComponents.heaviest`."""
    limit = UNIT_BALL_VOLUME[dimension]
    return mass / max(limit - total, _LEAST_SPARE * limit)


def changes(heights: Floats, before: Floats) -> tuple[float, float]:
    """`ErrorComponents.change` and `ErrorComponents.wide_change`. New nodes have NaN in `before`."""
    moves = np.abs(heights - before)[~np.isnan(before)]
    return (float(moves.max()), float(np.quantile(moves, _WIDE))) if len(moves) else (0.0, 0.0)


def wall_between(first: Floats, second: Floats) -> Floats:
    """From the cosines of the slopes at an edge's ends: −1 if its tail is vertical, 1 if its head is, and 0 if alike.

    Next to a vertical wall a surface falls as a square root, and so sags more than a parabola would.
    """
    return (first - second) / (first + second + 1e-300)


def split_place(lag: Floats, wall: Floats, at_tail: Floats, at_head: Floats) -> Floats:
    """The share of each edge at which to split it: at its centre of mass, and in equal steps of the slope's cosine.

    An edge whose error `lag`s far behind the target is split nearer still to its wall.
    """
    odds = (2 + wall) / (2 - wall) * np.clip((lag / _BEHIND) ** 2, 1, _MOST_HASTE) ** wall
    return np.clip(1 - 1 / (1 + odds * (at_head + 1e-300) / (at_tail + 1e-300)), _NEAREST, 1 - _NEAREST)


def position_noise(problem: ScaledProblem) -> float:
    """How far round-off may move a point, in the user's own numbers too."""
    region = problem.region
    return 4 * float(np.spacing(np.abs(region.origin).max() / region.scale + 2))


def height_noise(problem: ScaledProblem, heights: Floats) -> float:
    tallest = float(np.abs(heights).max())
    return 1e-13 * float(np.ptp(heights)) + 2e-15 * (tallest + abs(problem.level) / problem.region.scale)
