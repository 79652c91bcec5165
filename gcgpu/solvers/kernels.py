"""Fused twins of the array code in this folder, row by row, for the CPU and CUDA."""

from typing import Any

from numba import int64, uint64

from ..backends.kernels import kernel

CHOICES = 4
STRONG = 0.25  # of a row's largest weight
COUPLED = 0.2  # a row whose weights add up to less of its diagonal needs no coarser level
UNDECIDED, LEFT_OUT = -1, -2
FIRST_MIXER, SECOND_MIXER, MASK = 0x2C1B3C6D, 0x297A2D39, 2**31 - 1


@kernel
def count_kept(i: int, first: Any, length: Any, weights: Any, dropped: float, lengths: Any) -> None:
    count = 0
    for k in range(first[i], first[i] + length[i]):
        count += weights[uint64(k)] != dropped
    lengths[i] = count


@kernel
def pack_kept(
    i: int, first: Any, length: Any, columns: Any, weights: Any, dropped: float,
    new_starts: Any, new_columns: Any, new_weights: Any,
) -> None:  # fmt: skip
    place = int64(new_starts[i])
    for k in range(first[i], first[i] + length[i]):
        if weights[uint64(k)] != dropped:
            new_columns[uint64(place)] = columns[uint64(k)]
            new_weights[uint64(place)] = weights[uint64(k)]
            place += 1


@kernel
def multiply(i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, x: Any, out: Any) -> None:
    out[uint64(i)] = _row_product(uint64(i), diagonal, starts, columns, weights, x)


@kernel
def relax(
    i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, x: Any, rhs: Any, damping: float, out: Any
) -> None:
    row = uint64(i)
    out[row] = x[row] + damping * (rhs[row] - _row_product(row, diagonal, starts, columns, weights, x)) / diagonal[row]


@kernel
def residual(
    i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, x: Any, rhs: Any, scale: float, out: Any
) -> None:
    row = uint64(i)
    out[row] = rhs[row] - scale * _row_product(row, diagonal, starts, columns, weights, x)


@kernel
def spread_row(i: int, starts: Any, columns: Any, weights: Any, dense: Any) -> None:
    for k in range(starts[i], starts[i + 1]):
        dense[i, columns[k]] += weights[k]


@kernel
def relax_from_zero(i: int, diagonal: Any, rhs: Any, damping: float, out: Any) -> None:
    out[uint64(i)] = damping * rhs[uint64(i)] / diagonal[uint64(i)]


@kernel
def restrict(i: int, firsts: Any, members: Any, left: Any, fine: Any, out: Any) -> None:
    total = 0.0
    for k in range(firsts[uint64(i)], firsts[uint64(i + 1)]):
        row = uint64(members[uint64(k)])
        total += left[row] * fine[row]
    out[uint64(i)] = total


@kernel
def prolong(i: int, aggregate: Any, first: Any, second: Any, scale: float, x: Any) -> None:
    coarse = aggregate[uint64(i)]
    if coarse >= 0:
        x[uint64(i)] += scale * (first[uint64(coarse)] + second[uint64(coarse)])


@kernel
def choose_neighbours(
    i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, choices: Any, leaders: Any
) -> None:
    a = b = c = d = total = largest = 0.0
    first = second = third = fourth = i
    for k in range(starts[uint64(i)], starts[uint64(i + 1)]):
        column, weight = int64(columns[uint64(k)]), weights[uint64(k)]
        total, largest = total + weight, max(largest, weight)
        weight = weight if column < len(leaders) else 0.0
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
    leaders[row] = LEFT_OUT if not total > COUPLED * diagonal[row] else i if _priority(i) >= highest else UNDECIDED


@kernel
def follow(i: int, choices: Any, leaders: Any, is_last: bool, out: Any) -> None:
    leader = int64(leaders[uint64(i)])
    found = i if is_last else UNDECIDED
    for k in range(CHOICES):
        theirs = int64(leaders[uint64(choices[uint64(i), uint64(CHOICES - 1 - k)])])
        found = theirs if theirs >= 0 else found
    out[uint64(i)] = found if leader == UNDECIDED else leader


@kernel
def mark_lonely(i: int, choices: Any, leaders: Any, is_lonely: Any) -> None:
    followers = 0
    for k in range(CHOICES):
        choice = choices[uint64(i), uint64(k)]
        followers += int64(choice != i) & int64(leaders[uint64(choice)] == i)
    is_lonely[uint64(i)] = int64(leaders[uint64(i)] == i) & int64(followers == 0)


@kernel
def move_lonely(i: int, choices: Any, leaders: Any, is_lonely: Any, out: Any, is_leader: Any) -> None:
    leader = found = int64(leaders[uint64(i)])
    if leader >= 0 and is_lonely[uint64(leader)] > 0:
        for k in range(CHOICES):
            theirs = int64(leaders[choices[leader, CHOICES - 1 - k]])
            if theirs >= 0 and is_lonely[theirs] == 0:
                found = theirs
    out[uint64(i)], is_leader[uint64(i)] = found, int64(found == i)


@kernel
def number_aggregates(i: int, numbers: Any, leaders: Any) -> None:
    leader = leaders[uint64(i)]
    leaders[uint64(i)] = numbers[uint64(leader)] if leader >= 0 else -1


@kernel
def count_member_entries(i: int, starts: Any, firsts: Any, members: Any, lengths: Any) -> None:
    length = 0
    for k in range(firsts[i], firsts[i + 1]):
        length += starts[members[k] + 1] - starts[members[k]]
    lengths[i] = length


@kernel
def merge_rows(
    i: int, diagonal: Any, starts: Any, columns: Any, weights: Any, left: Any, firsts: Any, members: Any,
    aggregate: Any, rooms: Any, new_columns: Any, new_weights: Any, new_diagonal: Any, lengths: Any,
) -> None:  # fmt: skip
    """Equal columns meet in a hash table, with a slot for each entry of the members, and then move to its front."""
    begin, end = int64(rooms[i]), int64(rooms[i + 1])
    for place in range(begin, end):
        new_columns[uint64(place)], new_weights[uint64(place)] = -1, 0.0
    own = 0.0
    for m in range(firsts[i], firsts[i + 1]):
        row = uint64(members[uint64(m)])
        scale = left[row]
        own += scale * diagonal[row]
        for k in range(starts[row], starts[row + uint64(1)]):
            column = int64(aggregate[uint64(columns[uint64(k)])])
            if column < 0:
                continue
            place = begin + ((column * 2654435761 & 0xFFFFFFFF) * (end - begin) >> 32)
            while (new_columns[uint64(place)] != column) & (new_columns[uint64(place)] >= 0):
                place = place + 1 if place + 1 < end else begin
            new_columns[uint64(place)] = column
            new_weights[uint64(place)] += scale * weights[uint64(k)]
    front, outward = begin, 0.0
    for place in range(begin, end):
        column, weight = int64(new_columns[uint64(place)]), new_weights[uint64(place)]
        new_columns[uint64(front)], new_weights[uint64(front)] = column, weight
        inward = weight * (column == i)
        own, outward = own - inward, outward + (weight - inward)
        front += int64(column != i) & int64(column >= 0)
    new_diagonal[i], lengths[i] = max(own, outward), front - begin


@kernel
def pack_fronts(
    i: int, rooms: Any, columns: Any, weights: Any, starts: Any, new_columns: Any, new_weights: Any
) -> None:
    shift = rooms[i] - starts[i]
    for k in range(starts[i], starts[i + 1]):
        new_columns[uint64(k)], new_weights[uint64(k)] = columns[uint64(k + shift)], weights[uint64(k + shift)]


@kernel
def _priority(row: int) -> int:
    mixed = row * FIRST_MIXER & MASK
    return (mixed ^ mixed >> 15) * SECOND_MIXER & MASK


@kernel
def _row_product(row: Any, diagonal: Any, starts: Any, columns: Any, weights: Any, x: Any) -> float:
    total = diagonal[row] * x[row]
    for k in range(starts[row], starts[row + uint64(1)]):
        total -= weights[uint64(k)] * x[uint64(columns[uint64(k)])]
    return total
