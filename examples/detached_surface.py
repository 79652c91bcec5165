"""Raise the rim of a dish until the surface can no longer follow it."""

import gcgpu

disc = gcgpu.Ball((0, 0), 1)
for height in (0.1, 0.3, 1.0):
    problem = gcgpu.Problem(disc, curvature=0.8, boundary=lambda x, y, height=height: height * (x**2 - y**2))
    solution = gcgpu.solve(problem, h=2**-5, scheme="geometric")
    share = solution.detached.sum() / solution.on_boundary.sum()
    print(f"rim height {height}: u(1, 0) = {solution([1, 0]):.3f}, and {share:.0%} of the rim is detached")

solution.plot("detached_surface.png")
