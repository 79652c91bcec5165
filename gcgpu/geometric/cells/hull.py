"""The height of the lower convex hull at any point, found through the rings without a triangulation.

It is the least Σ λ_j u_j over weights λ ≥ 0 that average the nodes to the point. The simplex method solves that. A
plane through a node supports the hull unless a member of its ring is below it, so the rings offer all that may enter.
The walls make up any offset at a steep price, which gives a first basis, and an answer beyond the nodes too.
"""

from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...backends.fusion import fused_by
from ...geometry.curve import curve_keys, nearest_along
from ...solvers.padded import PaddedRows, chosen
from . import kernels
from .adjacency import AdjacencyEditor
from .integrals import dot
from .kernels import MOST_PIVOTS, NOISE, NOTHING, SHORT_RING, TIE
from .laguerre import towards
from .ragged import where_true

_NUDGE = 1e-14 * np.array([0.7548776662, 0.5698402910, 0.4301597090])  # takes a point off the lattice's lines
_INWARD = 1e-11  # takes it off a straight side, where the walls' price would magnify round-off
_STRIDES = (4096, 256, 16, 1)
_LOOK_AHEAD = 8  # rings; a few searches walk far into another rank's nodes, and all ranks wait for each fetch


def locate(editor: AdjacencyEditor, points: Floats, steepest: float) -> tuple[Array, Array]:
    """The sites of the face over each point, and their weights, which are zero for walls. All ranks call this.

    Ever denser samples of the points go in turn, so that each can begin with the face of a point nearby.
    """
    backend, partition, n = editor.backend, editor.partition, editor.partition.dimension
    nodes = backend.to_host(editor.sites[partition.own, :n])
    lowest = partition.comm.allgather(backend.to_host(editor.sites[partition.own, :][: min(1, partition.count), :]))
    fallback = editor.sites_of(np.zeros(1, dtype=int), np.concatenate(lowest)[:1])
    keys, node_keys = curve_keys(points, nodes)
    order = np.argsort(keys)
    if len(nodes):
        starts = backend.indices(partition.box_planes + nearest_along(nodes, node_keys, points[order], keys[order]))
    else:
        starts = backend.take(fallback, backend.zeros(len(points), backend.index_type))
    search, every = _Search(editor, backend.array(points[order]), starts, steepest), np.arange(len(points))
    for coarser, stride in zip((None, *_STRIDES), _STRIDES, strict=False):
        pending = every[::stride]
        if coarser:
            pending = pending[pending % coarser > 0]
            search.hint(backend.indices(pending), backend.indices(pending - pending % coarser))
        search.run(backend.indices(pending))
    every[order] = every.copy()
    sites, weights = search.result()
    back = backend.indices(every)
    return backend.xp.take(sites, back, axis=0), backend.xp.take(weights, back, axis=0)


def hull_at(editor: AdjacencyEditor, sites: Array, steepest: float) -> Array:
    """The hull's height under some of the draft's own sites. All ranks call this."""
    search = _Search(editor, editor.rows_of(sites)[:, : editor.partition.dimension], sites, steepest)
    search.run(editor.backend.arange(sites.shape[0]))
    return mean_of(editor, editor.sites[:, editor.partition.dimension], *search.result())


def mean_of(editor: AdjacencyEditor, values: Array, sites: Array, weights: Array) -> Array:
    found = editor.backend.take(values, sites)
    return found[:, 0] + editor.backend.xp.sum(weights * (found - found[:, :1]), axis=1)


class _Search:
    """Each point's basis of n + 1 sites, of which the first is a node."""

    def __init__(self, editor: AdjacencyEditor, points: Array, starts: Array, steepest: float) -> None:
        self.editor, self.backend, self.steepest, self._points = editor, editor.backend, steepest, points
        backend, xp, n = editor.backend, editor.backend.xp, editor.partition.dimension
        self.queries = points + (
            backend.array(_NUDGE[:n]) + _INWARD * (backend.array(editor.partition.centre) - points)
        )
        is_behind = xp.astype(self.queries < editor.rows_of(starts)[:, :n], backend.index_type)
        self.bases = xp.concat([starts[:, None], backend.arange(n) + n * is_behind], axis=1)
        self.hints = starts[:, None] + backend.zeros(n + 1, backend.index_type)
        self.shares = backend.zeros(self.bases.shape)

    def hint(self, queries: Array, solved: Array) -> None:
        self.hints = self._assign(self.hints, queries, self.backend.xp.take(self.bases, solved, axis=0))

    def run(self, pending: Array) -> None:
        """A search that comes to a ghost waits until all ranks have fetched the rings that they lack."""
        comm = self.editor.partition.comm
        while True:
            waiting = self._descend(pending)
            if comm.size == 1 or not comm.max((pending := pending[waiting >= 0]).shape[0]):
                return
            sites = self.backend.xp.reshape(self.backend.xp.take(self.bases, pending, axis=0), (-1,))
            self.editor.fetch(sites[self.backend.take(self.editor.length, sites) < 0], _LOOK_AHEAD)

    def result(self) -> tuple[Array, Array]:
        """The weights are those of the points themselves, unless a sliver magnifies the nudge."""
        xp, every = self.backend.xp, self.backend.arange(self.bases.shape[0])
        basis = self._columns(self.bases, every)
        shares = xp.stack(
            self._coordinates(basis, self._frame(basis)[0], self._offset(self._points, every, basis)), axis=1
        )
        is_sound = xp.all(xp.abs(shares - self.shares) < 1e-6, axis=1)[:, None]
        return self.bases, xp.where(
            self.bases >= self.editor.partition.box_planes, xp.where(is_sound, shares, self.shares), 0.0
        )

    def _descend_fused(self, pending: Array) -> Array:
        waiting, kernel = (
            self.backend.xp.empty_like(pending),
            kernels.descend.given(DIMENSION=self.editor.partition.dimension),
        )
        state = (self.queries, self.hints, self.bases, self.shares, waiting)
        self.backend.launch(kernel, pending.shape[0], pending, *self.editor.tables, self.steepest, *state)
        return waiting

    @fused_by(_descend_fused)
    def _descend(self, pending: Array) -> Array:
        """Pivot as far as the known rings allow. Return a site that each query waits for, or NOTHING."""
        backend, xp, take, editor = self.backend, self.backend.xp, self.backend.take, self.editor
        active, longest = pending, int(xp.max(editor.length))
        for _ in range(MOST_PIVOTS):
            if not active.shape[0]:
                break
            basis = self._columns(self.bases, active)
            inverse, rises = self._frame(basis)
            shares = self._coordinates(basis, inverse, self._offset(self.queries, active, basis))
            self.shares = self._assign(self.shares, active, xp.stack(shares, axis=1))
            entering = self._entering(active, basis, inverse, rises, longest)
            is_real = xp.astype(entering >= editor.partition.box_planes, xp.float64)
            uses = self._coordinates(basis, inverse, self._edge(basis[0], xp.clip(entering, min=0))[0], is_real)
            ratios = xp.stack(
                [
                    xp.where(use > TIE, xp.clip(share, min=0.0) / use, xp.inf)
                    for share, use in zip(shares, uses, strict=True)
                ]
            )
            moves, leaving = (entering >= 0) & (xp.min(ratios, axis=0) < xp.inf), xp.argmin(ratios, axis=0)
            basis = [xp.where(moves & (leaving == slot), entering, site) for slot, site in enumerate(basis)]
            self.bases = self._assign(self.bases, active, -xp.sort(-xp.stack(basis, axis=1), axis=1))
            active = take(active, where_true(backend, moves))
        sites = xp.take(self.bases, pending, axis=0)
        return xp.max(xp.where(take(editor.length, sites) < 0, sites, NOTHING), axis=1)

    def _entering(
        self, active: Array, basis: list[Array], inverse: list[list[Array]], rises: list[Array], longest: int
    ) -> Array:
        """The hint that is deepest below the basis's plane, or else such a member of its nodes' shorter rings."""
        backend, xp, take, editor, count = (
            self.backend,
            self.backend.xp,
            self.backend.take,
            self.editor,
            active.shape[0],
        )

        def deepest(at: Array, others: Array, present: Array) -> tuple[Array, Array]:
            step, rise = self._edge(take(basis[0], at), others)
            terms = [
                take(a * each, at) * g
                for a, row in zip(rises, inverse, strict=True)
                for each, g in zip(row, step, strict=True)
            ]
            depth = sum(terms) - rise
            present = present & (depth > 10 * NOISE * (sum(xp.abs(term) for term in terms) + xp.abs(rise)))
            for site in basis[1:]:
                present = present & (others != take(site, at))
            depth = xp.where(present, depth, 0.0)
            return xp.max(depth, axis=0), chosen(backend, others, xp.argmax(depth, axis=0))

        hints, sites = xp.stack(self._columns(self.hints, active)), xp.stack(basis)
        hinted, hint = deepest(backend.arange(count), hints, hints >= 0)
        length = take(editor.length, sites)
        shortest = xp.min(xp.where(sites >= editor.partition.box_planes, length, length[:1, :]), axis=0)
        length = xp.where((shortest >= 0) & (length <= xp.clip(shortest, min=SHORT_RING)), length, 0)
        adjacency = PaddedRows(
            backend, xp.reshape(take(editor.first, sites), (-1,)), xp.reshape(length, (-1,)), longest=longest
        )
        depth, member = (
            xp.reshape(each, sites.shape)
            for each in adjacency.map(
                lambda runs, places, present: deepest(runs % count, take(editor.columns, places), present)
            )
        )
        member = xp.where(xp.max(depth, axis=0) > 0, chosen(backend, member, xp.argmax(depth, axis=0)), NOTHING)
        return xp.where(hinted > 0, hint, member)

    def _edge(self, base: Array, other: Array) -> tuple[list[Array], Array]:
        step, rise = towards(self.backend, self.editor.sites, base, other)
        return step, self.backend.xp.where(other >= self.editor.partition.box_planes, rise, self.steepest)

    def _frame(self, basis: list[Array]) -> tuple[list[list[Array]], list[Array]]:
        """The inverse of the matrix of edges from the first site, and the rise along each."""
        edges, rises = zip(*(self._edge(basis[0], site) for site in basis[1:]), strict=True)
        if len(edges) == 2:
            rows = [[edges[1][1], -edges[1][0]], [-edges[0][1], edges[0][0]]]
        else:
            rows = [_cross(edges[(k + 1) % 3], edges[(k + 2) % 3]) for k in range(3)]
        volume = dot(rows[0], edges[0])
        return [[each / volume for each in row] for row in rows], list(rises)

    def _offset(self, points: Array, queries: Array, basis: list[Array]) -> list[Array]:
        own = self.editor.rows_of(basis[0])
        return [each - own[:, axis] for axis, each in enumerate(self._columns(points, queries))]

    def _coordinates(
        self, basis: list[Array], inverse: list[list[Array]], step: list[Array], total: Any = 1.0
    ) -> list[Array]:
        shares, xp = [dot(row, step) for row in inverse], self.backend.xp
        real = [
            xp.where(site >= self.editor.partition.box_planes, share, 0.0)
            for site, share in zip(basis[1:], shares, strict=True)
        ]
        return [total - sum(real), *shares]

    def _columns(self, table: Array, rows: Array) -> list[Array]:
        return list(self.backend.xp.unstack(self.backend.xp.take(table, rows, axis=0), axis=1))

    def _assign(self, table: Array, rows: Array, values: Array) -> Array:
        xp, width = self.backend.xp, table.shape[1]
        flat, places = xp.reshape(table, (-1,)), rows[:, None] * width + self.backend.arange(width)
        self.backend.put(flat, xp.reshape(places, (-1,)), xp.reshape(values, (-1,)))
        return xp.reshape(flat, table.shape)


def _cross(a: list[Array], b: list[Array]) -> list[Array]:
    return [a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3] for k in range(3)]
