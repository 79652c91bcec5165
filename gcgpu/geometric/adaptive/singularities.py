"""Finds points of the boundary at which no mesh can follow the true surface in height.

See docs/method.md#boundary-singularities. A deviation is not hindered by them.
"""

import numpy as np

from ...arrays import Flags, Floats
from ...problems.problem import ScaledProblem
from .boundary import SampledBoundary
from .boundary_indicators import STEEPEST_TALL
from .indicators import Edges
from .level import Singularity
from .vertices import Vertices

_DIVERGING = 1e3  # tuned: a detached edge whose slope is this many times the range of heights goes on steepening
_NOTABLE = 0.01  # of the range of heights: a smaller rise may still be the last step of a continuous surface
_SPIKE_MARGIN = 10  # on that slope, for a spike whose height is only predicted
_RADII = 32  # at which κ is sampled along a spike


def tallest_jump(
    boundary: SampledBoundary, points: Floats, vertices: Vertices, outer: Edges, is_splittable: Flags
) -> Singularity | None:
    """An outer edge whose rise has stayed while its length fell to next to nothing. It is one of these:

    - It can hardly be split any more, and its error is still a tenth of its rise, where a smooth surface's would be
      nothing. If the rise is small, g itself must jump there, with the surface on it.
    - It has a detached end, a notable rise, and a slope that is sure to diverge.
    """
    ends = np.stack([outer.tail, outer.head])
    height_range = float(np.ptp(vertices.heights))
    rises = np.abs(np.subtract(*vertices.heights[ends]))
    lengths = np.hypot(*np.subtract(*points[ends]).T)
    is_notable = rises > _NOTABLE * height_range
    is_detached = (vertices.cosines[ends] == 0).any(axis=0)
    is_steepest = rises > STEEPEST_TALL / 3 * height_range * lengths
    is_stuck = (is_steepest | ~is_splittable) & (outer.height_errors > rises / 10)
    is_diverging = rises > _DIVERGING * height_range * lengths
    found = np.flatnonzero((is_stuck & (is_notable | ~is_detached)) | (is_notable & is_detached & is_diverging))
    if not len(found):
        return None
    at = found[rises[found].argmax()]
    step, place = boundary.jump(*points[ends[:, at]]), points[ends[:, at]].mean(axis=0)
    if not (step or is_notable[at]):
        return None
    corner = ends[vertices.corner_gaps[ends[:, at]].argmax(), at]
    if vertices.corner_gaps[corner] > 0:
        return Singularity("corner", float(vertices.corner_gaps[corner]), points[corner])
    return Singularity("jump in g", step, place) if step else Singularity("jump in u", float(rises[at]), place)


def tallest_spike(
    problem: ScaledProblem, points: Floats, vertices: Vertices, outer: Edges, gap_error: float
) -> Singularity | None:
    """A corner that lies farther below g than refining can lift it, by more than the error of that gap.

    At a distance r from a detached corner that turns by θ, the true surface climbs by a = θ/√(κ(π² − θ²)) for each
    factor e by which r falls. Its slope is a/r, so the mesh can follow it only down to some r.
    """
    ends = np.concatenate([outer.tail, outer.head])
    lengths = np.tile(np.hypot(*(points[outer.head] - points[outer.tail]).T), 2)
    is_low = vertices.corner_gaps[ends] > gap_error
    if not is_low.any():
        return None
    corners, lengths = ends[is_low], lengths[is_low]
    inward = problem.region.centre - points[corners]
    inward /= np.hypot(*inward.T)[:, None]
    radii = np.minimum(lengths, problem.region.depth) * np.exp(-np.arange(_RADII))[:, None]
    radii = np.maximum(radii, 1e3 * problem.region.slack)
    kappa = problem.curvature((points[corners] + radii[..., None] * inward).reshape(-1, 2)).reshape(radii.shape)
    turns = vertices.turns[corners]
    rates = turns / np.sqrt(kappa * (np.pi**2 - turns**2) + 1e-300)
    is_followed = rates / radii < _SPIKE_MARGIN * _DIVERGING * np.ptp(vertices.heights)
    # Where κ vanishes, a cone's tip reaches g at once.
    reach = np.where((kappa > 0).all(axis=0), np.sum(rates * is_followed, axis=0) + rates[0], np.inf)
    gaps = np.where(vertices.corner_gaps[corners] > reach + gap_error, vertices.corner_gaps[corners], 0)
    return Singularity("corner", float(gaps.max()), points[corners[gaps.argmax()]]) if gaps.any() else None
