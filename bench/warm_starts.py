"""Sweeps over a parameter, with `initial=` and without it.

python -m bench.warm_starts
"""

from __future__ import annotations

import time

import numpy as np

import gcgpu
from gcgpu import Problem

from .timing import header, row

DISC, SQUARE = gcgpu.Ball((0, 0), 1), gcgpu.Box((-1, -1), (1, 1))
HALF_DISC = DISC & gcgpu.HalfSpace((-1, 0), 0)
SWEEPS = {
    "A cap, κ from 0.3 to 0.5, accuracy 1e-4": (lambda t: Problem(DISC, 0.3 + 0.2 * t, 0), {"accuracy": 1e-4}),
    "A square, twisted from 0 to 0.5, plain": (lambda t: Problem(SQUARE, 0.5, lambda x, y: t * x * y / 2), {}),
    "An ellipse, 0.6 to 0.8 wide, deviation 1e-4": (
        lambda t: Problem(gcgpu.Ellipsoid((0, 0), (1, 0.6 + 0.2 * t)), 1, lambda x, y: np.sin(3 * x) / 4),
        {"deviation": 1e-4},
    ),
    "A detached half disc, κ from 1 to 1.3, deviation 2e-4": (
        lambda t: Problem(HALF_DISC, 1 + 0.3 * t, lambda x, y: x),
        {"deviation": 2e-4},
    ),
    "The same, accuracy 3e-3": (lambda t: Problem(HALF_DISC, 1 + 0.3 * t, lambda x, y: x), {"accuracy": 3e-3}),
}


def main() -> None:
    gcgpu.solve(gcgpu.gallery.detached_sphere(), accuracy=5e-3, fused=True)  # loads the kernels
    header("ten steps of", "seconds afresh", "with initial", "times faster")
    for name, (make, options) in SWEEPS.items():
        solution, afresh, warm = gcgpu.solve(make(0), **options), 0.0, 0.0
        for problem in map(make, np.linspace(0.1, 1, 10)):
            start = time.perf_counter()
            gcgpu.solve(problem, **options)
            middle = time.perf_counter()
            solution = gcgpu.solve(problem, initial=solution, **options)
            afresh += middle - start
            warm += time.perf_counter() - middle
        row(name, f"{afresh:.1f}", f"{warm:.1f}", f"{afresh / warm:.1f}")


if __name__ == "__main__":
    main()
