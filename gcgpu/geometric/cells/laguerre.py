"""A node's cell of slopes, Cᵢ = {p : p·(x_j − xᵢ) ≤ u_j − uᵢ for each j of its ring}. This array code defines it.

In 2D the cell is a polygon, with a side for each neighbour. In 3D each neighbour has a facet, which is a polygon in
its own plane. Either way, a side is the part of a line that the other lines of its plane leave. A vector is a list
with one array for each axis.
"""

from dataclasses import dataclass
from typing import Any

from ...arrays import Array
from ...backends.fusion import fused_by
from ...backends.namespaces import Backend
from ...solvers.padded import PaddedRows, chosen
from ...solvers.rows import spans
from . import kernels
from .adjacency import AdjacencyEditor
from .integrals import Sides, dot, integrate
from .kernels import ENDLESS, NEARLY_PARALLEL, NOISE, NOTHING, PARALLEL, TIE, UNAWARE
from .ragged import where_true


def towards(backend: Backend, sites: Array, i: Array, j: Array) -> tuple[list[Array], Array]:
    """x_j − xᵢ and u_j − uᵢ; or a wall's direction and slope."""
    xp, width = backend.xp, sites.shape[1]
    flat, real, i, j = xp.reshape(sites, (-1,)), xp.astype(j >= 2 * (width - 2), xp.float64), i * width, j * width
    *step, rise = (backend.take(flat[k:], j) - real * backend.take(flat[k:], i) for k in range(width - 1))
    return step, rise


def _workspace(editor: AdjacencyEditor) -> Array:
    return editor.backend.empty((editor.used, 4 * (editor.partition.dimension - 1)))


def _compute_cells_fused(editor: AdjacencyEditor, rows: Array, results: Array) -> Array:
    backend, partition = editor.backend, editor.partition
    asks, first_boundary = (
        backend.empty(rows.shape[0], backend.xp.bool),
        partition.box_planes + partition.interior_count,
    )
    outputs = (_workspace(editor), editor.weights, editor.found, results, asks)
    backend.launch(
        kernels.cell.given(DIMENSION=partition.dimension), rows.shape[0], rows, *editor.tables, first_boundary, *outputs
    )
    return asks


@fused_by(_compute_cells_fused)
def compute_cells(editor: AdjacencyEditor, rows: Array, results: Array) -> Array:
    """Fill in the weights and findings of these rows' entries, and say which of the rows have found anything.

    `results` gets a column for each: μ; −∂μᵢ/∂uᵢ; 0 for no cell, 1 for a small one and 2 for a large; a mean slope.
    """
    parts = [_compute(editor, block, results) for block in _blocks(editor, rows)]
    return editor.backend.xp.concat(parts) if parts else rows > 0


def _corners_fused(editor: AdjacencyEditor) -> Array:
    backend, n = editor.backend, editor.partition.dimension
    simplices = backend.zeros(((n - 1) * editor.used, n + 1), backend.index_type)
    backend.launch(
        kernels.corners.given(DIMENSION=n), editor.partition.count, *editor.tables, _workspace(editor), simplices
    )
    return simplices


@fused_by(_corners_fused)
def corners(editor: AdjacencyEditor) -> Array:
    """The sites that meet at each corner of the own cells, with the cell's own first. Some rows may be all zeros."""
    backend, partition, xp, take = editor.backend, editor.partition, editor.backend.xp, editor.backend.take
    parts = [backend.zeros((0, partition.dimension + 1), backend.index_type)]
    for block in _blocks(editor, partition.box_planes + backend.arange(partition.count)):
        cut = _cut(editor, block)
        entry, own, last = cut.sides.entry, cut.own, cut.last
        is_first = last >= 0 if partition.dimension == 2 else (own > entry) & (last > entry)  # three facets have each
        members = (entry, last) if partition.dimension == 2 else (entry, own, last)
        table = [take(cut.row, entry[is_first]), *(take(cut.neighbour, each[is_first]) for each in members)]
        parts.append(xp.stack(table, axis=1))
    return xp.concat(parts)


def _blocks(editor: AdjacencyEditor, rows: Array) -> list[Array]:
    size = 16 * editor.backend.block if editor.partition.dimension == 2 else editor.backend.block // 16
    return [rows[start : min(start + size, rows.shape[0])] for start in range(0, rows.shape[0], size)]


@dataclass(frozen=True)
class _Cut:
    """Some rows' entries, and the sides that they leave."""

    places: Array
    starts: Array
    row: Array
    neighbour: Array
    distance: Array
    is_tied: Array
    """Whether an entry misses having a facet by no more than round-off."""
    sides: Sides
    own: Array
    """The entry whose line each side lies on."""
    last: Array
    """The entry that ends each side."""
    longest: int


def _cut(editor: AdjacencyEditor, rows: Array) -> _Cut:
    backend, xp, take, n = editor.backend, editor.backend.xp, editor.backend.take, editor.partition.dimension
    lengths = take(editor.length, rows)
    sizes = xp.stack([xp.astype(each, xp.int64) for each in (xp.sum(lengths), xp.max(editor.length))])
    total, longest = backend.to_host(sizes).tolist()
    run, places, starts = spans(backend, take(editor.first, rows), lengths, total)
    row, neighbour, entries = take(rows, run), take(editor.columns, places), backend.arange(run.shape[0])
    step, rise = towards(backend, editor.sites, row, neighbour)
    distance = xp.sqrt(dot(step, step))
    normal, offset, first, length = (
        [each / distance for each in step],
        rise / distance,
        take(starts, run),
        take(lengths, run),
    )
    if n == 2:
        entry, own, lines, shift = entries, entries, (*normal, offset), 0 * entries
    else:
        entry, own, pairs = spans(backend, first, length)
        axes = _axes(xp, normal)
        lines = _in_facets(backend, normal, offset, axes, entry, own)
        shift = take(first - pairs[:-1], entry)
        first, length = take(pairs, entry), take(length, entry)
    low, high, last = PaddedRows(backend, first, length, longest=longest).map(
        lambda *tables: _ends(backend, lines, *tables)
    )

    is_tied = low - high <= TIE * (xp.abs(low) + xp.abs(high))
    if n == 3:
        is_tied = (
            PaddedRows(backend, pairs[:-1], pairs[1:] - pairs[:-1], longest=longest).sums(
                xp.astype(is_tied, xp.float64)
            )[0]
            > 0
        )
    alive = where_true(backend, high > low)
    last = xp.where(last < 0, last, last + shift)
    entry, own, last, low, high, x, y, q = (take(each, alive) for each in (entry, own, last, low, high, *lines))
    normal, offset = [take(each, entry) for each in normal], take(offset, entry)
    outward, tangent = [x, y], [-y, x]
    if n == 3:
        u, v = ([take(each, entry) for each in axis] for axis in axes)
        outward, tangent = ([s * a + t * b for a, b in zip(u, v, strict=True)] for s, t in (outward, tangent))
    origin = [q * a + (offset * e if n == 3 else 0.0) for a, e in zip(outward, normal, strict=True)]
    sides = Sides(entry, normal, offset, outward, q, origin, tangent, low, high)
    return _Cut(places, starts, row, neighbour, distance, is_tied, sides, own, last, longest)


def _axes(xp: Any, normal: list[Array]) -> tuple[list[Array], list[Array]]:
    """Two unit vectors that make a right-handed frame with a third."""
    x, y, z = normal
    sign = 2 * xp.astype(z >= 0, xp.float64) - 1
    scale = -1 / (sign + z)
    return [1 + sign * x * x * scale, sign * x * y * scale, -sign * x], [x * y * scale, sign + y * y * scale, -y]


def _in_facets(
    backend: Backend, normal: list[Array], offset: Array, axes: tuple[list[Array], ...], entry: Array, other: Array
) -> tuple[Array, Array, Array]:
    """The line in which the other's plane meets the entry's. A parallel plane gives none, and takes all or nothing."""
    xp, take = backend.xp, backend.take
    own, d = [take(each, entry) for each in normal], take(offset, entry)
    theirs, room, is_along = _relative(xp, own, d, [take(each, other) for each in normal], take(offset, other))
    x, y = (dot(theirs, [take(each, entry) for each in axis]) for axis in axes)
    size = xp.sqrt(x * x + y * y)
    crosses, scale = size > PARALLEL, xp.where(size > PARALLEL, 1 / (size + 1e-300), 0.0)
    is_beaten = _is_beaten(xp, room, d, is_along & (other < entry))
    return x * scale, y * scale, xp.where(crosses, room * scale, 1 - 2 * xp.astype(is_beaten, xp.float64))


def _relative(
    xp: Any, normal: list[Array], offset: Array, theirs: list[Array], their_offset: Array
) -> tuple[list[Array], Array, Array]:
    """Another plane's normal as seen within ours, the room it leaves at our foot, and whether both face the same way.

    Taking ours away first is exact, so nearly parallel planes agree on where they cross. A tolerance in its place would
    leave gaps, since being nearly parallel is not transitive.
    """
    is_along = dot(normal, theirs) > 0
    way = 2 * xp.astype(is_along, xp.float64) - 1
    change = [other - way * own for own, other in zip(normal, theirs, strict=True)]
    return change, (their_offset - way * offset) - offset * dot(normal, change), is_along


def _is_beaten(xp: Any, room: Array, offset: Array, loses_ties: Array) -> Array:
    return xp.where(loses_ties, room <= PARALLEL * xp.abs(offset), room < -PARALLEL * xp.abs(offset))


def _ends(
    backend: Backend, lines: tuple[Array, ...], own: Array, others: Array, present: Array
) -> tuple[Array, Array, Array]:
    """The part of each line that the others leave, and which of them ends it. Of two equal lines, the first stays."""
    xp = backend.xp
    (x, y, q), (their_x, their_y, their_q) = ([backend.take(each, at) for each in lines] for at in (own, others))
    (their_x, their_y), room, is_along = _relative(xp, [x, y], q, [their_x, their_y], their_q)
    sine = x * their_y - y * their_x
    is_ahead, is_behind = present & (sine > PARALLEL), present & (sine < -PARALLEL)
    bound = room / xp.where(is_ahead | is_behind, sine, 1.0)
    above = xp.where(is_ahead, bound, ENDLESS)
    low, high = xp.max(xp.where(is_behind, bound, -ENDLESS), axis=0), xp.min(above, axis=0)
    last = xp.where(high < ENDLESS, chosen(backend, others, xp.argmin(above, axis=0)), NOTHING)
    beats = _is_beaten(xp, room, q, is_along & (others < own))
    is_lost = xp.any(beats & present & ~(is_ahead | is_behind), axis=0) | ((x == 0) & (y == 0))
    return xp.where(is_lost, 1.0, low), xp.where(is_lost, -1.0, high), last


def _compute(editor: AdjacencyEditor, rows: Array, results: Array) -> Array:
    backend, partition, xp, take = editor.backend, editor.partition, editor.backend.xp, editor.backend.take
    cut = _cut(editor, rows)
    sides, entries = cut.sides, backend.arange(cut.row.shape[0] + 1)
    of_entry = xp.astype(xp.searchsorted(sides.entry, entries), backend.index_type)
    facets = PaddedRows(
        backend, of_entry[:-1], of_entry[1:] - of_entry[:-1], longest=1 if partition.dimension == 2 else cut.longest
    )
    cells = PaddedRows(backend, cut.starts[:-1], cut.starts[1:] - cut.starts[:-1], longest=cut.longest)
    cell = xp.astype(xp.searchsorted(rows, cut.row), backend.index_type)
    is_alive, is_node = of_entry[1:] > of_entry[:-1], cut.neighbour >= partition.box_planes
    on_boundary = cut.row >= partition.box_planes + partition.interior_count

    def cell_sums(*vectors: Array) -> list[Array]:
        return cells.sums(*facets.sums(*vectors))

    firsts = take(take(of_entry, take(cut.starts, cell)), sides.entry), take(of_entry, sides.entry)
    far = 10 / editor.sites[0, partition.dimension]
    measure, weights, is_large, is_near, slope = integrate(
        backend, sides, firsts, take(cell, sides.entry), cell_sums, far
    )
    weights = xp.where(is_node, xp.clip(facets.sums(weights)[0], min=0.0) / cut.distance, 0.0)
    found = _intruders(editor, cut, facets, on_boundary)
    found = xp.where((found == UNAWARE) & ~(is_alive & is_node), NOTHING, found)
    counted = (xp.astype(each, xp.float64) for each in (is_alive & is_node, found != NOTHING))
    diagonal, alive, asks = cells.sums(weights, *counted)
    # On a straight side, the last bits of a node's position can give it a cell among the steep slopes.
    tilt = sum(map(xp.abs, slope))
    is_clear = measure > NOISE * diagonal * tilt * xp.clip(1 + 1e6 * far * tilt, max=1e3)
    is_clear = is_clear | (rows < partition.box_planes + partition.interior_count)
    is_vertex = is_near & is_clear & (alive >= partition.dimension)

    # A cell out at the walls, or with too few facets to close, is round-off. Like an empty one, it keeps its ring.
    is_kept = is_alive | (on_boundary & (cut.is_tied | ~is_node)) | ~take(is_vertex, cell)
    backend.put(editor.weights, cut.places, xp.where(is_kept, weights, -1.0))
    backend.put(editor.found, cut.places, found)
    kind = xp.astype(is_vertex, xp.float64) + xp.astype(is_vertex & is_large, xp.float64)
    for number, values in enumerate([measure, xp.where(is_vertex, diagonal, 0.0), kind, *slope]):
        line = results[number, :]
        backend.put(line, rows, values)
        results[number, :] = line
    return asks > 0


def _intruders(editor: AdjacencyEditor, cut: _Cut, facets: PaddedRows, on_boundary: Array) -> Array:
    """For each entry, the site of that neighbour's ring which cuts deepest into their facet, beyond round-off."""
    backend, xp, take, sides = editor.backend, editor.backend.xp, editor.backend.take, cut.sides
    if not sides.entry.shape[0]:
        return xp.full_like(cut.row, NOTHING)
    row, neighbour = take(cut.row, sides.entry), take(cut.neighbour, sides.entry)
    # Nodes on a straight side, or on one plane of g, are in line only to the last place of their own coordinates.
    rim = xp.astype(take(on_boundary, sides.entry), xp.float64)
    level = rim * xp.abs(take(editor.sites[:, editor.partition.dimension], row))
    distance = sum(xp.abs(each) for each in sides.origin)

    def deepest(side: Array, places: Array, present: Array) -> tuple[Array, Array, Array]:
        own, others = take(row, side), take(editor.columns, places)
        step, rise = towards(backend, editor.sites, own, others)
        speed, start = (dot(step, [take(each, side) for each in vector]) for vector in (sides.tangent, sides.origin))
        span = sum(xp.abs(each) for each in step)
        reach = xp.where(speed > 0, take(sides.high, side), take(sides.low, side))
        reach = xp.where(xp.abs(speed) > NEARLY_PARALLEL * span, reach, 0.0)
        slope = xp.abs(reach) + take(distance, side)
        blur = xp.abs(rise) + slope * (span + take(rim, side)) + take(level, side)
        depth = xp.where(present, (reach * speed + start - rise - NOISE * blur) / (span * (1 + slope) + 1e-300), 0.0)
        return (
            xp.max(depth, axis=0),
            chosen(backend, others, xp.argmax(depth, axis=0)),
            xp.any(present & (others == own), axis=0),
        )

    depth, site, is_known = PaddedRows(
        backend, take(editor.first, neighbour), take(editor.length, neighbour), longest=cut.longest
    ).map(deepest)
    site = xp.where(depth > 0, site, xp.where(is_known, xp.full_like(site, NOTHING), UNAWARE))

    def best(_: Array, places: Array, present: Array) -> tuple[Array]:
        slot = xp.argmax(xp.where(present, take(depth, places), -xp.inf), axis=0)
        return (xp.where(present[0, :], take(site, chosen(backend, places, slot)), NOTHING),)

    return facets.map(best)[0]
