"""The watchers' kernels against naive references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core import Settings
from detector_core.baseline.bursts import BurstScreen
from detector_core.baseline.known import KnownNoise
from detector_core.baseline.protocol import NO_FAULTS, Whitened
from detector_core.watchers.coincidence.watcher import Coincidence, _low_sum_limit
from detector_core.watchers.coincidence.windows import CENTRE, LIMIT, RATIO, SPREAD, USUAL
from detector_core.watchers.patterns.beam import Beam
from tests.detector_core.signals import white

seeds = st.integers(0, 1000)


def run(watcher, whitened):
    shown = np.full(len(whitened.white), -np.inf)
    watcher.run(whitened, shown, np.zeros(len(shown), np.int64))
    return shown


@given(seeds, st.integers(2, 4), st.integers(32, 200))
def test_the_low_sums_are_those_of_sliding_windows(seed, least, crossing):
    settings = Settings(min_sensors=least, sensors={"pair": ["0", "3"]})
    screen = BurstScreen.for_unit_noise(settings, 5)
    watcher = Coincidence.for_white_noise(screen, crossing)
    watcher.set_limits(1e6)
    samples = white(2 * watcher.reach, 5, seed) * [1, 3, 1, 2, 1.5]
    run(watcher, KnownNoise(1.0, 5, None, screen).whiten(samples, None, 0, 0.0, False))
    now, before = samples[1:], samples[:-1]
    for view, energy in enumerate([now**2, (now + before) ** 2 / 2, (now - before) ** 2 / 2]):
        by_sensor = np.column_stack([energy[:, [0, 3]].mean(axis=1), energy[:, [1, 2, 4]]])
        for halvings, window in enumerate(watcher.windows[::-1]):
            logs = np.log(by_sensor[-(watcher.reach >> halvings) :].mean(axis=0))
            scores = np.sort((logs - window[CENTRE, view]) / window[SPREAD, view])
            sums = watcher.sums[:, -1 - halvings, view]
            found = sums[USUAL] + sums[RATIO] * (sums[LIMIT] - sums[USUAL])
            assert found == pytest.approx(np.linalg.norm(scores[: 1 - least].clip(0)), abs=1e-9)


@pytest.mark.parametrize("count", [1, 4, 30])
def test_the_limit_has_its_chance(count):
    lengths = np.linalg.norm(white(100_000, count).clip(0), axis=1)
    assert (lengths > _low_sum_limit(count, 0.01)).mean() == pytest.approx(0.01, rel=0.1)


@given(seeds, st.integers(1, 3))
def test_the_screen_blanks_the_highest_cusums(seed, most):
    samples = white(200, 5, seed) * np.exp(white(4, 5, seed + 1)).repeat(50, axis=0)
    expected, evidence = np.zeros(samples.shape, bool), np.zeros(5)
    for t, row in enumerate(samples):
        odds = evidence + row**2 / 3 - np.log(3) / 2
        highest = np.argsort(-odds)[:most]
        expected[t, highest], evidence = odds[highest] >= 8, odds.clip(0, 15)
    values, uncertainty = samples.copy(), np.zeros(samples.shape)
    BurstScreen.for_unit_noise(Settings(min_sensors=most + 1), 5).screen(values, uncertainty)
    np.testing.assert_array_equal(uncertainty, expected)
    np.testing.assert_array_equal(values, np.where(expected, 0, samples))


@given(seeds, st.lists(st.integers(0, 30), min_size=3, max_size=3))
def test_a_white_pattern_gives_the_exact_cusum_of_the_delayed_sum(seed, delays):
    weights, delays = np.array([2.0, -1.0, 2.0]) / 3, np.array(delays) - min(delays)
    signature = {
        "channels": ["0", "1", "2"],
        "weights": weights.tolist(),
        "delays": delays.tolist(),
    }
    signature |= {
        "band": [0, 0.5],
        "spectrum": [0, 0],
        "duration": 1e4,
        "coherence": 1,
        "sample_rate": 0,
    }
    beam = Beam.design(signature, Settings(), ("0", "1", "2"), KnownNoise(1.0, 3, None), None, 1e15)
    samples, value = white(300, 3, seed), 0.0
    padded = np.vstack([np.zeros((max(delays), 3)), samples])
    for t in range(300):
        value = max(value + (weights @ padded[t + delays, range(3)]) ** 2 - 3 * np.log(1.5), 0.0)
    run(beam, Whitened(samples, NO_FAULTS))
    assert beam.beam["value"][0] == pytest.approx(value, abs=1e-9)
