"""Brings the rings up to date after the heights have changed.

A cell from too few neighbours is too large, never too small. So each node takes in whichever of a neighbour's ring
cuts their common facet, and tells a neighbour that does not list it. When nobody has anything to add, each facet is
the same from both sides, and the cells tile the space of slopes. A node without a cell keeps the ring that hides it,
through which the others find their way past it.
"""

import numpy as np

from ...arrays import Array
from ...backends.namespaces import Backend
from .adjacency import Adjacency, AdjacencyEditor
from .kernels import UNAWARE
from .laguerre import compute_cells
from .ragged import distinct, picked, sorted_with_firsts, totals

_PRUNED_ROUNDS = 1000


def repaired(adjacency: Adjacency, heights: Array) -> tuple[Adjacency, Array, Array]:
    """The right rings, the weight of each entry, and the results of `compute_cells` for the own nodes."""
    partition, editor = adjacency.partition, AdjacencyEditor(adjacency, heights)
    backend, comm = partition.backend, partition.comm
    results, rows = (
        backend.empty((partition.dimension + 3, partition.own.stop)),
        partition.box_planes + backend.arange(partition.count),
    )
    rounds = 0
    while comm.max(rows.shape[0]):
        if comm.size > 1:
            editor.fetch(backend.take(editor.columns, editor.entries(rows)[1]) if rounds else adjacency.columns)
        asks = compute_cells(editor, rows, results)
        # Round-off can make a row drop and retake the same sites for ever. Rounds in which rows only grow end that.
        rows = _take_in(editor, rows, asks, prune=rounds % 3 == 0 and rounds < _PRUNED_ROUNDS)
        rounds += 1
    return *editor.finished(), results[:, partition.own]


def _take_in(editor: AdjacencyEditor, rows: Array, asks: Array, prune: bool) -> Array:
    """Add what the rows that ask have found, and return the rows that this may affect.

    The host waits for the device whenever it must know a list's length, so it learns several at a time. Until then,
    what is not wanted stays in a list, as a site or a key that sorts first or last.
    """
    backend, partition, xp, take = editor.backend, editor.partition, editor.backend.xp, editor.backend.take
    count, total = totals(backend, asks, xp.where(asks, take(editor.length, rows), 0))
    if partition.comm.size == 1 and not count:
        return rows[:0]
    taker, taken = _to_owners(editor, *_findings(editor, *editor.entries(picked(backend, rows, asks, count), total)))
    takers, is_first = sorted_with_firsts(backend, taker)
    is_news, is_first = taker > 0, is_first & (takers > 0)
    news, count, total = totals(backend, is_news, is_first, xp.where(is_first, take(editor.length, takers), 0))

    size, changed = editor.sites.shape[0], picked(backend, takers, is_first, count)
    gains = picked(backend, xp.astype(taker, xp.int64) * size + xp.astype(taken, xp.int64), is_news, news)
    row, places = editor.entries(changed, total)
    members = take(editor.columns, places)
    keys = xp.astype(row, xp.int64) * size + xp.astype(members, xp.int64)
    last, end = xp.full((1,), size * size, dtype=xp.int64, device=backend.device), backend.indices([size])
    known = xp.concat([xp.sort(keys), last])
    gains = xp.where(take(known, xp.searchsorted(known, gains)) != gains, gains, last)
    has_gained = backend.zeros(size + 1, xp.bool)  # a row that gains nothing new must not count as changed
    backend.put(has_gained, gains // size, xp.ones_like(gains, dtype=xp.bool))
    is_changed = take(has_gained, row)
    kept = is_changed & ~(take(editor.weights, places) < 0) if prune else is_changed
    changed = xp.where(take(has_gained, changed), changed, size)
    near = xp.concat([changed, xp.where(is_changed & (members >= partition.box_planes), members, size)])
    keys = xp.concat([xp.where(kept, keys, last), gains])
    changed, near, keys = _distinct_before(backend, (changed, end), (near, end), (keys, last))

    starts = xp.searchsorted(keys, xp.astype(xp.concat([changed, end]), xp.int64) * size)
    editor.rewrite(changed, xp.astype(starts, backend.index_type), xp.astype(keys % size, backend.index_type))
    return near if partition.comm.size == 1 else distinct(backend, _to_owners(editor, near, near)[0])


def _findings(editor: AdjacencyEditor, row: Array, places: Array) -> tuple[Array, Array]:
    """For each of these entries, the row that must take a site in, or else site 0; and the site to take."""
    xp, found = editor.backend.xp, editor.backend.take(editor.found, places)
    unaware = xp.where(found == UNAWARE, editor.backend.take(editor.columns, places), 0)
    return xp.where(found >= 0, row, unaware), xp.where(found >= 0, found, row)


def _distinct_before(backend: Backend, *lists: tuple[Array, Array]) -> list[Array]:
    """For each pair of values and a limit, the distinct values below it, in rising order."""
    ordered = [(*sorted_with_firsts(backend, values), limit) for values, limit in lists]
    flagged = [(values, is_first & (values < limit)) for values, is_first, limit in ordered]
    counts = totals(backend, *(flags for _, flags in flagged))
    return [picked(backend, *each, count) for each, count in zip(flagged, counts, strict=True)]


def _to_owners(editor: AdjacencyEditor, rows: Array, sites: Array) -> tuple[Array, Array]:
    """Pass each pair of a row and a site to the rank that owns the row."""
    partition, backend, comm = editor.partition, editor.backend, editor.partition.comm
    if comm.size == 1:
        return rows, sites
    foreign = rows >= partition.own.stop
    numbers, others = editor.numbers_of(rows[foreign]), editor.numbers_of(sites[foreign])
    data, owners = backend.to_host(editor.rows_of(sites[foreign])), partition.owners(numbers)
    parts = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    received = comm.alltoall([(numbers[part], others[part], data[part]) if len(part) else None for part in parts])
    pairs = [(editor.sites_of(mine), editor.sites_of(theirs, data)) for mine, theirs, data in filter(None, received)]
    rows, sites = map(backend.xp.concat, zip((rows[~foreign], sites[~foreign]), *pairs, strict=True))
    return rows, sites
