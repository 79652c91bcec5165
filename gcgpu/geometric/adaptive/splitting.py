"""From the edges that are to be split to the next mesh."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ..meshes.triangulation import Triangulation, edge_keys, subdivided
from .sags import Edges
from .vertices import Vertices


class Prolonged(NamedTuple):
    """What the level before tells of every node. A height that it cannot tell is NaN."""

    start: Floats
    before: Floats
    cosines: Floats


def split(
    mesh: Triangulation, vertices: Vertices, is_kept: Flags, inner: Edges, outer: Edges
) -> tuple[Triangulation, Prolonged]:
    """The old nodes that are kept, and a new one for each of the edges that the ranks give."""
    parts = mesh.comm.allgather([_new_nodes(mesh, vertices, edges, edges is outer) for edges in (inner, outer)])
    keys, *new = map(np.concatenate, zip(*chain(*parts), strict=True))
    by_key, count, triangles = np.argsort(keys), len(mesh.points), mesh.own_triangles
    olds = mesh.points, np.arange(count) >= mesh.interior_total, vertices.heights, vertices.heights, vertices.cosines
    points, on_boundary, *prolonged = (np.concatenate([old, each[by_key]]) for old, each in zip(olds, new, strict=True))

    triangles = subdivided(triangles, points, keys[by_key])
    kept = np.flatnonzero(is_kept := np.append(is_kept, np.ones(len(keys), bool)))
    triangles = (np.cumsum(is_kept) - 1).astype(triangles.dtype)[triangles]
    mesh, order = Triangulation.arranged(mesh.comm, points.take(kept, axis=0), on_boundary[kept], triangles)
    return mesh, Prolonged(*(each[kept[order]] for each in prolonged))


def _new_nodes(mesh: Triangulation, vertices: Vertices, edges: Edges, on_boundary: bool) -> tuple[np.ndarray, ...]:
    """Their edges' keys and errors, their positions, whether they are on the boundary, and their heritage."""
    behind, ahead = (np.hypot(*(edges.points - mesh.points.take(end, axis=0)).T) for end in (edges.tail, edges.head))
    squares = vertices.cosines[edges.tail] ** 2 * ahead + vertices.cosines[edges.head] ** 2 * behind
    cosines, count = np.sqrt(squares / (behind + ahead)), len(behind)
    cosines = cosines if on_boundary else np.maximum(cosines, 1 / np.hypot(1, edges.slopes) / 4)
    prolonged = edges.heights, np.full(count, np.nan), cosines
    return edge_keys(edges.tail, edges.head), edges.points, np.full(count, on_boundary), *prolonged
