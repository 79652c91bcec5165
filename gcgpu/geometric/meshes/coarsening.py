"""Thins out the nodes of a mesh. See docs/method.md#a-warm-start.

A maximal independent set of a mesh's graph has about a quarter of its nodes, twice as far apart in every direction. So
it keeps the mesh's stretching, and has four times its error.
"""

import numpy as np

from ...arrays import Flags, Floats, Integers


def coarsened(edges: Integers, on_boundary: Flags, is_pinned: Flags) -> tuple[Flags, Integers]:
    """Which nodes are kept, and the edges between them. Each of the others merges with a neighbour.

    `edges` has a row of tails and a row of heads, with each edge in both directions. The result is sorted by tail.
    """
    count = len(on_boundary)
    is_node = np.bincount(edges[0], minlength=count) > 0
    # Boundary nodes choose first, so that they merge only with one another.
    ranks = np.random.default_rng(0).permutation(count) + count * on_boundary
    parents = np.where(is_pinned, np.arange(count), _parents(edges, ranks, is_node))
    tails, heads = parents[edges].astype(np.int64)
    merged = np.stack(np.divmod(np.unique((tails * count + heads)[tails != heads]), count))
    return is_node & (parents == np.arange(count)), merged


def _parents(edges: Integers, ranks: Integers, is_open: Flags) -> Integers:
    """For each node, itself if it is in a maximal independent set, and otherwise a neighbour that is.

    In each round, the nodes that outrank all their undecided neighbours join the set.
    """
    parents, is_open = np.arange(len(ranks)), is_open.copy()
    tails, heads = edges
    while len(tails):
        joins = is_open & (np.bincount(tails, ranks[heads] > ranks[tails], len(ranks)) == 0)
        merges = joins[heads]
        parents[tails[merges]] = heads[merges]
        is_open &= ~joins
        is_open[tails[merges]] = False
        remains = is_open[tails] & is_open[heads]
        tails, heads = tails[remains], heads[remains]
    return parents


def well_inside(points: Floats, polygon: Floats, centre: Floats) -> Flags:
    """Whether points lie within a convex polygon around `centre`."""
    corners, queries = ((each - centre) @ np.array([1, 1j]) for each in (polygon, points))
    corners = corners[np.argsort(np.angle(corners))]
    after = np.searchsorted(np.angle(corners), np.angle(queries)) % len(corners)
    sides = corners[after] - corners[after - 1]
    return ((queries - corners[after - 1]) * sides.conj()).imag > 0
