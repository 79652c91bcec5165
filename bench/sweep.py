"""The time of a Jacobi sweep, beside plain NumPy and beside what the machine can do.

python -m bench.sweep [--backend cupy]
"""

from __future__ import annotations

import argparse
import math
import statistics
from collections.abc import Callable

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import gcgpu
from gcgpu.backends.communicator import Communicator
from gcgpu.backends.namespaces import Backend, select_backend
from gcgpu.problems.problem import ScaledProblem
from gcgpu.scheme import Task
from gcgpu.wide_stencil.run import WideStencilRun

from .timing import header, in_turn, ratio, row, seconds
from .yardsticks import baseline

SWEEPS = 64


def our_sweeps(backend: Backend, h: float) -> Callable[[], float]:
    """Measures seconds for each node and sweep, as the solver runs them, with its check of convergence."""
    problem = ScaledProblem(gcgpu.gallery.detached_sphere())
    run = WideStencilRun(Task(problem, backend, Communicator(), h, solver="jacobi", total_curvature=math.pi / 2))
    run.solver.advance(SWEEPS)

    def measure() -> float:
        with threadpool_limits(1, "blas"):  # as in solve; reading the step waits for the device
            return seconds(lambda: run.solver.advance(run.solver.iteration + SWEEPS)) / SWEEPS / run.interior_count

    return measure


def baseline_sweeps(h: float) -> Callable[[], float]:
    _, count, u, sweep = baseline.sweeper("detached_sphere", h)
    return lambda: statistics.median(seconds(lambda: sweep(u)) for _ in range(15)) / count


@numba.njit(parallel=True, error_model="numpy")
def _roots_and_quotients(blocks: np.ndarray, repeats: int) -> None:
    for block in numba.prange(len(blocks)):
        for _ in range(repeats):
            for i in range(blocks.shape[1]):
                blocks[block, i] = math.sqrt(blocks[block, i]) / (blocks[block, i] + 1.0)


def limits(backend: Backend) -> tuple[float, float]:
    """Seconds for a byte of main memory, and on a CPU for a square root and a division, on all threads."""
    source, target = backend.ones(2**25), backend.ones(2**25)

    def copy() -> None:
        target[:] = source
        backend.synchronize()

    blocks = np.ones((numba.get_num_threads(), 1024))
    arithmetic = min(seconds(lambda: _roots_and_quotients(blocks, 10**4)) for _ in range(5)) / (blocks.size * 10**4)
    return min(seconds(copy) for _ in range(5)) / (16 * 2**25), math.nan if backend.on_gpu else arithmetic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--device")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    try:
        tuned = select_backend(arguments.backend, arguments.device)
    except gcgpu.BackendError as error:
        parser.exit(2, f"{error}\n")
    backends = dict.fromkeys([tuned, select_backend(arguments.backend, arguments.device, fused=False)])

    with tuned.active():
        per_byte, per_root = limits(tuned)
        header("h", "code", "ns for a node", "times faster", "memory limit, ns", "arithmetic limit, ns")
        for k in (7, 8):
            plain, *ours = in_turn(
                [baseline_sweeps(2.0**-k), *(our_sweeps(b, 2.0**-k) for b in backends)], arguments.rounds
            )
            row(f"2^-{k}", "plain NumPy", f"{statistics.median(plain) * 1e9:.0f}", 1, "", "")
            # A node must read u, κ and its pattern, write u, and take a root and a division for each pair.
            floors = f"{28 * per_byte * 1e9:.2f}", f"{math.ceil(2 ** (k / 4)) * per_root * 1e9:.2f}"
            for backend, times in zip(backends, ours, strict=True):
                name = f"{backend.name}, {'fused' if backend.fused else 'array code'}"
                row(f"2^-{k}", name, f"{statistics.median(times) * 1e9:.1f}", f"{ratio(plain, times):.1f}", *floors)


if __name__ == "__main__":
    main()
