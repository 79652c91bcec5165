import numpy as np
import pytest

from bench.reads import counting_reads
from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers.krylov import solve_linear
from gcgpu.solvers.sparse import Matrix
from tests.solvers.matrices import random_matrix
from tests.support import hard_laplacian


def test_an_impossible_goal_is_not_reported_as_met():
    matrix = random_matrix({"backend": "numpy"}, count=2000)
    result = solve_linear(matrix, np.ones(2000), 1e-30)
    assert not result.converged
    assert result.reduction < 1e-10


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
