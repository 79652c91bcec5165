"""Groups strongly coupled rows into aggregates of about five, all at once and on the device.

1. Each row chooses its few strongest neighbours on its own rank.
2. Rows have priorities that look random. One that beats all its choices is the root of an aggregate.
3. In each of two rounds, a row without a root takes that of its best choice that has one. The rest become roots.
4. A root that none of its choices has joined is lonely, and merges its aggregate into one of theirs.
"""

from ...arrays import Array
from ...backends.fusion import fused_by
from ...backends.namespaces import Backend
from ..padded import chosen
from ..rows import running_total
from ..sparse import Matrix
from . import kernels
from .kernels import CHOICES, COUPLED, FIRST_MIXER, LEFT_OUT, MASK, MIXER_SHIFT, SECOND_MIXER, STRONG, UNDECIDED


def _aggregate_fused(matrix: Matrix) -> Array:
    backend, count = matrix.backend, matrix.count
    choices = backend.empty((count, CHOICES), backend.index_type)
    roots, spare, is_lonely, is_root = (backend.empty(count, backend.index_type) for _ in range(4))
    backend.launch(kernels.choose_neighbours, count, *matrix.arrays, choices, roots)
    backend.launch(kernels.join, count, choices, roots, False, spare)
    backend.launch(kernels.join, count, choices, spare, True, roots)
    backend.launch(kernels.mark_lonely, count, choices, roots, is_lonely)
    backend.launch(kernels.merge_lonely, count, choices, roots, is_lonely, spare, is_root)
    backend.launch(kernels.number_aggregates, count, running_total(backend, is_root), spare)
    return spare


@fused_by(_aggregate_fused)
def aggregate(matrix: Matrix) -> Array:
    """Each row's aggregate, or −1 for a row so dominant that smoothing alone solves it."""
    backend, xp, take = matrix.backend, matrix.backend.xp, matrix.backend.take
    rows = backend.arange(matrix.count)
    if not matrix.count:
        return rows
    zero = xp.zeros_like(rows)
    choices = _choices(matrix)

    priorities = _priorities(rows)
    roots = xp.where(priorities >= xp.max(take(priorities, choices), axis=0), rows, zero + UNDECIDED)
    is_coupled = matrix.ellpack.map(lambda _, weights: xp.sum(weights, axis=0)) > COUPLED * matrix.diagonal
    roots = xp.where(is_coupled, roots, zero + LEFT_OUT)
    for otherwise in (roots, rows):
        roots = xp.where(roots == UNDECIDED, _first_root(backend, take(roots, choices), otherwise), roots)

    their_roots = take(roots, choices)
    is_lonely = (roots == rows) & ~xp.any((their_roots == rows) & (choices != rows), axis=0)
    their_roots = xp.where(take(is_lonely, xp.maximum(their_roots, zero)), zero + UNDECIDED, their_roots)
    merged_into = xp.where(is_lonely, _first_root(backend, their_roots, rows), rows)
    numbers = running_total(backend, xp.astype((roots == rows) & (merged_into == rows), backend.index_type))
    return xp.where(roots >= 0, take(take(numbers, merged_into), xp.maximum(roots, zero)), zero - 1)


def _priorities(rows: Array) -> Array:
    """A hash of each row's number, so that every run and every backend forms the same aggregates."""
    mixed = rows * FIRST_MIXER & MASK
    return (mixed ^ mixed >> MIXER_SHIFT) * SECOND_MIXER & MASK


def _first_root(backend: Backend, options: Array, otherwise: Array) -> Array:
    """For each row, the first of its options that is not negative. They are shaped (choices, rows)."""
    for option in reversed(backend.xp.unstack(options)):
        otherwise = backend.xp.where(option >= 0, option, otherwise)
    return otherwise


def _choices(matrix: Matrix) -> Array:
    """(choices, rows): each row's strong neighbours on this rank, the strongest first, and then the row itself."""
    backend, xp = matrix.backend, matrix.backend.xp

    def strongest(columns: Array, weights: Array) -> Array:
        slots = backend.arange(columns.shape[0])[:, None]
        is_strong = weights >= STRONG * xp.max(weights, axis=0)
        weights = weights * xp.astype((columns < matrix.count) & is_strong, xp.float64)
        found = []
        for _ in range(CHOICES):
            slot = xp.argmax(weights, axis=0)
            column = chosen(backend, columns, slot)
            found.append(xp.where(xp.max(weights, axis=0) > 0, column, xp.full_like(column, -1)))
            weights = weights * xp.astype(slots != slot, xp.float64)
        return xp.stack(found)

    choices = matrix.ellpack.map(strongest)
    return xp.where(choices < 0, backend.arange(matrix.count), choices)
