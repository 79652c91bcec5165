"""The estimate and the thresholds, on sequences of levels whose true errors are known."""

import math

import numpy as np
import pytest

from gcgpu.geometric.adaptive.estimate import Estimate, History
from gcgpu.geometric.adaptive.level import ErrorComponents

QUIET = {"sensitivity": 0.0, "quadrature_error": 0.0, "round_off": 0.0, "steepest": 1.0, "largest_gap": 0.0}


def after(*levels, height_weight=1.0, **others):
    """The estimate of the last level. Each is (threshold, largest indicator, largest change, most nodes' change)."""
    estimate = None
    for threshold, indicator, change, bulk_change in levels:
        history = estimate.next_history(threshold) if estimate else History(height_weight=height_weight)
        components = ErrorComponents(indicator, np.zeros(2), change, bulk_change, height_range=1.0, **QUIET | others)
        estimate = Estimate(history, components, 0.0)
    return estimate


def halving(amplification, count):
    """Levels whose nodes are wrong by so many times the indicator. A change is then the error that is left."""
    return [(2.0**-k, 2.0**-k, *[amplification * 2.0**-k * (k > 0)] * 2) for k in range(count)]


@pytest.mark.parametrize("amplification", [0, 0.5, 3, 20])
def test_the_estimate_covers_the_local_and_the_nodal_error(amplification):
    true = (1 / 0.7 + amplification) * 2.0**-5
    assert true < after(*halving(amplification, 6)).total < 2.5 * true


def test_one_change_is_not_trusted():
    assert after(*halving(0.1, 2)).factor == 30
    assert after(*halving(0.1, 3)).factor == pytest.approx(2.4)


def test_a_change_that_is_small_by_chance_does_not_lower_the_estimate():
    levels = [(*level[:3], 0.0) for level in halving(10, 6)]
    lucky = [(2.0**-k, 2.0**-k, 0.0, 0.0) for k in (6, 7)]
    assert after(*levels, lucky[0]).total >= 10 * 2.0**-5  # the change on the level before
    assert after(*levels, *lucky).total > 8 * 2.0**-7  # the amplification that is remembered


def test_levels_that_split_only_a_few_edges_keep_the_amplification_of_the_rest():
    levels = halving(5, 6)
    assert after(*levels, *[(2.0**-5, 2.0**-5, 0.0, 0.0)] * 6).total > 5 * 2.0**-5


def test_an_edge_that_lags_does_not_hide_the_error_of_the_rest():
    """The largest indicator falls fast, and says that the nodes' error does too. That of most edges only halves."""
    levels = [(2.0**-k, 2.0**-k * 2.0 ** (5 - k), *[5 * 2.0**-k] * 2) for k in range(6)]
    assert after(*levels).total > 5 * 2.0**-5


def test_one_node_that_moved_does_not_lower_the_threshold_for_all():
    levels = halving(0.3, 6)
    outlier = (2.0**-6, 2.0**-6, 30 * 2.0**-6, 0.3 * 2.0**-6)
    assert after(*levels, outlier).final_threshold(1e-3) > after(*levels).final_threshold(1e-3) / 1.5


@pytest.mark.parametrize("tolerance", np.geomspace(1e-6, 1e-2, 9))
def test_the_thresholds_reach_a_tolerance_without_a_level_to_spare(tolerance):
    levels = halving(0.3, 3)
    while (estimate := after(*levels)).total > tolerance:
        threshold = estimate.next_threshold(tolerance)
        levels.append((threshold, 1.1 * threshold, *[0.3 * (levels[-1][0] - threshold)] * 2))
    assert estimate.total > tolerance / 2
    assert len(levels) <= math.log2(3 / tolerance) + 2


@pytest.mark.parametrize(("lag", "waits"), [(1.5, False), (6, True)])
def test_the_threshold_waits_for_edges_that_lag(lag, waits):
    estimate = after(*halving(0.3, 4), (2.0**-4, lag * 2.0**-4, 0.01, 0.01))
    assert (estimate.next_threshold(1e-6) == 2.0**-4) == waits


def test_the_error_of_the_masses_counts_by_the_response_to_it():
    plain, rough = after(*halving(0, 4)), after(*halving(0, 4), sensitivity=50.0, quadrature_error=1e-2)
    assert rough.total - plain.total >= 0.5


def test_a_deviation_bounds_the_error_in_height_by_the_slope_and_the_gap():
    estimate = after(*halving(0, 12), height_weight=0.0, steepest=10.0, largest_gap=0.25)
    assert 0.25 + 10 * estimate.total < estimate.in_height < 0.25 + 25 * estimate.total
    assert after(*halving(0, 12), height_weight=0.0, steepest=1e9).in_height < 1.01
