"""The estimate of a level's error, and the aim of the next level.

The local errors alone miss what they add up to across the mesh. The nodes' change between levels measures that: it is
what the fall in the local errors bought, so the rest of them is worth as much in proportion.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .level import LEAST_GAIN, Aim, ErrorComponents

_OWN_GAIN, _SAFETY = 1.0, 1.4  # see docs/accuracy.md
_UNCHECKED_GAIN = 30.0  # until there are two changes to go by
_MEMORY, _CLEAR_STEP = 0.75, 1.4  # of the gain that the level before showed
_MASS_SAFETY = 3.0
_MASS_SHARE = 0.1  # of the target, that the integrals may cost
_FIRST_DOUBT = 1e-4
_LEAST_STEP, _MOST_STEP = 1.25, 2.0  # by which the target falls from one level to the next
_LAG = 1.2  # of a level's largest local error behind its target, for that to count as the rule
_WIDE_GAIN = 1.5  # over the bulk's, up to which a gain lowers the target everywhere
_SPARE = 0.85  # of the accuracy, that the last level aims at


class History(NamedTuple):
    """What a level inherits from those before it. Checkpoints hold these numbers in this order."""

    level: float = 0
    target: float = math.inf
    quadrature_error: float = _FIRST_DOUBT
    bulk: float = math.inf
    """The local error of most edges on the level before."""
    local: float = math.inf
    """The largest local error of the level before."""
    change: float = 0.0
    bulk_gain: float = 0.0
    gain: float = 0.0
    """The nodes' error over each of those two local errors, as far as it has been seen."""
    best: float = math.inf
    idle: float = 0
    """Levels since the estimate was last clearly the best."""
    work: float = 0
    """The nodes that all levels together are expected to have, which decides whether kernels are compiled."""

    @property
    def aim(self) -> Aim:
        return Aim(self.target, self.quadrature_error, self.local or math.inf)


class Estimate(NamedTuple):
    history: History
    components: ErrorComponents
    distance: float
    """From the heights to the discrete solution."""

    @property
    def bulk(self) -> float:
        return min(self.history.target, self.components.local)

    @property
    def bulk_gain(self) -> float:
        return _gain(self.history.bulk_gain, self.components.wide_change, self.history.bulk, self.bulk)

    @property
    def gain(self) -> float:
        return _gain(self.history.gain, self.components.change, self.history.local, self.components.local)

    @property
    def of_mesh(self) -> float:
        """On a coarse mesh the errors fall by fits and starts, so one small change is not enough.

        Nor do the local errors tell much while a single node's mass is enough to turn the surface vertical.
        """
        local, earlier = self.components.local, self.history.change if self.history.level >= 2 else math.inf
        coarse = LEAST_GAIN * (1 + self.components.heaviest) * local
        return max(
            _error(local, max(self.gain * local, self.bulk_gain * self.bulk)),
            min(max(earlier, coarse), _UNCHECKED_GAIN * local),
        )

    @property
    def factor(self) -> float:
        """The error over the largest local one."""
        return self.of_mesh / self.components.local if self.components.local else LEAST_GAIN

    @property
    def of_masses(self) -> float:
        return _MASS_SAFETY * self.components.sensitivity * self.components.quadrature_error

    @property
    def elsewhere(self) -> float:
        """Than next to a cliff."""
        return self.of_mesh + self.of_masses + self.components.round_off + self.distance

    @property
    def total(self) -> float:
        return self.elsewhere + (self.components.cliff.error if self.components.cliff else 0.0)

    def last_target(self, accuracy: float) -> float:
        """The target that should give this accuracy."""
        lag = min(self.components.local / self.bulk, _LAG) if self.bulk else 1.0
        fixed = self.components.round_off, self.total - self.elsewhere
        room = accuracy - sum(each for each in fixed if each <= accuracy / 2) * _SPARE
        # A gain that only a few nodes show is mended by splitting there.
        gain = min(self.gain, _WIDE_GAIN * max(1.0, self.bulk_gain))
        return _SPARE * room / _error(lag, max(gain * lag, self.bulk_gain))

    def next_target(self, accuracy: float) -> float:
        """Equal steps towards the last target, and as few as can be; and then only the edges that have lagged."""
        last = max(self.last_target(accuracy), 1e-30 * self.bulk)
        if self.bulk * _SPARE <= last:
            return min(last * _LAG, self.components.local / min(max(self.of_mesh / accuracy, _LEAST_STEP), _MOST_STEP))
        steps = max(1, math.ceil(math.log(self.bulk / last) / math.log(_MOST_STEP) - 0.1))
        return self.bulk / max((self.bulk / last) ** (1 / steps), _LEAST_STEP)

    def passed_on(self, target: float) -> History:
        history, components = self.history, self.components
        is_better = self.elsewhere < 0.9 * history.best
        return History(
            level=history.level + 1,
            target=min(target, history.target),
            quadrature_error=min(
                _FIRST_DOUBT,
                _MASS_SHARE * target / (_MASS_SAFETY * max(components.sensitivity, components.relief, 1e-300)),
            ),
            bulk=self.bulk,
            bulk_gain=self.bulk_gain,
            local=components.local,
            gain=self.gain,
            change=components.change,
            best=self.elsewhere if is_better else history.best,
            idle=0 if is_better else history.idle + 1,
        )


def _error(local: float, at_nodes: float) -> float:
    return max(LEAST_GAIN * local, _OWN_GAIN * local + _SAFETY * at_nodes)


def _gain(known: float, change: float, before: float, now: float) -> float:
    """A level on which the errors hardly fell can raise the gain, but is no reason to trust a lower one."""
    if not 0 < before < math.inf:
        return known
    return max(change / max(before - now, before / 2), known * (_MEMORY if before > _CLEAR_STEP * now else 1))
