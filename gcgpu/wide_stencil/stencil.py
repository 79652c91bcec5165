"""The wide stencil's gather indices and weights for one rank's nodes, built once.

A rank's vector of heights holds its own interior nodes, then its ghosts, then the boundary nodes that it reads.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats, Integers
from ..backends.namespaces import Backend, select_backend
from ..geometry.cloud import Cloud
from ..geometry.lattice import Lattice, spans
from ..geometry.region import Region
from .arms import Arms, search_arms, step_arms
from .directions import Directions
from .quadrants import QuadrantSearch

_BATCH = 2**16  # neighbours at a time, so that the temporaries stay far smaller than the tables
MARGIN = 0.25
"""Lattice nodes keep this many h from the boundary. Closer ones could have an empty quadrant."""


@dataclass(frozen=True)
class Stencil:
    """Consecutive nodes whose neighbours lie the same number of places away, with the same weights, share a pattern.

    Far from the boundary that is a whole row of the lattice, so the tables are much smaller than the grid.
    """

    pattern: Integers
    """(nodes,)"""
    regular: Flags
    """(patterns,): whether the pattern has the weights of the unbounded lattice."""
    shifts: Integers
    """(patterns, directions, 2 sides, 1 or 2 neighbours): a neighbour's place less the node's."""
    weights: Floats
    """Like `shifts`, and summing to one in each direction: D_νν u = total · Σ weight (u_j − u₀)."""
    totals: Floats
    """(patterns, directions)"""
    slopes: Floats
    """Like `shifts`, for the axes alone: the slope down one side is Σ slope (u₀ − u_j)."""
    frames: Integers
    ghosts: Integers
    """The numbers, in the whole grid, of the other ranks' nodes that this one reads."""
    boundary: Floats
    """The positions of the boundary nodes that this rank reads."""


def boundary_spacing(region: Region, h: float) -> float:
    """The paper's 4 h^(−3/2) nodes on the half disc, but close enough that every quadrant holds one."""
    return h * min(1.29 * float(np.sqrt(h / region.radius)), 0.46)


def lattice_stencil(
    backend: Backend, region: Region, lattice: Lattice, start: int, stop: int, directions: Directions
) -> Stencil:
    """The stencil of the lattice's nodes from `start` to `stop`."""
    h, count, reach = lattice.h, stop - start, directions.reach * lattice.h
    offsets, template = _template(directions, h)
    low, high = _within_reach(lattice, start, stop, int(directions.reach + 1e-9))
    ghosts = np.append(np.arange(low, start), np.arange(stop, high))

    def place(numbers: Integers) -> Integers:
        return np.where(numbers < start, numbers - low + count, numbers - np.where(numbers < stop, start, low))

    def runs(margin: float) -> tuple[Integers, Integers]:
        """In each row, the range of the nodes that are farther than `margin` from the boundary."""
        deep = Lattice.inside(region, h, margin)
        first = np.where(deep.counts > 0, lattice.starts[:-1] + deep.first - lattice.first, lattice.starts[:-1])
        return first, first + deep.counts

    def outside(first: Integers, last: Integers, begin: int, end: int) -> Integers:
        return spans(np.append(0, last).clip(begin, end), np.append(first, lattice.size).clip(begin, end))

    # A pattern ends with its row's regular nodes, and where one of its neighbours crosses into another rank.
    first, last = runs(reach + MARGIN * h)
    layer = outside(first, last, start, stop)
    edges = lattice.cells(np.array([edge for edge in (start, stop) if 0 < edge < lattice.size], dtype=int))
    breaks = lattice.numbers(edges[:, None] - offsets.reshape(-1, region.dimension))
    heads = np.unique(np.concatenate([layer, first[first < last], breaks.ravel(), [start]]))
    heads = heads[(heads >= start) & (heads < stop)]
    regular = ~np.isin(heads, layer)

    if region.dimension == 2:
        near = outside(*runs(2 * reach + h), low, high)
        rows = lattice.positions(lattice.cells(np.array([start, stop - 1]).clip(0, lattice.size - 1)))[:, 0]
        boundary_nodes = region.outline.nodes(
            boundary_spacing(region, h), (rows[0] - 1.01 * reach, rows[1] + 1.01 * reach)
        )
        points = np.vstack([lattice.positions(lattice.cells(near)), boundary_nodes])
        search = QuadrantSearch(_searcher(backend, directions.work(lattice.size)), points, reach / 4)
        places = np.append(place(near), high - low + np.arange(len(boundary_nodes)))

    def arms_of(cells: Integers, first_cut: int) -> Arms:
        if region.dimension != 2:
            return step_arms(region, lattice, cells, directions.vectors, place, first_cut)
        radii = np.full(len(cells), reach)
        arms = search_arms(region, search, lattice.positions(cells), directions.vectors, radii, 2.0, len(places))
        return replace(arms, neighbours=np.append(places, first_cut + np.arange(len(arms.cuts)))[arms.neighbours])

    shifts = np.empty((len(heads), *offsets.shape[:-1]), dtype=np.int32)
    tables = [np.repeat(table, len(heads), axis=0) for table in _weigh(template)]
    boundary = [boundary_nodes if region.dimension == 2 else np.empty((0, region.dimension))]
    size = max(1, _BATCH // offsets[..., 0].size)
    for batch in np.split(np.arange(len(heads)), range(size, len(heads), size)):
        usual, special = batch[regular[batch]], batch[~regular[batch]]
        shifts[usual] = place(lattice.numbers(lattice.cells(heads[usual])[:, None, None, None] + offsets))
        arms = arms_of(lattice.cells(heads[special]), high - low + sum(map(len, boundary)))
        shifts[special] = arms.neighbours
        for table, rows in zip(tables, _weigh(arms), strict=True):
            table[special] = rows
        boundary.append(arms.cuts)
    shifts -= (heads - start).astype(np.int32)[:, None, None, None]
    weights, totals, slopes = tables
    pattern = np.repeat(np.arange(len(heads), dtype=np.int32), np.diff(heads, append=stop))
    return Stencil(pattern, regular, shifts, weights, totals, slopes, directions.frames, ghosts, np.vstack(boundary))


def cloud_stencil(
    backend: Backend,
    region: Region,
    cloud: Cloud,
    boundary_nodes: Floats,
    start: int,
    stop: int,
    directions: Directions,
) -> Stencil:
    """The stencil of a cloud's points from `start` to `stop`, with the boundary nodes `boundary_nodes`."""
    count, size, points = stop - start, len(cloud.points), np.vstack([cloud.points, boundary_nodes])
    radii = directions.reach * cloud.spacings[start:stop]
    tilt = float(np.sin(directions.angle))
    strip_width = directions.reach * float(np.sqrt(region.volume / size)) / 4
    search = QuadrantSearch(_searcher(backend, directions.work(size)), points, strip_width)
    arms = search_arms(region, search, points[start:stop], directions.vectors, radii, tilt, len(points))
    points = np.vstack([points, arms.cuts])
    used = np.zeros(len(points), dtype=bool)
    used[arms.neighbours] = True
    used[start:stop] = False
    places = count + np.cumsum(used) - 1
    places[start:stop] = np.arange(count)
    pattern = np.arange(count, dtype=np.int32)
    shifts = (places[arms.neighbours] - pattern[:, None, None, None]).astype(np.int32)
    ghosts, boundary = np.flatnonzero(used[:size]), points[size:][used[size:]]
    return Stencil(pattern, np.zeros(count, dtype=bool), shifts, *_weigh(arms), directions.frames, ghosts, boundary)


def _searcher(backend: Backend, work: float) -> Backend:
    """A backend without kernels leaves the search to the host, which compiles only for a large problem."""
    return backend if backend.fused else select_backend("numpy").sized(work)


def _weigh(arms: Arms) -> tuple[Floats, Floats, Floats]:
    """The weights, totals and slopes. The paper's form of them is 0/0 for a neighbour on the line."""
    length = np.einsum("...k,...k", arms.shares, arms.along)
    square = np.einsum("...k,...k,...k", arms.shares, arms.along, arms.along)
    span = length[..., 0] + length[..., 1]
    weights = arms.shares * (length[..., ::-1] / span[..., None])[..., None]
    totals = 2 * span / (length[..., 0] * square[..., 1] + length[..., 1] * square[..., 0])
    axes = arms.cuts.shape[1]
    return weights, totals, arms.shares[:, :axes] / length[:, :axes, :, None]


def _template(directions: Directions, h: float) -> tuple[Integers, Arms]:
    """The cell offsets of a node's neighbours on the unbounded lattice, and its arms."""
    vectors = directions.vectors
    if vectors.shape[1] == 2:
        side = int(directions.reach) + 1
        patch = np.indices((2 * side + 1,) * 2).reshape(2, -1).T - side
        search = QuadrantSearch(Backend("numpy", np), h * patch.astype(float), h)
        arms = search_arms(None, search, np.zeros((1, 2)), vectors, np.array([h * directions.reach]), 2.0, 0)
        return patch[arms.neighbours[0]], arms
    offsets = np.stack([vectors, -vectors], axis=1)[:, :, None].astype(int)
    along = h * np.linalg.norm(offsets, axis=-1)[None]
    return offsets, Arms(np.zeros(along.shape, dtype=int), along, np.ones_like(along), vectors[:0])


def _within_reach(lattice: Lattice, start: int, stop: int, cells: int) -> tuple[int, int]:
    """The range of the nodes whose first coordinate is within `cells` of one from `start` to `stop`."""
    if start == stop:
        return start, stop
    if not lattice.shape:
        return max(0, start - cells), min(lattice.size, stop + cells)
    slabs = lattice.starts[:: (len(lattice.counts) // lattice.shape[0])]
    first, last = lattice.cells(np.array([start, stop - 1]))[:, 0] - lattice.corner[0]
    return int(slabs[max(0, first - cells)]), int(slabs[min(lattice.shape[0], last + cells + 1)])
