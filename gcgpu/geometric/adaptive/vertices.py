"""The heights and slopes of a solved mesh, at all ranks' nodes."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ..equations import LowerHull
from ..masses.lumping import LumpedMasses, cross
from ..meshes.triangulation import Triangulation
from ..starts import is_detached

_SHARP = 0.1  # radians


class Vertices(NamedTuple):
    heights: Floats
    slopes: Floats
    """About the middle of each cell."""
    cosines: Floats
    """Of the surface's slope, which is zero where it is detached."""
    misplaced: Floats
    """The dent that a node makes with mass that it has from far away, over that mass."""
    is_sharp: Flags
    """At a corner, unless it is so blunt that it stands for a smooth outline."""
    climbs: Floats
    """How far a corner lies below g. The true surface reaches g there, in a spike that thins exponentially."""


def vertices_of(
    mesh: Triangulation, surface: LowerHull, heights: Floats, lumped: LumpedMasses, turns: Floats
) -> Vertices:
    equations, backend, xp = surface.equations, surface.equations.backend, surface.equations.backend.xp
    # A node on g has more curvature than mass, as if the surface went on beyond it until it was vertical.
    surplus = xp.clip(surface.curvature - equations.masses, min=1e-290)
    ratio = xp.where(is_detached(surface), 0.0, xp.sqrt(surplus / (surplus + 2 * equations.masses)))
    is_free = is_detached(surface) & (surface.diagonal > 0)
    give = xp.where(is_free, 2 / xp.clip(surface.diagonal, min=1e-290), 0.0)  # a cell grows as the square of its dent
    gaps = xp.where(equations.massless, 0.0, equations.obstacle - surface.heights)
    table = np.zeros((len(heights), 5))
    table[equations.kept] = backend.to_host(xp.stack([*surface.slopes, ratio, give, gaps], axis=1))
    table[:, 3] *= lumped.remoteness(mesh)
    table, heights, first = mesh.everywhere(table), mesh.everywhere(heights), mesh.interior_total
    cosines = 1 / np.sqrt(1 + table[:, 0] ** 2 + table[:, 1] ** 2)
    # The cell of a boundary node reaches to infinite slopes, so its faces tell more.
    faces = mesh.own_triangles[mesh.own_triangles.max(axis=1) >= first]
    (a, b, c), rises = mesh.points[faces.T], heights[faces.T[1:]] - heights[faces.T[0]]
    area = cross(b - a, c - a)
    upright = area / np.sqrt(area**2 + np.sum((rises[0, :, None] * (c - a) - rises[1, :, None] * (b - a)) ** 2, axis=1))
    sums = [np.bincount(faces.ravel(), np.repeat(each, 3), len(heights))[first:] for each in (upright, 1 + 0 * upright)]
    total, count = mesh.comm.sums(np.concatenate(sums).astype(float)).reshape(2, -1)
    cosines[first:] = total / np.maximum(count, 1) * 2 * table[first:, 2] / (1 + table[first:, 2])
    return Vertices(
        heights,
        np.ascontiguousarray(table[:, :2]),
        cosines,
        table[:, 3].copy(),
        turns > _SHARP,
        table[:, 4] * (turns > 0),
    )
