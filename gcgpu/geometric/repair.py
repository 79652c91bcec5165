"""Brings the rings up to date after the heights have changed.

A cell from too few neighbours is too large, never too small. So each node takes in whichever of a neighbour's ring
cuts their common facet, and tells a neighbour that does not list it. When nobody has anything to add, each facet is
the same from both sides, and the cells tile the space of slopes. A node without a cell keeps the ring that hides it,
through which the others find their way past it.
"""

import numpy as np

from ..arrays import Array
from ..backends.namespaces import Backend
from .cells import compute_cells
from .kernels import UNAWARE
from .ragged import distinct, picked, sorted_with_firsts, totals
from .rings import Draft, Rings

_PRUNED_ROUNDS = 1000


def repaired(rings: Rings, heights: Array) -> tuple[Rings, Array, Array]:
    """The right rings, the weight of each entry, and the results of `compute_cells` for the own nodes."""
    share, draft = rings.share, Draft(rings, heights)
    backend, team = share.backend, share.team
    results, rows = backend.empty((share.dimension + 3, share.own.stop)), share.walls + backend.arange(share.count)
    rounds = 0
    while team.max(rows.shape[0]):
        if team.size > 1:
            draft.fetch(backend.take(draft.columns, draft.entries(rows)[1]) if rounds else rings.columns)
        asks = compute_cells(draft, rows, results)
        # Round-off can make a row drop and retake the same sites for ever. Rounds in which rows only grow end that.
        rows = _take_in(draft, rows, asks, prune=rounds % 3 == 0 and rounds < _PRUNED_ROUNDS)
        rounds += 1
    return *draft.finished(), results[:, share.own]


def _take_in(draft: Draft, rows: Array, asks: Array, prune: bool) -> Array:
    """Add what the rows that ask have found, and return the rows that this may affect.

    The host waits for the device whenever it must know a list's length, so it learns several at a time. Until then,
    what is not wanted stays in a list, as a site or a key that sorts first or last.
    """
    backend, share, xp, take = draft.backend, draft.share, draft.backend.xp, draft.backend.take
    count, total = totals(backend, asks, xp.where(asks, take(draft.length, rows), 0))
    if share.team.size == 1 and not count:
        return rows[:0]
    taker, taken = _to_owners(draft, *_findings(draft, *draft.entries(picked(backend, rows, asks, count), total)))
    takers, is_first = sorted_with_firsts(backend, taker)
    is_news, is_first = taker > 0, is_first & (takers > 0)
    news, count, total = totals(backend, is_news, is_first, xp.where(is_first, take(draft.length, takers), 0))

    size, changed = draft.sites.shape[0], picked(backend, takers, is_first, count)
    gains = picked(backend, xp.astype(taker, xp.int64) * size + xp.astype(taken, xp.int64), is_news, news)
    row, places = draft.entries(changed, total)
    members = take(draft.columns, places)
    keys = xp.astype(row, xp.int64) * size + xp.astype(members, xp.int64)
    last, end = xp.full((1,), size * size, dtype=xp.int64, device=backend.device), backend.indices([size])
    known = xp.concat([xp.sort(keys), last])
    gains = xp.where(take(known, xp.searchsorted(known, gains)) != gains, gains, last)
    has_gained = backend.zeros(size + 1, xp.bool)  # a row that gains nothing new must not count as changed
    backend.put(has_gained, gains // size, xp.ones_like(gains, dtype=xp.bool))
    is_changed = take(has_gained, row)
    kept = is_changed & ~(take(draft.weights, places) < 0) if prune else is_changed
    changed = xp.where(take(has_gained, changed), changed, size)
    near = xp.concat([changed, xp.where(is_changed & (members >= share.walls), members, size)])
    keys = xp.concat([xp.where(kept, keys, last), gains])
    changed, near, keys = _distinct_before(backend, (changed, end), (near, end), (keys, last))

    starts = xp.searchsorted(keys, xp.astype(xp.concat([changed, end]), xp.int64) * size)
    draft.rewrite(changed, xp.astype(starts, backend.index_type), xp.astype(keys % size, backend.index_type))
    return near if share.team.size == 1 else distinct(backend, _to_owners(draft, near, near)[0])


def _findings(draft: Draft, row: Array, places: Array) -> tuple[Array, Array]:
    """For each of these entries, the row that must take a site in, or else site 0; and the site to take."""
    xp, found = draft.backend.xp, draft.backend.take(draft.found, places)
    unaware = xp.where(found == UNAWARE, draft.backend.take(draft.columns, places), 0)
    return xp.where(found >= 0, row, unaware), xp.where(found >= 0, found, row)


def _distinct_before(backend: Backend, *lists: tuple[Array, Array]) -> list[Array]:
    """For each pair of values and a limit, the distinct values below it, in rising order."""
    ordered = [(*sorted_with_firsts(backend, values), limit) for values, limit in lists]
    flagged = [(values, is_first & (values < limit)) for values, is_first, limit in ordered]
    counts = totals(backend, *(flags for _, flags in flagged))
    return [picked(backend, *each, count) for each, count in zip(flagged, counts, strict=True)]


def _to_owners(draft: Draft, rows: Array, sites: Array) -> tuple[Array, Array]:
    """Pass each pair of a row and a site to the rank that owns the row."""
    share, backend, team = draft.share, draft.backend, draft.share.team
    if team.size == 1:
        return rows, sites
    foreign = rows >= share.own.stop
    numbers, others = draft.numbers_of(rows[foreign]), draft.numbers_of(sites[foreign])
    data, owners = backend.to_host(draft.rows_of(sites[foreign])), share.owners(numbers)
    parts = [np.flatnonzero(owners == rank) for rank in range(team.size)]
    received = team.route([(numbers[part], others[part], data[part]) if len(part) else None for part in parts])
    pairs = [(draft.sites_of(mine), draft.sites_of(theirs, data)) for mine, theirs, data in filter(None, received)]
    rows, sites = map(backend.xp.concat, zip((rows[~foreign], sites[~foreign]), *pairs, strict=True))
    return rows, sites
