import numpy as np
import pytest

from gcgpu import gallery
from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers.krylov import solve_linear
from gcgpu.solvers.multigrid import cycle
from gcgpu.solvers.multigrid.cycle import multigrid
from tests.solvers.matrices import random_matrix
from tests.support import dense, equations_of, hard_laplacian, stencil_of


def test_a_solve_through_several_levels_reports_its_true_residual(layer, monkeypatch):
    monkeypatch.setattr(cycle, "_COARSEST", 6)
    monkeypatch.setattr(cycle, "_SMALL", 8)
    matrix = random_matrix(layer)
    backend, rhs = matrix.backend, np.cos(np.arange(matrix.count))
    result = solve_linear(
        matrix, backend.array(rhs), 1e-3, preconditioner=multigrid(matrix, backend.ones(matrix.count))
    )
    residual = rhs - dense(matrix) @ backend.to_host(result.solution)
    assert result.converged
    assert result.reduction == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(rhs), rel=1e-6)


def test_iterations_barely_grow_with_the_grid():
    def iterations(h):
        stencil, points, _ = stencil_of(gallery.sphere().domain, h)
        _, jacobian = equations_of(stencil, 1).linearise(-np.sqrt(1.1 - (points**2).sum(1)))
        ones = np.ones(jacobian.count)
        result = solve_linear(jacobian, ones, 1e-4, preconditioner=multigrid(jacobian, ones))
        assert result.converged
        return result.iterations

    assert iterations(2**-8) < 2 * iterations(2**-6) < 70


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
