"""Measured data: the time to read and interpolate it, and our interpolation beside SciPy's.

python -m bench.samples
python -m bench.samples --scipy [--million]
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator, make_interp_spline
from scipy.spatial import QhullError

import gcgpu
from gcgpu.problems.problem import sample
from gcgpu.problems.scattered.interior import Interior

from .timing import header, in_turn, ratio, row, seconds

COUNTS = (10**5, 10**6)
QUERIES = 2**16  # the fewest points at which a solve asks for the curvature, to check its integral

Interpolant = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """Samples in the unit cube, which is then moved by `shift` along every axis."""

    name: str
    points: np.ndarray
    shift: float = 0.0


def read_and_interpolate(path: Path, queries: np.ndarray) -> None:
    sample(gcgpu.Problem(gcgpu.Box((0, 0), (1, 1)), gcgpu.Samples.read(path), 0), "curvature", queries)


def time_reading() -> None:
    random, works = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for count in COUNTS:
            path, points = Path(folder) / f"{count}.csv", random.random((count, 2))
            np.savetxt(path, np.c_[points, 1 + points.prod(1)], "%.9g", ",", header="x,y,curvature", comments="")
            works.append(partial(seconds, partial(read_and_interpolate, path, random.random((count, 2)))))
        works[0]()
        times = in_turn(works, 3)
    header("samples", "seconds", "over the first")
    for count, taken in zip(COUNTS, times, strict=True):
        row(f"{count:,}", f"{statistics.median(taken):.2f}", f"{ratio(taken, times[0]):.1f}")


def smooth(points: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * np.sin(4 * points[:, 0] + points[:, -1]) * np.cos(3 * points[:, -1])


def grid(*ticks: int) -> np.ndarray:
    return np.indices(ticks).reshape(len(ticks), -1).T / (np.array(ticks) - 1)


def cases(million: bool) -> Iterator[Case]:
    random = np.random.default_rng(0)
    yield Case("1D, random", np.sort(random.random((10_000, 1)), axis=0))
    yield Case("2D, random", random.random((1_000, 2)))
    yield Case("2D, random", random.random((100_000, 2)))
    yield Case("2D, grid", grid(200, 200))
    yield Case("2D, 6 scan lines", grid(2_000, 6))
    yield Case("2D, graded grid", grid(60, 60) ** 5)
    yield Case("2D, random, 10⁶ from the origin", random.random((10_000, 2)), shift=1e6)
    yield Case("3D, random", random.random((1_000, 3)))
    yield Case("3D, random", random.random((50_000, 3)))
    yield Case("3D, grid", grid(20, 20, 20))
    if million:
        yield Case("2D, random", random.random((10**6, 2)))


def ours(points: np.ndarray, values: np.ndarray) -> Interpolant:
    return Interior(points, values, "the samples")


def linear(points: np.ndarray, values: np.ndarray) -> Interpolant:
    """SciPy's, with centred points, and the queries strip by strip, because each walks on from the one before."""
    if points.shape[1] == 1:
        spline = make_interp_spline(points[:, 0], values, k=1)
        return lambda queries: spline(queries[:, 0])
    interpolant = LinearNDInterpolator(points, values, rescale=True)
    strips = len(points) ** (1 / points.shape[1]) / 2

    def evaluate(queries: np.ndarray) -> np.ndarray:
        order = np.lexsort([queries[:, 0], *np.floor(strips * queries[:, 1:]).T])
        found = np.empty(len(queries))
        found[order] = interpolant(queries[order])
        return found

    return evaluate


def radial(points: np.ndarray, values: np.ndarray) -> Interpolant:
    """Thin-plate splines through the 20 nearest samples, which unlike `linear` go on beyond the hull."""
    return RBFInterpolator(points, values, neighbors=20)


def measure(method: Callable[..., Interpolant], case: Case, queries: np.ndarray) -> list[str]:
    """The cells of one row: see `compare_with_scipy`."""
    points, shifted = case.points + case.shift, queries + case.shift
    try:
        start = time.process_time()
        interpolant = method(points, smooth(case.points))
        found = interpolant(shifted)
        first = time.process_time()
        interpolant(shifted)
        second = time.process_time()
    except (QhullError, np.linalg.LinAlgError) as error:
        return [type(error).__name__, "", "", "", ""]
    errors = np.abs(found - smooth(queries))
    times = [f"{first - start:.3f}", f"{second - first:.3f}"]
    return [*times, f"{np.nanmean(errors):.1e}", f"{np.nanmax(errors):.1e}", f"{np.isnan(found).mean():.2%}"]


def compare_with_scipy(million: bool) -> None:
    """CPU seconds to build and evaluate, and to evaluate again; the errors; and the share of queries that get NaN."""
    ours(grid(3, 3), np.zeros(9))(grid(2, 2))  # loads the modules
    header("samples", "count", "method", "first call, s", "next call, s", "mean error", "max error", "NaN")
    for case in cases(million):
        queries = np.random.default_rng(1).random((QUERIES, case.points.shape[1]))
        for name, method in {"gcgpu": ours, "SciPy": linear}.items():
            row(case.name, f"{len(case.points):,}", name, *measure(method, case, queries))
    header("method", "least value, from samples of a step from 0 to 1", "seconds")
    points, queries = np.split(np.random.default_rng(0).random((1_000 + QUERIES, 2)), [1_000])
    for name, method in {"gcgpu": ours, "SciPy, linear": linear, "SciPy, radial": radial}.items():
        start = time.process_time()
        found = method(points, 1.0 * (points[:, 0] > 0.5))(queries)
        row(name, f"{np.nanmin(found):.2f}", f"{time.process_time() - start:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scipy", action="store_true", help="compare with SciPy's interpolators")
    parser.add_argument("--million", action="store_true", help="add a million samples to that comparison")
    arguments = parser.parse_args()
    if arguments.scipy:
        compare_with_scipy(arguments.million)
    else:
        time_reading()


if __name__ == "__main__":
    main()
