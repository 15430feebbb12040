"""What a design promises, measured on the running methods."""

import math

import numpy as np
import pytest

from benchmarks.paper import rare_alarms
from benchmarks.paper.fit_overlap import simulate_overlap
from benchmarks.paper.simulation import (
    delay_after_noise,
    delay_from_zero,
    detector_delay,
    detector_run_length,
    gaussian,
    method_for,
)
from detector_core import Settings
from detector_core.design.overlap import overlap
from detector_core.design.paper import lemma_energy
from detector_core.methods import design_for
from detector_core.methods.largest_eigenvalue import design as largest_eigenvalue


@pytest.fixture
def random():
    return np.random.default_rng(5)


@pytest.mark.parametrize(
    "case", [(2, 1, 9.0, 1), (7, 12, 1.2, 1), (50, 40, 2.0, 1), (50, 10, 1.0, 1), (9, 25, 1.0, 3)]
)
def test_the_overlap_is_what_windows_reach(case, random):
    assert overlap(*case) == pytest.approx(simulate_overlap(case, 1000, random), abs=0.035)


def test_for_long_windows_the_overlap_is_lemma_one():
    lost = 2 - lemma_energy(5, 100_000, 1.0)
    assert 1 - overlap(5, 100_000, 1.0) == pytest.approx(lost, rel=0.01)


@pytest.mark.parametrize(
    ("dimension", "chosen"),
    [
        (3, {"snr": 0.6}),
        (12, {"snr": 1.5, "arl": 1e5}),
        (30, {"snr": 8, "arl": 1e3}),
        (8, {"rank": 2, "arl": 1e4}),
        (8, {"hop": 8, "snr": 2, "arl": 1e9}),
    ],
)
def test_the_window_is_near_the_best_and_its_delay_as_expected(dimension, chosen, random):
    asked = Settings(**chosen)
    designed = design_for(asked, dimension)
    changed = gaussian(random, dimension, asked.snr, asked.rank)(int(700 * designed.expected_delay))
    delays = {}
    for factor in (0.6, 0.8, 1, 1.25, 1.6):
        window = round(factor * designed.window)
        method, design = method_for(asked.changed(window=window), dimension)
        delays[factor] = delay_from_zero(method.score(changed), design).mean
    assert delays[1] <= 1.05 * min(delays.values())
    assert designed.expected_delay == pytest.approx(delays[1], rel=0.15)


@pytest.mark.parametrize(
    ("dimension", "chosen"),
    [
        (5, {}),
        (20, {"window": 3}),
        (6, {"rank": 3, "hop": 4}),
        (2, {"method": "exact", "direction": [1, 1], "snr": 1e4}),
        (4, {"method": "largest-eigenvalue", "window": 10}),
    ],
)
def test_false_alarms_come_as_often_as_asked(dimension, chosen, random):
    asked = Settings(noise_power=1.0, arl=300, **chosen)
    measured = detector_run_length(asked, gaussian(random, dimension), 400_000)
    assert measured.mean == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(
    ("dimension", "window", "arl", "samples"),
    [(2, 8, 2e4, 4_000_000), (3, 3000, 6000, 1_500_000)],
    ids=["far in the tail", "too dear to simulate"],
)
def test_the_charts_threshold_holds_beyond_its_simulation(dimension, window, arl, samples, random):
    asked = Settings(method="largest-eigenvalue", noise_power=1.0, window=window, arl=arl)
    measured = detector_run_length(asked, gaussian(random, dimension), samples)
    assert measured.mean == pytest.approx(arl, rel=0.25)


def test_the_charts_tail_is_right_where_it_is_known_exactly():
    # With one channel and one sample, the chart alarms when a chi-squared exceeds its threshold.
    threshold, _ = largest_eigenvalue.threshold_and_arl(1, 1, 1e12)
    assert 1 / math.erfc(math.sqrt(threshold / 2)) == pytest.approx(1e12, rel=0.3)


@pytest.mark.parametrize("method", ["largest-eigenvalue", "adaptive"])
def test_the_other_methods_delays_are_as_expected(method, random):
    asked = Settings(method=method, arl=1e5)
    measured = delay_after_noise(asked, 7, 1.0, 500, random)
    assert design_for(asked, 7).expected_delay == pytest.approx(measured.mean, rel=0.15)


@pytest.mark.parametrize(("dimension", "arl"), [(1, 10), (1, 500), (6, 40), (6, 500), (50, 150)])
def test_adaptive_false_alarms_under_restarts_and_from_a_cold_start(dimension, arl, random):
    asked = Settings(method="adaptive", noise_power=1.0, arl=arl)
    noise = gaussian(random, dimension)
    assert 0.9 < detector_run_length(asked, noise, 1000 * arl).mean / arl < 1.5
    assert 0.9 < detector_delay(asked, noise, noise, runs=300, lead=0).mean / arl < 1.5


@pytest.mark.parametrize(("dimension", "arl"), [(1, 1e15), (10, 1e6), (100, 1e9)])
def test_adaptive_false_alarms_that_are_too_rare_to_count(dimension, arl, random):
    threshold = design_for(Settings(method="adaptive", arl=arl), dimension).threshold
    factor = rare_alarms.rate_factor(dimension, threshold, 400, random)
    assert 0.9 < math.exp(threshold) / factor.mean / arl < 1.5


def test_the_change_of_measure_agrees_with_counting(random):
    asked = Settings(method="adaptive", noise_power=1.0, threshold=5.0)
    counted = detector_run_length(asked, gaussian(random, 4), 1_000_000).mean
    factor = rare_alarms.rate_factor(4, 5.0, 4000, random).mean
    assert math.exp(5) / factor == pytest.approx(counted, rel=0.06)


@pytest.mark.parametrize(
    ("dimension", "snr", "longest"),
    [(5, 0.5, 215), (5, 1, 79), (5, 10, 6), (20, 1, 134), (20, 2, 52)],
)
def test_adaptive_is_quick_at_every_strength(dimension, snr, longest, random):
    asked = Settings(method="adaptive", arl=1e4)
    assert delay_after_noise(asked, dimension, snr, 400, random).mean < longest
