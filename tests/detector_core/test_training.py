"""A baseline from history."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector_core import Detector, DetectorError, Settings
from detector_core.monitoring.history import History
from tests.detector_core.signals import of_type

T = 1767225600
NAMED = {"channels": ["a", "b", "c"], "arl": 1e9}


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, 3))


@pytest.mark.parametrize("method", ["subspace", "adaptive", "spectral"])
def test_training_ends_an_episode_keeps_the_position_and_watches_at_once(method, any_seed):
    detector = Detector(**NAMED, method=method, warmup=4000)
    detector.update(np.vstack([noise(4500, any_seed), 50 + noise(300, any_seed + 1)]))
    clear, ready = detector.train(50 + noise(6000, any_seed + 2))
    assert (clear.type, ready.index, ready.samples, detector.position) == (
        "clear",
        4799,
        6000,
        4800,
    )
    later = 50 + noise(2000, any_seed + 3)
    later[1000:, 1] += 12
    twin, [alarm] = Detector.restore(detector.snapshot()), detector.update(later).events
    assert 5800 <= alarm.index < 5900
    assert twin.update(later).events == [alarm]


@pytest.mark.parametrize(
    "period", [(2000, 3999), (T + 2000.0, T + 3999), ("2026-01-01T00:33:20", "2026-01-01T01:06:39")]
)
def test_what_is_excluded_is_not_learned(period):
    history, fault = noise(6000), noise(1000, 1) * [8, 1, 1]
    history[2000:4000, 0] *= 8
    detector = Detector(**NAMED)
    assert detector.train(history, T + np.arange(6000), exclude=[period])[-1].samples == 4000
    assert detector.status()["channels"][0]["noise"] == pytest.approx(1, abs=0.1)
    assert of_type(detector.update(fault).events, "alarm")[0].index < 100


def test_cycles_without_times_go_on_from_the_end_of_the_rows():
    samples = noise(9000) + 20 * np.sin(2 * np.pi * np.arange(9000) / 600)[:, None]
    detector = Detector(**NAMED, cycles=["10m"], sample_rate=1)
    detector.train(samples[:6150])
    update = detector.update(samples[6150:], explain=True)
    assert update.events == []
    assert np.std(update.expected - samples[6150:]) < 1.3


def test_a_short_warm_up_does_not_replace_it_when_a_channel_wakes():
    history, detector = noise(5000) * [1, 1, 0], Detector(**NAMED)
    detector.train(history)
    events = Detector.restore(detector.snapshot()).update(noise(6000, 1)).events
    assert [ready.samples for ready in of_type(events, "ready")] == [5000]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((noise(0),), "got 0"),
        ((noise(30),), "expected 200 samples or more, got 30"),
        ((noise(500), None, [(0, 499)]), "500 are excluded"),
        ((noise(500)[:, :2],), "3"),
        ((np.zeros((500, 3)),), "present and varies"),
        ((noise(500), T + 60 * np.arange(500)), "expected samples at 1 Hz"),
        ((noise(500), None, [(9, 3)]), "first <= last"),
        ((noise(500), None, (3, 9)), r"expected \(first, last\)"),
        ((noise(500), None, [("2026-01-01", "2026-01-02")]), "give the samples' times"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(arguments, cause):
    detector = Detector(**NAMED, sample_rate=1)
    detector.update(noise(1500))
    before = detector.snapshot()
    with pytest.raises(DetectorError, match=cause):
        detector.train(*arguments)
    assert detector.snapshot() == before


@settings(max_examples=15)
@given(st.lists(st.integers(1, 99_999), max_size=6, unique=True))
def test_a_long_history_is_thinned_evenly_however_it_comes(cuts):
    rows = np.arange(100_000.0)[:, None] + [0, 0, 0]
    whole, parts = (History(Settings(**NAMED), NAMED["channels"], 9600) for _ in range(2))
    whole.add(rows, None, 0)
    for part in np.split(rows, sorted(cuts)):
        parts.add(part, None, int(part[0, 0]))
    kept = whole.rows().values[:, 0]
    np.testing.assert_array_equal(parts.rows().values[:, 0], kept)
    assert (len(kept), kept[-1]) == (3200, 99_999)
    assert np.nanmax(np.diff(kept)) == 1  # a seam is blank
    assert np.diff(kept[~np.isnan(kept)], prepend=0).max() < 2 * 100_000 / 32
