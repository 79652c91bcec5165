"""The indicators of the outer edges. See docs/method.md#boundary-indicators.

An outer edge cuts off a sliver of the domain, and only its two ends have seen g. So at points of the true boundary
beyond it, the computed surface is compared with the lowest and the highest that the true one can be there.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...geometry.region import Region
from ...results.polyhedron import STEEPEST_BEYOND
from ..faces import FLAT
from ..meshes.triangulation import cross
from .boundary import SampledBoundary
from .indicators import Edges
from .level import Targets
from .vertices import Vertices

STEEPEST = 1e6
"""The slope, over the range of heights, beyond which no node is added. The bounding box is a hundred times that."""
STEEPEST_TALL = 3e4
"""The same for a tall rise, which a steeper edge would pass off as a jump. Tuned."""
_TALL = 0.02  # of the range of heights
_SHARES = np.arange(1, 8) / 8  # of an edge, at which it is probed besides the boundary's samples
_AS_INNER = 0.7  # an inner edge's indicator is about this share of its true error, and the estimate allows for that


class OuterEdges(NamedTuple):
    edges: Edges
    """With the indicators that they would have if the boundary were straight and g far above it."""
    sliver_masses: Floats
    is_ear: Flags
    """Whether all the corners of the edge's face are on the boundary."""


class _Probes(NamedTuple):
    """Points of the boundary. The first are the new nodes that the edges' masses suggest, one for each edge."""

    edge: Integers
    points: Floats
    g: Floats
    length: Floats
    """Of the edge."""
    along: Floats
    """The share of the edge, from its tail, at the foot of the point."""
    bulge: Floats
    """The distance from that foot, or zero if it is within round-off."""
    is_curved: Flags
    end_heights: Floats
    chord: Floats
    """The edge's height at the foot."""

    @property
    def parabola(self) -> Floats:
        """0 at the edge's ends, and 1 at its middle."""
        return 4 * self.along * (1 - self.along)


class _Bounds(NamedTuple):
    """Heights at the probes."""

    computed: Floats
    lowest: Floats
    highest: Floats
    slopes: Floats
    """Outwards, of the computed surface."""
    is_attached: Flags
    """Whether both ends of the edge are on g."""


def boundary_indicators(
    region: Region, boundary: SampledBoundary, points: Floats, vertices: Vertices, outer: OuterEdges, targets: Targets
) -> tuple[Edges, float]:
    """The outer edges with their indicators and new nodes, and the most by which g lies above the surface."""
    edges = outer.edges
    probes = _probes(region, boundary, points, vertices.heights, edges)
    bounds = _bounds(probes, outer, vertices)
    height_errors, deviations = _errors(probes, bounds, outer, vertices)
    influences = np.minimum(vertices.influences[edges.tail], vertices.influences[edges.head])
    errors = np.maximum(deviations, targets.weights(0.0, influences[probes.edge]) * height_errors)

    def largest(at_probes: Floats, at_ends: Floats) -> Floats:
        result = at_ends.copy()
        np.maximum.at(result, probes.edge, at_probes)
        return _AS_INNER * result

    corner_gaps = np.maximum(vertices.corner_gaps[edges.tail], vertices.corner_gaps[edges.head])
    heights = _start_heights(probes, bounds, edges)
    is_allowed = _is_allowed(probes, heights, boundary.shortest, float(np.ptp(vertices.heights)))
    is_allowed &= ~(outer.is_ear[probes.edge] & probes.is_curved & (probes.bulge < 2 * FLAT))  # it would have no face
    best = _best_probes(probes, bounds, errors, is_allowed, len(edges.tail))
    judged = Edges(
        edges.tail,
        edges.head,
        indicators=largest(errors, targets.height_weight * corner_gaps),
        height_errors=largest(height_errors, corner_gaps),
        slopes=edges.slopes,
        new_points=np.where(is_allowed[best, None], probes.points[best], points[edges.tail]),  # an end: no split
        new_heights=heights[best],
    )
    return judged, float(max((probes.g - bounds.computed).max(initial=0), corner_gaps.max(initial=0)))


def _probes(region: Region, boundary: SampledBoundary, points: Floats, heights: Floats, edges: Edges) -> _Probes:
    start, end = points[edges.tail], points[edges.head]
    between = start + _SHARES[:, None, None] * (end - start)
    fresh = region.onto_boundary(np.vstack([edges.new_points, between.reshape(-1, 2)]))
    arcs, samples = boundary.samples_between(start, end)
    edge = np.append(np.tile(np.arange(len(start)), 1 + len(_SHARES)), arcs)
    probes = np.vstack([fresh, boundary.points[samples]])

    step, offset = (end - start)[edge], probes - start[edge]
    length = np.hypot(*step.T)
    along = (np.einsum("pa,pa->p", offset, step) / length**2).clip(0, 1)
    bulge = cross(offset, step) / length
    bulge[bulge < 2 * region.slack] = 0
    end_heights = heights[np.stack([edges.tail, edges.head])][:, edge]
    chord = end_heights[0] + along * (end_heights[1] - end_heights[0])
    g = np.append(boundary.g(fresh), boundary.heights[samples])
    return _Probes(
        edge, probes, g, length, along, bulge, boundary.is_curved((start + end) / 2)[edge], end_heights, chord
    )


def _bounds(probes: _Probes, outer: OuterEdges, vertices: Vertices) -> _Bounds:
    edges, edge, chord, bulge = outer.edges, probes.edge, probes.chord, probes.bulge
    slopes = np.minimum(edges.slopes[edge], STEEPEST_BEYOND * np.ptp(vertices.heights) / probes.length)
    computed = chord + bulge * slopes

    # A node at the probe would rise until its subdifferential held no more than its share of the sliver's mass m.
    # Beyond an outward slope s, a wedge of angle α holds α/2s². The outline turns by α = bulge/(t(1 − t)L) there, and
    # the share is about 3m/2, with the faces next to it.
    free_slopes = np.sqrt(
        4 * bulge / (3 * (probes.parabola + 1e-9) * probes.length * (outer.sliver_masses[edge] + 1e-300))
    )
    highest = np.maximum(computed, chord + bulge * np.minimum(free_slopes, 1e100))

    # Beside a detached end the face is a wall, and the true surface may end at the edge's own height.
    is_attached = ((vertices.cosines[edges.tail] > 0) & (vertices.cosines[edges.head] > 0))[edge]
    # On a curve the surface follows g between such ends, even if they are too near for round-off to show a bulge.
    highest[is_attached & probes.is_curved & (bulge == 0)] = np.inf
    lowest = np.where(is_attached, computed, np.minimum(chord, computed))
    lowest -= probes.parabola * edges.height_errors[edge] / _AS_INNER
    return _Bounds(computed, np.minimum(probes.g, lowest), np.minimum(probes.g, highest), slopes, is_attached)


def _errors(probes: _Probes, bounds: _Bounds, outer: OuterEdges, vertices: Vertices) -> tuple[Floats, Floats]:
    """The error in height at each probe, and the deviation.

    A height counts with the cosine of the face's slope. But both bodies hold the edge and the wall above it, so
    neither surface can lie farther from the other body than from that wall.
    """
    rise = probes.end_heights[1] - probes.end_heights[0]
    too_low, too_high = bounds.highest - bounds.computed, bounds.computed - bounds.lowest
    # Where a face has all its corners on g, its own plane shows on the boundary how much too high it is inside.
    plane = probes.chord + probes.bulge * outer.edges.slopes[probes.edge]
    inside = outer.is_ear[probes.edge] * np.minimum(plane - probes.g, np.abs(rise) * np.sqrt(probes.parabola))

    c2 = 1 + (rise / probes.length) ** 2
    cosines = 1 / np.sqrt(c2 + bounds.slopes**2)
    # A point below the edge may be nearest to another face around the edge's lower end.
    lower_ends = np.where(rise > 0, outer.edges.tail[probes.edge], outer.edges.head[probes.edge])

    def to_wall(heights: Floats) -> Floats:
        return np.sqrt(probes.bulge**2 + np.maximum(probes.chord - heights, 0) ** 2 / c2)

    deviations = [
        np.minimum(too_low * cosines, to_wall(bounds.computed)),
        np.minimum(too_high * np.maximum(cosines, vertices.flattest[lower_ends]), to_wall(bounds.lowest)),
        inside / np.sqrt(c2 + outer.edges.slopes[probes.edge] ** 2),
    ]
    return np.max([too_low, too_high, inside], axis=0), np.max(deviations, axis=0)


def _start_heights(probes: _Probes, bounds: _Bounds, edges: Edges) -> Floats:
    """For a new node at each probe: as high as it may be between attached ends, and otherwise between the bounds."""
    depths = np.maximum(probes.chord[: len(edges.tail)] - edges.new_heights, 0)[probes.edge]
    between = (probes.chord + bounds.computed) / 2 - probes.parabola * depths
    return np.minimum(probes.g, np.where(bounds.is_attached & (probes.bulge > 0), bounds.highest, between))


def _is_allowed(probes: _Probes, heights: Floats, shortest: float, height_range: float) -> Flags:
    """Whether a node of this height at each probe would make edges that are neither too short nor too steep."""
    rises = np.abs(heights - probes.end_heights)
    is_tall = rises > _TALL * height_range
    steepest = np.where(is_tall, STEEPEST_TALL * np.maximum(height_range, rises), STEEPEST * (1 + height_range))
    lengths = np.stack([probes.along, 1 - probes.along]) * probes.length
    return ~(lengths < shortest + rises / steepest).any(axis=0)


def _best_probes(probes: _Probes, bounds: _Bounds, errors: Floats, is_allowed: Flags, count: int) -> Integers:
    """The probe of each edge that becomes its new node.

    Where g makes the error, that is the worst one. Otherwise the masses know best.
    """
    is_of_g = (bounds.highest == probes.g) | (bounds.lowest == probes.g)
    scores = np.where(is_of_g, errors, 0)
    scores[:count] = errors[:count] + 1e-300  # it wins where nothing is in error
    order = np.lexsort((np.where(is_allowed, scores, -1), probes.edge))
    return order[np.searchsorted(probes.edge[order], np.arange(count), side="right") - 1]
