"""Does every accuracy hold, between the round values too, and at a cost that grows smoothly?

python -m bench.fine_requests [--count 25] [--finest 1e-4] [--problem sphere]
"""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np

import gcgpu

from .timing import header, row
from .true_errors import true_error


def over_the_others(accuracies: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Each time, over what a parabola through the logarithms of all the others gives."""
    x, y = np.log(accuracies), np.log(seconds)
    return np.exp([y[k] - np.polyval(np.polyfit(np.delete(x, k), np.delete(y, k), 2), x[k]) for k in range(len(x))])


def sweep(name: str, accuracies: np.ndarray) -> bool:
    problem, seconds, is_honest = getattr(gcgpu.gallery, name)(), [], True
    header(name, "nodes", "levels", "Newton steps", "true error", "estimate", "seconds")
    for accuracy in accuracies:
        start = time.process_time()
        solution = gcgpu.solve(problem, accuracy=accuracy, fused=True)
        seconds.append(time.process_time() - start)
        error, estimate = true_error(solution, problem), solution.error_estimate
        is_honest &= error <= estimate <= accuracy
        counts = f"{len(solution.values):,}", solution.history[-1].level + 1, solution.iterations
        row(f"{accuracy:.2e}", *counts, f"{error:.1e}", f"{estimate:.1e}", f"{seconds[-1]:.1f}")
    ratios = over_the_others(accuracies, np.array(seconds))
    print(f"\nThe times are from {ratios.min():.2f} to {ratios.max():.2f} of a smooth curve through the others.")
    return is_honest and ratios.max() <= 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=25)
    parser.add_argument("--finest", type=float, default=1e-4)
    parser.add_argument("--problem", nargs="+", default=["sphere", "detached_sphere"])
    arguments = parser.parse_args()
    gcgpu.solve(gcgpu.gallery.detached_sphere(), accuracy=5e-3, fused=True)  # loads the kernels
    accuracies = np.geomspace(1e-2, arguments.finest, arguments.count)
    return [sweep(name, accuracies) for name in arguments.problem].count(False)


if __name__ == "__main__":
    sys.exit(main())
