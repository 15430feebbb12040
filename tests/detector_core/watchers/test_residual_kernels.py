"""The kernels of the model of normal, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from detector_core import Settings
from detector_core.baseline.context.response import respond
from detector_core.baseline.protocol import NO_FAULTS, Whitened
from detector_core.calibration.peaks import PEAKS, highest_of, note, return_level
from detector_core.watchers.latch import LATCH, latch
from detector_core.watchers.residuals.neighbours import fit_neighbours, unexplained
from detector_core.watchers.residuals.watcher import ResidualWatcher
from tests.detector_core.signals import white

seeds = st.integers(0, 99)


def test_the_calibrator_gives_the_return_level_of_a_pareto_tail(any_seed):
    random, levels = np.random.default_rng(any_seed), []
    for peaks in random.random((400, 200)) ** -0.3:
        record = np.array([(highest_of([]), len(peaks), 1e5, 0.3)], PEAKS)[0]
        for peak in peaks:
            note(record, peak)
        assert record["highest"].tolist() == sorted(peaks, reverse=True)[:4]
        levels.append(return_level(record, 0.0))
    assert np.exp(np.log(levels).mean()) == pytest.approx(1e5**0.3, rel=0.05)


def test_peaks_fade_so_that_they_stand_for_half_a_horizon():
    record = np.array([([8.0, 4, 4, 4], 500, 1000, 0.5)], PEAKS)[0]
    before = return_level(record, 0.0)
    assert return_level(record, 1500.0) == pytest.approx(before / 2)
    assert record["seen"] == 500


@given(ratios=st.lists(st.sampled_from([0.0, 0.7, 1.2]), max_size=60))
def test_the_latch_opens_after_its_wait_and_closes_after_its_patience(ratios):
    record, holds = np.zeros(1, LATCH)[0], False
    record["release"], record["wait"], record["patience"] = 0.5, 3, 4
    for t, ratio in enumerate(ratios):
        opened = latch(record, ratio, 1, 1, t)
        run = ratios[max((n + 1 for n in range(t + 1) if ratios[n] < 0.5), default=0) : t + 1]
        assert opened == (not holds and 1.2 in run[:-2])
        if holds and not record["holds"]:
            assert max(ratios[t - 3 : t + 1]) == 0
            return
        holds = holds or opened
        assert not holds or any(ratios[max(t - 3, 0) : t + 1])


@given(seed=seeds, missing=st.sets(st.integers(0, 4), max_size=2), wild=st.booleans())
def test_each_channel_is_regressed_on_the_sound_others(seed, missing, wild):
    rows = white(2000, 1, seed) + 0.2 * white(2000, 5, seed + 100)
    maker, row = fit_neighbours(rows)[0], rows[0].copy()
    unsound = missing | ({min({0, 1, 2} - missing)} if wild else set())
    row[list(unsound)] += 50
    row[list(missing)] = np.nan
    left = unexplained(row[None], maker, np.full(5, 2.0))[0]
    for c in range(5):
        others = [other for other in range(5) if other not in unsound | {c}]
        predicted = row[others] @ np.linalg.lstsq(rows[:, others], rows[:, c])[0]
        assert left[c] == pytest.approx(np.nan_to_num(row[c]) - predicted, abs=1e-3)


@given(seed=seeds, scale=st.integers(0, 2))
def test_novelty_is_the_distance_of_the_mean_and_the_mean_step_from_the_nearest_state(seed, scale):
    watcher = ResidualWatcher.fit(white(1000, 3, seed), Settings())
    watcher.set_limits(1e6, 0.0)
    rows, own = 6 + 3 * white(64, 3, seed + 100), watcher.scales[scale]
    watcher.run(Whitened(rows, NO_FAULTS, (rows, None)), False, np.zeros(64), np.zeros(64, int))
    latest, steps = rows[-own["length"] :], np.abs(np.diff(rows, axis=0))[-own["length"] :]
    centre, inverse = watcher.features[scale, :2]
    state = (np.r_[latest.mean(axis=0), steps.mean(axis=0)] - centre) * inverse
    nearest = np.linalg.norm(watcher.states[scale, : own["trained"]] - state, axis=1).min()
    expected = max(nearest - own["usual"], 0) / (own["limit"] - own["usual"])
    assert own["before"] == pytest.approx(expected, rel=1e-4)


@given(seed=seeds, keep=st.floats(0, 0.99))
def test_the_response_is_a_polynomial_and_then_a_lag(seed, keep):
    x, weights = np.random.default_rng(seed).random((50, 2)), white(3, 1, seed)
    terms = np.array([[0, 0, 0, 0, 0], [1, 2, 0, 0, 0], [2, 2, 2, 0, 0]])
    lags, total = np.array([[keep], [0.0], [0.0], [0.0]]), np.zeros((50, 1))
    respond(x, (terms, weights, np.zeros((3, 3))), np.zeros((2, 1)), lags, total)
    polynomial = np.column_stack([np.ones(50), x[:, 0] * x[:, 1], x[:, 1] ** 3]) @ weights
    np.testing.assert_allclose(total, lfilter([1 - keep], [1, -keep], polynomial, 0), atol=1e-12)
