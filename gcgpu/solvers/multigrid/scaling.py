"""Row scaling: weights w for the rows of an unsymmetric M-matrix A, with which its columns too sum to about zero.

They solve Aᵀ w = s, for a small positive source s. Adding up rows with these weights gives a stable coarse matrix.
Adding them up plainly does not, wherever neighbouring nodes have arms of very different lengths.

With A = D − N, the product v = D w solves v = s + (D⁻¹ N)ᵀ v. It counts the visits to each row of random walks that
start as s says, and step as D⁻¹ N says.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Floats, Integers
from ...backends.communicator import Communicator, Halo
from ...backends.fusion import fused_by
from ...backends.kernels import host_function
from ..sparse import Matrix

# These three are tuned for the speed of the wide stencil's solves.
_JACOBI_STEPS = 12
_DAMPING = 0.85
_MEMORY = 0.7  # the power of its weights that one matrix hands to the next

_LEAST_LEAK = 1e-12  # of the visits; less is round-off


@dataclass(frozen=True)
class RowScaling:
    """The equation Aᵀ w = source, and a guess at w."""

    guess: Array
    source: Array

    @classmethod
    def from_guess(cls, matrix: Matrix, guess: Array) -> RowScaling:
        """The guess w is scaled to a mean of one. The source is constant, and Σ sᵢ = wᵀ A 1, as for a solution."""
        backend, xp = matrix.backend, matrix.backend.xp
        ones = backend.ones(matrix.count + matrix.halo.count)
        row_sums = backend.empty(matrix.count)
        matrix.multiply(ones, row_sums)
        ones = ones[: matrix.count]
        sums = xp.stack([ones @ ones, guess @ ones, guess @ row_sums, guess @ matrix.diagonal])
        count, total, leak, visits = xp.unstack(matrix.halo.comm.device_sums(backend, sums))
        return cls(guess * (count / total), ones * (xp.maximum(leak, _LEAST_LEAK * visits) / total))

    def improved_weights(self, matrix: Matrix) -> Array:
        """Damped Jacobi steps for v. They even the weights out locally, and coarser levels see to the longer range."""
        backend, count = matrix.backend, matrix.count
        size = count + matrix.halo.count
        adjoint = Matrix(backend, backend.ones(size), *_transposed(matrix, size), Halo(Communicator()))
        visits = backend.zeros(size)
        visits[:count] = self.guess * matrix.diagonal
        source = backend.zeros(size)
        source[:count] = self.source
        spare = backend.empty(size)
        for _ in range(_JACOBI_STEPS):
            adjoint.relax(visits, source, _DAMPING, spare)
            matrix.halo.hand_back(spare)
            visits, spare = spare, visits
        return visits[:count] / matrix.diagonal


def next_guess(row_weights: Array) -> Array:
    """The weights of one matrix, as the guess for a similar one. Their extremes are the first to go stale."""
    return row_weights**_MEMORY


def _transposed_fused(matrix: Matrix, size: int) -> tuple[Array, Array, Array]:
    # NumPy asks for huge pages and Numba does not, so the arrays are made here.
    places = np.zeros(size + 2, np.int32)
    rows = np.empty_like(matrix.columns)
    flows = np.empty_like(matrix.weights)
    _transpose(*matrix.arrays, places, rows, flows)
    return places[:-1], rows, flows


@fused_by(_transposed_fused, only="cpu")
def _transposed(matrix: Matrix, size: int) -> tuple[Array, Array, Array]:
    """(D⁻¹ N)ᵀ, as packed rows. Ghosts get rows, which collect what flows to other ranks."""
    backend, xp = matrix.backend, matrix.backend.xp
    order = xp.argsort(matrix.columns, stable=True)
    rows = backend.take(matrix.rows(), order)
    starts = xp.searchsorted(backend.take(matrix.columns, order), backend.arange(size + 1))
    weights = backend.take(matrix.weights, order) / backend.take(matrix.diagonal, rows)
    return xp.astype(starts, backend.index_type), rows, weights


@host_function
def _transpose(
    diagonal: Floats, starts: Integers, columns: Integers, weights: Floats, places: Array, rows: Array, flows: Floats
) -> None:
    """The same by a counting sort, because NumPy's stable sort is slow."""
    for column in columns:
        places[np.uint64(column + 2)] += 1
    for column in range(len(places) - 2):
        places[column + 2] += places[column + 1]
    for row in range(len(diagonal)):
        scale = 1 / diagonal[row]
        for k in range(starts[row], starts[row + 1]):
            slot = np.uint64(columns[np.uint64(k)] + 1)
            place = np.uint64(places[slot])
            rows[place], flows[place] = row, weights[np.uint64(k)] * scale
            places[slot] += 1
