import numpy as np

from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers.tridiagonal import BlockTridiagonal


def test_blocks_are_eliminated_exactly(layer):
    backend, random = select_backend(**layer), np.random.default_rng(0)
    rows = random.normal(size=(5, 3, 9)) + 8 * np.eye(3, 9, 3)
    whole, rhs = np.zeros((15, 21)), random.normal(size=(5, 3))
    for k, block in enumerate(rows):
        whole[3 * k : 3 * k + 3, 3 * k : 3 * k + 9] = block
    found = BlockTridiagonal(backend.xp, backend.array(rows)).solve(backend.array(rhs))
    np.testing.assert_allclose(whole[:, 3:-3] @ backend.to_host(found).ravel(), rhs.ravel(), atol=1e-13)
