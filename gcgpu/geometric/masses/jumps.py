"""Integrals over triangles that a jump in κ crosses. Finding the jump costs far less than closing in on it by cuts.

The jump cuts off one corner. Bisection finds it on five rays from that corner, and Lobatto's rule gives the area.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers

_REACH = 1 - 1e-7  # no sample lies on the boundary, where κ may be infinite
_SUSPECT = 0.003  # the share by which κ differs between the corners
_BISECTIONS = 22
_PLACES = (1 + np.sqrt(3 / 7) * np.array([[-1], [0], [1]])) / 2
_WEIGHTS, _END_WEIGHT = np.array([49, 64, 49]) / 180, 1 / 20


class Crossed(NamedTuple):
    which: Integers
    places: Floats
    """The centres of the parts on both sides of the jump."""
    weights: Floats
    """Their integrals, over the triangle's area."""
    errors: Floats


def crossed(curvature: Callable[[Floats], Floats], corners: Floats, central: Floats) -> Crossed:
    """Those of these triangles, shaped (3, count, 2), that have a single clean jump, given κ at their centres."""

    def at(points: Floats) -> Floats:
        return curvature(points.reshape(-1, 2)).reshape(points.shape[:-1]) if points.size else points[..., 0]

    def crossing(start: Floats, ends: Floats, steps: range, low: Floats) -> Floats:
        for step in steps:
            middle = low + 2.0 ** -(step + 1)
            low = np.where((at(start + middle[..., None] * (ends - start)) > level) == is_high, middle, low)
        return low

    centres = corners.mean(axis=0)
    corners = centres + _REACH * (corners - centres)
    values = at(corners)
    spread = np.ptp(values, axis=0)  # on a slope, the centre has the corners' mean
    which = np.flatnonzero(
        (spread > _SUSPECT * values.max(axis=0)) & (np.abs(values.mean(axis=0) - central) > spread / 4)
    )
    level = (values.max(axis=0) + values.min(axis=0))[which] / 2
    is_above = values[:, which] > level
    is_high = is_above.sum(axis=0) == 1
    turned = ((is_above == is_high).argmax(axis=0) + np.arange(3)[:, None]) % 3
    corners, values = corners[turned, which], values[turned, which]

    # A few steps tell a jump from a slope, whose rise shrinks with the bracket.
    low = crossing(corners[0], corners[1:], range(3), np.zeros((2, len(which))))
    near, far = (at(corners[0] + each[..., None] * (corners[1:] - corners[0])) for each in (low, low + 1 / 8))
    is_jump = (np.abs(far - near) > 0.7 * np.ptp(values, axis=0)).all(axis=0)
    which, level, is_high = which[is_jump], level[is_jump], is_high[is_jump]
    (apex, *others), values, bracket = corners[:, is_jump], values[:, is_jump], 2.0**-_BISECTIONS
    sides = np.stack(others) - apex
    low = crossing(apex, apex + sides, range(3, _BISECTIONS), low[:, is_jump])
    near, far = (at(apex + each[..., None] * sides) for each in (low, low + bracket))
    first, second = low + bracket / 2

    reach = (1 - _PLACES) * first + _PLACES * second  # of the chord, as a share of the way to the far side
    rays = (((1 - _PLACES) * first)[..., None] * sides[0] + (_PLACES * second)[..., None] * sides[1]) / reach[..., None]
    found = crossing(apex, apex + rays, range(_BISECTIONS), np.zeros(reach.shape)) + bracket / 2
    ratios = (found / reach) ** 2
    share = np.minimum(first * second * (2 * _END_WEIGHT + _WEIGHTS @ ratios), 1 - 1e-12)
    simpson = first * second * (1 + 2 * ratios[1]) / 3
    # The centres of both parts, in shares of the two sides. Cancellation can spoil that of a thin remainder.
    chord = np.stack([(1 - _PLACES) * first, _PLACES * second])
    moment = _END_WEIGHT * np.stack([first, second]) + np.einsum("k,kp,akp->ap", _WEIGHTS, ratios**1.5, chord)
    moment *= 2 / 3 * first * second
    rest = np.where(share < 0.99, (1 / 3 - moment) / (1 - share), (1 + np.stack([first, second])) / 4)
    parts = np.stack([moment / share, rest]).clip(0, 1)
    places = apex + np.einsum("ksp,spa->kpa", parts / parts.sum(axis=1, keepdims=True).clip(1), sides)

    # A centre may lie beyond a curved jump. The values at the part's corners then stand in for it.
    means = np.stack([(values[0] + near.sum(axis=0)) / 3, (values[1:].sum(axis=0) + far.sum(axis=0)) / 4])
    inside, jump = at(places), np.abs(far - near).min(axis=0)
    is_beyond = np.abs(inside - means) > jump / 2
    shares = np.stack([share, 1 - share])
    errors = jump * np.abs(share - simpson) + np.sum(shares * np.abs(inside - means), axis=0) / 4
    is_clean = jump > 0.7 * np.ptp(values, axis=0)
    weights = shares * np.where(is_beyond, means, inside)
    return Crossed(which[is_clean], places[:, is_clean], weights[:, is_clean], errors[is_clean])
