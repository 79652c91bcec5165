"""How far the true surface hangs below each edge of the polyhedron.

It is the dent that a new node on the edge would need, for its cell of slopes to hold the mass that lies around it.
That rests on where the mass is, so an edge with none nearby is straight, whatever the slopes at its ends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...geometry.meshing.walk import neighbours_of
from ..masses.lumping import LumpedMasses, cross
from ..meshes.triangulation import Triangulation
from .level import split_place, wall_between
from .vertices import Vertices

_BLOCK = 2**14
_OVER_SLOPES = 1.25  # the most that a sag may be, over what the slopes at its edge's ends tell
_WALL = 1.1  # by this share an edge to a wall sags more than its mass suggests
_ACROSS = 3  # a wall's change in slope times its triangle's thickness, over its sag
_TOGETHER, _LEAST_DUAL = 0.75, 0.1  # the first matches the dent in an equilateral mesh
_MISPLACED = 1.5  # a node's mass over that from an edge's two triangles, as a share like the other errors
_DENT = 0.7  # a new node's start, as a share of its sag, and of the depth at which it would hide an old node


@dataclass(frozen=True)
class Edges:
    """Edges of one rank, and the node that each would get."""

    tail: Integers
    head: Integers
    errors: Floats
    points: Floats
    heights: Floats
    slopes: Floats
    """The slope of the edge's steeper triangle; or outwards, for an outer edge."""

    def picked(self, which: Flags) -> "Edges":
        return Edges(*(each[which] for each in vars(self).values()))


def inner_edges(mesh: Triangulation, lumped: LumpedMasses, vertices: Vertices, target: float) -> Edges:
    across = neighbours_of(mesh.triangles)
    row, corner = np.nonzero(across > np.arange(len(across))[:, None])
    tail, head = (mesh.triangles[row, (corner + shift) % 3] for shift in (1, 2))
    mine = np.flatnonzero(mesh.owns(np.minimum(tail, head)))
    sides, tail, head = (row[mine], across[row, corner][mine]), tail[mine], head[mine]
    del across, row, corner
    edges = Edges(tail, head, *(np.empty((len(tail), *shape)) for shape in ((), (2,), (), ())))
    for block in (slice(start, start + _BLOCK) for start in range(0, len(tail), _BLOCK)):
        found = _sags(mesh, lumped, vertices, target, tail[block], head[block], [each[block] for each in sides])
        edges.errors[block], edges.points[block], edges.heights[block], edges.slopes[block] = found
    return edges


def outer_edges(
    mesh: Triangulation, lumped: LumpedMasses, vertices: Vertices, target: float
) -> tuple[Edges, Floats, Flags]:
    """As if the boundary were straight and g far above it.

    Also the mass of each edge's sliver, and whether its triangle has all its corners on the boundary.
    """
    row, tail, head = mesh.outer_edges
    mine = mesh.owns(np.minimum(tail, head))
    edges = Edges(tail[mine], head[mine], *_sags(mesh, lumped, vertices, target, tail[mine], head[mine], [row[mine]]))
    return edges, lumped.slivers[mine].sum(axis=1), mesh.triangles[row[mine]].min(axis=1) >= mesh.interior_total


def _sags(
    mesh: Triangulation,
    lumped: LumpedMasses,
    vertices: Vertices,
    target: float,
    tail: Integers,
    head: Integers,
    rows: list[Integers],
) -> tuple[Floats, Floats, Floats, Floats]:
    """`rows` has the triangle on the left of each edge, and the one on the right unless the edges are outer."""
    start, base, is_outer = mesh.points.take(tail, axis=0), vertices.heights.take(tail), len(rows) == 1
    step, rise = mesh.points.take(head, axis=0) - start, vertices.heights.take(head) - base
    length = np.hypot(*step.T)
    sides = [_side(mesh, lumped, vertices, row, tail, head, step, rise) for row in rows]
    c2, need = 1 + (rise / length) ** 2, sum(side.mass for side in sides) * length / 4
    dual = _between(c2, sides[0].slope, np.full(len(tail), 1e30) if is_outer else sides[1].slope)
    widening = need * sum(1 / ((c2 + side.slope**2) ** 2 * side.height) for side in sides)
    dent = 2 * need / (dual + np.sqrt(dual**2 + 4 * widening) + 1e-300)

    # The slopes at the ends are a second sign. The cell of a boundary node tells only of the slope along the boundary.
    slopes = [vertices.slopes.take(end, axis=0) for end in (tail, head)]
    is_known = np.stack([tail, head]) < (len(mesh.points) if is_outer else mesh.interior_total)
    turns = np.abs(np.einsum("kpa,pa->kp", slopes, step) - rise) * is_known
    by_slopes = np.where(is_known.any(axis=0), turns.sum(axis=0) / (4 * is_known.sum(axis=0).clip(1)), np.inf)

    thickness = np.max([side.thickness for side in sides], axis=0)
    across = np.minimum(1, np.hypot(*(slopes[1] - slopes[0]).T) * thickness / (_ACROSS * dent + 1e-300))
    cosines = vertices.cosines.take(tail), vertices.cosines.take(head)
    wall = across * wall_between(*cosines)
    if is_outer:  # A side that hangs below g rises vertically into its corners.
        wall = (np.minimum(*cosines) == 0) * (1.0 * vertices.is_sharp[head] - vertices.is_sharp[tail])
    errors = np.minimum(dent * (1 + _WALL * np.abs(wall)), by_slopes * _OVER_SLOPES * (1 + np.abs(wall) / 4))
    if not is_outer:  # In a fan or a strip all the edges sag together, and more than one alone could.
        wider = (cross(vertices.slopes.take(side.apex, axis=0), step) / length for side in sides)
        together = need / (np.maximum(dual, _between(c2, *wider) / 4) + _LEAST_DUAL * np.sqrt(widening) + 1e-300)
        errors = np.maximum(errors, _TOGETHER * np.minimum(together, by_slopes))

    # A node where κ is zero dents the surface with mass that is not its own, until nodes nearer to that mass take it.
    given = np.sum([side.given for side in sides], axis=0) * vertices.misplaced.take(np.stack([tail, head]))
    errors = np.maximum(errors, _MISPLACED * given.max(axis=0))

    place = split_place(errors / target, wall, *np.sum([side.at_ends for side in sides], axis=0))
    middle, chord, depth = start + place[:, None] * step, base + place * rise, _DENT * errors
    for node in (tail, head, *(side.apex for side in sides)):
        tangent = np.einsum("pa,pa->p", vertices.slopes.take(node, axis=0), middle - mesh.points.take(node, axis=0))
        room = np.where(is_outer | (node < mesh.interior_total), chord - vertices.heights.take(node) - tangent, np.inf)
        depth = np.minimum(depth, np.maximum(_DENT * room, errors / 20))
    steepest = sides[0].slope if is_outer else np.sqrt(c2 - 1 + np.maximum(*(side.slope**2 for side in sides)))
    return errors, middle, chord - depth, steepest


class _Side(NamedTuple):
    """The triangle on one side of each of some edges."""

    apex: Integers
    height: Floats
    """Over the edge."""
    thickness: Floats
    """Over its longest side."""
    slope: Floats
    """Across the edge, from left to right."""
    mass: Floats
    """About ∫4κφᵢφⱼ, which is the part that a new node would take."""
    at_ends: Floats
    """How that lies between the tail and the head."""
    given: Floats
    """The masses that those two have from the triangle."""


def _side(
    mesh: Triangulation,
    lumped: LumpedMasses,
    vertices: Vertices,
    row: Integers,
    tail: Integers,
    head: Integers,
    step: Floats,
    rise: Floats,
) -> _Side:
    corners, parts = mesh.triangles.take(row, axis=0).T, lumped.corners.take(row, axis=0).T
    apex, (first, second) = (
        corners.sum(axis=0) - tail - head,
        (np.sum(parts * (corners == end), axis=0) for end in (tail, head)),
    )
    mass = 3 * first * (second / (parts.sum(axis=0) + 1e-300))
    offset = mesh.points.take(apex, axis=0) - mesh.points.take(tail, axis=0)
    area, squares = cross(step, offset), [np.einsum("pa,pa->p", each, each) for each in (step, offset, offset - step)]
    lift = (
        vertices.heights.take(apex)
        - vertices.heights.take(tail)
        - rise * np.einsum("pa,pa->p", step, offset) / squares[0]
    )
    height = area / np.sqrt(squares[0])
    given = np.stack([first, second])
    at_ends = given * (mass / (first + second + 1e-300))
    return _Side(
        apex, np.abs(height), np.abs(area) / np.sqrt(np.max(squares, axis=0)), -lift / height, mass, at_ends, given
    )


def _between(c2: Floats, low: Floats, high: Floats) -> Floats:
    """∫(c² + t²)⁻² dt, in a form that does not cancel where the angle between the two ends is small."""
    c = np.sqrt(c2)
    angle = np.arctan2(np.maximum(high - low, 0) * c, c2 + low * high)
    first, second = (1 / (c2 + each**2) for each in (low, high))
    wide = (angle / c + high * second - low * first) / (2 * c2)
    return np.where(angle > 0.03, wide, angle / c * (first + np.sqrt(first * second) + second) / 3)
