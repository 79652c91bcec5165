"""The curvature that each node must carry: the integral of κ over its Voronoi cell."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Integers
from ...errors import warn
from ...geometry.meshing.guarded_delaunay import determinants
from ...geometry.region import UNIT_BALL_VOLUME, Region
from ...problems.compatibility import refuse_excess
from ..meshes.layout import NodeLayout
from .features import Features
from .quadrature import Cubes, Simplices

_BATCH = 2**13
_ARC_PIECES = 8


def cell_pieces(layout: NodeLayout) -> Iterator[Simplices | Cubes]:
    """The parts of the own nodes' cells. A complete cube of the lattice gives each corner an equal part."""
    labels, points, simplices, outer = layout.layer
    owners = layout.places(labels)
    yield from voronoi_pieces(points, simplices, owners)
    yield from sliver_pieces(layout.region, points[outer.T], owners[outer.T])
    if layout.lattice is None:
        return
    layer, n = owners[(owners >= 0) & (labels < layout.size)], layout.region.dimension
    cells = layout.lattice.cells(layout.nodes.labels[layer])
    for way in itertools.product((-1, 1), repeat=n):
        whole = layer[layout.is_complete(cells + np.minimum(way, 0))]
        yield Cubes(layout.nodes.points[whole] + layout.h / 4 * np.array(way), layout.h / 2, whole)
    deep = np.delete(np.arange(layout.nodes.interior_count), layer)
    for start in range(0, len(deep), _BATCH):
        yield Cubes(layout.nodes.points[deep[start : start + _BATCH]], layout.h, deep[start : start + _BATCH])


def voronoi_pieces(points: Floats, simplices: Integers, owners: Integers) -> Iterator[Simplices]:
    """Each simplex's parts, from a corner through the centres of ever larger faces. An owner of −1 wants none.

    The centre of an obtuse face is that of its largest side, so no cell reaches outside.
    """
    n, simplices = points.shape[1], simplices[(owners[simplices] >= 0).any(axis=1)]
    for start in range(0, len(simplices), _BATCH):
        nodes = simplices[start : start + _BATCH].T
        corners = points[nodes]
        weights: dict[tuple[int, ...], Floats] = {}
        volumes = np.abs(determinants(np.moveaxis(corners[1:] - corners[0], 0, 1))) / math.factorial(n)
        for size in range(1, n + 2):
            for face in itertools.combinations(range(n + 1), size):
                weights[face] = _centre(corners, face, weights)
        centres = {face: np.einsum("kp,kpa->pa", each, corners) for face, each in weights.items()}
        for order in itertools.permutations(range(n + 1)):
            faces = [tuple(sorted(order[: k + 1])) for k in range(n + 1)]
            parts = volumes * np.prod([weights[face][k] for face, k in zip(faces, order, strict=True)], axis=0)
            whose = owners[nodes[order[0]]]
            kept = np.flatnonzero((parts > 0) & (whose >= 0))
            yield Simplices(np.stack([centres[face][kept] for face in faces]), parts[kept], whose[kept])


def _centre(corners: Floats, face: tuple[int, ...], smaller: dict[tuple[int, ...], Floats]) -> Floats:
    """The barycentric coordinates of a face's circumcentre, if that lies within it."""
    weights, count = np.zeros(corners.shape[:2]), corners.shape[1]
    if len(face) <= 2:
        weights[list(face)] = 1 / len(face)
        return weights
    edges = corners[list(face[1:])] - corners[face[0]]
    products = np.einsum("ipa,jpa->pij", edges, edges)
    squares = np.einsum("pii->pi", products).copy()
    products += 1e-13 * squares[:, :, None] * np.eye(len(edges))  # a flat face has no circumcentre
    found = np.linalg.solve(products, squares[:, :, None] / 2)[:, :, 0].T
    weights[list(face)] = found = np.vstack([1 - found.sum(axis=0), found])
    sides = np.stack([smaller[face[:k] + face[k + 1 :]] for k in range(len(face))])
    return np.where(found.min(axis=0) > 1e-9, weights, sides[found.argmin(axis=0), :, np.arange(count)].T)


def sliver_pieces(region: Region, faces: Floats, owners: Integers) -> Iterator[Simplices]:
    """The gaps between a curved boundary and the mesh's outer faces, shaped (n, count, n), by their nearest corners.

    Each part of a face is joined to its shadow on the boundary, as seen from the centre. The volume of that is scaled
    to take in the bulge beyond the shadow.
    """
    n = len(faces)
    parts = [(np.einsum("jk,kpa->jpa", weights, faces), owners[corner]) for weights, corner in _parts_of_face(n)]
    every, whose = np.concatenate([each for each, _ in parts], axis=1), np.concatenate([each for _, each in parts])
    kept = np.flatnonzero(whose >= 0)
    for block in (kept[start : start + _BATCH] for start in range(0, len(kept), _BATCH)):
        inner = every[:, block] - region.centre
        middles = np.stack([(a + b) / 2 for a, b in itertools.combinations(inner, 2)])
        rays = np.concatenate([inner, middles])
        stretch = region.exit(region.centre, rays.reshape(-1, n)).reshape(rays.shape[:2])
        stretch[stretch < 1 + 2 * region.slack] = 1
        growth = stretch**n - 1
        mean = growth[n:].mean(axis=0) if n == 3 else (growth[0] + growth[1] + 4 * growth[2]) / 6
        volumes = np.abs(determinants(np.moveaxis(inner, 0, 1))) / math.factorial(n) * mean
        outer = stretch[:n, :, None] * inner
        shares = stretch[:n] - 1 + 1e-300
        for k in range(n):
            corners = region.centre + np.concatenate([inner[k:], outer[: k + 1]])
            pieces = Simplices(corners, volumes * shares[k] / shares.sum(axis=0), whose[block])
            yield pieces.pick(np.flatnonzero(volumes > 0))


def _parts_of_face(n: int) -> Iterator[tuple[Floats, int]]:
    if n == 2:
        for k in range(_ARC_PIECES):
            along = np.array([k, k + 1]) / _ARC_PIECES
            yield np.column_stack([1 - along, along]), 2 * k // _ARC_PIECES
    else:
        for order in itertools.permutations(range(3)):
            yield np.cumsum(np.eye(3)[list(order)], axis=0) / [[1], [2], [3]], order[0]


def limiting_factor(
    total: float, features: Features, *, check: bool, may_warn: bool = True, margin: float = 1e-6
) -> float:
    """The factor that keeps masses below the limit of total curvature, at which the equations have no solution.

    Their total may have found a spike that the first check of it missed, or lost what the survey saw.
    """
    limit = UNIT_BALL_VOLUME[features.problem.region.dimension]
    if check:
        refuse_excess(total, limit, margin=0.05)
        if may_warn and total < features.least_total:
            warn(
                f"the curvature has detail too fine to integrate: the nodes carry a total of {total:.3g}, where it is "
                f"about {features.total:.3g}, so the surface may be far off. Widen or smooth its narrowest peaks"
            )
    return (1 - margin) * limit / max((1 - margin) * limit, total)
