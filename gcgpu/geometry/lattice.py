"""The nodes of hℤⁿ inside a region, held as rows along the last axis, and numbered row by row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Integers
from .region import Region


@dataclass(frozen=True)
class Lattice:
    """A cell is a node's integer coordinates. Only the rows are stored, so every rank can know the whole lattice."""

    h: float
    phase: Floats
    """The position of cell zero."""
    corner: Integers
    """The leading coordinates of the first row."""
    shape: tuple[int, ...]
    """The number of rows along each leading axis. The outermost rows are empty."""
    first: Integers
    """The last coordinate of each row's first node."""
    counts: Integers

    @classmethod
    def inside(cls, region: Region, h: float, margin: float) -> Lattice:
        """The nodes farther than `margin` from the boundary."""
        phase = -np.fmod(region.origin / region.scale, h)
        corner = np.floor((region.lower - phase)[:-1] / h).astype(int) - 1
        shape = tuple(int(n) for n in np.ceil((region.upper - phase)[:-1] / h).astype(int) + 2 - corner)
        rows = corner + np.indices(shape).reshape(len(shape), int(np.prod(shape))).T
        # The small extra margin settles ties the same way, whatever the round-off.
        low, high = region.chord(phase[:-1] + h * rows, margin + 1e-7 * h)
        filled = low < high
        first = np.ceil((np.where(filled, low, 0) - phase[-1]) / h).astype(int)
        last = np.floor((np.where(filled, high, 0) - phase[-1]) / h).astype(int)
        return cls(h, phase, corner, shape, first, np.where(filled, last + 1 - first, 0))

    @cached_property
    def starts(self) -> Integers:
        """The number of each row's first node, and then the number of nodes."""
        return np.append(0, np.cumsum(self.counts))

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def cells(self, numbers: Integers) -> Integers:
        row = np.searchsorted(self.starts, numbers, side="right") - 1
        cells = np.empty((len(row), len(self.phase)), dtype=int)
        cells[:, -1] = self.first[row] + numbers - self.starts[row]
        for axis in reversed(range(len(self.shape))):
            row, place = np.divmod(row, self.shape[axis])
            cells[:, axis] = self.corner[axis] + place
        return cells

    def numbers(self, cells: Integers) -> Integers:
        """The inverse of `cells`, with −1 for a cell that is no node."""
        row = np.zeros(cells.shape[:-1], dtype=int)
        for axis, length in enumerate(self.shape):
            row = row * length + np.clip(cells[..., axis] - self.corner[axis], 0, length - 1)
        place = cells[..., -1] - self.first[row]
        return np.where((place >= 0) & (place < self.counts[row]), self.starts[row] + place, -1)

    def positions(self, cells: Integers) -> Floats:
        return self.phase + self.h * cells

    def points(self, start: int = 0, stop: int | None = None) -> Floats:
        return self.positions(self.cells(np.arange(start, self.size if stop is None else stop)))


def spans(starts: Integers, stops: Integers) -> Integers:
    """The ranges from each start to its stop, one after another."""
    lengths = np.maximum(stops - starts, 0)
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
