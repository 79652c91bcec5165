"""The processes that share a solve. `Communicator` is one process alone, so that one and many run the same code."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..arrays import Array, Floats, Integers

if TYPE_CHECKING:
    from .namespaces import Backend

T = TypeVar("T")


class Communicator:
    """Every method is collective: all ranks call it, in the same order."""

    rank = 0
    size = 1
    local_rank = 0
    """This rank's number among those on its node."""
    local_size = 1

    def allgather(self, item: T) -> list[T]:
        """Every rank's item."""
        return [item]

    def alltoall(self, items: list[T]) -> list[T]:
        """Send each rank its one of `items`, and return what each has sent here. None stands for nothing."""
        return list(items)

    def sums(self, values: Floats) -> Floats:
        return values

    def maxima(self, values: Floats) -> Floats:
        """NaN counts as infinity."""
        return np.where(np.isnan(values), np.inf, values)

    def sum(self, value: float) -> float:
        return float(self.sums(np.array([value], dtype=float))[0])

    def device_sums(self, backend: Backend, values: Array) -> Array:
        """`sums` of an array on the device. One process does not wait for it."""
        return values if self.size == 1 else backend.array(self.sums(backend.to_host(values)))

    def max(self, value: float) -> float:
        return float(self.maxima(np.array([value], dtype=float))[0])

    def starts(self, count: int) -> Integers:
        """Where each rank's `count` items start in the whole, and then their total."""
        return np.append(0, np.cumsum(self.allgather(count)))

    def split(self, total: int) -> Integers:
        """The starts that give every rank a nearly equal share of `total` items. This takes no communication."""
        return total * np.arange(self.size + 1) // self.size

    def own(self, starts: Integers) -> slice:
        """This rank's items, given where each rank's start. Like the next two, this takes no communication."""
        return slice(*starts[self.rank : self.rank + 2].tolist())

    def part(self, total: int) -> slice:
        """This rank's items under `split`."""
        return self.own(self.split(total))

    def owners(self, labels: Integers, ranges: Sequence[Integers]) -> Integers:
        """The rank that has each label, where `ranges` follow one another, and each lists the ranks' starts."""
        starts = np.concatenate([each[:-1] for each in ranges])
        return (np.searchsorted(starts, labels, side="right") - 1) % self.size

    def collect(self, array: Any) -> Iterator[Any]:
        """On rank 0, each rank's host array in turn. Elsewhere nothing. Every rank must run it to its end."""
        yield array

    def deal(self, pieces: Iterator[Any] | None) -> Any:
        """This rank's one of the host arrays that rank 0 produces, one for each rank."""
        assert pieces is not None
        return next(pieces)

    def halo(self, backend: Backend, starts: Integers, ghosts: Integers) -> Halo:
        """The plan that fetches other ranks' entries, given their sorted numbers in the whole."""
        return Halo(self)

    def fetch(self, own: Floats, numbers: Integers) -> Floats:
        """Any entries of a host vector of which each rank owns a part, by their numbers in the whole."""
        return own[numbers]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block without communication. If it raises on any rank, it raises on all."""
        yield

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """A whole solve. Ranks share their node's cores, and one that fails alone ends the others."""
        yield


class Halo:
    """Fills in ghosts: the copies of other ranks' entries, which follow a rank's own entries in a vector."""

    count = 0

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm

    def exchange(self, vector: Array) -> None:
        """Refresh the ghosts of `vector` in place."""

    def hand_back(self, vector: Array) -> None:
        """Add the ghosts of `vector` to their owners' entries, and set them to zero."""

    def coarsened(self, aggregate: Array) -> tuple[Halo, Array]:
        """Given each entry's aggregate or −1: the aggregates' halo, and the same list with the ghosts' at its end."""
        return self, aggregate

    def numbers(self) -> Integers:
        """Each ghost's number in the whole."""
        return np.empty(0, dtype=int)
