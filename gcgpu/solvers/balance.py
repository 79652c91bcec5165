"""Weights for the rows of an unsymmetric M-matrix, with which its columns too sum to about zero.

Read the matrix as a random walk: a row's weight, times its diagonal, is how often the walk visits it. Adding up rows
with these weights gives a stable coarse matrix. Adding them up plainly does not, wherever neighbouring nodes have
arms of very different lengths.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Floats, Integers
from ..backends.communicator import Communicator, Halo
from ..backends.fusion import fused_by
from ..backends.kernels import host_function
from .sparse import Matrix

_STEPS = 12
_DAMPING = 0.85
_MEMORY = 0.7
_LEAST_LEAK = 1e-12  # of the visits; less is round-off


@dataclass(frozen=True)
class Walks:
    """The weights w that are sought solve Aᵀ w = source."""

    guess: Array
    source: Array
    """How many walks start at each row."""

    @classmethod
    def from_every_row(cls, matrix: Matrix, guess: Array) -> Walks:
        """Equally many start at each row, and as many in all as end under the guess. So its scale is of no account."""
        backend, xp, ones = matrix.backend, matrix.backend.xp, matrix.backend.ones(matrix.count + matrix.halo.count)
        matrix.multiply(ones, leaks := backend.empty(matrix.count))
        ones = ones[: matrix.count]
        sums = xp.stack([ones @ ones, guess @ ones, guess @ leaks, guess @ matrix.diagonal])
        count, total, ending, visits = xp.unstack(matrix.halo.comm.device_sums(backend, sums))
        return cls(guess * (count / total), ones * (xp.maximum(ending, _LEAST_LEAK * visits) / total))


def faded(weights: Array) -> Array:
    """The weights of one matrix, as the guess for a similar one. Their extremes are the first to go stale."""
    return weights**_MEMORY


def balance(matrix: Matrix, walks: Walks) -> Array:
    """Improve the guess at the weights. This evens them out locally, and coarser levels see to the longer range."""
    backend, count, size = matrix.backend, matrix.count, matrix.count + matrix.halo.count
    walk = Matrix(backend, backend.ones(size), *_transposed(matrix, size), Halo(Communicator()))
    visits, source, spare = backend.zeros(size), backend.zeros(size), backend.empty(size)
    visits[:count], source[:count] = walks.guess * matrix.diagonal, walks.source
    for _ in range(_STEPS):
        walk.relax(visits, source, _DAMPING, spare)
        matrix.halo.hand_back(spare)
        visits, spare = spare, visits
    return visits[:count] / matrix.diagonal


def _transposed_fused(matrix: Matrix, size: int) -> tuple[Array, Array, Array]:
    # NumPy asks for huge pages and Numba does not, so the arrays are made here.
    places, rows, flows = np.zeros(size + 2, np.int32), np.empty_like(matrix.columns), np.empty_like(matrix.weights)
    _transpose(*matrix.arrays, places, rows, flows)
    return places[:-1], rows, flows


@fused_by(_transposed_fused, only="cpu")
def _transposed(matrix: Matrix, size: int) -> tuple[Array, Array, Array]:
    """The transpose of the matrix over its diagonal. Ghosts get rows, which collect what flows to other ranks."""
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
