"""The search for the neighbours that line up best with a direction, in any 2D set of points."""

import math
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..backends.fusion import fused_by
from ..backends.kernels import kernel
from ..backends.namespaces import Backend
from ..geometry.lattice import spans

ON_LINE = 1e-9
"""Below this angle, in radians, a neighbour is on a line, and two neighbours tie."""
_BATCH = 2**18  # pairs of a node and a point, times the directions


class QuadrantSearch:
    """The points are sorted into strips along y, so that those near a node form a few contiguous runs.

    `backend` has kernels, or else it is NumPy.
    """

    def __init__(self, backend: Backend, points: Floats, strip_width: float) -> None:
        self.backend, self.points = backend, points
        self._left, self._width = float(points[:, 0].min()), strip_width
        strip = ((points[:, 0] - self._left) / strip_width).astype(int)
        self._order = np.lexsort((points[:, 1], strip))
        self._points = points[self._order]
        self._starts = np.append(0, np.cumsum(np.bincount(strip)))
        self._on_device = backend.array(self._points), backend.indices(self._starts)

    def __call__(self, nodes: Floats, radii: Floats, vectors: Floats) -> Integers:
        """(nodes, directions, 2, 2): the best point ahead and behind, to the left and right; or −1 if there is none.

        The best has the least angle to the line, and on a tie is the nearest. One on the line is both left and right.
        """
        found = self._within(math.sin(min(math.pi / 2, math.pi / len(vectors))), nodes, radii, vectors)
        if len(again := np.flatnonzero((found < 0).any(axis=(1, 2, 3)))):  # rare, so the narrow search pays
            found[again] = self._within(2.0, nodes[again], radii[again], vectors)
        return np.where(found < 0, -1, self._order[found])

    def _within_fused(self, widest: float, nodes: Floats, radii: Floats, vectors: Floats) -> Integers:
        backend, shape = self.backend, (len(nodes), len(vectors), 2, 2)
        found, best = backend.zeros(shape, backend.index_type) - 1, backend.zeros((*shape, 2)) + math.inf
        asked, strips = map(backend.array, (nodes, radii, vectors)), (*self._on_device, self._left, self._width)
        backend.launch(_search, len(nodes), *asked, widest, *strips, found, best)
        return backend.to_host(found)

    @fused_by(_within_fused)
    def _within(self, widest: float, nodes: Floats, radii: Floats, vectors: Floats) -> Integers:
        """The best points among those whose angle to the line has a sine of at most `widest`."""
        radii = radii * (1 + ON_LINE)
        owner, low, high = self._runs(nodes, radii)
        found = np.full(len(nodes) * len(vectors) * 4, -1)
        work = np.cumsum(np.bincount(owner, high - low, len(nodes))) * len(vectors)
        ends = np.searchsorted(owner, 1 + np.flatnonzero(np.diff(work // _BATCH)))
        for runs in np.split(np.arange(len(owner)), ends):
            node, point = np.repeat(owner[runs], (high - low)[runs]), spans(low[runs], high[runs])
            dx, dy = (self._points[point, axis] - nodes[node, axis] for axis in (0, 1))
            distance = np.sqrt(dx * dx + dy * dy)
            near = np.flatnonzero((distance > 0) & (distance <= radii[node]))
            if len(near):
                units = (offset[near] / distance[near] for offset in (dx, dy))
                slots, best = _best_pairs(node[near], distance[near], vectors, widest, *units)
                found[slots] = point[near[best]]
        return found.reshape(len(nodes), len(vectors), 2, 2)

    def _runs(self, nodes: Floats, radii: Floats) -> tuple[Integers, Integers, Integers]:
        """For each strip that a node's disc meets: the node, and the range of the points at the disc's heights."""
        (x, y), strips = nodes.T, len(self._starts) - 1
        first, last = (
            ((x + reach - self._left) / self._width).astype(int).clip(0, strips - 1) for reach in (-radii, radii)
        )
        owner, strip = np.repeat(np.arange(len(nodes)), last + 1 - first), spans(first, last + 1)
        keys = np.repeat(np.arange(strips), np.diff(self._starts)) + 1j * self._points[:, 1]  # sorted as pairs are
        low = np.searchsorted(keys, strip + 1j * (y - radii)[owner])
        return owner, low, np.searchsorted(keys, strip + 1j * (y + radii)[owner], side="right")


def _best_pairs(
    node: Integers, distance: Floats, vectors: Floats, widest: float, *unit: Floats
) -> tuple[Integers, Integers]:
    """The slots of (nodes, directions, 2, 2) that these pairs fill, and the best pair for each."""
    (dx, dy), (cos, sin) = unit, vectors.T
    across = dy[:, None] * cos - dx[:, None] * sin
    pair, direction = np.nonzero(np.abs(across) <= widest)
    across, along = across[pair, direction], dx[pair] * cos[direction] + dy[pair] * sin[direction]
    halves = np.stack([across >= -ON_LINE, across <= ON_LINE]) & (np.abs(along) >= ON_LINE)
    half, entry = np.nonzero(halves)
    slot = (((node[pair] - node[0]) * len(vectors) + direction) * 4 + 2 * (along < 0))[entry] + half
    for scores, slack in ((np.abs(across), ON_LINE), (distance[pair], 0.0)):
        np.minimum.at(least := np.full(slot.max(initial=0) + 1, np.inf), slot, scores[entry])
        kept = scores[entry] <= least[slot] + slack
        slot, entry = slot[kept], entry[kept]
    return slot + 4 * len(vectors) * node[0], pair[entry]


@kernel
def _search(
    i: int,
    nodes: Any,
    radii: Any,
    vectors: Any,
    widest: float,
    points: Any,
    starts: Any,
    left: float,
    width: float,
    found: Any,
    best: Any,
) -> None:
    x, y, radius = nodes[i, 0], nodes[i, 1], radii[i] * (1 + ON_LINE)
    for strip in range(
        max(0, int((x - radius - left) / width)), min(len(starts) - 1, int((x + radius - left) / width) + 1)
    ):
        low, high = starts[strip], starts[strip + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if points[middle, 1] < y - radius else (low, middle)
        for j in range(low, starts[strip + 1]):
            dx, dy = points[j, 0] - x, points[j, 1] - y
            if dy > radius:
                break
            distance = math.sqrt(dx * dx + dy * dy)
            if distance == 0 or distance > radius:
                continue
            dx, dy = dx / distance, dy / distance
            for d in range(len(vectors)):
                along, across = dx * vectors[d, 0] + dy * vectors[d, 1], dy * vectors[d, 0] - dx * vectors[d, 1]
                if abs(across) > widest or abs(along) < ON_LINE:
                    continue
                side, tilt = int(along < 0), abs(across)
                for half in range(int(across < -ON_LINE), 1 + int(across <= ON_LINE)):
                    gain = best[i, d, side, half, 0] - tilt
                    if gain > ON_LINE or (gain >= -ON_LINE and distance < best[i, d, side, half, 1]):
                        best[i, d, side, half, 0], best[i, d, side, half, 1] = tilt, distance
                        found[i, d, side, half] = j
