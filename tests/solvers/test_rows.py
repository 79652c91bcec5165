"""Rows of unequal length: their padded tables, and their compaction."""

import numpy as np
import pytest

from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers.padded import PaddedRows
from gcgpu.solvers.rows import compact

LENGTHS = {
    "none": [],
    "empty": [0, 0, 0],
    "alike": [3, 2, 3, 0, 3],
    "with hubs": [*np.arange(500) % 7, 900, 1, 70],
}


def scattered(lengths):
    """Where each row begins, if they are stored backwards and with gaps; and the size of the storage."""
    ends = np.cumsum(np.add(lengths[::-1], 2), dtype=int)
    return ends[::-1] - np.array(lengths, dtype=int), sum(lengths) + 2 * len(lengths) + 1


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("lengths", LENGTHS.values(), ids=LENGTHS)
def test_sums_come_in_the_order_of_the_rows(layer, lengths, is_bounded):
    backend = select_backend(**layer)
    first, size = scattered(lengths)
    values = np.cos(np.arange(size))
    longest = max(lengths, default=0) if is_bounded else None
    rows = PaddedRows(backend, backend.indices(first), backend.indices(lengths), longest=longest)
    expected = [values[begin : begin + length].sum() for begin, length in zip(first, lengths, strict=True)]
    assert backend.to_host(rows.sums(backend.array(values))[0]) == pytest.approx(expected, abs=1e-13)


def test_a_long_row_does_not_widen_the_others():
    lengths = np.append(np.arange(20_000) % 7, [900, 1, 70])
    rows = PaddedRows(select_backend("numpy", fused=False), scattered(lengths)[0], lengths)
    assert sum(block.places.size for block in rows.blocks()) < 2 * lengths.sum()


@pytest.mark.parametrize("dropped", [0.0, -1.0])
@pytest.mark.parametrize("lengths", LENGTHS.values(), ids=LENGTHS)
def test_compaction_packs_the_other_entries_in_order(layer, lengths, dropped):
    backend = select_backend(**layer)
    first, size = scattered(lengths)
    weights = np.random.default_rng(0).choice([-1, 0, 0.5, np.nan], size)
    places = map(backend.indices, (first, lengths, np.arange(size)))
    packed = compact(backend, *places, backend.array(weights), dropped)
    kept = [[k for k in range(a, a + n) if weights[k] != dropped] for a, n in zip(first, lengths, strict=True)]
    columns = [k for row in kept for k in row]
    assert np.diff(backend.to_host(packed.starts)).tolist() == [len(row) for row in kept]
    assert backend.to_host(packed.columns).tolist() == columns
    np.testing.assert_array_equal(backend.to_host(packed.weights), weights[columns])
