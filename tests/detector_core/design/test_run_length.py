import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from detector_core.design import average_run_length, run_length, tail_exponent, threshold_for

# Knoth (2006), Computational Statistics & Data Analysis 51, Table 1.
KNOTH = {
    1: 260.7369,
    1.1: 90.1319,
    1.2: 43.6867,
    1.3: 26.2916,
    1.4: 18.1231,
    1.5: 13.6268,
    2: 5.9904,
}


def markov_run_length(threshold, drift, rank, power, cells=700):
    """Brook and Evans's chain, which shares nothing with the solver."""
    width = threshold / (cells - 0.5)
    levels = width * np.arange(cells)
    below = chi2.cdf((levels + width / 2 - levels[:, None] + drift) / power, rank)
    moves = np.diff(below, prepend=0)
    return np.linalg.solve(np.eye(cells) - moves, np.ones(cells))[0]


@pytest.mark.parametrize(("deviation", "published"), KNOTH.items())
def test_run_lengths_match_knoths_table(deviation, published):
    assert average_run_length(10, 1.46, power=deviation**2) == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize(
    ("rank", "drift", "thresholds"),
    [
        (1, 1.253343, {1e3: 18.476, 1e4: 30.313, 1e6: 54.797, 1e9: 91.64}),
        (1, 2 * math.log(2), {1e3: 15.585, 1e4: 24.606, 1e6: 42.995, 1e9: 70.63}),
        (2, 2.8, {1e4: 26.120}),
    ],
)
def test_thresholds_match_independently_computed_ones(rank, drift, thresholds):
    found = {arl: threshold_for(drift, rank, arl) for arl in thresholds}
    assert found == pytest.approx(thresholds, rel=2e-4)


@pytest.mark.parametrize(
    ("threshold", "drift", "rank", "power"),
    [(12, 4.2, 3, 1), (150, 52, 50, 1), (9, 6, 1, 1), (30, 3, 2, 11), (40, 1.5, 1, 1.5)],
)
def test_run_lengths_match_a_markov_chain(threshold, drift, rank, power):
    assert average_run_length(threshold, drift, rank, power) == pytest.approx(
        markov_run_length(threshold, drift, rank, power), rel=2e-3
    )


@pytest.mark.parametrize(
    ("threshold", "drift", "rank", "power"),
    [(180, 1.002, 1, 1), (180, 1.2, 1, 1), (180, 1.1, 1, 1.3), (180, 1, 1, 1), (400, 9, 8, 1)],
)
def test_the_limiting_form_continues_the_solved_one(threshold, drift, rank, power):
    solved = run_length._solve_log_run_length(threshold / power, drift / power, rank)
    assert average_run_length(threshold, drift, rank, power) == pytest.approx(
        math.exp(solved), rel=1e-3
    )


def test_a_vanishing_threshold_alarms_on_each_score_above_the_drift():
    assert average_run_length(1e-300, 3.0) == pytest.approx(1 / chi2.sf(3, 1))


@given(st.integers(1, 4000), st.floats(-5, 0), st.floats(1.5, 15))
def test_the_threshold_gives_the_arl_and_rises_with_it(rank, log_excess, log_arl):
    drift, arl = rank + 10**log_excess * math.sqrt(2 * rank), 10**log_arl
    threshold = threshold_for(drift, rank, arl)
    assert average_run_length(threshold, drift, rank) == pytest.approx(arl, rel=1e-4)
    assert threshold < threshold_for(drift, rank, 2 * arl)
    assert math.log(arl) >= tail_exponent(drift, rank) * threshold  # Lorden's bound


@given(st.floats(0.05, 8), st.integers(1, 30))
def test_the_tail_exponent_solves_the_papers_equation(ratio, rank):
    exponent = tail_exponent(ratio * rank, rank)
    assert -math.log1p(-2 * exponent) / 2 == pytest.approx(exponent * ratio, rel=1e-7, abs=1e-11)
    assert np.sign(exponent) == np.sign(ratio * rank - rank)


def test_a_drift_that_noise_beats_is_refused():
    with pytest.raises(ValueError, match="drift must exceed the rank, 2; got 2"):
        threshold_for(2.0, 2, 1e4)
