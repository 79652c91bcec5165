"""Point location in a mesh of simplices, by the visibility walk.

A query's barycentric coordinate for a corner is negative exactly if the query lies beyond the opposite side. The walk
crosses the side with the most negative one, until there is none. Where the simplices are the faces of a convex
polyhedron, as those of a Delaunay triangulation are when lifted to a paraboloid, each step raises the face's plane at
the query. So in exact arithmetic no simplex is visited twice.
"""

from collections.abc import Callable
from functools import reduce
from itertools import count

import numpy as np

from ...arrays import Floats, Integers

NO_NEIGHBOUR = -1

# Round-off can send a query round an edge for ever, so the tolerance doubles after so many steps. With 256, a cycle
# soon ends, and a true walk of 2,500 steps still finishes within a thousand times the tolerance.
_STEPS_PER_DOUBLING = 256


def walk(
    queries: Floats,
    starts: Integers,
    neighbours: Integers,
    coordinates: Callable[[Floats, Integers], Floats],
    tolerance: float,
    *,
    along_boundary: bool = False,
) -> tuple[Integers, Floats]:
    """The simplex that holds each query, and the query's coordinates in it.

    A query beyond the mesh ends in a simplex at the boundary, with a negative coordinate.

    Args:
        queries: The points, one to a row.
        starts: The simplex from which each sets out.
        neighbours: The simplex across from each corner of each simplex, or `NO_NEIGHBOUR`.
        coordinates: Given some queries and a simplex for each, their barycentric coordinates, one query to a row.
            In a flat simplex these are not finite, and the walk leaves by a random side.
        tolerance: How far below zero a coordinate may be and still count as inside.
        along_boundary: Whether a walk that meets the boundary goes on by the other sides that the query is beyond.
    """
    random = np.random.default_rng(0)
    simplices = starts.copy()
    walking = np.arange(len(queries))
    weights = latest = coordinates(queries, simplices)
    for step in count(1):
        least = reduce(np.minimum, latest.T)  # several times faster than a reduction along so short an axis
        outside = np.flatnonzero(~(least >= -tolerance))
        if not len(outside):
            break
        walking = walking[outside]
        scores = latest[outside]
        flat = np.flatnonzero(~np.isfinite(least[outside]))
        scores[flat] = -random.random((len(flat), scores.shape[1]))
        if along_boundary:
            scores[neighbours[simplices[walking]] == NO_NEIGHBOUR] = np.inf
        sides = scores.argmin(axis=1)
        onward = neighbours[simplices[walking], sides]
        moves = (onward != NO_NEIGHBOUR) & (scores[np.arange(len(sides)), sides] < -tolerance)
        walking = walking[moves]
        simplices[walking] = onward[moves]
        weights[walking] = latest = coordinates(queries[walking], simplices[walking])
        if step % _STEPS_PER_DOUBLING == 0:
            tolerance *= 2
    return simplices, weights


def neighbours_of(simplices: Integers) -> Integers:
    """The simplex across from each corner of each, or `NO_NEIGHBOUR`."""
    width = simplices.shape[1]
    # Sums of random numbers tell the sides apart, whatever the order of their corners. Four below 2⁶¹ fit in int64.
    tags = np.random.default_rng(0).integers(2**61, size=int(simplices.max(initial=0)) + 1)[simplices]
    keys = (tags.sum(axis=1, keepdims=True) - tags).ravel()
    order = np.argsort(keys)
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other = order[pairs], order[pairs + 1]
    result = np.full(simplices.size, NO_NEIGHBOUR)
    result[one] = other // width
    result[other] = one // width
    return result.reshape(simplices.shape)
