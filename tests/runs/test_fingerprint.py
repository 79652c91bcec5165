"""A checkpoint is refused after an edit of its problem that no node can see."""

import numpy as np
import pytest

from gcgpu import Ball, Interval, Problem, Samples, solve

DISC = Ball((0, 0), 1)
LINE = Interval(0, 1)
ANGLES = np.append(np.arange(60) * np.pi / 30, 1.0123 + 1e-6 * np.array([-1, 1, 0]))
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])

EDITS = {
    "spot": (lambda e: Problem(DISC, lambda x, y: 0.5 + e * (np.hypot(x - 0.02, y - 0.02) < 0.003), 0), "curvature"),
    "layer": (lambda e: Problem(DISC, lambda x, y: 0.5 + 1e5 * e * (np.hypot(x, y) > 1 - 1e-7), 0), "curvature"),
    "spike": (lambda e: Problem(LINE, lambda x: 0.5 + e * (np.abs(x - 0.3123) < 3e-6), 0), "curvature"),
    "table": (
        lambda e: Problem(LINE, Samples([0, 0.3, 0.3 + 1e-9, 0.3 + 2e-9, 1], [1, 1, 1 + e, 1, 1]), 0),
        "curvature",
    ),
    "notch": (
        lambda e: Problem(DISC, 0.5, lambda x, y: -0.01 * e * (np.abs(np.arctan2(y, x) - 0.02) < 1e-4)),
        "boundary heights",
    ),
    "notch in a table": (
        lambda e: Problem(DISC, 0.5, Samples(CIRCLE, np.append(np.zeros(62), -e))),
        "boundary heights",
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_the_checkpoint_of_an_edited_problem_is_refused(name, tmp_path):
    problem_with, aspect = EDITS[name]
    options = {"accuracy": 0.1, "checkpoint": tmp_path / "u.ckpt"}
    first = solve(problem_with(0), **options)
    with pytest.raises(ValueError, match=f"differs in its {aspect};"):
        solve(problem_with(1), **options)
    assert solve(problem_with(0), **options).history[: len(first.history)] == first.history


def test_round_off_in_the_data_is_no_edit(tmp_path):
    def problem(noise):
        return Problem(DISC, lambda x, y: 0.5 * (x > 0) + noise * np.sin(x) ** 2, lambda x, y: 1 + noise * np.sin(y))

    solve(problem(0), 0.25, checkpoint=tmp_path / "u.ckpt")
    solve(problem(1e-15), 0.25, checkpoint=tmp_path / "u.ckpt")
