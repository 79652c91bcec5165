"""Each node's ring: the few neighbours that bound its cell of slopes, as a gather table on the device.

A *site* is a row of (position, height, label). The first 2n sites are the walls of a vast box of slopes, which close
the cells of boundary nodes: a wall has a direction in place of a position, and a slope in place of a height. Then come
a rank's own nodes, and then its ghosts. A node's *number* is its place among all ranks' nodes, and its *label* its
place in the solution.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Floats, Integers
from ...backends.communicator import Communicator, Halo
from ...backends.namespaces import Backend
from ...geometry.lattice import spans as host_spans
from ...solvers.rows import compact, spans
from .ragged import distinct

_HOST = Backend("numpy", np)
_FEW_MEMBERS = 4096  # they take about as long to send as an empty round of messages


@dataclass(frozen=True)
class Partition:
    """One rank's share of the nodes. Those from `interior_count` on lie on the boundary."""

    backend: Backend
    comm: Communicator
    dimension: int
    ranges: Integers
    """The number of each rank's first node, and then the number of nodes."""
    interior_count: int
    centre: Floats
    """A point well inside the nodes' hull."""

    @cached_property
    def count(self) -> int:
        return int(np.diff(self.ranges)[self.comm.rank])

    @property
    def box_planes(self) -> int:
        return 2 * self.dimension

    @property
    def own(self) -> slice:
        """The sites of this rank's nodes."""
        return slice(self.box_planes, self.box_planes + self.count)

    def owners(self, numbers: Integers) -> Integers:
        return np.searchsorted(self.ranges, numbers, side="right") - 1


@dataclass(frozen=True)
class Adjacency:
    """Own node i has the sites `columns[starts[i] : starts[i + 1]]`. A node without a cell keeps those that hide it."""

    partition: Partition
    sites: Array
    starts: Array
    columns: Array
    ghosts: Integers
    """Their numbers, in rising order."""

    @classmethod
    def guessed(
        cls,
        partition: Partition,
        points: Floats,
        labels: Integers,
        lengths: Integers,
        numbers: Integers,
        steepest: float,
    ) -> Adjacency:
        """From so many neighbours' numbers for each own node in turn. The walls' numbers are negative."""
        n, comm, first = partition.dimension, partition.comm, partition.ranges[partition.comm.rank]
        columns = numbers + np.where(numbers < 0, partition.box_planes, partition.box_planes - first).astype(
            numbers.dtype
        )
        foreign = np.flatnonzero((numbers >= 0) & ((numbers < first) | (numbers >= first + partition.count)))
        ghosts, place = np.unique(numbers[foreign], return_inverse=True)
        columns[foreign] = partition.own.stop + place
        sites = np.zeros((partition.own.stop + len(ghosts), n + 2))
        sites[: partition.box_planes, :n], sites[: partition.box_planes, n] = (
            np.vstack([np.eye(n), -np.eye(n)]),
            steepest,
        )
        sites[partition.own, :n], sites[partition.own, n + 1] = points, labels
        for column in (*range(n), n + 1):
            sites[partition.own.stop :, column] = comm.fetch(sites[partition.own, column], ghosts.astype(int))
        starts, backend = np.append(0, np.cumsum(lengths)), partition.backend
        return cls(
            partition, backend.array(sites), backend.indices(starts), backend.indices(columns), ghosts.astype(int)
        )

    @cached_property
    def halo(self) -> Halo:
        return self.partition.comm.halo(self.partition.backend, self.partition.ranges, self.ghosts)

    def with_ghosts(self, values: Array) -> Array:
        """One value for each own node, and then for each ghost."""
        vector = self.partition.backend.xp.concat([values, self.partition.backend.zeros(len(self.ghosts))])
        self.halo.exchange(vector)
        return vector


class AdjacencyEditor:
    """Rings under edit. Site i has `length[i]` entries from `first[i]`, and a row that changes moves to the end.

    A ghost's length is negative until its ring has been fetched, whose members become ghosts too.
    """

    def __init__(self, adjacency: Adjacency, heights: Array | None = None) -> None:
        self.partition = partition = adjacency.partition
        self.backend, xp, kind = partition.backend, partition.backend.xp, partition.backend.index_type
        self.sites, self.ghosts = xp.asarray(adjacency.sites, copy=True), adjacency.ghosts
        self._sorted_ghosts, self._ghost_order = np.append(self.ghosts, -1), np.arange(len(self.ghosts) + 1)
        if heights is not None:
            self.sites[partition.box_planes :, partition.dimension] = adjacency.with_ghosts(heights)
        none, unknown = self.backend.zeros(partition.box_planes, kind), self.backend.zeros(len(adjacency.ghosts), kind)
        self.first = xp.concat([none, adjacency.starts[:-1], unknown])
        self.length = xp.concat([none, adjacency.starts[1:] - adjacency.starts[:-1], unknown - 1])
        self.used = adjacency.columns.shape[0]
        self.columns = xp.concat([adjacency.columns, self.backend.zeros(self.used // 4 + 64, kind)])
        self.weights = self.backend.empty(self.columns.shape[0])
        """∂μ/∂u along each entry, or −1 if the ring can do without it."""
        self.found = self.backend.empty(self.columns.shape[0], kind)
        """For each entry, a site of that neighbour's ring which cuts their facet; or NOTHING, or UNAWARE."""

    @property
    def tables(self) -> tuple[Array, Array, Array, Array]:
        return self.sites, self.first, self.length, self.columns

    def entries(self, rows: Array, total: int | None = None) -> tuple[Array, Array]:
        """The row and the place of each entry of these rows. Knowing their `total` spares a read."""
        take = self.backend.take
        run, places, _ = spans(self.backend, take(self.first, rows), take(self.length, rows), total)
        return take(rows, run), places

    def rewrite(self, rows: Array, starts: Array, columns: Array) -> None:
        backend, xp, end = self.backend, self.backend.xp, self.used + columns.shape[0]
        if end > self.columns.shape[0]:
            self.columns, self.weights, self.found = (
                xp.concat([each[: self.used], backend.zeros(end + end // 4 - self.used, each.dtype)])
                for each in (self.columns, self.weights, self.found)
            )
        self.columns[self.used : end] = columns
        backend.put(self.first, rows, starts[:-1] + self.used)
        backend.put(self.length, rows, starts[1:] - starts[:-1])
        self.used = end

    def rows_of(self, sites: Array) -> Array:
        """The rows of the table of sites."""
        width = self.sites.shape[1]
        return self.backend.take(
            self.backend.xp.reshape(self.sites, (-1,)), sites[:, None] * width + self.backend.arange(width)
        )

    def at_sites(self, values: Array) -> Array:
        """One value for each site, from one for each own node. All ranks call this together."""
        backend, partition = self.backend, self.partition
        theirs = partition.comm.fetch(backend.to_host(values), self.ghosts) if partition.comm.size > 1 else ()
        return backend.xp.concat([backend.zeros(partition.box_planes), values, backend.array(theirs)])

    def numbers_of(self, sites: Array) -> Integers:
        partition, places = self.partition, self.backend.to_host(sites).astype(int)
        numbers = (
            places
            - partition.box_planes
            + np.where(places < partition.box_planes, 0, partition.ranges[partition.comm.rank])
        )
        foreign = places >= partition.own.stop
        numbers[foreign] = self.ghosts[places[foreign] - partition.own.stop]
        return numbers

    def sites_of(self, numbers: Integers, rows: Floats | None = None) -> Array:
        """The site of each number. One that is new becomes a ghost, with its one of these rows."""
        partition, backend, xp, first = (
            self.partition,
            self.backend,
            self.backend.xp,
            self.partition.ranges[self.partition.comm.rank],
        )
        places = numbers + partition.box_planes - np.where(numbers < 0, 0, first)
        foreign = np.flatnonzero((numbers >= 0) & ((numbers < first) | (numbers >= first + partition.count)))
        wanted, at, place = np.unique(numbers[foreign], return_index=True, return_inverse=True)
        slots, known = np.searchsorted(self._sorted_ghosts[:-1], wanted), len(self.ghosts)
        found, new = self._ghost_order[slots], np.flatnonzero(self._sorted_ghosts[slots] != wanted)
        if len(new):
            assert rows is not None
            found[new], unknown = known + np.arange(len(new)), backend.zeros(len(new), backend.index_type)
            self._sorted_ghosts = np.insert(self._sorted_ghosts, slots[new], wanted[new])
            self._ghost_order = np.insert(self._ghost_order, slots[new], found[new])
            self.ghosts = np.append(self.ghosts, wanted[new])
            self.sites = xp.concat([self.sites, backend.array(rows[foreign[at[new]]])])
            self.first, self.length = xp.concat([self.first, unknown]), xp.concat([self.length, unknown - 1])
        places[foreign] = partition.own.stop + found[place]
        return backend.indices(places)

    def fetch(self, sites: Array, depth: int = 0) -> None:
        """Get the present rings of the ghosts among these sites from their owners. All ranks call this together.

        If they are few, the owners add the rings of their nodes within `depth` steps of them.
        """
        partition, backend, comm = self.partition, self.backend, self.partition.comm
        wanted = self.numbers_of(distinct(backend, sites[sites >= partition.own.stop]))
        parts = [wanted[partition.owners(wanted) == rank] for rank in range(comm.size)]
        asked = comm.alltoall([part if len(part) else None for part in parts])
        replies = comm.alltoall([None if numbers is None else self._describe(numbers, depth) for numbers in asked])
        if len(wanted):
            numbers, lengths, members, rows = map(np.concatenate, zip(*filter(None, replies), strict=True))
            starts, columns = backend.indices(np.append(0, np.cumsum(lengths))), self.sites_of(members, rows)
            self.rewrite(self.sites_of(numbers), starts, columns)

    def _describe(self, numbers: Integers, depth: int) -> tuple[Integers, Integers, Integers, Floats]:
        """The numbers of these own nodes and of those near them, their rings' lengths, and the members with rows."""
        backend, partition = self.backend, self.partition
        shift = partition.box_planes - partition.ranges[partition.comm.rank]
        sites = numbers + shift
        for step in range(depth + 1):
            rows = backend.indices(sites)
            first, length = (backend.to_host(backend.take(each, rows)) for each in (self.first, self.length))
            members = backend.take(self.columns, backend.indices(host_spans(first, first + length)))
            if step == depth or members.shape[0] > _FEW_MEMBERS:
                break
            near = backend.to_host(members)
            sites = distinct(
                _HOST, np.append(sites, near[(near >= partition.box_planes) & (near < partition.own.stop)])
            )
        return sites - shift, length, self.numbers_of(members), backend.to_host(self.rows_of(members))

    def finished(self) -> tuple[Adjacency, Array]:
        """The own rings without the entries and ghosts that they can do without, and the entries' weights."""
        partition, backend, xp = self.partition, self.backend, self.backend.xp
        starts, columns, weights, _ = compact(
            backend, self.first[partition.own], self.length[partition.own], self.columns, self.weights, -1.0
        )
        sites, ghosts = self.sites, self.ghosts
        if len(ghosts):
            foreign = columns >= partition.own.stop
            members = columns[foreign]
            ghosts, at, place = np.unique(self.numbers_of(members), return_index=True, return_inverse=True)
            sites = xp.concat(
                [sites[: partition.own.stop, :], self.rows_of(backend.take(members, backend.indices(at)))]
            )
            columns[foreign] = backend.indices(partition.own.stop + place)
        return Adjacency(partition, sites, starts, columns, ghosts), weights
