"""Where along an edge its new node goes. See docs/method.md#splitting."""

import numpy as np

from ...arrays import Floats

_NEAREST = 0.03  # the least share of an edge on either side of its new node, which keeps triangles from degenerating


def wall_side(at_tail: Floats, at_head: Floats) -> Floats:
    """ω, from the cosines of the slopes at an edge's ends: −1 if its tail is vertical, 1 if its head is, 0 if alike."""
    return (at_tail - at_head) / (at_tail + at_head + 1e-300)


def split_share(wall: Floats, tail_mass: Floats, head_mass: Floats) -> Floats:
    """The share t of each edge, from its tail, at which to split it.

    t/(1 − t) is the product of two odds. The masses at the ends put the node at the edge's centre of mass. Next to a
    wall u ~ −√x, which lies farthest below its chord at x = 1/4, and (2 + ω)/(2 − ω) puts the node there.
    """
    odds = (2 + wall) / (2 - wall) * (head_mass + 1e-300) / (tail_mass + 1e-300)
    return np.clip(1 - 1 / (1 + odds), _NEAREST, 1 - _NEAREST)
