"""The levels of multigrid, and its cycle. A cycle is gathers and sums alone: it reads nothing from the device."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...backends.communicator import Communicator, Halo
from ...backends.fusion import fused_by
from ..sparse import Matrix
from . import kernels
from .bilinear import BilinearCoarseSpace
from .coarsening import coarsen
from .scaling import RowScaling

_DAMPING = 0.8  # of Jacobi's step: 4/5 smooths the five-point Laplacian best
_SINGULAR_SHIFT = 1e-14  # of the diagonal: keeps a matrix that is singular to round-off invertible

# These four are tuned for speed.
_SMALL = 2500  # rows. Such a level is visited once, and every rank holds the whole of it.
_COARSEST = 250  # rows. Such a level is inverted.
_W_CYCLE_RATIO = 0.45  # of the rows. Two visits to a level with over a half would cost more at every level.
_STALLED_RATIO = 0.7  # of the rows. If so many are left, the strong couplings are those between ranks.


@dataclass(frozen=True)
class _CycleParameters:
    dampings: tuple[float, ...]
    """Of the Jacobi steps after the correction. Their number is odd, so that the last lands in the output."""
    over_correction: float
    """α. A correction that is constant on each aggregate falls short. From α = 2 on, an exact one would diverge."""
    outer_over_correction: float = 1.0
    """β, which only the finest level can afford."""


# Tuned for speed. The finest level smooths more, because GMRES sees the rough residual that a correction leaves.
_SYMMETRIC = _CycleParameters((_DAMPING,), over_correction=1.75)
_UNSYMMETRIC = _CycleParameters((_DAMPING,), over_correction=1.6)
_UNSYMMETRIC_FINEST = _CycleParameters((0.8, 0.55, 0.8), over_correction=1.6, outer_over_correction=1.3)


class Preconditioner(Protocol):
    def apply(self, rhs: Array, out: Array) -> None:
        """Write an approximation of A⁻¹ rhs into `out`, which has room for ghosts."""

    def row_weights(self) -> Array:
        """What all levels have learnt of the row scaling, as the guess for a similar matrix."""


def multigrid(
    matrix: Matrix, row_weights: Array | None = None, coarse_space: BilinearCoarseSpace | None = None
) -> Preconditioner:
    """The preconditioner of a symmetric matrix; or of any M-matrix, given a guess at the weights of its row scaling.

    With a `coarse_space`, each cycle starts from the Galerkin solution in it.
    """
    scaling = None if row_weights is None else RowScaling.from_guess(matrix, row_weights)
    finest = _hierarchy(matrix, scaling, matrix.halo.comm.sum(matrix.count))
    if coarse_space and isinstance(finest, AggregationLevel):
        finest.first_guess = coarse_space.correction(matrix, finest.row_weights())
    return finest


def _hierarchy(matrix: Matrix, scaling: RowScaling | None, rows: float, finer_rows: float = math.inf) -> Preconditioner:
    """This level and all below it. `rows` and `finer_rows` are its size and that of the level above, on all ranks."""
    if matrix.halo.comm.size > 1 and (rows <= _SMALL or rows > _STALLED_RATIO * finer_rows):
        return ReplicatedLevel(matrix, scaling)
    if rows <= _COARSEST:
        return CoarsestLevel(matrix, scaling)
    unsymmetric = _UNSYMMETRIC if finer_rows < math.inf else _UNSYMMETRIC_FINEST
    return AggregationLevel(matrix, scaling, rows, _SYMMETRIC if scaling is None else unsymmetric)


class AggregationLevel:
    """Damped Jacobi steps around a correction from the coarser level, whose matrix is A_c and whose cycle is B.

    With r the restricted residual, the correction of a W-cycle is

        α β P (e₁ + e₂),   where e₁ = B r and e₂ = B (r − α A_c e₁).

    A coarser level that is small, or not much smaller, is visited once, and the correction is P e₁.
    """

    first_guess: Callable[[Array, Array], None] | None = None
    """Starts a cycle, instead of a Jacobi step."""

    def __init__(self, matrix: Matrix, scaling: RowScaling | None, rows: float, parameters: _CycleParameters) -> None:
        self.backend = backend = matrix.backend
        self._matrix = matrix
        self._parameters = parameters
        row_weights = backend.ones(matrix.count) if scaling is None else scaling.improved_weights(matrix)
        self._transfer, coarse = coarsen(matrix, row_weights)
        self._coarse = coarse
        coarse_rows = matrix.halo.comm.sum(coarse.count)
        coarse_scaling = None
        if scaling is not None:  # w = W P w_c in Aᵀ w = s gives A_cᵀ w_c = Pᵀ s
            coarse_scaling = RowScaling(backend.ones(coarse.count), backend.empty(coarse.count))
            self._transfer.restrict(scaling.source / row_weights, coarse_scaling.source)
        self._coarser = _hierarchy(coarse, coarse_scaling, coarse_rows, rows)
        self._is_visited_twice = _SMALL < coarse_rows < _W_CYCLE_RATIO * rows
        self._smoothed = matrix.vector()
        self._first_rhs, self._second_rhs = (backend.empty(coarse.count) for _ in range(2))
        self._first, self._second = (backend.zeros(coarse.count + coarse.halo.count) for _ in range(2))

    def row_weights(self) -> Array:
        backend, transfer = self.backend, self._transfer
        factors = backend.xp.concat([backend.ones(1), self._coarser.row_weights()])  # 1 for a row in no aggregate
        return transfer.row_weights * backend.take(factors, transfer.of_row + 1)

    def apply(self, rhs: Array, out: Array) -> None:
        x = self._smoothed
        (self.first_guess or self._relax_from_zero)(rhs, x)
        self._matrix.residual(x, rhs, out)
        self._correct(out, x)
        for damping in self._parameters.dampings:
            self._matrix.relax(x, rhs, damping, out)
            x, out = out, x

    def _correct(self, residual: Array, x: Array) -> None:
        self._transfer.restrict(residual, self._first_rhs)
        self._coarser.apply(self._first_rhs, self._first)
        factor = 1.0
        if self._is_visited_twice:
            self._coarse.residual(self._first, self._first_rhs, self._second_rhs, self._parameters.over_correction)
            self._coarser.apply(self._second_rhs, self._second)
            factor = self._parameters.over_correction * self._parameters.outer_over_correction
        self._transfer.prolong(self._first, self._second, factor, x)

    def _relax_from_zero_fused(self, rhs: Array, x: Array) -> None:
        self.backend.launch(kernels.relax_from_zero, self._matrix.count, self._matrix.diagonal, rhs, _DAMPING, x)

    @fused_by(_relax_from_zero_fused)
    def _relax_from_zero(self, rhs: Array, x: Array) -> None:
        x[: self._matrix.count] = _DAMPING * rhs / self._matrix.diagonal


class ReplicatedLevel:
    """Every rank holds the whole of a small matrix. A visit then takes one reduction, and no exchange of halos."""

    def __init__(self, matrix: Matrix, scaling: RowScaling | None) -> None:
        self._backend = matrix.backend
        self._comm = matrix.halo.comm
        self._count = matrix.count
        self._own = self._comm.own(self._comm.starts(matrix.count))
        whole, scaling = _gathered(matrix, scaling, self._own)
        self._inner = _hierarchy(whole, scaling, whole.count)
        self._rhs = self._backend.zeros(whole.count)
        self._out = whole.vector()

    def row_weights(self) -> Array:
        return self._inner.row_weights()[self._own]

    def apply(self, rhs: Array, out: Array) -> None:
        self._rhs[self._own] = rhs
        self._inner.apply(self._comm.device_sums(self._backend, self._rhs), self._out)
        out[: self._count] = self._out[self._own]


def _gathered(matrix: Matrix, scaling: RowScaling | None, own: slice) -> tuple[Matrix, RowScaling | None]:
    """All ranks' rows and their scaling, in one exchange. This rank's rows are `own` among them."""
    backend = matrix.backend
    diagonal, starts, columns, weights = map(backend.to_host, matrix.arrays)
    numbers = np.append(np.arange(own.start, own.stop), matrix.halo.numbers())
    of_scaling = [] if scaling is None else [backend.to_host(each) for each in (scaling.guess, scaling.source)]
    pieces = matrix.halo.comm.allgather((diagonal, np.diff(starts), numbers[columns], weights, *of_scaling))
    diagonal, lengths, columns, weights, *of_scaling = map(np.concatenate, zip(*pieces, strict=True))
    entries = backend.indices(np.append(0, np.cumsum(lengths))), backend.indices(columns), backend.array(weights)
    whole = Matrix(backend, backend.array(diagonal), *entries, Halo(Communicator()))
    return whole, None if scaling is None else RowScaling(*map(backend.array, of_scaling))


class CoarsestLevel:
    """The inverse of a small matrix on one rank. With A = D − N, it is (I − D⁻¹ N)⁻¹ D⁻¹."""

    def __init__(self, matrix: Matrix, scaling: RowScaling | None) -> None:
        self._backend = backend = matrix.backend
        self._scaling = scaling
        xp = backend.xp
        diagonal = xp.where(matrix.diagonal > 0, matrix.diagonal, backend.ones(matrix.count))
        self._inverse = identity = xp.eye(matrix.count, dtype=xp.float64, device=backend.device)
        if matrix.count:
            scaled = (1 + _SINGULAR_SHIFT) * identity - matrix.dense_weights() / diagonal[:, None]
            self._inverse = xp.linalg.inv(scaled) / diagonal

    def row_weights(self) -> Array:
        ones = self._backend.ones(self._inverse.shape[0])
        if self._scaling is None:
            return ones
        weights = self._scaling.source @ self._inverse
        return self._backend.xp.where(weights > 0, weights, ones)  # round-off can spoil the sign

    def apply(self, rhs: Array, out: Array) -> None:
        out[:] = self._inverse @ rhs
