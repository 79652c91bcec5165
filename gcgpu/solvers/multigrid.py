"""Aggregation multigrid, as a preconditioner. A cycle is gathers and sums alone: it reads nothing from the device."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..backends.communicator import Communicator, Halo
from ..backends.fusion import fused_by
from . import kernels
from .balance import Walks, balance
from .coarsening import coarsen
from .hats import Hats
from .sparse import Matrix

_DAMPING = 0.8
_SMALL = 2500  # rows. Such a level is visited once, and by every rank whole.
_COARSEST = 250


@dataclass(frozen=True)
class _Style:
    dampings: tuple[float, ...]
    """Of the Jacobi steps after the correction. Their number is odd, so that the last lands in the output."""
    boost: float
    """A correction that is constant on each aggregate falls short, so each of two visits is stretched. Below 2."""
    last_boost: float = 1.0
    """Stretches their sum again, which only the finest level can afford."""


_SYMMETRIC, _UNSYMMETRIC = _Style((_DAMPING,), 1.75), _Style((_DAMPING,), 1.6)
_UNSYMMETRIC_FINEST = _Style((0.8, 0.55, 0.8), 1.6, 1.3)  # GMRES sees the rough residual that a correction leaves


class Preconditioner(Protocol):
    def apply(self, rhs: Array, out: Array) -> None:
        """Write an approximation of A⁻¹ rhs into `out`, which has room for ghosts."""

    def row_weights(self) -> Array:
        """What all levels have learnt of the weights, as the guess for a similar matrix."""


def multigrid(matrix: Matrix, row_weights: Array | None = None, hats: Hats | None = None) -> Preconditioner:
    """The preconditioner of a symmetric matrix; or of any M-matrix, given a guess at the weights that balance it."""
    walks = None if row_weights is None else Walks.from_every_row(matrix, row_weights)
    finest = _hierarchy(matrix, walks, matrix.halo.comm.sum(matrix.count), np.inf)
    if hats and isinstance(finest, Level):
        finest.guess = hats.correction(matrix, finest.row_weights())
    return finest


def _hierarchy(matrix: Matrix, walks: Walks | None, total: float, finer: float) -> Preconditioner:
    comm = matrix.halo.comm
    if comm.size > 1 and (total <= _SMALL or total > 0.7 * finer):  # the strong couplings that are left join ranks
        return Shared(matrix, walks)
    if total <= _COARSEST:
        return Coarsest(matrix, walks)
    unsymmetric = _UNSYMMETRIC if finer < np.inf else _UNSYMMETRIC_FINEST
    return Level(matrix, walks, total, _SYMMETRIC if walks is None else unsymmetric)


class Level:
    """Damped Jacobi steps around a correction from the coarser level, which is visited twice unless it is small."""

    guess: Callable[[Array, Array], None] | None = None
    """Starts a cycle, instead of a Jacobi step."""

    def __init__(self, matrix: Matrix, walks: Walks | None, total: float, style: _Style) -> None:
        self.matrix, self._style = matrix, style
        self.backend = backend = matrix.backend
        left = backend.ones(matrix.count) if walks is None else balance(matrix, walks)
        self._transfer, self._coarse = _, coarse = coarsen(matrix, left)
        size = matrix.halo.comm.sum(coarse.count)
        if walks is not None:  # the coarse weights are factors of these
            self._transfer.restrict(walks.source / left, source := backend.empty(coarse.count))
            walks = Walks(backend.ones(coarse.count), source)
        self._coarser = _hierarchy(coarse, walks, size, total)
        self._is_visited_twice = _SMALL < size < 0.45 * total  # or else the visits would cost more at every level
        self._smoothed, self._rhs, self._rest = (
            matrix.vector(),
            backend.empty(coarse.count),
            backend.empty(coarse.count),
        )
        self._first, self._second = (backend.zeros(coarse.count + coarse.halo.count) for _ in range(2))

    def row_weights(self) -> Array:
        backend, transfer = self.backend, self._transfer
        coarse = backend.xp.concat([backend.ones(1), self._coarser.row_weights()])
        return transfer.left * backend.take(coarse, transfer.of_row + 1)

    def apply(self, rhs: Array, out: Array) -> None:
        (self.guess or self._relax_from_zero)(rhs, x := self._smoothed)
        self.matrix.residual(x, rhs, out)
        self._transfer.restrict(out, self._rhs)
        self._coarser.apply(self._rhs, self._first)
        boost = self._style.boost if self._is_visited_twice else 1.0
        if self._is_visited_twice:
            self._coarse.residual(self._first, self._rhs, self._rest, boost)
            self._coarser.apply(self._rest, self._second)
            boost *= self._style.last_boost
        self._transfer.prolong(self._first, self._second, boost, x)
        for damping in self._style.dampings:
            self.matrix.relax(x, rhs, damping, out)
            x, out = out, x

    def _relax_from_zero_fused(self, rhs: Array, x: Array) -> None:
        self.backend.launch(kernels.relax_from_zero, self.matrix.count, self.matrix.diagonal, rhs, _DAMPING, x)

    @fused_by(_relax_from_zero_fused)
    def _relax_from_zero(self, rhs: Array, x: Array) -> None:
        x[: self.matrix.count] = _DAMPING * rhs / self.matrix.diagonal


class Shared:
    """Every rank holds the whole of a small matrix. A visit then takes one reduction, and no exchange of halos."""

    def __init__(self, matrix: Matrix, walks: Walks | None) -> None:
        self._backend, self._comm = backend, comm = matrix.backend, matrix.halo.comm
        diagonal, starts, columns, weights = map(backend.to_host, matrix.arrays)
        self._own, self._count = comm.own(comm.starts(matrix.count)), matrix.count
        numbers = np.append(np.arange(self._own.start, self._own.stop), matrix.halo.numbers())
        of_walks = [] if walks is None else [backend.to_host(each) for each in (walks.guess, walks.source)]
        pieces = comm.allgather((diagonal, np.diff(starts), numbers[columns], weights, *of_walks))
        diagonal, lengths, columns, weights, *of_walks = map(np.concatenate, zip(*pieces, strict=True))
        entries = backend.indices(np.append(0, np.cumsum(lengths))), backend.indices(columns), backend.array(weights)
        whole = Matrix(backend, backend.array(diagonal), *entries, Halo(Communicator()))
        self._inner = _hierarchy(whole, walks and Walks(*map(backend.array, of_walks)), whole.count, np.inf)
        self._rhs, self._out = backend.zeros(whole.count), whole.vector()

    def row_weights(self) -> Array:
        return self._inner.row_weights()[self._own]

    def apply(self, rhs: Array, out: Array) -> None:
        self._rhs[self._own] = rhs
        self._inner.apply(self._comm.device_sums(self._backend, self._rhs), self._out)
        out[: self._count] = self._out[self._own]


class Coarsest:
    """The inverse of a small matrix on one rank."""

    def __init__(self, matrix: Matrix, walks: Walks | None) -> None:
        self._walks = walks
        self._backend, xp, count = matrix.backend, matrix.backend.xp, matrix.count
        scale = xp.where(matrix.diagonal > 0, matrix.diagonal, self._backend.ones(count))
        self._inverse = identity = xp.eye(count, dtype=xp.float64, device=self._backend.device)
        if count:  # the shift keeps a matrix that is singular to round-off invertible
            self._inverse = xp.linalg.inv((1 + 1e-14) * identity - matrix.dense_weights() / scale[:, None]) / scale

    def row_weights(self) -> Array:
        ones = self._backend.ones(self._inverse.shape[0])
        if self._walks is None:
            return ones
        weights = self._walks.source @ self._inverse
        return self._backend.xp.where(weights > 0, weights, ones)  # round-off can spoil the sign

    def apply(self, rhs: Array, out: Array) -> None:
        out[:] = self._inverse @ rhs
