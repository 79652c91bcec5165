"""Solve on your own nodes, crowded towards the rim, where a deep spherical cap is steep."""

import numpy as np

import gcgpu

radius = 1.02
problem = gcgpu.Problem(
    gcgpu.Ball((0, 0), 1),
    curvature=radius**-2,
    boundary=0,
    exact=lambda x, y: np.sqrt(radius**2 - 1) - np.sqrt(radius**2 - x**2 - y**2),
)

count = 3000
turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
share = (np.arange(count) + 0.5) / (count + 30)
for name, r in {"even": np.sqrt(share), "graded": np.sqrt(1 - (1 - share) ** 2)}.items():
    points = np.column_stack([r * np.cos(turn), r * np.sin(turn)])
    solution = gcgpu.solve(problem, points=points, scheme="geometric")
    error = np.abs(solution.values - problem.exact(*solution.points.T))
    print(f"{name} cloud: maximum error {error.max():.4f}")
