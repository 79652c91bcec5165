"""Where an accuracy in height can hold, and where it cannot."""

import numpy as np
import pytest

import gcgpu
from bench.exact_problems import exact_case
from bench.true_errors import true_error
from bench.typed_problems import typed_case
from gcgpu import Problem, solve
from tests.geometric.adaptive.levels import SQUARE, assessed, falling_short, solved_level

pytestmark = pytest.mark.slow


def tilted(slope):
    return Problem(SQUARE, 0.5, lambda x, y: slope * x)


def test_a_detached_corner_climbs_at_the_rate_that_the_prediction_assumes():
    """By θ/√(κ(π² − θ²)) for each factor e in the spacing."""
    heights = [solve(tilted(10), 2.0**-k, scheme="geometric", fused=True)([1, 1]) for k in (4, 6)]
    assert np.diff(heights) / np.log(4) == pytest.approx(1 / np.sqrt(0.5 * 3), rel=0.1)


@pytest.mark.parametrize(("slope", "is_found"), [(2, False), (10, True)])
def test_only_a_spike_beyond_reach_is_a_singularity(slope, is_found):
    found = assessed(solved_level(tilted(slope))).components.singularity
    assert (found is not None) == is_found
    assert found is None or (found.cause, found.place[0]) == ("corner", pytest.approx(1))


@pytest.mark.parametrize("jump", np.geomspace(3e-5, 0.3, 9))
@pytest.mark.parametrize("times", [0.3, 5])
def test_a_jump_of_any_size_is_within_the_estimate_or_is_named(jump, times):
    """Nodes close in on it until round-off hides the curve of the boundary between them."""
    problem = Problem(gcgpu.Ball((0, 0), 1), 0, lambda x, y: x * x + jump * (y > 0.3))
    if times > 1:
        solution = solve(problem, accuracy=times * jump, fused=True)
    else:
        solution = falling_short(problem, f"jump by {jump:.3g} near", accuracy=times * jump, fused=True)
    y = 0.3 + np.outer([-1, 1], np.geomspace(1e-13, 1e-2, 99)).ravel()
    x = np.sqrt(1 - y * y)
    assert np.abs(solution(np.column_stack([x, y])) - problem.boundary(x, y)).max() <= solution.error_estimate


def test_under_positive_curvature_the_surface_does_not_follow_a_jump(caplog):
    """It hangs below the high side, and is continuous. A node too near the jump would pass that off as a jump in u."""
    solution = solve(typed_case(236).problem, fused=True)
    assert solution.error_estimate <= 1e-3 * np.ptp(solution.values) and not caplog.text
    assert np.bincount([step.level for step in solution.history]).max() <= 15


@pytest.mark.parametrize("power", [0.1, 0.15, 0.2, 0.3])
@pytest.mark.parametrize("accuracy", [0.3, 0.1])
def test_a_cusp_at_the_end_of_a_line_is_within_the_estimate(power, accuracy):
    def curvature(x):
        return power * (1 - power) * x ** (1 - 2 * power) / (x ** (2 - 2 * power) + power**2) ** 1.5

    solution = solve(Problem(gcgpu.Interval(0, 1), curvature, lambda x: -(x**power)), accuracy=accuracy)
    x = np.geomspace(1e-40, 1, 4000)
    assert np.abs(solution(x) + x**power).max() <= solution.error_estimate <= accuracy


def test_a_node_that_a_coarse_mesh_pulls_down_is_no_jump():
    case = exact_case(20_033)
    solution = solve(case.problem, accuracy=case.accuracy, fused=True)
    assert true_error(solution, case.problem) <= solution.error_estimate <= case.accuracy
