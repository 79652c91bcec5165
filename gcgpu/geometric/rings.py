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

from ..arrays import Array, Floats, Integers
from ..backends.fusion import fused_by
from ..backends.namespaces import Backend
from ..backends.team import Halo, Team
from ..geometry.lattice import spans as host_spans
from ..solvers.table import running_total
from . import kernels
from .ragged import distinct, spans

_HOST = Backend("numpy", np)
_FEW_MEMBERS = 4096  # they take about as long to send as an empty round of messages


@dataclass(frozen=True)
class Share:
    """One rank's share of the nodes. Those from `interior_count` on lie on the boundary."""

    backend: Backend
    team: Team
    dimension: int
    ranges: Integers
    """The number of each rank's first node, and then the number of nodes."""
    interior_count: int
    centre: Floats
    """A point well inside the nodes' hull."""

    @cached_property
    def count(self) -> int:
        return int(np.diff(self.ranges)[self.team.rank])

    @property
    def walls(self) -> int:
        return 2 * self.dimension

    @property
    def own(self) -> slice:
        """The sites of this rank's nodes."""
        return slice(self.walls, self.walls + self.count)

    def owners(self, numbers: Integers) -> Integers:
        return np.searchsorted(self.ranges, numbers, side="right") - 1


@dataclass(frozen=True)
class Rings:
    """Own node i has the sites `columns[starts[i] : starts[i + 1]]`. A node without a cell keeps those that hide it."""

    share: Share
    sites: Array
    starts: Array
    columns: Array
    ghosts: Integers
    """Their numbers, in rising order."""

    @classmethod
    def guessed(
        cls, share: Share, points: Floats, labels: Integers, lengths: Integers, numbers: Integers, steepest: float
    ) -> Rings:
        """From so many neighbours' numbers for each own node in turn. The walls' numbers are negative."""
        n, team, first = share.dimension, share.team, share.ranges[share.team.rank]
        columns = numbers + np.where(numbers < 0, share.walls, share.walls - first).astype(numbers.dtype)
        foreign = np.flatnonzero((numbers >= 0) & ((numbers < first) | (numbers >= first + share.count)))
        ghosts, place = np.unique(numbers[foreign], return_inverse=True)
        columns[foreign] = share.own.stop + place
        sites = np.zeros((share.own.stop + len(ghosts), n + 2))
        sites[: share.walls, :n], sites[: share.walls, n] = np.vstack([np.eye(n), -np.eye(n)]), steepest
        sites[share.own, :n], sites[share.own, n + 1] = points, labels
        for column in (*range(n), n + 1):
            sites[share.own.stop :, column] = team.fetch(sites[share.own, column], ghosts.astype(int))
        starts, backend = np.append(0, np.cumsum(lengths)), share.backend
        return cls(share, backend.array(sites), backend.indices(starts), backend.indices(columns), ghosts.astype(int))

    @cached_property
    def halo(self) -> Halo:
        return self.share.team.halo(self.share.backend, self.share.ranges, self.ghosts)

    def with_ghosts(self, values: Array) -> Array:
        """One value for each own node, and then for each ghost."""
        vector = self.share.backend.xp.concat([values, self.share.backend.zeros(len(self.ghosts))])
        self.halo.exchange(vector)
        return vector


class Draft:
    """Rings under edit. Site i has `length[i]` entries from `first[i]`, and a row that changes moves to the end.

    A ghost's length is negative until its ring has been fetched, whose members become ghosts too.
    """

    def __init__(self, rings: Rings, heights: Array | None = None) -> None:
        self.share = share = rings.share
        self.backend, xp, kind = share.backend, share.backend.xp, share.backend.index_type
        self.sites, self.ghosts = xp.asarray(rings.sites, copy=True), rings.ghosts
        self._sorted_ghosts, self._ghost_order = np.append(self.ghosts, -1), np.arange(len(self.ghosts) + 1)
        if heights is not None:
            self.sites[share.walls :, share.dimension] = rings.with_ghosts(heights)
        none, unknown = self.backend.zeros(share.walls, kind), self.backend.zeros(len(rings.ghosts), kind)
        self.first = xp.concat([none, rings.starts[:-1], unknown])
        self.length = xp.concat([none, rings.starts[1:] - rings.starts[:-1], unknown - 1])
        self.used = rings.columns.shape[0]
        self.columns = xp.concat([rings.columns, self.backend.zeros(self.used // 4 + 64, kind)])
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
        backend, share = self.backend, self.share
        theirs = share.team.fetch(backend.to_host(values), self.ghosts) if share.team.size > 1 else ()
        return backend.xp.concat([backend.zeros(share.walls), values, backend.array(theirs)])

    def numbers_of(self, sites: Array) -> Integers:
        share, places = self.share, self.backend.to_host(sites).astype(int)
        numbers = places - share.walls + np.where(places < share.walls, 0, share.ranges[share.team.rank])
        foreign = places >= share.own.stop
        numbers[foreign] = self.ghosts[places[foreign] - share.own.stop]
        return numbers

    def sites_of(self, numbers: Integers, rows: Floats | None = None) -> Array:
        """The site of each number. One that is new becomes a ghost, with its one of these rows."""
        share, backend, xp, first = self.share, self.backend, self.backend.xp, self.share.ranges[self.share.team.rank]
        places = numbers + share.walls - np.where(numbers < 0, 0, first)
        foreign = np.flatnonzero((numbers >= 0) & ((numbers < first) | (numbers >= first + share.count)))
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
        places[foreign] = share.own.stop + found[place]
        return backend.indices(places)

    def fetch(self, sites: Array, depth: int = 0) -> None:
        """Get the present rings of the ghosts among these sites from their owners. All ranks call this together.

        If they are few, the owners add the rings of their nodes within `depth` steps of them.
        """
        share, backend, team = self.share, self.backend, self.share.team
        wanted = self.numbers_of(distinct(backend, sites[sites >= share.own.stop]))
        parts = [wanted[share.owners(wanted) == rank] for rank in range(team.size)]
        asked = team.route([part if len(part) else None for part in parts])
        replies = team.route([None if numbers is None else self._describe(numbers, depth) for numbers in asked])
        if len(wanted):
            numbers, lengths, members, rows = map(np.concatenate, zip(*filter(None, replies), strict=True))
            starts, columns = backend.indices(np.append(0, np.cumsum(lengths))), self.sites_of(members, rows)
            self.rewrite(self.sites_of(numbers), starts, columns)

    def _describe(self, numbers: Integers, depth: int) -> tuple[Integers, Integers, Integers, Floats]:
        """The numbers of these own nodes and of those near them, their rings' lengths, and the members with rows."""
        backend, share = self.backend, self.share
        shift = share.walls - share.ranges[share.team.rank]
        sites = numbers + shift
        for step in range(depth + 1):
            rows = backend.indices(sites)
            first, length = (backend.to_host(backend.take(each, rows)) for each in (self.first, self.length))
            members = backend.take(self.columns, backend.indices(host_spans(first, first + length)))
            if step == depth or members.shape[0] > _FEW_MEMBERS:
                break
            near = backend.to_host(members)
            sites = distinct(_HOST, np.append(sites, near[(near >= share.walls) & (near < share.own.stop)]))
        return sites - shift, length, self.numbers_of(members), backend.to_host(self.rows_of(members))

    def finished(self) -> tuple[Rings, Array]:
        """The own rings without the entries and ghosts that they can do without, and the entries' weights."""
        share, backend, xp = self.share, self.backend, self.backend.xp
        starts, columns, weights = _kept(
            backend, self.first[share.own], self.length[share.own], self.weights, self.columns
        )
        sites, ghosts = self.sites, self.ghosts
        if len(ghosts):
            foreign = columns >= share.own.stop
            members = columns[foreign]
            ghosts, at, place = np.unique(self.numbers_of(members), return_index=True, return_inverse=True)
            sites = xp.concat([sites[: share.own.stop, :], self.rows_of(backend.take(members, backend.indices(at)))])
            columns[foreign] = backend.indices(share.own.stop + place)
        return Rings(share, sites, starts, columns, ghosts), weights


def _kept_fused(backend: Backend, first: Array, length: Array, weights: Array, columns: Array) -> tuple[Array, ...]:
    counts = backend.empty(count := first.shape[0], backend.index_type)
    backend.launch(kernels.count_kept, count, first, length, weights, counts)
    starts = running_total(backend, counts)
    packed = starts, backend.empty(total := int(starts[-1]), backend.index_type), backend.empty(total)
    backend.launch(kernels.pack_kept, count, first, length, weights, columns, *packed)
    return packed


@fused_by(_kept_fused)
def _kept(backend: Backend, first: Array, length: Array, weights: Array, columns: Array) -> tuple[Array, ...]:
    seen = running_total(backend, backend.xp.astype(~(weights < 0), backend.index_type))
    before = backend.take(seen, first)
    _, ranks, starts = spans(backend, before, backend.take(seen, first + length) - before)
    places = backend.xp.searchsorted(seen[1:], ranks, side="right")
    return starts, backend.take(columns, places), backend.take(weights, places)
