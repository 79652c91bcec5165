"""A rank's nodes on a lattice or a cloud, with their masses and a first guess at their rings.

Ranks take slabs across the first axis. Each knows all the boundary nodes, and the layer of the lattice next to them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...backends.communicator import Communicator
from ...geometry.boundary_nodes import solid_boundary_nodes
from ...geometry.lattice import Lattice, spans
from ...geometry.meshing.guarded_delaunay import Delaunay
from ...geometry.region import Region
from ...problems.problem import ScaledProblem
from ...scheme import Task
from .thinning import uncrowded

_HALVINGS = 4


@dataclass(frozen=True)
class Nodes:
    """Those that a rank owns, with the interior ones first. Labels count all interior nodes, and then the others."""

    points: Floats
    labels: Integers
    interior_total: int
    total: int

    @cached_property
    def interior_count(self) -> int:
        return int(np.count_nonzero(self.labels < self.interior_total))


def edges_of(simplices: Integers) -> Integers:
    """Each edge in both directions, sorted by its tail."""
    size = int(simplices.max(initial=0)) + 1
    ends = simplices.T.astype(np.int64)
    keys = np.sort(np.concatenate([a * size + b for a, b in itertools.permutations(ends, 2)]))
    return np.stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


class NodeLayout:
    """`cloud` replaces the lattice."""

    def __init__(self, problem: ScaledProblem, comm: Communicator, h: float, cloud: Floats | None = None) -> None:
        self._problem, self._comm, self.h, self._cloud = problem, comm, h, cloud
        self.region = region = problem.region
        self.lattice = lattice = Lattice.inside(region, h, h / 2) if cloud is None else None
        self.size = lattice.size if lattice else len(cloud if cloud is not None else ())

    @classmethod
    def of(cls, task: Task, h: float) -> NodeLayout:
        return cls(task.problem, task.comm, h, task.cloud.points if task.cloud else None)

    @cached_property
    def boundary_nodes(self) -> Floats:
        boundary_nodes = self.all_boundary_nodes
        with self._comm.together():
            return uncrowded(self._problem, boundary_nodes, self.h) if self.region.dimension == 2 else boundary_nodes

    @cached_property
    def all_boundary_nodes(self) -> Floats:
        region, comm = self.region, self._comm
        with comm.together():
            if region.dimension == 3:  # one rank alone, since the last bit decides between candidates
                boundary_nodes = solid_boundary_nodes(region, self.h) if comm.rank == 0 else None
            else:
                boundary_nodes = (
                    region.outline.nodes(self.h)
                    if self._cloud is None
                    else _boundary_around(self._cloud, region, self.h)
                )
        return comm.allgather(boundary_nodes)[0] if region.dimension == 3 else boundary_nodes  # type: ignore[return-value]

    def interior(self, labels: Integers) -> Floats:
        return self.lattice.positions(self.lattice.cells(labels)) if self.lattice else self._cloud[labels]  # type: ignore[index]

    @cached_property
    def nodes(self) -> Nodes:
        rank, ranges = self._comm.rank, self._comm.split(self.size)
        labels, firsts = np.r_[self._comm.own(ranges)], ranges[1:-1].clip(max=self.size - 1)
        if self._cloud is not None:
            order = np.lexsort((self._cloud[:, 1], np.floor(self._cloud[:, 0] / self.h)))
            labels, firsts = order[labels], order[firsts]
        borders = np.maximum.accumulate(self.interior(firsts)[:, 0])
        mine = np.flatnonzero(np.searchsorted(borders, self.boundary_nodes[:, 0]) == rank)
        points = np.vstack([self.interior(labels), self.boundary_nodes[mine]])
        return Nodes(points, np.append(labels, self.size + mine), self.size, self.size + len(self.boundary_nodes))

    def neighbours(self, kept: Flags, numbers: Integers) -> tuple[Integers, Integers, Flags]:
        """Delaunay's rings among the kept nodes, which have these numbers: each one's length, their members in turn,
        and which of them may fail to surround their node."""
        comm, nodes, inner = self._comm, self.nodes, self.nodes.interior_count
        number = np.full(len(kept), -1, dtype=np.int32 if nodes.total < 2**31 else int)
        number[kept] = numbers
        table = np.empty((len(numbers), 0), dtype=number.dtype)
        if self.lattice:
            table = self._lattice_neighbours(np.flatnonzero(kept[:inner]), number[:inner], len(numbers))
        is_exposed = (np.count_nonzero(table < 0, axis=1) > 0) | (not self.lattice)
        if comm.max(not kept.all()):
            exposed = comm.allgather((numbers[is_exposed], nodes.points[kept][is_exposed]))
            everyone, points = map(np.concatenate, zip(*exposed, strict=True))
            simplices = Delaunay(points).joining()[0]
        else:
            labels, _, simplices, _ = self.layer
            places = self.places(labels)
            everyone = comm.sums(np.where(places >= 0, number[places] if len(number) else 0, 0).astype(float)).astype(
                int
            )
        tails, heads = everyone[edges_of(simplices)]
        rows = tails - (numbers[0] if len(numbers) else 0)
        rows, heads = (each[(rows >= 0) & (rows < len(numbers))] for each in (rows, heads))
        order = np.flatnonzero((table[rows] != heads[:, None]).all(axis=1))
        order = order[np.argsort(rows[order], kind="stable")]
        lengths = np.count_nonzero(table >= 0, axis=1)
        members = np.insert(table[table >= 0], np.cumsum(lengths)[rows[order]], heads[order])
        return lengths + np.bincount(rows[order], minlength=len(lengths)), members, is_exposed

    def _lattice_neighbours(self, rows: Integers, number: Integers, count: int) -> Integers:
        assert self.lattice is not None
        n, lattice = self.region.dimension, self.lattice
        steps = [step for step in itertools.product((-1, 0, 1), repeat=n) if 0 < np.abs(step).sum() <= 2]
        cells, table = lattice.cells(self.nodes.labels[rows]), np.full((count, len(steps)), -1, dtype=number.dtype)
        is_plain = not self._comm.max(len(rows) < len(number)) and self._comm.size == 1
        for column, step in enumerate(steps):
            labels = lattice.numbers(cells + step)
            if not is_plain:
                labels[labels >= 0] = self._comm.fetch(number.astype(float), labels[labels >= 0])
            table[: len(rows), column] = labels
        return table

    @cached_property
    def layer(self) -> tuple[Integers, Floats, Integers, Integers]:
        """The labels and positions of the nodes that complete cubes do not surround, the simplices outside those cubes,
        and the outer faces."""
        lattice, n = self.lattice, self.region.dimension
        labels: Integers = np.arange(0 if lattice else self.size)
        if lattice:
            deep = Lattice.inside(self.region, self.h, (0.51 + np.sqrt(n)) * self.h)
            first = np.where(deep.counts > 0, lattice.starts[:-1] + deep.first - lattice.first, lattice.starts[:-1])
            labels = spans(np.append(0, first + deep.counts), np.append(first, lattice.size))
            cells = lattice.cells(labels)
            labels = labels[
                ~np.all([self.is_complete(cells - way) for way in itertools.product((0, 1), repeat=n)], axis=0)
            ]
        points = np.vstack([self.interior(labels), self.boundary_nodes])
        simplices, outer = Delaunay(points).joining()
        if lattice:
            cells = np.floor((points[simplices].mean(axis=1) - lattice.phase) / self.h).astype(int)
            simplices = simplices[~self.is_complete(cells)]
        return np.append(labels, self.size + np.arange(len(self.boundary_nodes))), points, simplices, outer

    def is_complete(self, cells: Integers) -> Flags:
        """Whether the cube from each cell upwards has a node at every corner."""
        assert self.lattice is not None
        corners = itertools.product((0, 1), repeat=cells.shape[1])
        return np.logical_and.reduce([self.lattice.numbers(cells + corner) >= 0 for corner in corners])

    def places(self, labels: Integers) -> Integers:
        """Each label's place among the own nodes, or −1."""
        own = self.nodes.labels
        if not len(own):
            return np.full(len(labels), -1)
        order = np.argsort(own, kind="stable")
        places = order.take(np.searchsorted(own, labels, sorter=order), mode="clip")
        return np.where(own[places] == labels, places, -1)


def _boundary_around(cloud: Floats, region: Region, h: float) -> Floats:
    """Boundary nodes h apart, and closer wherever a node of the cloud is nearer to an edge than half its length."""
    from scipy.spatial import KDTree

    tree, boundary_nodes = KDTree(cloud), region.outline.nodes(h)
    for _ in range(_HALVINGS):
        steps = np.roll(boundary_nodes, -1, axis=0) - boundary_nodes
        middles = boundary_nodes + steps / 2
        crowded = np.flatnonzero(tree.query(middles)[0] < np.hypot(*steps.T) / 2)
        if not len(crowded):
            break
        added = region.onto_boundary(middles[crowded])
        bulge = np.abs(((added - middles[crowded]) @ [1, 1j] * np.exp(-1j * np.angle(steps[crowded] @ [1, 1j]))).imag)
        is_clear = (bulge < region.slack) | (bulge > 1000 * region.slack)  # plainly straight, or plainly curved
        boundary_nodes = np.insert(boundary_nodes, crowded[is_clear] + 1, added[is_clear], axis=0)
    return boundary_nodes
