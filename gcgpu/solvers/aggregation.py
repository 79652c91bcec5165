"""Groups strongly coupled rows into aggregates of about five, all at once and on the device.

Each row chooses its few strongest neighbours on its own rank. Rows have priorities that look random, and one that beats
all its choices leads an aggregate. The others follow their best choice that has a leader.
"""

from ..arrays import Array
from ..backends.fusion import fused_by
from . import kernels
from .kernels import CHOICES, LEFT_OUT, UNDECIDED
from .padded import chosen
from .rows import running_total
from .sparse import Matrix


def _aggregate_fused(matrix: Matrix) -> Array:
    backend, count = matrix.backend, matrix.count
    choices = backend.empty((count, CHOICES), backend.index_type)
    leaders, spare, is_lonely, is_leader = (backend.empty(count, backend.index_type) for _ in range(4))
    backend.launch(kernels.choose_neighbours, count, *matrix.arrays, choices, leaders)
    backend.launch(kernels.follow, count, choices, leaders, False, spare)
    backend.launch(kernels.follow, count, choices, spare, True, leaders)
    backend.launch(kernels.mark_lonely, count, choices, leaders, is_lonely)
    backend.launch(kernels.move_lonely, count, choices, leaders, is_lonely, spare, is_leader)
    backend.launch(kernels.number_aggregates, count, running_total(backend, is_leader), spare)
    return spare


@fused_by(_aggregate_fused)
def aggregate(matrix: Matrix) -> Array:
    """Each row's aggregate, or −1 for a row so dominant that smoothing alone solves it."""
    backend, xp, rows = matrix.backend, matrix.backend.xp, matrix.backend.arange(matrix.count)
    if not matrix.count:
        return rows
    take, choices, zero = backend.take, _choices(matrix), xp.zeros_like(rows)

    def first_of(options: Array, otherwise: Array) -> Array:
        for option in reversed(xp.unstack(options)):
            otherwise = xp.where(option >= 0, option, otherwise)
        return otherwise

    priorities = rows * kernels.FIRST_MIXER & kernels.MASK
    priorities = (priorities ^ priorities >> 15) * kernels.SECOND_MIXER & kernels.MASK
    leaders = xp.where(priorities >= xp.max(take(priorities, choices), axis=0), rows, zero + UNDECIDED)
    is_coupled = matrix.ellpack.map(lambda _, weights: xp.sum(weights, axis=0)) > kernels.COUPLED * matrix.diagonal
    leaders = xp.where(is_coupled, leaders, zero + LEFT_OUT)
    for otherwise in (leaders, rows):
        leaders = xp.where(leaders == UNDECIDED, first_of(take(leaders, choices), otherwise), leaders)

    # A leader that none of its choices follows takes its aggregate into theirs.
    theirs = take(leaders, choices)
    is_lonely = (leaders == rows) & ~xp.any((theirs == rows) & (choices != rows), axis=0)
    homes = first_of(xp.where(take(is_lonely, xp.maximum(theirs, zero)), zero + UNDECIDED, theirs), rows)
    homes = xp.where(is_lonely, homes, rows)
    numbers = running_total(backend, xp.astype((leaders == rows) & (homes == rows), backend.index_type))
    return xp.where(leaders >= 0, take(take(numbers, homes), xp.maximum(leaders, zero)), zero - 1)


def _choices(matrix: Matrix) -> Array:
    """(choices, rows): each row's strong neighbours on this rank, the strongest first, and then the row itself."""
    backend, xp = matrix.backend, matrix.backend.xp

    def strongest(columns: Array, weights: Array) -> Array:
        slots = backend.arange(columns.shape[0])[:, None]
        least = kernels.STRONG * xp.max(weights, axis=0)
        found = []
        weights = weights * xp.astype((columns < matrix.count) & (weights >= least), xp.float64)
        for _ in range(CHOICES):
            slot = xp.argmax(weights, axis=0)
            column = chosen(backend, columns, slot)
            found.append(xp.where(xp.max(weights, axis=0) > 0, column, xp.full_like(column, -1)))
            weights = weights * xp.astype(slots != slot, xp.float64)
        return xp.stack(found)

    choices = matrix.ellpack.map(strongest)
    return xp.where(choices < 0, backend.arange(matrix.count), choices)
