"""The polyhedron's faces, as simplices that tile the domain. Each is a corner of its vertices' Laguerre cells.

Where more than n + 1 nodes share a plane, as on a lattice, their cells may cut it up in different ways. The heights are
then perturbed, by the least that makes all agree. See docs/method.md#the-hull.
"""

import itertools

import numpy as np

from ..arrays import Array, Floats, Integers
from ..geometry.meshing.guarded_delaunay import determinants
from .cells.adjacency import Adjacency, AdjacencyEditor
from .cells.laguerre import corners
from .cells.repair import repaired
from .equations import LowerHull

# As shares of the heights: from a few hundred units in the last place, up to the default `tol`.
_PERTURBATIONS = 1e-13 * 10.0 ** np.arange(6)
_MOST_SIDEWAYS = 1e-12  # as far as round-off may put a point of the boundary outside
_LIFT = 1e-9  # of the heights; tuned to be clear of round-off
_LARGEST_MEAN_HEIGHT = 1e3  # a cap, so that a few vast heights do not set the perturbation of all the others

# Tuned. A simplex between boundary nodes is flat to round-off below the first thickness, and counts in full from about
# the second.
FLAT = 1e-10
_SOLID = 1e-7

_CHECKSUM_SPREAD = 4096  # multiplies a sum of hashes, so that its fraction comes from their lower bits
_CHECKSUM_TOLERANCE = 1e-3  # far below one simplex's checksum, which is at least 1, and above the round-off of the sum

# Two of the constants of the generator SplitMix64. The first is 2⁶⁴ over the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_HASH_BITS = 40  # of a double's 53, so that a few hashes add up exactly in any order


def without_ties(surface: LowerHull) -> LowerHull:
    """The same hull, with the nodes that are no vertices lifted clear of it.

    A node that only round-off hides may lack some neighbours, and would end a search for the hull too early.
    """
    equations, xp = surface.equations, surface.equations.backend.xp
    if not equations.maxima(~surface.is_vertex)[0] > 0:
        return surface
    heights = surface.heights + xp.where(surface.is_vertex, 0.0, _LIFT * _sizes(surface) * _factors(surface, -1))
    return LowerHull(equations, heights, *repaired(surface.adjacency, heights))


def faces_of(surface: LowerHull) -> tuple[Integers, bool]:
    """This rank's part of the simplices, by their nodes' labels, and whether the cells agree. All ranks call this."""
    adjacency = surface.adjacency
    interior_total = surface.equations.nodes.interior_total
    simplices, agree = _simplices(adjacency, interior_total)
    for seed, perturbation in enumerate(_PERTURBATIONS.tolist()):
        if agree:
            break
        # On a wall, the round-off in a node's position outweighs that in its height.
        sideways = min(perturbation, _MOST_SIDEWAYS) * sum(abs(each) for each in surface.slopes)
        noise = (perturbation * _sizes(surface) + sideways) * _factors(surface, seed)
        adjacency, _, _ = repaired(adjacency, surface.heights + noise)
        simplices, agree = _simplices(adjacency, interior_total)
    return simplices, agree


def _sizes(surface: LowerHull) -> Array:
    """The size of each height, as far as round-off goes: |uᵢ| + the scale of the heights + the mean of |u|."""
    equations, xp = surface.equations, surface.equations.backend.xp
    total, count = equations.sums(xp.where(surface.is_vertex, xp.abs(surface.heights), 0.0), surface.is_vertex)
    return xp.abs(surface.heights) + min(1.0, equations.height_scale) + min(total / max(1, count), _LARGEST_MEAN_HEIGHT)


def _factors(surface: LowerHull, seed: int) -> Array:
    """From 1 to 2, by a hash of each node's label, so that they do not depend on the ranks."""
    equations, nodes = surface.equations, surface.equations.nodes
    return equations.backend.array(1 + _hashed(nodes.labels[equations.kept] + (1 + seed) * nodes.total))


def _simplices(adjacency: Adjacency, interior_total: int) -> tuple[Integers, bool]:
    """The simplices whose lowest label is an own node's, and whether all their other nodes have them too.

    Each simplex has a checksum c from 1 to 2, which looks random. Its lowest node adds n c to a total, and each of the
    n others −c. So the total over all ranks is zero if the cells agree.
    """
    partition, backend, n = adjacency.partition, adjacency.partition.backend, adjacency.partition.dimension
    records = backend.to_host(adjacency.sites)
    sites = backend.to_host(corners(AdjacencyEditor(adjacency))).T  # (n + 1, corners), with the cell's own node first
    sites = sites[:, np.minimum.reduce(sites) >= partition.box_planes]
    site_labels = records[:, partition.label_column].astype(np.int64)
    checksums = 1 + np.add.reduce(_hashed(site_labels)[sites]) * _CHECKSUM_SPREAD % 1
    labels = site_labels[sites]
    lowest = np.minimum.reduce(labels)

    # Nodes of a straight side may or may not span a simplex, which has no volume.
    on_boundary = np.flatnonzero(lowest >= interior_total)
    checksums[on_boundary] *= ((_thickness(records[sites[:, on_boundary], :n]) - FLAT) / _SOLID).clip(0, 1)
    is_own = (labels[0] == lowest) & (checksums > 0)
    total = partition.comm.sum(float(np.sum(checksums * ((n + 1) * is_own - 1))))

    simplices = labels[:, is_own].T
    is_mirrored = _determinants(records[sites[:, is_own], :n]) < 0
    simplices[is_mirrored, :2] = simplices[is_mirrored, 1::-1]
    return simplices, abs(total) < _CHECKSUM_TOLERANCE


def _determinants(points: Floats) -> Floats:
    """n! times the signed volume of simplices, whose points are shaped (n + 1, simplices, n)."""
    return determinants(np.moveaxis(points[1:] - points[0], 0, 1))


def _thickness(points: Floats) -> Floats:
    """|determinant| / (the longest edge)ⁿ⁻¹, which in 2D is a triangle's least height."""
    longest = np.max([np.linalg.norm(a - b, axis=1) for a, b in itertools.combinations(points, 2)], axis=0)
    return np.abs(_determinants(points)) / longest ** (len(points) - 2)


def _hashed(labels: Integers) -> Floats:
    """Numbers from 0 to 1 that look random, and whose sums are exact."""
    bits = (labels.astype(np.uint64) + np.uint64(1)) * _GOLDEN
    for shift in (31, 29):
        bits = (bits ^ bits >> np.uint64(shift)) * _MIXER
    return (bits >> np.uint64(64 - _HASH_BITS)) / 2.0**_HASH_BITS
