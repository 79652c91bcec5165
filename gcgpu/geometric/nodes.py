"""A rank's nodes on a lattice or a cloud, with their masses and a first guess at their rings.

Ranks take slabs across the first axis. Each knows all the boundary nodes, and the layer of the lattice next to them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Integers
from ..backends.team import Team
from ..geometry.lattice import Lattice, spans
from ..geometry.meshing.guarded_delaunay import Delaunay
from ..geometry.region import Region
from ..geometry.skin import skin_nodes
from ..problems.problem import ScaledProblem
from ..scheme import Task
from .crowding import uncrowded
from .masses import sliver_pieces, voronoi_pieces
from .quadrature import Cubes, Simplices

_HALVINGS = 4
_BATCH = 2**13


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


class Layout:
    """`cloud` replaces the lattice."""

    def __init__(self, problem: ScaledProblem, team: Team, h: float, cloud: Floats | None = None) -> None:
        self._problem, self._team, self._h, self._cloud = problem, team, h, cloud
        self._region = region = problem.region
        self.lattice = lattice = Lattice.inside(region, h, h / 2) if cloud is None else None
        self.size = lattice.size if lattice else len(cloud if cloud is not None else ())

    @classmethod
    def of(cls, task: Task, h: float) -> Layout:
        return cls(task.problem, task.team, h, task.cloud.points if task.cloud else None)

    @cached_property
    def rim(self) -> Floats:
        rim = self.whole_rim
        with self._team.together():
            return uncrowded(self._problem, rim, self._h) if self._region.dimension == 2 else rim

    @cached_property
    def whole_rim(self) -> Floats:
        region, team = self._region, self._team
        with team.together():
            if region.dimension == 3:  # one rank alone, since the last bit decides between candidates
                rim = skin_nodes(region, self._h) if team.rank == 0 else None
            else:
                rim = (
                    region.outline.nodes(self._h) if self._cloud is None else _rim_around(self._cloud, region, self._h)
                )
        return team.share(rim)[0] if region.dimension == 3 else rim  # type: ignore[return-value]

    def interior(self, labels: Integers) -> Floats:
        return self.lattice.positions(self.lattice.cells(labels)) if self.lattice else self._cloud[labels]  # type: ignore[index]

    @cached_property
    def nodes(self) -> Nodes:
        rank, ranges = self._team.rank, self._team.split(self.size)
        labels, firsts = np.r_[self._team.own(ranges)], ranges[1:-1].clip(max=self.size - 1)
        if self._cloud is not None:
            order = np.lexsort((self._cloud[:, 1], np.floor(self._cloud[:, 0] / self._h)))
            labels, firsts = order[labels], order[firsts]
        borders = np.maximum.accumulate(self.interior(firsts)[:, 0])
        mine = np.flatnonzero(np.searchsorted(borders, self.rim[:, 0]) == rank)
        points = np.vstack([self.interior(labels), self.rim[mine]])
        return Nodes(points, np.append(labels, self.size + mine), self.size, self.size + len(self.rim))

    def pieces(self) -> Iterator[Simplices | Cubes]:
        """The parts of the own nodes' cells. A complete cube of the lattice gives each corner an equal part."""
        labels, points, simplices, outer = self._layer
        owners = self._places(labels)
        yield from voronoi_pieces(points, simplices, owners)
        yield from sliver_pieces(self._region, points[outer.T], owners[outer.T])
        if self.lattice is None:
            return
        layer, n = owners[(owners >= 0) & (labels < self.size)], self._region.dimension
        cells = self.lattice.cells(self.nodes.labels[layer])
        for way in itertools.product((-1, 1), repeat=n):
            whole = layer[self._is_complete(cells + np.minimum(way, 0))]
            yield Cubes(self.nodes.points[whole] + self._h / 4 * np.array(way), self._h / 2, whole)
        deep = np.delete(np.arange(self.nodes.interior_count), layer)
        for start in range(0, len(deep), _BATCH):
            yield Cubes(self.nodes.points[deep[start : start + _BATCH]], self._h, deep[start : start + _BATCH])

    def neighbours(self, kept: Flags, numbers: Integers) -> tuple[Integers, Integers, Flags]:
        """Delaunay's rings among the kept nodes, which have these numbers: each one's length, their members in turn,
        and which of them may fail to surround their node."""
        team, nodes, inner = self._team, self.nodes, self.nodes.interior_count
        number = np.full(len(kept), -1, dtype=np.int32 if nodes.total < 2**31 else int)
        number[kept] = numbers
        table = np.empty((len(numbers), 0), dtype=number.dtype)
        if self.lattice:
            table = self._lattice_neighbours(np.flatnonzero(kept[:inner]), number[:inner], len(numbers))
        is_exposed = (np.count_nonzero(table < 0, axis=1) > 0) | (not self.lattice)
        if team.max(not kept.all()):
            exposed = team.share((numbers[is_exposed], nodes.points[kept][is_exposed]))
            everyone, points = map(np.concatenate, zip(*exposed, strict=True))
            simplices = Delaunay(points).joining()[0]
        else:
            labels, _, simplices, _ = self._layer
            places = self._places(labels)
            everyone = team.sums(np.where(places >= 0, number[places] if len(number) else 0, 0).astype(float)).astype(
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
        n, lattice = self._region.dimension, self.lattice
        steps = [step for step in itertools.product((-1, 0, 1), repeat=n) if 0 < np.abs(step).sum() <= 2]
        cells, table = lattice.cells(self.nodes.labels[rows]), np.full((count, len(steps)), -1, dtype=number.dtype)
        is_plain = not self._team.max(len(rows) < len(number)) and self._team.size == 1
        for column, step in enumerate(steps):
            labels = lattice.numbers(cells + step)
            if not is_plain:
                labels[labels >= 0] = self._team.fetch(number.astype(float), labels[labels >= 0])
            table[: len(rows), column] = labels
        return table

    @cached_property
    def _layer(self) -> tuple[Integers, Floats, Integers, Integers]:
        """The labels and positions of the nodes that complete cubes do not surround, the simplices outside those cubes,
        and the outer faces."""
        lattice, n = self.lattice, self._region.dimension
        labels: Integers = np.arange(0 if lattice else self.size)
        if lattice:
            deep = Lattice.inside(self._region, self._h, (0.51 + np.sqrt(n)) * self._h)
            first = np.where(deep.counts > 0, lattice.starts[:-1] + deep.first - lattice.first, lattice.starts[:-1])
            labels = spans(np.append(0, first + deep.counts), np.append(first, lattice.size))
            cells = lattice.cells(labels)
            labels = labels[
                ~np.all([self._is_complete(cells - way) for way in itertools.product((0, 1), repeat=n)], axis=0)
            ]
        points = np.vstack([self.interior(labels), self.rim])
        simplices, outer = Delaunay(points).joining()
        if lattice:
            cells = np.floor((points[simplices].mean(axis=1) - lattice.phase) / self._h).astype(int)
            simplices = simplices[~self._is_complete(cells)]
        return np.append(labels, self.size + np.arange(len(self.rim))), points, simplices, outer

    def _is_complete(self, cells: Integers) -> Flags:
        """Whether the cube from each cell upwards has a node at every corner."""
        assert self.lattice is not None
        corners = itertools.product((0, 1), repeat=cells.shape[1])
        return np.logical_and.reduce([self.lattice.numbers(cells + corner) >= 0 for corner in corners])

    def _places(self, labels: Integers) -> Integers:
        """Each label's place among the own nodes, or −1."""
        own = self.nodes.labels
        if not len(own):
            return np.full(len(labels), -1)
        order = np.argsort(own, kind="stable")
        places = order.take(np.searchsorted(own, labels, sorter=order), mode="clip")
        return np.where(own[places] == labels, places, -1)


def _rim_around(cloud: Floats, region: Region, h: float) -> Floats:
    """Boundary nodes h apart, and closer wherever a node of the cloud is nearer to an edge than half its length."""
    from scipy.spatial import KDTree

    tree, rim = KDTree(cloud), region.outline.nodes(h)
    for _ in range(_HALVINGS):
        steps = np.roll(rim, -1, axis=0) - rim
        middles = rim + steps / 2
        crowded = np.flatnonzero(tree.query(middles)[0] < np.hypot(*steps.T) / 2)
        if not len(crowded):
            break
        added = region.onto_boundary(middles[crowded])
        bulge = np.abs(((added - middles[crowded]) @ [1, 1j] * np.exp(-1j * np.angle(steps[crowded] @ [1, 1j]))).imag)
        is_clear = (bulge < region.slack) | (bulge > 1000 * region.slack)  # plainly straight, or plainly curved
        rim = np.insert(rim, crowded[is_clear] + 1, added[is_clear], axis=0)
    return rim
