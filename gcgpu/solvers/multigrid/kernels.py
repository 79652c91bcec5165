"""Fused twins of the array code in aggregation.py, coarsening.py and cycle.py, for the CPU and CUDA."""

from typing import Any

from numba import int64, uint64

from ...backends.kernels import kernel

CHOICES = 4  # neighbours that a row may join; tuned, and written out in `choose_neighbours`
STRONG = 0.25  # of a row's largest weight: the usual threshold of strength in algebraic multigrid
COUPLED = 0.2  # tuned: a row whose weights add up to less of its diagonal needs no coarser level

# In place of a row's root
UNDECIDED = -1
LEFT_OUT = -2

# The hash that gives a row its priority. Odd factors and a shift with xor each permute the numbers of 31 bits.
FIRST_MIXER = 0x2C1B3C6D
SECOND_MIXER = 0x297A2D39
MIXER_SHIFT = 15
MASK = 2**31 - 1

_FIBONACCI = 2654435761  # about 2³² over the golden ratio, for multiplicative hashing
_FREE = -1  # a slot of a hash table


@kernel
def relax_from_zero(i: int, diagonal: Any, rhs: Any, damping: float, out: Any) -> None:
    out[uint64(i)] = damping * rhs[uint64(i)] / diagonal[uint64(i)]


@kernel
def restrict(i: int, firsts: Any, members: Any, row_weights: Any, fine: Any, out: Any) -> None:
    total = 0.0
    for k in range(firsts[uint64(i)], firsts[uint64(i + 1)]):
        row = uint64(members[uint64(k)])
        total += row_weights[row] * fine[row]
    out[uint64(i)] = total


@kernel
def prolong(i: int, aggregate: Any, first: Any, second: Any, scale: float, x: Any) -> None:
    coarse = aggregate[uint64(i)]
    if coarse >= 0:
        x[uint64(i)] += scale * (first[uint64(coarse)] + second[uint64(coarse)])


@kernel
def choose_neighbours(i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, choices: Any, roots: Any) -> None:
    """Steps 1 and 2 of aggregation.py. The columns `first` to `fourth` have the weights a ≥ b ≥ c ≥ d."""
    a = b = c = d = total = largest = 0.0
    first = second = third = fourth = i
    for k in range(starts[uint64(i)], starts[uint64(i + 1)]):
        column, weight = int64(columns[uint64(k)]), weights[uint64(k)]
        total += weight
        largest = max(largest, weight)
        weight = weight if column < len(roots) else 0.0  # a ghost is no choice
        # An insertion into the sorted four, as selections: branches here would be mispredicted.
        fourth = third if weight > c else column if weight > d else fourth
        third = second if weight > b else column if weight > c else third
        second = first if weight > a else column if weight > b else second
        first = column if weight > a else first
        a, b, c, d = max(a, weight), max(b, min(a, weight)), max(c, min(b, weight)), max(d, min(c, weight))
    least = STRONG * largest
    first, second = first if a >= least else i, second if b >= least else i
    third, fourth = third if c >= least else i, fourth if d >= least else i
    row = uint64(i)
    choices[row, 0], choices[row, 1], choices[row, 2], choices[row, 3] = first, second, third, fourth
    highest = max(max(_priority(first), _priority(second)), max(_priority(third), _priority(fourth)))
    roots[row] = LEFT_OUT if not total > COUPLED * diagonal[row] else i if _priority(i) >= highest else UNDECIDED


@kernel
def join(i: int, choices: Any, roots: Any, is_last: bool, out: Any) -> None:
    """A round of step 3. The choices are tried from the worst to the best, which needs no branch."""
    root = int64(roots[uint64(i)])
    found = i if is_last else UNDECIDED
    for k in range(CHOICES):
        their_root = int64(roots[uint64(choices[uint64(i), uint64(CHOICES - 1 - k)])])
        found = their_root if their_root >= 0 else found
    out[uint64(i)] = found if root == UNDECIDED else root


@kernel
def mark_lonely(i: int, choices: Any, roots: Any, is_lonely: Any) -> None:
    joined = 0
    for k in range(CHOICES):
        choice = choices[uint64(i), uint64(k)]
        joined += int64(choice != i) & int64(roots[uint64(choice)] == i)
    is_lonely[uint64(i)] = int64(roots[uint64(i)] == i) & int64(joined == 0)


@kernel
def merge_lonely(i: int, choices: Any, roots: Any, is_lonely: Any, out: Any, is_root: Any) -> None:
    """Step 4."""
    root = found = int64(roots[uint64(i)])
    if root >= 0 and is_lonely[uint64(root)] > 0:
        for k in range(CHOICES):
            their_root = int64(roots[choices[root, CHOICES - 1 - k]])
            if their_root >= 0 and is_lonely[their_root] == 0:
                found = their_root
    out[uint64(i)] = found
    is_root[uint64(i)] = int64(found == i)


@kernel
def number_aggregates(i: int, numbers: Any, roots: Any) -> None:
    """Replace the root by the number of its aggregate."""
    root = roots[uint64(i)]
    roots[uint64(i)] = numbers[uint64(root)] if root >= 0 else -1


@kernel
def count_member_entries(i: int, starts: Any, firsts: Any, members: Any, lengths: Any) -> None:
    length = 0
    for k in range(firsts[i], firsts[i + 1]):
        length += starts[members[k] + 1] - starts[members[k]]
    lengths[i] = length


@kernel
def merge_rows(
    i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, row_weights: Any, firsts: Any, members: Any,
    aggregate: Any, table_starts: Any, new_columns: Any, new_weights: Any, new_diagonal: Any, lengths: Any,
) -> None:  # fmt: skip
    """Row i of R A P.

    Equal columns meet in a hash table, with a slot for each entry of the members, and then move to its front.
    """
    begin, end = int64(table_starts[i]), int64(table_starts[i + 1])
    for place in range(begin, end):
        new_columns[uint64(place)], new_weights[uint64(place)] = _FREE, 0.0
    own = 0.0
    for m in range(firsts[i], firsts[i + 1]):
        row = uint64(members[uint64(m)])
        scale = row_weights[row]
        own += scale * diagonal[row]
        for k in range(starts[row], starts[row + uint64(1)]):
            column = int64(aggregate[uint64(columns[uint64(k)])])
            if column < 0:
                continue
            place = _slot(new_columns, begin, end, column)
            new_columns[uint64(place)] = column
            new_weights[uint64(place)] += scale * weights[uint64(k)]
    front = begin
    outward = 0.0
    for place in range(begin, end):
        column, weight = int64(new_columns[uint64(place)]), new_weights[uint64(place)]
        new_columns[uint64(front)], new_weights[uint64(front)] = column, weight
        inward = weight * (column == i)
        own -= inward
        outward += weight - inward
        front += int64(column != i) & int64(column >= 0)
    new_diagonal[i] = max(own, outward)  # dominant in spite of round-off
    lengths[i] = front - begin


@kernel
def _slot(table: Any, begin: int, end: int, column: int) -> int:
    """The place in table[begin:end] that has this column, or else is free for it, by linear probing."""
    place = begin + ((column * _FIBONACCI & 0xFFFFFFFF) * (end - begin) >> 32)
    while (table[uint64(place)] != column) & (table[uint64(place)] >= 0):
        place = place + 1 if place + 1 < end else begin
    return place


@kernel
def pack_fronts(
    i: int, table_starts: Any, columns: Any, weights: Any, starts: Any, new_columns: Any, new_weights: Any
) -> None:
    """Copy the front of each hash table of `merge_rows` into packed rows."""
    shift = table_starts[i] - starts[i]
    for k in range(starts[i], starts[i + 1]):
        new_columns[uint64(k)], new_weights[uint64(k)] = columns[uint64(k + shift)], weights[uint64(k + shift)]


@kernel
def _priority(row: int) -> int:
    mixed = row * FIRST_MIXER & MASK
    return (mixed ^ mixed >> MIXER_SHIFT) * SECOND_MIXER & MASK
