"""The polyhedron's faces, as simplices that tile the domain. Each is a corner of its vertices' cells.

Where more than n + 1 nodes share a plane, as on a lattice, their cells may cut it up in different ways. The heights are
then shaken, by the least that makes all agree.
"""

import itertools

import numpy as np

from ..arrays import Array, Floats, Integers
from ..geometry.meshing.guarded_delaunay import determinants
from .cells.adjacency import Adjacency, AdjacencyEditor
from .cells.laguerre import corners
from .cells.repair import repaired
from .equations import LowerHull

_LIFT, _SHAKES = 1e-9, 1e-13 * 10.0 ** np.arange(6)  # as shares of the heights
_FLAT, _FAT = 1e-10, 1e-7  # the thickness of a simplex between boundary nodes


def without_ties(surface: LowerHull) -> LowerHull:
    """The same hull, with the nodes that are no vertices lifted clear of it.

    The ring of a node that only round-off hides may be incomplete, and would end a search for the hull too early.
    """
    equations, xp = surface.equations, surface.equations.backend.xp
    if not equations.maxima(~surface.is_vertex)[0] > 0:
        return surface
    heights = surface.heights + xp.where(surface.is_vertex, 0.0, _LIFT * _noise(surface, -1))
    return LowerHull(equations, heights, *repaired(surface.adjacency, heights))


def faces_of(surface: LowerHull) -> tuple[Integers, bool]:
    """This rank's share of the simplices, by their nodes' labels, and whether the cells agree. All ranks call this."""
    equations, adjacency = surface.equations, surface.adjacency
    simplices, agree = _claims(adjacency, equations.nodes.interior_total)
    for attempt, shake in enumerate(() if agree else _SHAKES):
        adjacency = repaired(adjacency, surface.heights + float(shake) * _noise(surface, attempt))[0]
        simplices, agree = _claims(adjacency, equations.nodes.interior_total)
        if agree:
            break
    return simplices, agree


def _noise(surface: LowerHull, seed: int) -> Array:
    """From one to two times the size of each height, as far as round-off goes."""
    equations, nodes, xp = surface.equations, surface.equations.nodes, surface.equations.backend.xp
    total, count = equations.sums(xp.where(surface.is_vertex, xp.abs(surface.heights), 0.0), surface.is_vertex)
    size = xp.abs(surface.heights) + min(1.0, equations.relief) + min(total / max(1, count), 1e3)
    return size * equations.backend.array(1 + _scrambled(nodes.labels[equations.kept] + (1 + seed) * nodes.total))


def _claims(adjacency: Adjacency, interior_total: int) -> tuple[Integers, bool]:
    """The simplices whose lowest label is an own node's, and whether all their other nodes have them too."""
    partition, n = adjacency.partition, adjacency.partition.dimension
    claims, sites = (
        partition.backend.to_host(corners(AdjacencyEditor(adjacency))).T,
        partition.backend.to_host(adjacency.sites),
    )
    claims = claims[:, np.minimum.reduce(claims) >= partition.box_planes]
    labels = sites[:, n + 1].astype(np.int64)
    weights = 1 + np.add.reduce(_scrambled(labels)[claims]) * 4096 % 1
    labels = labels[claims]
    lowest = np.minimum.reduce(labels)
    # Nodes of a straight side may or may not span a simplex, which has no volume.
    outer = np.flatnonzero(lowest >= interior_total)
    weights[outer] *= ((_thickness(sites[claims[:, outer], :n]) - _FLAT) / _FAT).clip(0, 1)
    is_first = (labels[0] == lowest) & (weights > 0)
    simplices, points = labels[:, is_first].T, sites[claims[:, is_first], :n]
    is_mirrored = determinants(np.moveaxis(points[1:] - points[0], 0, 1)) < 0
    simplices[is_mirrored, :2] = simplices[is_mirrored, 1::-1]
    return simplices, abs(partition.comm.sum(float(np.sum(weights * ((n + 1) * is_first - 1))))) < 1e-3


def _thickness(corners: Floats) -> Floats:
    volumes = np.abs(determinants(np.moveaxis(corners[1:] - corners[0], 0, 1)))
    longest = np.max([np.linalg.norm(a - b, axis=1) for a, b in itertools.combinations(corners, 2)], axis=0)
    return volumes / longest ** (len(corners) - 2)


def _scrambled(labels: Integers) -> Floats:
    """Numbers from 0 to 1 that look random, and whose sums are exact."""
    bits = (labels.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift in (31, 29):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(24)) / 2.0**40
