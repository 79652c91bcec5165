import numpy as np

from gcgpu.solvers.multigrid.aggregation import aggregate
from gcgpu.solvers.multigrid.coarsening import coarsen
from tests.solvers.matrices import random_matrix
from tests.support import dense


def test_the_coarse_matrix_is_the_weighted_galerkin_product(layer):
    matrix = random_matrix(layer)
    backend, row_weights = matrix.backend, np.linspace(1, 3, matrix.count)
    transfer, coarse = coarsen(matrix, backend.array(row_weights))
    copy = backend.to_host(transfer.of_row)[:, None] == np.arange(coarse.count)
    assert coarse.count < matrix.count / 2.5
    np.testing.assert_allclose(dense(coarse), copy.T @ (row_weights[:, None] * dense(matrix)) @ copy, atol=1e-12)


def test_every_layer_forms_the_same_aggregates(layer):
    matrix = random_matrix(layer, count=500)
    expected = aggregate(random_matrix({"backend": "numpy", "fused": False}, count=500))
    np.testing.assert_array_equal(matrix.backend.to_host(aggregate(matrix)), expected)
    np.testing.assert_array_equal(expected < 0, np.diff(matrix.backend.to_host(matrix.starts)) == 0)
