"""The edge error indicator: how far the true surface lies below each edge. See docs/method.md#edge-indicators.

It is the depth at which a new node on the edge would carry the mass around it. That rests on where the mass is, so an
edge with none nearby is straight, whatever the slopes at its ends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...geometry.meshing.walk import neighbours_of
from ..masses.lumping import LumpedMasses
from ..meshes.triangulation import Triangulation, cross
from .grading import split_share, wall_side
from .level import Targets
from .vertices import Vertices

_BLOCK = 2**14  # edges whose temporaries stay in a CPU's cache
_OVER_SLOPES = 1.25  # tuned: the most that a depth may be, over what the slopes at the ends tell
_WALL = 1.1  # tuned: by this share an edge to a wall lies higher above the surface than its mass suggests
_TOGETHER = 0.75  # makes the depth in a strip that of a single node, in an equilateral mesh
_LEAST_WIDTH = 0.1  # tuned: bounds the depth in a strip where two faces are coplanar
_START_DEPTH = 0.7  # of a new node's depth, since the nodes around it sink too


@dataclass(frozen=True)
class Edges:
    """Some edges of one rank, and the node that each would get."""

    tail: Integers
    head: Integers
    indicators: Floats
    """In the measure of the solve."""
    height_errors: Floats
    slopes: Floats
    """The slope of the edge's steeper face; or the outward slope of its one face, for an outer edge."""
    new_points: Floats
    new_heights: Floats

    def picked(self, which: Flags) -> "Edges":
        return Edges(*(each[which] for each in vars(self).values()))


class Face(NamedTuple):
    """The triangle on one side of each of some edges."""

    apex: Integers
    altitude: Floats
    """Over the edge."""
    slope: Floats
    """Across the edge, from left to right."""
    end_masses: Floats
    """The masses that it gives to the tail and to the head."""
    edge_mass: Floats
    """About ∫4κφᵢφⱼ, which is the part of its mass that a new node on the edge would take."""


class Indicator:
    """Computes the indicators of a solved mesh."""

    def __init__(self, mesh: Triangulation, lumped: LumpedMasses, vertices: Vertices, targets: Targets) -> None:
        self._mesh, self._lumped, self._vertices, self._targets = mesh, lumped, vertices, targets

    def inner_edges(self) -> Edges:
        mesh = self._mesh
        across = neighbours_of(mesh.triangles)
        left, corner = np.nonzero(across > np.arange(len(across))[:, None])
        right = across[left, corner]
        tail, head = (mesh.triangles[left, (corner + shift) % 3] for shift in (1, 2))
        own = np.flatnonzero(mesh.owns(np.minimum(tail, head)))
        del across, corner

        columns = [np.empty((len(own), *shape)) for shape in ((), (), (), (2,), ())]
        for start in range(0, len(own), _BLOCK):
            block = own[start : start + _BLOCK]
            found = self._of(
                _Patch(mesh, self._lumped, self._vertices, tail[block], head[block], left[block], right[block])
            )
            for column, values in zip(columns, list(vars(found).values())[2:], strict=True):
                column[start : start + _BLOCK] = values
        return Edges(tail[own], head[own], *columns)

    def outer_edges(self, own: Flags) -> Edges:
        """These of the mesh's outer edges, as if the boundary were straight and g far above it."""
        triangle, tail, head = (each[own] for each in self._mesh.outer_edges)
        return self._of(_Patch(self._mesh, self._lumped, self._vertices, tail, head, triangle))

    def _of(self, patch: "_Patch") -> Edges:
        single, by_slopes = patch.single_depth(), patch.depth_by_slopes()
        wall = patch.wall_side()
        depths = single * (1 + _WALL * np.abs(wall))
        depths = np.minimum(depths, by_slopes * _OVER_SLOPES * (1 + np.abs(wall) / 4))
        if not patch.is_outer:
            depths = np.maximum(depths, _TOGETHER * np.minimum(patch.strip_depth(), by_slopes))

        squares = [face.slope**2 for face in patch.faces]
        influences = (self._vertices.influences.take(patch.tail) + self._vertices.influences.take(patch.head)) / 2
        indicators = depths * self._targets.weights(1 / np.sqrt(patch.c2 + np.min(squares, axis=0)), influences)
        slopes = patch.faces[0].slope if patch.is_outer else np.sqrt(patch.c2 - 1 + np.max(squares, axis=0))
        share = split_share(wall, *patch.masses_by_end())
        return Edges(patch.tail, patch.head, indicators, depths, slopes, *patch.new_node(share, depths))


class _Patch:
    """Some edges, each with the triangle on its left, and the one on its right unless the edges are outer."""

    def __init__(
        self,
        mesh: Triangulation,
        lumped: LumpedMasses,
        vertices: Vertices,
        tail: Integers,
        head: Integers,
        *triangles: Integers,
    ) -> None:
        self._mesh, self._vertices, self.tail, self.head = mesh, vertices, tail, head
        self.is_outer = len(triangles) == 1
        self._start = mesh.points.take(tail, axis=0)
        self._step = mesh.points.take(head, axis=0) - self._start
        self._base = vertices.heights.take(tail)
        self._rise = vertices.heights.take(head) - self._base
        self._length = np.hypot(*self._step.T)
        self._end_slopes = [vertices.slopes.take(end, axis=0) for end in (tail, head)]
        self.c2 = 1 + (self._rise / self._length) ** 2
        self.faces = [
            self._face(mesh.triangles.take(each, axis=0).T, lumped.corners.take(each, axis=0).T) for each in triangles
        ]

        # A node at the depth d below the middle has the curvature (4d/L)(A + B d). Its mass m asks for A d + B d² = C.
        right_slope = np.full(len(tail), 1e30) if self.is_outer else self.faces[1].slope
        self._a = slope_integral(self.c2, self.faces[0].slope, right_slope)
        self._b = sum(1 / ((self.c2 + face.slope**2) ** 2 * face.altitude) for face in self.faces)
        self._c = sum(face.edge_mass for face in self.faces) * self._length / 4

    def single_depth(self) -> Floats:
        """The d of A d + B d² = C: the depth of a new node while all others stay."""
        return 2 * self._c / (self._a + np.sqrt(self._a**2 + 4 * self._b * self._c) + 1e-300)

    def strip_depth(self) -> Floats:
        """C/A: the depth where the edges beside this one sink with it, as in a fan or a strip, so that B is lost.

        Where the two faces are nearly coplanar, A is taken from the slopes at their apexes instead.
        """
        apexes = (
            cross(self._vertices.slopes.take(face.apex, axis=0), self._step) / self._length for face in self.faces
        )
        width = np.maximum(self._a, slope_integral(self.c2, *apexes) / 4)
        return self._c / (width + _LEAST_WIDTH * np.sqrt(self._b * self._c) + 1e-300)

    def depth_by_slopes(self) -> Floats:
        """|pᵢ·(xⱼ − xᵢ) − (uⱼ − uᵢ)|/4, the depth of a parabola with the slope pᵢ, as the mean over the two ends.

        The subdifferential of a boundary node tells only of the slope along the boundary.
        """
        is_known = np.stack([self.tail, self.head]) < (
            len(self._mesh.points) if self.is_outer else self._mesh.interior_total
        )
        depths = np.abs(np.einsum("kpa,pa->kp", self._end_slopes, self._step) - self._rise) / 4
        count = is_known.sum(axis=0)
        return np.where(count > 0, (depths * is_known).sum(axis=0) / count.clip(1), np.inf)

    def wall_side(self) -> Floats:
        """ω, as in `grading.wall_side`. An outer edge runs along any wall, and not up it."""
        if self.is_outer:
            return np.zeros(len(self.tail))
        return wall_side(self._vertices.cosines.take(self.tail), self._vertices.cosines.take(self.head))

    def masses_by_end(self) -> Floats:
        """How the mass of a new node lies between the tail and the head."""
        return np.sum(
            [each.end_masses * (each.edge_mass / (each.end_masses.sum(axis=0) + 1e-300)) for each in self.faces], axis=0
        )

    def new_node(self, share: Floats, depths: Floats) -> tuple[Floats, Floats]:
        """Its position, and a height to start from."""
        return self._start + share[:, None] * self._step, self._base + share * self._rise - _START_DEPTH * depths

    def _face(self, corners: Integers, masses: Floats) -> Face:
        """From the triangles' corners and the masses that they give them, with a row for each corner."""
        apex = corners.sum(axis=0) - self.tail - self.head
        end_masses = np.stack([np.sum(masses * (corners == end), axis=0) for end in (self.tail, self.head)])
        offset = self._mesh.points.take(apex, axis=0) - self._start
        area = cross(self._step, offset)  # twice the triangle's, and negative on the right
        foot = np.einsum("pa,pa->p", self._step, offset) / self._length**2
        lift = self._vertices.heights.take(apex) - self._base - foot * self._rise
        return Face(
            apex=apex,
            altitude=np.abs(area) / self._length,
            slope=-lift * self._length / area,
            end_masses=end_masses,
            edge_mass=3 * end_masses[0] * (end_masses[1] / (masses.sum(axis=0) + 1e-300)),  # exact for an even κ
        )


def slope_integral(c2: Floats, low: Floats, high: Floats) -> Floats:
    """∫(c² + t²)⁻² dt from `low` to `high`, or zero if those are reversed.

    With t = c tan α it is ∫cos²α dα/c³. The closed form cancels over a small angle, where a quadrature takes over.
    """
    c = np.sqrt(c2)
    angle = np.arctan2(np.maximum(high - low, 0) * c, c2 + low * high)
    first, second = (1 / (c2 + each**2) for each in (low, high))
    closed = (angle / c + high * second - low * first) / (2 * c2)
    return np.where(angle > 0.03, closed, angle / c * (first + np.sqrt(first * second) + second) / 3)
