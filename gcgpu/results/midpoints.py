"""The places between a lattice's nodes, where a surface is least accurate."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from ..arrays import Floats
from .records import Mesh

_BLOCK = 2**18
_SHARES = (0.125, 0.25, 0.5, 0.75)  # of the way from the boundary to a node: a vertical edge errs most near the former


def midpoints(mesh: Mesh) -> Iterator[Floats]:
    """Batches of points of the closed domain."""
    for points in _candidates(mesh):
        for start in range(0, len(points), _BLOCK):
            yield (block := points[start : start + _BLOCK])[mesh.domain.contains(block)]


def _candidates(mesh: Mesh) -> Iterator[Floats]:
    from scipy.spatial import KDTree

    region = mesh.domain.region
    inner, boundary = np.split(mesh.points, [mesh.interior_count])
    for offset in list(product((0, mesh.h / 2), repeat=region.dimension))[1:]:
        yield inner + offset
    if mesh.triangles is not None:
        for first, second in combinations(mesh.triangles.T, 2):
            yield (mesh.points[first] + mesh.points[second]) / 2
        yield mesh.points[mesh.triangles].mean(axis=1)
    if region.dimension > 1:
        neighbours = boundary[KDTree(boundary).query(boundary, k=[2, 3])[1]]
        middles = region.to_local((boundary[:, None] + neighbours).reshape(-1, region.dimension) / 2)
        yield (between := region.boundary_to_user(region.onto_boundary(middles)))
        boundary = np.vstack([boundary, between])
    if not len(inner):
        return
    nearest = inner[KDTree(inner, balanced_tree=False).query(boundary)[1]]
    for share in _SHARES:
        yield boundary + share * (nearest - boundary)
