"""Problems as users type them: does the plain call solve them all, and none at a cost far above the others'?

python -m bench.plain_call [--first 0] [--count 1000] [--workers 2]
python -m bench.plain_call --deviation 1e-4 --count 200     to that share of each domain's size
"""

from __future__ import annotations

import argparse
import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import gcgpu

from .typed_problems import typed_case


def load_kernels() -> None:
    logging.disable(logging.WARNING)
    gcgpu.solve(gcgpu.gallery.detached_sphere(), accuracy=5e-3, fused=True)


def solved(seed: int, deviation: float | None, fused: bool | None) -> tuple[float, str]:
    """The seconds of CPU time, and what came of it: "accuracy", "deviation" or "failed"."""
    case, start = typed_case(seed), time.process_time()
    try:
        solution = gcgpu.solve(case.problem, deviation=deviation and deviation * case.size, fused=fused)
        outcome = "accuracy" if solution.error_estimate == solution.deviation_estimate else "deviation"
        facts = f"{len(solution.values):,} nodes, {solution.iterations} steps"
    except gcgpu.ConvergenceError as error:
        outcome, facts = "failed", str(error)
    seconds = time.process_time() - start
    print(f"seed {seed} ({case.description}): {outcome}, {seconds:.1f} s, {facts}", flush=True)
    return seconds, outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--deviation", type=float)
    parser.add_argument("--fused", action="store_true", default=None, help="use the kernels on small meshes too")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), load_kernels) as pool:
        work = partial(solved, deviation=arguments.deviation, fused=arguments.fused)
        seconds, outcomes = zip(*pool.map(work, seeds), strict=True)
    median = np.median(seconds)
    print(
        f"{outcomes.count('accuracy')} of {len(seeds)} were solved to an accuracy, {outcomes.count('deviation')} to a "
        f"deviation, and {outcomes.count('failed')} failed. The median took {median:.2f} s, and the longest, seed "
        f"{seeds[np.argmax(seconds)]}, {max(seconds) / median:.1f} times as long."
    )
    return int("failed" in outcomes or (arguments.deviation is None and max(seconds) > 20 * median))


if __name__ == "__main__":
    sys.exit(main())
