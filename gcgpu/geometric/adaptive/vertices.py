"""What the indicators need to know of each node of a solved mesh. All ranks have all the nodes."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Floats
from ..equations import LowerHull
from ..meshes.triangulation import Triangulation, gradients
from ..starts import is_detached


class Vertices(NamedTuple):
    heights: Floats
    slopes: Floats
    """About the middle of each subdifferential."""
    cosines: Floats
    """Of the true surface's slope, as estimated. It is zero where the surface is detached."""
    flattest: Floats
    """The largest cosine of a face around the node. Moving the node by δ moves the surface by δ times this."""
    responses: Floats
    """How far the node falls for each share by which all the masses grow."""
    influences: Floats
    """The share of an error in height here that the rest of the surface inherits."""
    turns: Floats
    """The angle through which the boundary turns, or zero where it has no corner."""
    corner_gaps: Floats
    """How far a corner with mass lies below g. The true surface reaches g there."""


def vertices_of(mesh: Triangulation, surface: LowerHull, heights: Floats, responses: Array, turns: Floats) -> Vertices:
    """`heights` and `responses` are those of the own nodes, and `turns` of all."""
    equations = surface.equations
    xp = equations.backend.xp

    gaps = xp.where(equations.massless, 0.0, equations.obstacle - surface.heights)
    columns = [*surface.slopes, xp.astype(is_detached(surface), xp.float64), gaps, responses]
    table = np.zeros((len(heights), len(columns)))  # one table, so that it takes one read and one exchange
    table[equations.kept] = equations.backend.to_host(xp.stack(columns, axis=1))
    slope_x, slope_y, detached, gaps, responses = mesh.everywhere(table).T
    heights = mesh.everywhere(heights)

    # The subdifferential of a boundary node reaches to infinite slopes, so its faces tell more.
    face_slopes = gradients(mesh.points, mesh.triangles, heights)
    face_cosines = 1 / np.sqrt(1 + np.einsum("pa,pa->p", face_slopes, face_slopes))
    boundary = slice(mesh.interior_total, None)
    cosines = 1 / np.sqrt(1 + slope_x**2 + slope_y**2)
    cosines[boundary] = (_mean_around(mesh, face_cosines) * (detached == 0))[boundary]

    # The response z solves the linearised equation with the masses as its source. Its flux through a curve of equal
    # steepness is cos⁴θ (p·∇z) for each radian that the slope p turns through.
    flux = face_cosines**4 * np.abs(
        np.einsum("pa,pa->p", face_slopes, gradients(mesh.points, mesh.triangles, responses))
    )
    influences = _mean_around(mesh, np.minimum(1, 2 * np.pi * flux / (equations.total or 1)))
    return Vertices(
        heights=heights,
        slopes=np.column_stack([slope_x, slope_y]),
        cosines=cosines,
        flattest=_largest_around(mesh, face_cosines),
        responses=responses,
        influences=influences,
        turns=turns,
        corner_gaps=gaps * (turns > 0),
    )


def _mean_around(mesh: Triangulation, on_faces: Floats) -> Floats:
    nodes, count = mesh.triangles.ravel(), len(mesh.points)
    mean = np.bincount(nodes, np.repeat(on_faces, 3), count) / np.bincount(nodes, minlength=count).clip(1)
    return mesh.everywhere(mean[mesh.nodes.labels])


def _largest_around(mesh: Triangulation, on_faces: Floats) -> Floats:
    largest = np.zeros(len(mesh.points))
    np.maximum.at(largest, mesh.triangles.ravel(), np.repeat(on_faces, 3))
    return mesh.everywhere(largest[mesh.nodes.labels])
