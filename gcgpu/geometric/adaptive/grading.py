"""Where along an edge its new node goes. See docs/method.md#splitting."""

import numpy as np

from ...arrays import Floats

_NEAREST = 0.03  # the least share of an edge on either side of its new node, which keeps triangles from degenerating
_LAGGING, _MOST_HASTE = 1.1, 2.5  # tuned: the lag from which a node moves nearer to a wall, and the most that it does


def wall_side(at_tail: Floats, at_head: Floats) -> Floats:
    """ω, from the cosines of the slopes at an edge's ends: −1 if its tail is vertical, 1 if its head is, 0 if alike."""
    return (at_tail - at_head) / (at_tail + at_head + 1e-300)


def split_share(lag: Floats, wall: Floats, tail_mass: Floats, head_mass: Floats) -> Floats:
    """The share t of each edge, from its tail, at which to split it.

    t/(1 − t) is the product of three odds. The masses at the ends put the node at the edge's centre of mass. Next to
    a wall u ~ −√x, which lies farthest below its chord at x = 1/4, and (2 + ω)/(2 − ω) puts the node there. The error
    there only falls as the root of the length, so an edge whose indicator is `lag` times the threshold is split
    nearer still to its wall, to keep up with the others.
    """
    haste = np.clip((lag / _LAGGING) ** 2, 1, _MOST_HASTE)
    odds = (2 + wall) / (2 - wall) * haste**wall
    odds = odds * (head_mass + 1e-300) / (tail_mass + 1e-300)
    return np.clip(1 - 1 / (1 + odds), _NEAREST, 1 - _NEAREST)
