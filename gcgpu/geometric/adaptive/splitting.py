"""From the marked edges to the next mesh. See docs/method.md#splitting."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Integers
from ..meshes.triangulation import Triangulation, edge_keys, subdivided
from .indicators import Edges
from .vertices import Vertices


class Prolonged(NamedTuple):
    """What the level before tells of every node. A height that it cannot tell is NaN. Checkpoints hold this order."""

    start: Floats
    """The heights for Newton's method to start from."""
    before: Floats
    """The heights of the nodes that it had."""
    cosines: Floats

    @classmethod
    def unknown(cls, count: int) -> "Prolonged":
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.ones(count))


class _Nodes(NamedTuple):
    points: Floats
    on_boundary: Flags
    start: Floats
    before: Floats
    cosines: Floats


def split(
    mesh: Triangulation, vertices: Vertices, is_kept: Flags, inner: Edges, outer: Edges
) -> tuple[Triangulation, Prolonged]:
    """The old nodes that are kept, and a new one for each of the edges that the ranks give."""
    parts = mesh.comm.allgather([_new_nodes(mesh, vertices, edges, edges is outer) for edges in (inner, outer)])
    keys, *new = map(np.concatenate, zip(*((keys, *nodes) for keys, nodes in chain(*parts)), strict=True))
    by_key = np.argsort(keys)
    on_boundary = np.arange(len(mesh.points)) >= mesh.interior_total
    old = _Nodes(mesh.points, on_boundary, vertices.heights, vertices.heights, vertices.cosines)
    nodes = _Nodes(*(np.concatenate([first, second[by_key]]) for first, second in zip(old, new, strict=True)))
    triangles = subdivided(mesh.own_triangles, nodes.points, keys[by_key])

    is_kept = np.append(is_kept, np.ones(len(keys), bool))
    kept = np.flatnonzero(is_kept)
    triangles = (np.cumsum(is_kept) - 1).astype(triangles.dtype)[triangles]
    mesh, order = Triangulation.arranged(mesh.comm, nodes.points.take(kept, axis=0), nodes.on_boundary[kept], triangles)
    kept = kept[order]
    return mesh, Prolonged(nodes.start[kept], nodes.before[kept], nodes.cosines[kept])


def _new_nodes(mesh: Triangulation, vertices: Vertices, edges: Edges, on_boundary: bool) -> tuple[Integers, _Nodes]:
    """The keys of the edges, and their nodes. cos²θ is interpolated, since it falls linearly towards a wall."""
    behind, ahead = (
        np.hypot(*(edges.new_points - mesh.points.take(end, axis=0)).T) for end in (edges.tail, edges.head)
    )
    squares = vertices.cosines[edges.tail] ** 2 * ahead + vertices.cosines[edges.head] ** 2 * behind
    cosines = np.sqrt(squares / (behind + ahead))
    count = len(cosines)
    nodes = _Nodes(edges.new_points, np.full(count, on_boundary), edges.new_heights, np.full(count, np.nan), cosines)
    return edge_keys(edges.tail, edges.head), nodes
