"""Solves whose curvature is singular on the boundary, or lies in a thin layer or at a few points of a table."""

import numpy as np
import pytest
from scipy.integrate import quad

from gcgpu import Ball, Box, Interval, Problem, Samples, solve
from tests.problems.test_total_curvature import PEAK, pyramid

DISC = Ball((0, 0), 1)


def assert_within_estimate(solution, points, exact, accuracy):
    assert np.abs(solution(points) - exact).max() <= solution.error_estimate <= accuracy


@pytest.mark.parametrize("power", [1.2, 1.5])
@pytest.mark.parametrize(("end", "length"), [(0, 1), (3.7, -0.13), (1e4, 250)])
def test_a_singularity_at_an_end(power, end, length):
    def exact(x):
        return abs(length) * np.abs((x - end) / length) ** power

    def curvature(x):
        t = (x - end) / length
        assert (t > 0).all()
        return power * (power - 1) * t ** (power - 2) / (1 + (power * t ** (power - 1)) ** 2) ** 1.5 / abs(length)

    problem = Problem(Interval(*sorted([end, end + length])), curvature, exact)
    x = end + length * np.linspace(0, 1, 1001) ** 3
    accuracy = 1e-5 * abs(length)
    assert_within_estimate(solve(problem, accuracy=accuracy), x[:, None], exact(x), accuracy)
    on_lattice = solve(problem, abs(length) / 500, scheme="geometric")
    assert on_lattice(x[:, None]) == pytest.approx(exact(x), abs=1e-4 * abs(length))


@pytest.mark.parametrize(
    ("exact", "curvature"),
    [
        (lambda x, y: x**1.5 + y**2 / 2, lambda x, y: 0.75 / np.sqrt(x) / (1 + 2.25 * x + y**2) ** 2),
        (lambda x, y: np.hypot(x, y) ** 1.5, lambda x, y: 1.125 / np.hypot(x, y) / (1 + 2.25 * np.hypot(x, y)) ** 2),
        (
            lambda x, y: 1e-5 * np.exp(-1e5 * x) + (x**2 + y**2) / 2,
            lambda x, y: (1 + 1e5 * np.exp(-1e5 * x)) / (1 + (x - np.exp(-1e5 * x)) ** 2 + y**2) ** 2,
        ),
    ],
    ids=["singular side", "singular corner", "layer"],
)
def test_curvature_gathered_at_the_boundary_of_a_square(exact, curvature):
    solution = solve(Problem(Box((0, 0), (1, 1)), curvature, exact), accuracy=1e-2)
    points = np.random.default_rng(0).random((2000, 2)) ** 3
    assert_within_estimate(solution, points, exact(*points.T), 1e-2)


def test_a_singularity_all_round_a_disc():
    def slope(r):
        mass = 0.6 * np.pi * (1 - np.sqrt(1 - r**2))
        return np.sqrt(mass / (np.pi - mass))

    solution = solve(Problem(DISC, lambda x, y: 0.3 / np.sqrt(1 - x**2 - y**2), 0), accuracy=2e-2)
    radii = np.array([0, 0.5, 0.9, 0.999])
    assert_within_estimate(solution, radii[:, None] * [0.6, 0.8], [-quad(slope, r, 1)[0] for r in radii], 2e-2)


@pytest.mark.parametrize("width", [3e-3, 2e-4])
def test_a_peak_at_one_point_of_a_table_makes_a_cone(width):
    """A cone of slope 1/2 carries π/5."""
    problem = Problem(DISC, pyramid(width, np.pi / 5), lambda x, y: np.hypot(x - PEAK[0], y - PEAK[1]) / 2)
    assert solve(problem, accuracy=1e-2)(PEAK) == pytest.approx(0, abs=1e-2 + width)


@pytest.mark.parametrize("options", [{"accuracy": 1e-5}, {"h": 0.1, "scheme": "geometric"}])
def test_a_peak_at_one_point_of_a_table_makes_a_kink(options):
    table = Samples([-1, 0.3 - 1e-8, 0.3, 0.3 + 1e-8, 1], [0, 0, 1e8, 0, 0])
    solution = solve(Problem(Interval(-1, 1), table, lambda x: np.abs(x - 0.3) / np.sqrt(3)), **options)
    assert solution([0.3]) == pytest.approx(0, abs=1e-5)
