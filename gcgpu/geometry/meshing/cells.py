"""The squares or cubes of a lattice that have a node at every corner."""

from itertools import product

import numpy as np

from ...arrays import Flags, Floats, Integers


class Cells:
    """The complete cells among `nodes`, which lie on a lattice of spacing `h`.

    A cell is found by its key in a sorted list, because a table over the bounding box of a thin, slanted domain
    could be far larger than the nodes.
    """

    def __init__(self, nodes: Floats, h: float) -> None:
        dimension = nodes.shape[1]
        self._h = h
        self._origin = nodes.min(axis=0) if len(nodes) else np.zeros(dimension)
        indices = np.rint((nodes - self._origin) / h).astype(np.int64)
        self._shape = indices.max(axis=0, initial=0) + 2  # a spare layer keeps a row's end from meeting the next row
        self._strides = np.cumprod([1, *self._shape[:0:-1]])[::-1]
        keys = indices @ self._strides
        order = np.argsort(keys, kind="stable").astype(np.min_scalar_type(-len(keys) - 1))
        keys = keys[order]

        self._offsets = np.array(list(product((0, 1), repeat=dimension)))
        complete = np.ones(len(keys), dtype=bool)
        corners = []
        for step in self._offsets @ self._strides:
            places, found = _search(keys, keys + step)
            complete &= found
            corners.append(order[places])
        self._keys = keys[complete]
        self.corners = np.column_stack(corners)[complete]
        """The nodes at each cell's corners, with the last axis running fastest."""

    def outer_nodes(self, count: int) -> Integers:
        """Those of `count` nodes, the lattice's first, that complete cells do not surround."""
        return np.flatnonzero(np.bincount(self.corners.ravel(), minlength=count) < len(self._offsets))

    def locate(self, queries: Floats) -> tuple[Flags, Integers, Floats]:
        """Which queries lie in a complete cell; and for those, its corners and their multilinear weights."""
        position = (queries - self._origin) / self._h
        indices = np.floor(position).astype(np.int64)
        places, found = _search(self._keys, indices @ self._strides)
        found &= np.all((indices >= 0) & (indices < self._shape), axis=1)
        fractions = (position - indices)[found, None]
        weights = np.where(self._offsets, fractions, 1 - fractions).prod(axis=2)
        return found, self.corners[places[found]], weights


def _search(keys: Integers, wanted: Integers) -> tuple[Integers, Flags]:
    if len(keys) == 0:
        return np.zeros(len(wanted), dtype=np.intp), np.zeros(len(wanted), dtype=bool)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return places, keys[places] == wanted
