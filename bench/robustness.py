"""Solves seeded random problems with the defaults, and checks `tol` against a far tighter solve.

python -m bench.robustness [--scheme geometric] [--dimension 3] [--count 200] [--refine 2]
"""

from __future__ import annotations

import argparse
import logging
import sys

import numpy as np

import gcgpu

from .random_problems import random_case

TOL = 1e-8


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheme", default="wide-stencil")
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--dimension", type=int, default=2)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--refine", type=float, default=1, help="divide each problem's h by this")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # many of these surfaces have a boundary layer

    options = {"scheme": arguments.scheme, "backend": arguments.backend, "fused": arguments.backend == "numpy" or None}
    steps, misses, nodes, failures = [], [], [], 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        case = random_case(seed, arguments.dimension)
        h, region = case.spacing / arguments.refine, case.problem.domain.region
        try:
            solution = gcgpu.solve(case.problem, h, **options)
        except gcgpu.ConvergenceError as error:
            print(f"seed {seed} ({case.description}): {error}", flush=True)
            failures += 1
            continue
        try:
            tighter = gcgpu.solve(
                case.problem, h, tol=TOL / 1000, initial=solution if arguments.dimension == 3 else None, **options
            )
        except gcgpu.ConvergenceError as error:  # round-off may forbid this tol, and still leave a better iterate
            tighter = error.solution
        steps.append(solution.iterations)
        nodes.append(len(solution.values))
        misses.append(np.abs(solution.values - tighter.values).max() / (region.radius * region.scale * TOL))
        if misses[-1] > 1 or steps[-1] > 30:
            print(f"seed {seed} ({case.description}): {steps[-1]} steps, {misses[-1]:.2g} × tol away", flush=True)
    print(
        f"{len(steps)} of {arguments.count} converged, on a median of {np.median(nodes):,.0f} nodes. "
        f"Steps: median {np.median(steps):.0f}, most {max(steps)}. "
        f"Largest distance to the tighter solve: {max(misses):.2g} × tol."
    )
    return int(failures > 0 or max(misses) > 10)


if __name__ == "__main__":
    sys.exit(main())
