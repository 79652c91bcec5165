"""A matrix that the solvers' tests share."""

import numpy as np

from gcgpu.backends.namespaces import select_backend
from gcgpu.solvers.sparse import Matrix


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
