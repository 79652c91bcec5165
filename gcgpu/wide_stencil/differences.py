"""Second differences and one-sided slopes, as gathers over blocks of nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Integers
from ..backends.namespaces import Backend
from .stencil import Stencil


@dataclass(frozen=True)
class NodeBlock:
    """Nodes that array code takes at once. Tables end in an axis of nodes, which has length one if they all agree."""

    nodes: Array
    neighbours: Array
    """(slots, nodes)"""
    combine: Callable[[Array], tuple[Array, Array]]
    """From u_j − u₀ in each slot, to the second differences over their totals and the slopes down each side."""
    totals: Array
    """(n, frames, nodes)"""
    scales: Array
    """(frames, nodes): one over the geometric mean of a frame's totals."""
    slope_totals: Array
    """(n, 2 sides, nodes)"""


class Differences:
    def __init__(self, backend: Backend, stencil: Stencil) -> None:
        self._backend = backend
        regular = stencil.regular[stencil.pattern]
        groups = [np.flatnonzero(regular), np.flatnonzero(~regular)]
        size = max(256, backend.block * 32 // max(32, stencil.shifts[:1].size))
        self._blocks = [
            _block(backend, stencil, nodes[start : start + size])
            for nodes in groups
            for start in range(0, len(nodes), size)
        ]
        self._order = backend.indices(np.argsort(np.concatenate(groups)))

    def map(self, u: Array, formula: Callable[[NodeBlock, Array, Array], tuple[Array, ...]]) -> list[Array]:
        """Apply formula(block, second, sided) to every block, and put its vectors in the order of the nodes.

        `second` is (n, frames, nodes), and `sided` is (n, 2 sides, nodes).
        """
        take, results = self._backend.take, []
        for block in self._blocks:
            rises = take(u, block.neighbours)
            rises -= take(u, block.nodes)
            results.append(formula(block, *block.combine(rises)))
        return [take(self._backend.xp.concat(parts), self._order) for parts in zip(*results, strict=True)]


def frame_scales(stencil: Stencil, patterns: Integers | slice = slice(None)) -> np.ndarray:
    return stencil.totals[patterns][:, stencil.frames].prod(axis=2) ** (-1 / stencil.frames.shape[1])


def _block(backend: Backend, stencil: Stencil, nodes: Integers) -> NodeBlock:
    xp, patterns = backend.xp, stencil.pattern[nodes]
    directions = stencil.frames.T  # (n, frames), whose first column is the axes
    dimension, frames = directions.shape
    shifts = stencil.shifts[patterns][:, directions]

    if stencil.regular[patterns[0]]:  # gather each distinct neighbour once, and let a matrix product do the rest
        patterns = patterns[:1]
        _, distinct, slot = np.unique(shifts[0], return_index=True, return_inverse=True)
        spread = np.eye(len(distinct))[slot.reshape(shifts.shape[1:])]
        to_second = np.einsum("afsk,afskj->afj", stencil.weights[patterns[0]][directions], spread)
        to_sided = -np.einsum("ask,askj->asj", stencil.slopes[patterns[0]], spread[:, 0])
        matrix = backend.array(np.concatenate([to_second, to_sided], axis=1).reshape(-1, len(distinct)))
        shifts = shifts.reshape(len(nodes), -1)[:, distinct]

        def combine(rises: Array) -> tuple[Array, Array]:
            both = xp.reshape(matrix @ rises, (dimension, frames + 2, -1))
            return both[:, :frames, :], both[:, frames:, :]
    else:
        weights = backend.array(np.moveaxis(stencil.weights[patterns][:, directions], 0, -1))
        slopes = backend.array(np.moveaxis(-stencil.slopes[patterns], 0, -1))

        def combine(rises: Array) -> tuple[Array, Array]:
            rises = xp.reshape(rises, weights.shape)
            return xp.sum(weights * rises, axis=(2, 3)), xp.sum(slopes * rises[:, 0, ...], axis=2)

    return NodeBlock(
        nodes=backend.indices(nodes),
        neighbours=backend.indices(shifts.reshape(len(nodes), -1).T + nodes),
        combine=combine,
        totals=backend.array(stencil.totals[patterns].T[directions]),
        scales=backend.array(frame_scales(stencil, patterns).T),
        slope_totals=backend.array(np.moveaxis(stencil.slopes[patterns].sum(axis=3), 0, -1)),
    )
