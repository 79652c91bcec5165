"""Sparse M-matrices as gather-index arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from ..arrays import Array
from ..backends.communicator import Communicator, Halo
from ..backends.fusion import fused_by
from ..backends.namespaces import Backend
from . import kernels
from .table import Census, Table, running_total, take_census

_Entries: TypeAlias = tuple[Array, Array, Array, Census | None]


@dataclass(frozen=True)
class Matrix:
    """One rank's rows: (A x)ᵢ = diagonalᵢ xᵢ − Σ weights[k] x[columns[k]], for k from starts[i] to starts[i + 1].

    A vector that it multiplies has room for the ghosts of `halo` after its own entries.
    """

    backend: Backend
    diagonal: Array
    starts: Array
    columns: Array
    weights: Array
    halo: Halo
    census: Census | None = None
    """Of the rows, if it is known already."""

    @classmethod
    def from_table(
        cls, backend: Backend, diagonal: Array, columns: Array, weights: Array, halo: Halo | None = None
    ) -> Matrix:
        """From tables shaped (rows, width), whose entries of weight zero are left out."""
        xp, (count, width) = backend.xp, columns.shape
        columns, weights = xp.reshape(columns, (-1,)), xp.reshape(weights, (-1,))
        return cls.from_runs(
            backend, diagonal, width * backend.arange(count + 1), columns, weights, halo or Halo(Communicator())
        )

    @classmethod
    def from_runs(
        cls, backend: Backend, diagonal: Array, starts: Array, columns: Array, weights: Array, halo: Halo
    ) -> Matrix:
        """The matrix of these arrays, less the entries of weight zero."""
        starts, columns, weights, census = _without_zeros(backend, starts, columns, weights)
        return cls(backend, diagonal, starts, columns, weights, halo, census)

    @property
    def count(self) -> int:
        return int(self.diagonal.shape[0])

    def vector(self) -> Array:
        """Space for a vector and its ghosts."""
        return self.backend.empty(self.count + self.halo.count)

    def rows(self) -> Array:
        """The row of each entry."""
        xp, entries = self.backend.xp, self.backend.arange(self.columns.shape[0])
        return xp.astype(xp.searchsorted(self.starts, entries, side="right") - 1, self.backend.index_type)

    def multiply(self, x: Array, out: Array) -> None:
        """out = A x"""
        self.halo.exchange(x)
        self._multiply(x, out)

    def residual(self, x: Array, rhs: Array, out: Array, scale: float = 1.0) -> None:
        """out = rhs − scale A x"""
        self.halo.exchange(x)
        self._residual(x, rhs, scale, out)

    def relax(self, x: Array, rhs: Array, damping: float, out: Array) -> None:
        """out = x + damping (rhs − A x)/diagonal"""
        self.halo.exchange(x)
        self._relax(x, rhs, damping, out)

    @fused_by(lambda self, *rest: self.backend.launch(kernels.multiply, self.count, *self.arrays, *rest))
    def _multiply(self, x: Array, out: Array) -> None:
        out[: self.count] = self.diagonal * x[: self.count] - self.table.sums(x)

    @fused_by(lambda self, *rest: self.backend.launch(kernels.residual, self.count, *self.arrays, *rest))
    def _residual(self, x: Array, rhs: Array, scale: float, out: Array) -> None:
        out[: self.count] = rhs - scale * (self.diagonal * x[: self.count] - self.table.sums(x))

    @fused_by(lambda self, *rest: self.backend.launch(kernels.relax, self.count, *self.arrays, *rest))
    def _relax(self, x: Array, rhs: Array, damping: float, out: Array) -> None:
        out[: self.count] = (1 - damping) * x[: self.count] + damping * (rhs + self.table.sums(x)) / self.diagonal

    def _dense_fused(self) -> Array:
        dense = self.backend.zeros((self.count, self.count))
        self.backend.launch(kernels.spread_row, self.count, *self.arrays[1:], dense)
        return dense

    @fused_by(_dense_fused)
    def dense_weights(self) -> Array:
        """The weights as a square array, for a small matrix without ghosts."""
        xp, every = self.backend.xp, self.backend.arange(self.count)[:, None, None]
        return self.table.map(
            lambda columns, weights: xp.sum(weights * xp.astype(columns == every, xp.float64), axis=1)
        ).T

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.diagonal, self.starts, self.columns, self.weights

    @cached_property
    def table(self) -> Table:
        return Table.padded(self.backend, self.starts, self.columns, self.weights, self.census)


def _without_zeros_fused(backend: Backend, starts: Array, columns: Array, weights: Array) -> _Entries:
    lengths = backend.empty(count := starts.shape[0] - 1, backend.index_type)
    backend.launch(kernels.count_entries, count, starts, weights, lengths)
    new_starts = running_total(backend, lengths)
    packed = new_starts, backend.empty(total := int(new_starts[-1]), backend.index_type), backend.empty(total)
    backend.launch(kernels.pack_entries, count, starts, columns, weights, *packed)
    return *packed, None


@fused_by(_without_zeros_fused)
def _without_zeros(backend: Backend, starts: Array, columns: Array, weights: Array) -> _Entries:
    xp = backend.xp
    starts = backend.take(running_total(backend, xp.astype(weights != 0, backend.index_type)), starts)
    (census,) = take_census(backend, starts)
    kept = xp.argsort(xp.astype(weights == 0, xp.int8), stable=True)[: census.entries]  # a mask would be another read
    return starts, backend.take(columns, kept), backend.take(weights, kept), census
