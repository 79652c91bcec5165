"""Linear interpolation on the Delaunay triangulation, which is never built.

The simplex round a query q solves a linear programme: minimise Σ λᵢ |pᵢ − q|² over the weights λ ≥ 0 with Σ λᵢ = 1
and Σ λᵢ (pᵢ − q) = 0. The best site to bring into a trial simplex is the one nearest its circumcentre, which a k-d tree
finds. So millions of sites cost little more than their tree, in 3D too.

The last constraint may be broken at a price, which keeps circumcentres within `reach` of q on each axis. That rules out
the long slivers along the hull, and extends the interpolant continuously beyond it.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Flags, Floats, Integers

_BATCH = 2**14
_MAX_PIVOTS = 200  # against cycling, which leaves the weights as they are
_SLACK = -1
_TIE_BREAK = 1e-4  # of the spacing. Its square is what counts, and that is well clear of round-off.
_CROWDED = 1e-3  # of the spacing: where a tie-break would reach a tenth of the distance between two sites


class Sites:
    """Points about `spacing` apart, in space or on the unit sphere."""

    def __init__(self, points: Floats, spacing: float, *, on_sphere: bool = False) -> None:
        from scipy.spatial import KDTree

        self.spacing, self.on_sphere = spacing, on_sphere
        # A grid has many Delaunay triangulations. A tiny extra coordinate picks the same one for every query.
        # It must stay well below the distance to the nearest site, or it would hide that site.
        nearest = KDTree(points, balanced_tree=False).query(points, k=[2], distance_upper_bound=_CROWDED * spacing)[0]
        sizes = _TIE_BREAK * np.minimum(spacing, nearest[:, 0] / _CROWDED)
        self.lifted = np.column_stack([points, sizes * np.random.default_rng(0).random(len(points))])
        self.tree = KDTree(self.lifted, balanced_tree=False)

    def nearest(self, points: Floats) -> tuple[Floats, Integers]:
        return self.tree.query(np.column_stack([points, np.zeros(len(points))]))

    def is_regular(self) -> bool:
        """Whether most sites are as far from their nearest neighbours as each other, as on a grid."""
        low, high = np.quantile(self.tree.query(self.lifted, k=[2])[0], [0.1, 0.9])
        return bool(high < 1.2 * low)

    def interpolate(self, values: Floats, queries: Floats, reach: float) -> Floats:
        """Rows of `values`, one for each site, combined with non-negative weights."""
        result = np.empty((len(queries), values.shape[1]))
        cells = np.floor(32 * queries.clip(-1, 1)) @ 65.0 ** np.arange(queries.shape[1])
        order = np.argsort(cells, kind="stable")  # neighbouring queries find the tree in the cache
        for start in range(0, len(queries), _BATCH):
            batch = order[start : start + _BATCH]
            corners, weights = self._simplices(queries[batch], reach)
            found = values[corners]
            heaviest = found[np.arange(len(batch)), weights.argmax(1)]  # so that a constant stays exactly constant
            result[batch] = heaviest + np.einsum("qk,qkv->qv", weights, found - heaviest[:, None])
        return result

    def _simplices(self, queries: Floats, reach: float) -> tuple[Integers, Floats]:
        """The sites that each query is interpolated from, and their weights."""
        frames = _tangent_frames(queries) if self.on_sphere else None
        first = self.nearest(queries)[1]
        basis = _Basis(first, *self._column(first, queries, frames))
        # Most circumcentres are close, and a short reach finds them in fewer pivots.
        unsettled, trial = np.flatnonzero(basis.uses_slack()), min(0.7 * self.spacing, reach)
        while len(unsettled):
            basis.costs[basis.corners == _SLACK] = 2 * trial
            self._optimise(basis, unsettled, queries, frames, trial)
            unsettled = np.flatnonzero(basis.uses_slack() & (trial < reach))
            trial = min(3 * trial, reach)
        weights = np.where(basis.corners == _SLACK, 0, basis.inverse[:, :, -1].clip(0))
        return basis.corners, weights / weights.sum(1, keepdims=True)

    def _optimise(self, basis: _Basis, active: Integers, queries: Floats, frames: Floats | None, reach: float) -> None:
        for _ in range(_MAX_PIVOTS):
            if len(active) == 0:
                return
            dual = np.einsum("qk,qkj->qj", basis.costs[active], basis.inverse[active])
            site, column, cost = self._entering(
                dual, queries[active], None if frames is None else frames[active], reach
            )
            gain = np.einsum("qj,qj->q", dual, column) - cost
            round_off = 1e-12 * (np.einsum("qj,qj->q", np.abs(dual), np.abs(column)) + cost)
            better = np.flatnonzero(gain > round_off)
            active = basis.pivot(active[better], site[better], column[better], cost[better])

    def _entering(
        self, dual: Floats, queries: Floats, frames: Floats | None, reach: float
    ) -> tuple[Integers, Floats, Floats]:
        """A slack if the circumcentre is out of reach, and otherwise the site nearest to it."""
        shift = dual[:, :-1] / 2
        axis = np.abs(shift).argmax(1)
        too_far = np.flatnonzero(np.abs(shift).max(1) > reach * (1 + 1e-9))
        signs = np.sign(shift[too_far, axis[too_far]])
        shift[too_far] = 0
        if frames is None:
            centres = queries + shift
        else:
            centres = queries + np.einsum("qj,qjd->qd", shift, frames)
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        site = self.nearest(centres)[1]
        column, cost = self._column(site, queries, frames)
        site[too_far], column[too_far], cost[too_far] = _SLACK, 0, 2 * reach
        column[too_far, axis[too_far]] = signs
        return site, column, cost

    def _column(self, sites: Integers, queries: Floats, frames: Floats | None) -> tuple[Floats, Floats]:
        """The sites' columns in the constraints, (offset, 1), and their costs."""
        column = self.lifted[sites]
        column[:, :-1] -= queries
        cost = np.einsum("qd,qd->q", column, column)
        if frames is not None:
            column = np.column_stack([np.einsum("qjd,qd->qj", frames, column[:, :-1]), cost])
        column[:, -1] = 1
        return column, cost


class _Basis:
    """The state of the revised simplex method for each query. The weights are the last column of `inverse`."""

    def __init__(self, site: Integers, column: Floats, cost: Floats) -> None:
        """Start from one site, with a slack on each axis to make up its offset."""
        count, axes = len(site), column.shape[1] - 1
        self.inverse = np.zeros((count, axes + 1, axes + 1))
        self.inverse[:, range(axes), range(axes)] = np.where(column[:, :-1] > 0, -1, 1)
        self.inverse[:, :, -1] = np.abs(column)
        self.corners = np.column_stack([np.full((count, axes), _SLACK), site])
        self.costs = np.column_stack([np.zeros((count, axes)), cost])

    def uses_slack(self) -> Flags:
        return ((self.corners == _SLACK) & (self.inverse[:, :, -1] > 0)).any(1)

    def pivot(self, queries: Integers, site: Integers, column: Floats, cost: Floats) -> Integers:
        """Bring a column in for each of these queries. Return those for which round-off did not prevent it."""
        inverse = self.inverse[queries]
        step = np.einsum("qkj,qj->qk", inverse, column)
        ratios = np.divide(inverse[:, :, -1].clip(0), step, out=np.full(step.shape, np.inf), where=step > 1e-9)
        leaving = ratios.argmin(1)
        moves = np.isfinite(ratios[np.arange(len(queries)), leaving])
        moves &= (site == _SLACK) | (self.corners[queries, leaving] != site)
        queries, inverse, step, leaving = queries[moves], inverse[moves], step[moves], leaving[moves]

        rows = np.arange(len(queries))
        pivot_row = inverse[rows, leaving] / step[rows, leaving, None]
        inverse -= step[:, :, None] * pivot_row[:, None, :]
        inverse[rows, leaving] = pivot_row
        self.inverse[queries] = inverse
        self.corners[queries, leaving], self.costs[queries, leaving] = site[moves], cost[moves]
        return queries


def _tangent_frames(directions: Floats) -> Floats:
    first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(directions, first)], axis=1)
