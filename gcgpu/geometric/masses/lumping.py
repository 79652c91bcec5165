"""The curvature within each triangle of a mesh, and the nodes' masses ∫κφᵢ, where φᵢ is a node's hat function.

Hat functions follow the triangles, which are as long and thin as the surface needs. Voronoi cells are not.
See docs/method.md#masses.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...problems.integration.features import Features
from ...problems.integration.pieces import Pieces, Simplices
from ...problems.integration.quadrature import integrate
from ..meshes.triangulation import Triangulation, cross
from .voronoi import sliver_pieces

_BATCH = 2**14  # triangles whose temporaries stay in a CPU's cache
_LEAST_BUDGET = 2**16  # pieces that the quadrature may cut


@dataclass(frozen=True)
class LumpedMasses:
    corners: Floats
    """The mass that each triangle gives to each of its corners."""
    slivers: Floats
    """The same for the tail and the head of each outer edge, from the gap between it and a curved boundary."""
    quadrature_error: float

    def at_nodes(self, mesh: Triangulation, cosines: Floats) -> Floats:
        """The masses of the own nodes, given the cosine of the slope at every node."""
        count, ends = len(mesh.points), np.column_stack(mesh.outer_edges[1:])
        masses = np.zeros(count) + np.bincount(ends.ravel(), self.slivers.ravel(), count)
        for block in (slice(start, start + _BATCH) for start in range(0, len(self.corners), _BATCH)):
            corners = mesh.triangles[block].T
            np.add.at(masses, corners.ravel(), slope_weighted(self.corners[block].T, cosines.take(corners)).ravel())
        return masses[mesh.nodes.labels]


def lump(mesh: Triangulation, features: Features, goal: float) -> LumpedMasses:
    points, triangles, (_, tail, head) = mesh.points, mesh.triangles, mesh.outer_edges
    count, blocks = len(triangles), [slice(start, start + _BATCH) for start in range(0, len(triangles), _BATCH)]

    def pieces() -> Iterator[Pieces]:
        for block in blocks:
            a, b, c = corners = points.take(triangles[block].T, axis=0)
            yield Simplices(corners, np.abs(cross(b - a, c - a)) / 2, block.start + np.arange(len(a)))
        owners = np.tile(count + np.arange(len(tail)), (2, 1))
        yield from sliver_pieces(features.problem.region, points[np.stack([tail, head])], owners)

    origins, budget = points.take(np.append(triangles[:, 0], tail), axis=0), max(_LEAST_BUDGET, len(points))
    found = integrate(features, mesh.comm, len(origins), pieces(), goal, budget, origins)
    assert found.moments is not None
    # A hat function is affine, so ∫κφᵢ is the mass times the barycentric coordinate of the centre of mass.
    corners = np.empty((count, 3))
    for block in blocks:
        a, b, c = points.take(triangles[block].T, axis=0)
        mass, moment, area = found.masses[:count][block], found.moments[:count][block], cross(b - a, c - a)
        second, third = cross(moment, c - a) / area, cross(b - a, moment) / area
        corners[block] = _shares(mass, np.stack([mass - second - third, second, third]))
    step, mass = points[head] - points[tail], found.masses[count:]
    ahead = np.sum(found.moments[count:] * step, axis=1) / np.sum(step * step, axis=1)
    return LumpedMasses(corners, _shares(mass, np.stack([mass - ahead, ahead])), found.quadrature_error)


def slope_weighted(parts: Floats, cosines: Floats) -> Floats:
    """The masses that simplices give to their corners, a row for each corner, in the proportions mᵢ (cᵢ + c̄).

    cᵢ is the cosine of the slope, and c̄ its mean. That is how the polyhedron inscribed in a sphere shares them: in 1D,
    an arc's sine grows by about (3c₀ + c₁)/8 of its angle on the half next to the end 0. By hat functions alone,
    the nodes next to a wall lie too low by errors that add up to several times the largest indicator.
    """
    moved = parts * (cosines + cosines.mean(axis=0) + 1e-30)
    return moved * (parts.sum(axis=0) / (moved.sum(axis=0) + 1e-300))


def _shares(mass: Floats, parts: Floats) -> Floats:
    """Parts that add up to the mass and are not negative, whatever round-off did in a thin triangle."""
    parts = np.fmin(np.fmax(parts, 1e-9 * mass), mass)
    return (parts * (mass / (parts.sum(axis=0) + 1e-300))).T
