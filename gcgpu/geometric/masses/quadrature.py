"""Integrals of κ over simplices and cubes, summed by their owners, to a stated accuracy of the total.

The rule samples a piece's centre and a point next to each corner. So no straight jump passes unseen, and none lies on
the boundary, where κ may be infinite. A doubtful piece is cut across its longest side, a little off the middle, which
keeps the errors along a jump from adding up.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...backends.communicator import Communicator
from .features import Features
from .jumps import crossed

_REACH = 0.99
_BATCH = 2**14
_SMOOTH = 0.03  # the share by which a piece's corners may differ from its centre, for its error to be of higher order
_NEGLIGIBLE = 1e-5  # of the goal
_MOST_ROUNDS = 200


class Simplices(NamedTuple):
    corners: Floats
    """(n + 1, count, n)"""
    volumes: Floats
    owners: Integers

    def pick(self, which: Integers) -> "Simplices":
        return Simplices(self.corners.take(which, axis=1), self.volumes[which], self.owners[which])


class Cubes(NamedTuple):
    centres: Floats
    side: float
    owners: Integers


@dataclass(frozen=True)
class Integrals:
    masses: Floats
    moments: Floats | None
    """∫κ (x − origin) for each owner, if origins were given."""
    quadrature_error: float
    """The estimated error of the total over all ranks."""


def integrate(
    features: Features,
    comm: Communicator,
    count: int,
    batches: Iterable[Simplices | Cubes],
    goal: float,
    budget: int,
    origins: Floats | None = None,
) -> Integrals:
    """At most about `budget` pieces are cut for the goal's sake. No choice depends on how ranks share the pieces."""
    tally = _Tally(features, count, goal, origins)
    with comm.together():
        for batch in batches:
            tally.add_cubes(batch) if isinstance(batch, Cubes) else tally.add(batch)
        tally.flush()
    for _ in range(_MOST_ROUNDS):
        errors, is_smooth = tally.doubtful()
        mine = [errors[is_smooth].sum() + tally.settled, np.sum(errors[~is_smooth] ** 2), tally.cuts]
        coherent, random, cuts = comm.sums(np.array(mine))
        quadrature_error, worst = float(coherent + math.sqrt(random)), comm.max(errors.max(initial=0))
        if quadrature_error <= goal or cuts > budget or not worst:
            break
        with comm.together():
            tally.cut(errors > 2.0 ** (math.frexp(worst)[1] - 4))
    return Integrals(*tally.totals(), quadrature_error)


class _Tally:
    def __init__(self, features: Features, count: int, goal: float, origins: Floats | None) -> None:
        self._features, self._count, self._least, self._origins = features, count, _NEGLIGIBLE * goal, origins
        self._sums = np.zeros((1 if origins is None else 1 + origins.shape[1], count))
        self._open: list[tuple[Simplices, Floats, Flags, Floats]] = []
        self._ready: list[Simplices] = []
        self.settled, self.cuts = 0.0, 0

    def add_cubes(self, cubes: Cubes) -> None:
        centres, side, owners = cubes
        n, features = centres.shape[1], self._features
        if features.constant is not None:
            np.add.at(self._sums[0], owners, features.constant * side**n)
            return
        offsets = side / 2 * np.array([(0,) * n, *itertools.product((-_REACH, _REACH), repeat=n)])
        values = features.problem.curvature((centres + offsets[:, None]).reshape(-1, n)).reshape(len(offsets), -1)
        errors, is_smooth = _errors(values, side**n)
        diagonal = np.full(len(centres), side * math.sqrt(n))
        is_open = (~is_smooth & (errors > self._least)) | features.demands_split(centres, diagonal / 2, diagonal)
        integrals = side**n * (values[0] + (values[1:].mean(axis=0) - values[0]) / (3 * _REACH**2))
        np.add.at(self._sums[0], owners[~is_open], integrals[~is_open])
        for order in itertools.permutations(range(n)) if is_open.any() else ():
            path = side * (np.cumsum(np.vstack([np.zeros(n), np.eye(n)[list(order)]]), axis=0) - 0.5)
            volumes = np.full(is_open.sum(), side**n / math.factorial(n))
            self.add(Simplices(centres[is_open] + path[:, None], volumes, owners[is_open]))

    def add(self, pieces: Simplices) -> None:
        waiting = [pieces]
        while waiting:
            pieces = waiting.pop()
            if len(pieces.owners) > _BATCH:
                waiting += map(
                    pieces.pick, np.array_split(np.arange(len(pieces.owners)), 1 + len(pieces.owners) // _BATCH)
                )
                continue
            if self._features.has_detail:
                centres = pieces.corners.mean(axis=0)
                reach = np.sqrt(_squares(pieces.corners - centres).max(axis=0))
                is_coarse = self._features.demands_split(centres, reach, np.sqrt(_sides(pieces).max(axis=0)))
                if is_coarse.any():
                    waiting.append(_halves(pieces.pick(np.flatnonzero(is_coarse))))
                    pieces = pieces.pick(np.flatnonzero(~is_coarse))
            self._ready.append(pieces)
            if sum(len(each.owners) for each in self._ready) > _BATCH // 2:
                self.flush()

    def flush(self) -> None:
        """Sample the pieces that have been added. They wait, since each call of κ has a cost of its own."""
        if self._ready:
            pieces, self._ready = _joined(self._ready), []
            self._sample(pieces)

    def _sample(self, pieces: Simplices) -> None:
        corners, volumes, owners = pieces
        n, centres = corners.shape[2], corners.mean(axis=0)
        if self._features.constant is not None:
            places, weights = centres[None], self._features.constant * volumes[None]
        else:
            places = np.concatenate([centres[None], centres + _REACH * (corners - centres)])
            values = self._features.problem.curvature(places.reshape(-1, n)).reshape(n + 2, -1)
            outer = 1 / ((n + 2) * _REACH**2)  # exact for quadratics
            weights = values * volumes * np.array([1 - outer, *[outer / (n + 1)] * (n + 1)])[:, None]
            errors, is_smooth = _errors(values, volumes)
            if n == 2 and self._features.has_detail:
                jumps = crossed(self._features.problem.curvature, corners, values[0])
                at = jumps.which
                places[:2, at], weights[:2, at], weights[2:, at] = jumps.places, jumps.weights * volumes[at], 0
                errors[at], is_smooth[at] = jumps.errors * volumes[at], False
        sums = weights.sum(axis=0)[None]
        if self._origins is not None:
            sums = np.vstack([sums, np.einsum("kp,kpa->ap", weights, places - self._origins[owners])])
        is_open = np.zeros(len(owners), bool)
        if self._features.constant is None:
            is_open = errors > self._least
            self.settled += float(errors[~is_open & is_smooth].sum())
            self._open.append(
                (pieces.pick(np.flatnonzero(is_open)), errors[is_open], is_smooth[is_open], sums[:, is_open])
            )
        self._book(owners[~is_open], sums[:, ~is_open])

    def doubtful(self) -> tuple[Floats, Flags]:
        if not self._open:
            return np.zeros(0), np.zeros(0, bool)
        pieces, errors, is_smooth, sums = zip(*self._open, strict=True)
        self._open = [
            (_joined(pieces), np.concatenate(errors), np.concatenate(is_smooth), np.concatenate(sums, axis=1))
        ]
        return self._open[0][1:3]

    def cut(self, is_cut: Flags) -> None:
        """Quarter these of the doubtful pieces."""
        if is_cut.any():
            (pieces, errors, is_smooth, sums), kept = self._open[0], np.flatnonzero(~is_cut)
            self._open = [(pieces.pick(kept), errors[kept], is_smooth[kept], sums[:, kept])]
            self.cuts += int(is_cut.sum())
            self.add(_halves(_halves(pieces.pick(np.flatnonzero(is_cut)))))
            self.flush()

    def totals(self) -> tuple[Floats, Floats | None]:
        for pieces, _, _, sums in self._open:
            self._book(pieces.owners, sums)
        return self._sums[0], None if self._origins is None else self._sums[1:].T

    def _book(self, owners: Integers, sums: Floats) -> None:
        for total, each in zip(self._sums, sums, strict=True):
            np.add.at(total, owners, each)


def _joined(parts: Sequence[Simplices]) -> Simplices:
    corners, volumes, owners = zip(*parts, strict=True)
    return Simplices(np.concatenate(corners, axis=1), np.concatenate(volumes), np.concatenate(owners))


def _errors(values: Floats, volumes: Floats | float) -> tuple[Floats, Flags]:
    """From the values at the centre and then the corners. Errors where κ is smooth add up, and the others at random."""
    excess = np.abs(values[1:].mean(axis=0) - values[0])
    share = excess / (values.max(axis=0) + 1e-300)
    return volumes * excess * np.minimum(share, 0.25), share < _SMOOTH


def _squares(vectors: Floats) -> Floats:
    return np.einsum("...a,...a->...", vectors, vectors)


def _sides(pieces: Simplices) -> Floats:
    return np.stack([_squares(a - b) for a, b in itertools.combinations(pieces.corners, 2)])


def _halves(pieces: Simplices) -> Simplices:
    corners, volumes, owners = pieces
    pairs, every = np.array(list(itertools.combinations(range(len(corners)), 2))), np.arange(len(owners))
    # Unequal weights settle ties between sides the same way, whatever the round-off.
    tail, head = pairs[(_sides(pieces) * (1 + 1e-3 * np.arange(len(pairs)))[:, None]).argmax(axis=0)].T
    start, step = corners[tail, every], corners[head, every] - corners[tail, every]
    share = 0.5 + 0.1 * np.sin(
        np.einsum("pa,a->p", start + step / 2, np.array([9173.1, 7219.7, 5437.3])[: start.shape[1]])
    )
    both = np.concatenate([corners, corners], axis=1)
    both[head, every] = both[tail, every + len(every)] = start + share[:, None] * step
    return Simplices(both, np.concatenate([volumes * share, volumes * (1 - share)]), np.concatenate([owners, owners]))
