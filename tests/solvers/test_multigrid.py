import numpy as np
import pytest

from bench.reads import counting_reads
from gcgpu import gallery
from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers import multigrid as multigrid_module
from gcgpu.solvers.aggregation import aggregate
from gcgpu.solvers.balance import Walks, balance
from gcgpu.solvers.coarsening import coarsen
from gcgpu.solvers.krylov import solve_linear
from gcgpu.solvers.multigrid import multigrid
from gcgpu.solvers.sparse import Matrix
from tests.support import dense, equations_of, hard_laplacian, stencil_of


def random_matrix(layer, count=60, width=5):
    backend, random = select_backend(**layer), np.random.default_rng(0)
    columns = (
        np.arange(count)[:, None] + random.integers(1, 9, (count, width)) * random.choice([-1, 1], width)
    ) % count
    weights = random.random((count, width)) * (random.random((count, width)) < 0.8)
    weights[7] = 0
    return Matrix.from_table(
        backend, backend.array(weights.sum(1) + 0.01), backend.indices(columns), backend.array(weights)
    )


def test_the_coarse_matrix_is_the_weighted_galerkin_product(layer):
    matrix = random_matrix(layer)
    backend, left = matrix.backend, np.linspace(1, 3, matrix.count)
    transfer, coarse = coarsen(matrix, backend.array(left))
    copy = backend.to_host(transfer.of_row)[:, None] == np.arange(coarse.count)
    assert coarse.count < matrix.count / 2.5
    np.testing.assert_allclose(dense(coarse), copy.T @ (left[:, None] * dense(matrix)) @ copy, atol=1e-12)


def test_balancing_evens_out_the_column_sums(layer):
    matrix = random_matrix(layer)
    weights = matrix.backend.to_host(balance(matrix, Walks.from_every_row(matrix, matrix.backend.ones(matrix.count))))
    reference = random_matrix({"backend": "numpy", "fused": False})
    expected = balance(reference, Walks.from_every_row(reference, np.ones(matrix.count)))
    np.testing.assert_allclose(weights, expected, rtol=1e-12)
    assert weights.min() > 0
    assert np.abs(weights @ dense(matrix)).sum() < 0.2 * np.abs(dense(matrix).sum(0)).sum()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_repeated_builds_learn_how_often_walks_from_every_row_visit_each(layer, monkeypatch, scale):
    monkeypatch.setattr(multigrid_module, "_COARSEST", 6)
    matrix = random_matrix(layer)
    weights = scale * matrix.backend.ones(matrix.count)
    for _ in range(14):
        weights = multigrid(matrix, weights).row_weights()
    ratios = matrix.backend.to_host(weights) / np.linalg.solve(dense(matrix).T, np.ones(matrix.count))
    assert ratios.max() < 1.01 * ratios.min()


def test_a_solve_through_several_levels_reports_its_true_residual(layer, monkeypatch):
    monkeypatch.setattr(multigrid_module, "_COARSEST", 6)
    monkeypatch.setattr(multigrid_module, "_SMALL", 8)
    matrix = random_matrix(layer)
    backend, rhs = matrix.backend, np.cos(np.arange(matrix.count))
    result = solve_linear(
        matrix, backend.array(rhs), 1e-3, preconditioner=multigrid(matrix, backend.ones(matrix.count))
    )
    residual = rhs - dense(matrix) @ backend.to_host(result.solution)
    assert result.converged
    assert result.reduction == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(rhs), rel=1e-6)


def test_an_impossible_goal_is_not_reported_as_met():
    matrix = random_matrix({"backend": "numpy"}, count=2000)
    result = solve_linear(matrix, np.ones(2000), 1e-30)
    assert not result.converged
    assert result.reduction < 1e-10


def test_iterations_barely_grow_with_the_grid():
    def iterations(h):
        stencil, points, _ = stencil_of(gallery.sphere().domain, h)
        _, jacobian = equations_of(stencil, 1).linearise(-np.sqrt(1.1 - (points**2).sum(1)))
        ones = np.ones(jacobian.count)
        result = solve_linear(jacobian, ones, 1e-4, preconditioner=multigrid(jacobian, ones))
        assert result.converged
        return result.iterations

    assert iterations(2**-8) < 2 * iterations(2**-6) < 70


def test_every_layer_forms_the_same_aggregates(layer):
    matrix = random_matrix(layer, count=500)
    expected = aggregate(random_matrix({"backend": "numpy", "fused": False}, count=500))
    np.testing.assert_array_equal(matrix.backend.to_host(aggregate(matrix)), expected)
    np.testing.assert_array_equal(expected < 0, np.diff(matrix.backend.to_host(matrix.starts)) == 0)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_wild_weights_and_long_rows_take_few_iterations(dimension, fused):
    matrix, whole = hard_laplacian(select_backend("numpy", fused=fused), dimension, 8000)
    exact = np.random.default_rng(0).normal(size=matrix.count)
    result = solve_linear(matrix, whole @ exact, 1e-6)
    assert result.converged
    assert result.iterations < 30
    assert np.linalg.norm(whole @ (result.solution - exact)) <= 1e-6 * np.linalg.norm(whole @ exact)
    assert sum(weights.size for _, weights in matrix.ellpack.blocks) < 2 * len(matrix.weights)


def test_a_whole_solve_reads_the_device_a_few_times():
    xp = pytest.importorskip("array_api_strict")
    backend = select_backend(xp, xp.Device("device1"))
    matrix, _ = hard_laplacian(backend, 2, 8000)
    with counting_reads() as reads:
        assert solve_linear(matrix, backend.array(np.cos(np.arange(8000))), 1e-3).converged
    assert 0 < len(reads) <= 12
    assert sum(reads) < 8000


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_a_matrix_without_couplings_is_solved(layer, count):
    backend, diagonal = select_backend(**layer), 10 ** np.linspace(-9, 9, count)
    entries = backend.indices(np.zeros((count, 1))), backend.zeros((count, 1))
    result = solve_linear(Matrix.from_table(backend, backend.array(diagonal), *entries), backend.ones(count), 1e-10)
    np.testing.assert_allclose(backend.to_host(result.solution), 1 / diagonal, rtol=1e-9)
