"""A triangulation whose nodes are shared evenly among the ranks, along a space-filling curve.

Every rank knows all the nodes, which are a small part of the memory, but only the triangles that touch its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...backends.communicator import Communicator
from ...geometry.curve import curve_keys
from ...geometry.meshing.guarded_delaunay import Delaunay
from ...geometry.meshing.walk import neighbours_of
from .layout import Nodes, edges_of


@dataclass(frozen=True)
class Triangulation:
    comm: Communicator
    points: Floats
    ranges: tuple[Integers, Integers]
    """Where each rank's labels start, inside and on the boundary."""
    triangles: Integers
    """Anticlockwise."""

    @classmethod
    def arranged(
        cls, comm: Communicator, points: Floats, on_boundary: Flags, triangles: Integers
    ) -> tuple[Triangulation, Integers]:
        """From all the points, and any share of the triangles. Also the point that each label stands for."""
        order = np.argsort(curve_keys(points)[0], kind="stable")
        is_boundary, cuts = on_boundary[order], comm.split(len(points))
        before = np.append(0, np.cumsum(is_boundary))[cuts]
        order = np.append(order[~is_boundary], order[is_boundary])
        labels = np.empty(len(order), np.int32)
        labels[order] = np.arange(len(order))
        ranges = cuts - before, len(points) - before[-1] + before
        return cls(comm, points.take(order, axis=0), ranges, triangles[:0]).joined_by(labels[triangles]), order

    def joined_by(self, triangles: Integers) -> Triangulation:
        """The same nodes with other triangles, each of which one rank gives."""
        if self.comm.size > 1:
            owners = self.comm.owners(triangles, self.ranges)
            parts = [triangles[(owners == rank).any(axis=1)] for rank in range(self.comm.size)]
            triangles = np.concatenate(self.comm.alltoall(parts))
        return replace(self, triangles=triangles)

    @property
    def interior_total(self) -> int:
        return int(self.ranges[1][0])

    @cached_property
    def nodes(self) -> Nodes:
        labels: Integers = np.r_[tuple(map(self.comm.own, self.ranges))]
        points = self.points.take(labels, axis=0) if self.comm.size > 1 else self.points
        return Nodes(points, labels, self.interior_total, len(self.points))

    @cached_property
    def own_triangles(self) -> Integers:
        """Those whose lowest label is an own node's."""
        return self.triangles[self.owns(self.triangles.min(axis=1))] if self.comm.size > 1 else self.triangles

    def owns(self, labels: Integers) -> Flags:
        comm = self.comm
        return comm.owners(labels, self.ranges) == comm.rank if comm.size > 1 else np.ones(labels.shape, bool)

    def everywhere(self, values: np.ndarray) -> np.ndarray:
        """A value for every node, from each rank's values for its own."""
        if self.comm.size == 1:
            return values
        parts = self.comm.allgather(np.split(values, [self.nodes.interior_count]))
        return np.concatenate([part[kind] for kind in (0, 1) for part in parts])

    @cached_property
    def outer_edges(self) -> tuple[Integers, Integers, Integers]:
        """The triangle, the tail and the head of each edge of the outline that has an own end."""
        rows = np.flatnonzero(sum((corner >= self.interior_total).view(np.int8) for corner in self.triangles.T) >= 2)
        row, corner = np.nonzero(neighbours_of(self.triangles[rows]) < 0)
        tail, head = (self.triangles[rows[row], (corner + shift) % 3] for shift in (1, 2))
        kept = (np.minimum(tail, head) >= self.interior_total) & (self.owns(tail) | self.owns(head))
        return rows[row[kept]], tail[kept], head[kept]

    def tiles(self, centre: Floats) -> bool:
        """Whether the outer edges go round once, and every other edge has a triangle on both sides."""
        _, tail, head = self.outer_edges
        first, second = ((self.points[end[self.owns(tail)]] - centre) @ np.array([1, 1j]) for end in (tail, head))
        row, corner = np.nonzero(neighbours_of(self.triangles) < 0)
        bare = np.count_nonzero(self.owns(self.triangles[row, (corner + 1) % 3])) - len(first)
        turn, bare = self.comm.sums(np.array([np.abs(np.angle(second / first)).sum(), bare]))
        return bool(abs(turn - 2 * np.pi) < 1e-6 and not bare)

    def neighbours(self, kept: Flags, numbers: Integers) -> tuple[Integers, Integers, Flags]:
        """As `NodeLayout.neighbours`, but from the triangles. Delaunay's edges bridge the nodes that are not kept."""
        labels, number = self.nodes.labels[kept], np.full(len(kept), -1, dtype=self.triangles.dtype)
        number[kept] = numbers
        number, triangles = self.everywhere(number), self.triangles
        is_exposed = np.arange(len(number)) >= self.interior_total
        if (number < 0).any():
            is_whole = (number[triangles] >= 0).all(axis=1)
            is_exposed[np.concatenate(self.comm.allgather(np.unique(triangles[~is_whole])))] = True
            around = np.flatnonzero(is_exposed & (number >= 0))
            triangles = np.vstack([triangles[is_whole], around[Delaunay(self.points[around]).joining()[0]]])
        tails, heads = edges_of(number[triangles])
        limits = np.searchsorted(tails, np.append(numbers, numbers[-1:] + 1) if len(numbers) else [0])
        return np.diff(limits), heads[limits[0] : limits[-1]].astype(number.dtype), is_exposed[labels]


def cross(first: Floats, second: Floats) -> Floats:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def gradients(points: Floats, triangles: Integers, values: Floats) -> Floats:
    """Of the linear interpolant, on each triangle."""
    first, *others = triangles.T
    sides = [points.take(end, axis=0) - points.take(first, axis=0) for end in others]
    rises = [(values.take(end) - values.take(first))[:, None] for end in others]
    turned = (rises[0] * sides[1] - rises[1] * sides[0]) / cross(*sides)[:, None]
    return np.column_stack([turned[:, 1], -turned[:, 0]])


def edge_keys(first: Integers, second: Integers) -> Integers:
    return np.minimum(first, second).astype(np.int64) << 31 | np.maximum(first, second)


def subdivided(triangles: Integers, points: Floats, keys: Integers) -> Integers:
    """The triangles, cut at the last `points`. One of those lies on each of the edges with these rising keys."""
    middles = np.full_like(triangles, -1)
    for corner in range(3 if len(keys) else 0):
        sought = edge_keys(triangles[:, (corner + 1) % 3], triangles[:, (corner + 2) % 3])
        place = np.searchsorted(keys, sought).clip(max=len(keys) - 1)
        middles[:, corner] = np.where(keys[place] == sought, len(points) - len(keys) + place, -1)
    pattern = (middles >= 0) @ np.array([1, 2, 4])
    parts = [triangles[pattern == 0]]

    def turned(wanted: int, first: int) -> list[Integers]:
        """The corners from `first` on, and then the middles across from them."""
        rows = np.flatnonzero(pattern == wanted)
        return [table[rows, (first + shift) % 3] for table in (triangles, middles) for shift in range(3)]

    def add(*pieces: tuple[Integers, Integers, Integers]) -> None:
        parts.extend(np.column_stack(piece) for piece in pieces)

    for first in range(3):
        a, b, c, x, _, _ = turned(1 << first, first)
        add((a, b, x), (a, x, c))
        a, b, c, _, y, z = turned(7 - (1 << first), first)
        is_short = np.abs(points[b] - points[y]).sum(axis=1) < np.abs(points[c] - points[z]).sum(axis=1)
        add((a, z, y), (z, b, np.where(is_short, y, c)), (np.where(is_short, b, z), c, y))
    a, b, c, x, y, z = turned(7, 0)
    add((a, z, y), (b, x, z), (c, y, x), (x, y, z))
    return np.concatenate(parts)
