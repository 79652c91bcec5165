import numpy as np
import pytest

from gcgpu.solvers.multigrid import cycle
from gcgpu.solvers.multigrid.cycle import multigrid
from gcgpu.solvers.multigrid.scaling import RowScaling
from tests.solvers.matrices import random_matrix
from tests.support import dense


def test_row_scaling_evens_out_the_column_sums(layer):
    matrix = random_matrix(layer)
    weights = matrix.backend.to_host(
        RowScaling.from_guess(matrix, matrix.backend.ones(matrix.count)).improved_weights(matrix)
    )
    reference = random_matrix({"backend": "numpy", "fused": False})
    expected = RowScaling.from_guess(reference, np.ones(matrix.count)).improved_weights(reference)
    np.testing.assert_allclose(weights, expected, rtol=1e-12)
    assert weights.min() > 0
    assert np.abs(weights @ dense(matrix)).sum() < 0.2 * np.abs(dense(matrix).sum(0)).sum()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_repeated_builds_converge_to_the_exact_row_scaling(layer, monkeypatch, scale):
    monkeypatch.setattr(cycle, "_COARSEST", 6)
    matrix = random_matrix(layer)
    weights = scale * matrix.backend.ones(matrix.count)
    for _ in range(14):
        weights = multigrid(matrix, weights).row_weights()
    ratios = matrix.backend.to_host(weights) / np.linalg.solve(dense(matrix).T, np.ones(matrix.count))
    assert ratios.max() < 1.01 * ratios.min()
