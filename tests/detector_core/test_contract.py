"""What holds for every method, on every kind of baseline."""

import json
import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from detector_core import Detector, Settings, memory_needed
from tests.detector_core import situations
from tests.detector_core.signals import as_json, coloured, of_type, white, with_change

METHODS = {
    "subspace": {},
    "rank-2": {"rank": 2},
    "hop": {"hop": 4},
    "adaptive": {"method": "adaptive"},
    "spectral": {"method": "spectral"},
    "exact": {"method": "exact", "direction": [1, -1, 1, -1]},
    "largest-eigenvalue": {"method": "largest-eigenvalue", "window": 12},
}
BASELINES = {
    "known": {"noise_power": 1.0},
    "known-projected": {"noise_power": 1.0, "known_subspace": [[1, 1, 1, 1]]},
    "learned": {"warmup": 600},
    "learned-projected": {"warmup": 600, "known_subspace": [[1, 1, 1, 1]]},
    "band": {"warmup": 600, "band": [1, 20]},
}
CASES = {
    f"{method}/{baseline}": {"arl": 2e5, "sample_rate": 100} | METHODS[method] | BASELINES[baseline]
    for method in METHODS
    for baseline in BASELINES
}
CASES["context"] = CASES["subspace/learned"] | {
    "channels": 4,
    "context": ["1"],
    "cycles": ["100ms"],
}
CASES["spectral/context"] = CASES["context"] | METHODS["spectral"]
CASES["restart"] = CASES["subspace/band"] | {"after_alarm": "restart"}
CASES["relearn"] = CASES["subspace/learned"] | {"after_alarm": "relearn"}
PATTERN = {"channels": ["0", "1", "2", "3"], "weights": [1, -1, 1, -1], "delays": [0, 0, 0, 0]}
PATTERN |= {"band": [0, 0.5], "spectrum": [0, 0], "duration": 20, "coherence": 1, "sample_rate": 0}
PATTERNS = {"patterns": {"same": PATTERN, "other": PATTERN | {"delays": [0, 9, 4, 20]}}}
for case in ("subspace/known", "adaptive/learned", "subspace/band", "restart"):
    CASES[f"min_sensors/{case}"] = CASES[case] | {"min_sensors": 2}
for case in (
    "subspace/known-projected",
    "adaptive/learned",
    "min_sensors/subspace/band",
    "relearn",
    "spectral/learned",
):
    CASES[f"patterns/{case}"] = CASES[case] | PATTERNS
every_case = pytest.mark.parametrize("case", CASES)


@cache
def eventful(known):
    """Samples and times with two changes and one of every fault."""
    samples = white(3600) if known else coloured(3600)
    samples[:900, 3] = samples[0, 3]
    samples = with_change(with_change(samples, 2000, 2200, 100), 3400, 3500, 400)
    samples[300:305, 0] = samples[1700:1800, 1] = samples[2100] = np.nan
    samples[1000, 2] = 1000 if known else -(2.0**31)
    samples[2800:2900, 0] = samples[2800, 0]
    samples[2400:2450, 2] = np.nan
    samples[2450:, 2] += 0 if known else 500
    times = 1.7e9 + np.arange(3600) / 100
    times[400:] += 3
    times[1900:] += 60
    times[2700] = times[2699]
    times[3000:] -= 1
    return samples, times


def run(case, cuts=(), restore=False):
    samples, times = eventful("noise_power" in CASES[case])
    detector, updates = Detector(**CASES[case]), []
    for part in np.split(np.arange(len(samples)), sorted(cuts)):
        updates.append(detector.update(samples[part], times=times[part]))
        if restore:
            detector = Detector.restore(detector.snapshot())
    return (
        as_json([event for update in updates for event in update.events]),
        np.concatenate([update.statistic for update in updates]).tobytes(),
        np.concatenate([update.threshold for update in updates]).tobytes(),
        json.dumps(detector.status(), allow_nan=False),
    )


whole = cache(run)


@every_case
def test_both_changes_are_found_and_described(case):
    alarms = [event for event in json.loads(whole(case)[0]) if event["type"] == "alarm"]
    wait = 100 * ("patterns" in CASES[case])  # for a pattern's name
    for start in (2000, 3400):
        alarm = next(alarm for alarm in alarms if alarm["index"] >= start)
        assert start - 12 <= alarm["onset_index"] <= start + 12
        assert alarm["onset_index"] <= alarm["index"] < start + 100 + wait
        assert alarm["onset_time"] <= alarm["time"]
        assert alarm["statistic"] >= alarm["threshold"]
        assert np.linalg.norm(alarm["direction"]) == pytest.approx(1)
        assert sum(channel["share"] for channel in alarm["channels"]) == pytest.approx(1)


@every_case
def test_one_by_one_equals_one_batch(case):
    assert run(case, range(1, 3600)) == whole(case)


@every_case
@settings(max_examples=3)
@given(cuts=st.lists(st.integers(0, 3600), min_size=12, max_size=25))
def test_a_restored_detector_carries_on_identically(case, cuts):
    assert run(case, [*cuts, *range(7, 3600, 331)], restore=True) == whole(case)


def awkward(name):
    samples, settings, *_ = getattr(situations, f"case_{name}")(np.random.default_rng(0))
    return samples, settings


@pytest.mark.parametrize("method", ["subspace", "adaptive"])
@pytest.mark.parametrize("after_alarm", ["hold", "restart", "relearn"])
@pytest.mark.parametrize(
    "name",
    [
        "slow_creep",
        "wear",
        "clipped_event",
        "errors_begin",
        "mostly_empty_rows",
        "rate_doubles",
        "event_during_a_lasting_one",
        "machine_shakes",
        "intermittent",
        "walk_step",
        "awkward_mild",
    ],
)
def test_batches_and_restoring_change_nothing_in_awkward_situations(name, after_alarm, method):
    samples, given = awkward(name)
    given = given | {"method": method, "after_alarm": after_alarm}
    expected, detector = Detector(**given).update(samples), Detector(**given)
    cuts = {*np.random.default_rng(1).integers(0, len(samples), 40).tolist()}
    cuts |= {event.index + step for event in expected.events[1:12] for step in (-1, 0, 1, 2)}
    updates = []
    for part in np.split(samples, sorted(cuts)):
        updates.append(detector.update(part))
        detector = Detector.restore(detector.snapshot())
    assert [event for update in updates for event in update.events] == expected.events
    np.testing.assert_array_equal(np.hstack([u.statistic for u in updates]), expected.statistic)
    np.testing.assert_array_equal(np.hstack([u.deviation for u in updates]), expected.deviation)


@pytest.mark.parametrize("method", METHODS)
def test_the_one_sample_path_equals_the_batch_path(method):
    samples = with_change(white(700), 300, 400, 20)
    samples[200, 1] = np.nan
    one, batch = Detector(**CASES[f"{method}/known"]), Detector(**CASES[f"{method}/known"])
    updates, expected = [one.update(sample) for sample in samples], batch.update(samples)
    assert [event for update in updates for event in update.events] == expected.events
    assert of_type(expected.events, "clear")
    np.testing.assert_array_equal([update.statistic[0] for update in updates], expected.statistic)
    assert one.snapshot() == batch.snapshot()


@every_case
def test_input_is_neither_changed_nor_kept(case):
    samples = with_change(white(1000), 800, 900, 50)
    careful, careless = Detector(**CASES[case]), Detector(**CASES[case])
    for batch in np.split(samples, [1, 300, 700, 701, 820]):
        buffer = batch.copy()
        update = careless.update(buffer)
        np.testing.assert_array_equal(buffer, batch)
        batch.flags.writeable = False
        assert update.events == careful.update(batch).events
        buffer[:] = update.statistic[:] = update.threshold[:] = 1e9


@every_case
def test_memory_is_bounded_and_within_the_estimate(case):
    samples = with_change(white(30_000), 10_000, 10_100, 50)
    Detector(**CASES[case]).update(samples)  # so that shared caches are filled
    tracemalloc.start()
    try:
        detector = Detector(**CASES[case])
        for _ in range(4):
            detector.update(samples)
        with_detector = tracemalloc.get_traced_memory()[0]
        size = len(detector.snapshot())
        del detector
        held = with_detector - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0 < held <= memory_needed(Settings(**CASES[case]), 4)
    # Known noise gets the longest frames, and the samples of eight of them are held.
    most = 400_000 if "spectral/known" in case else 60_000 if "min_sensors" in case else 40_000
    most += 50_000 * ("noise_power" not in CASES[case])  # the remembered states
    most += 3 * 64 * 4 * 8  # the latest rows and their expectation, which explain an alarm
    assert size < most


def awkward_streams():
    noise = white(1000)
    yield from (np.full((1000, 4), value) for value in (np.nan, 0.0, 7.0, 1e308))
    yield from (noise * scale for scale in (1e300, 1e-308, 5e-324))
    yield np.sign(noise) * np.finfo(float).max
    yield np.arange(4000.0).reshape(1000, 4)
    yield np.sin(np.arange(1000.0))[:, None] * np.ones(4)
    for rows, value in ((slice(700, 800), 1e308), (slice(200, 210), -1e308), (slice(700, None), 0)):
        spoiled = noise.copy()
        spoiled[rows] = value * np.tanh(noise[rows])
        yield spoiled


@every_case
def test_missing_constant_and_extreme_input_gives_finite_results(case):
    for samples in awkward_streams():
        detector = Detector(**CASES[case])
        update = detector.update(samples, start_time=0)
        as_json(update.events)
        json.dumps(detector.status(), allow_nan=False)
        assert not np.isinf(update.statistic).any()
        assert detector.position == len(samples)


@settings(max_examples=150)
@given(
    case=st.sampled_from(list(CASES)),
    wild=arrays(float, (30, 4), elements=st.floats(allow_infinity=False) | st.just(np.nan)),
    start=st.sampled_from([0, 10, 40]),
)
def test_any_finite_values_give_finite_json(case, wild, start):
    short = {} if "noise_power" in CASES[case] else {"warmup": 30}
    samples = white(120)
    samples[start : start + 30] = wild
    detector = Detector(**CASES[case] | short)
    as_json(detector.update(samples).events)
    json.dumps(Detector.restore(detector.snapshot()).status(), allow_nan=False)


@pytest.mark.parametrize("method", ["subspace", "exact"])
@pytest.mark.parametrize("override", [{"drift": 1e200}, {"threshold": 1e300}, {"threshold": 0.01}])
def test_extreme_overrides_give_finite_json(method, override):
    detector = Detector(**CASES[f"{method}/band"] | override)
    as_json(detector.update(with_change(white(900), 700, None, 50)).events)
    json.dumps(detector.status(), allow_nan=False)


@pytest.mark.parametrize(("channels", "warmup"), [(1, 20_000), (10, 10_000), (60, 300)])
def test_the_peak_estimate_covers_the_end_of_a_warmup(channels, warmup):
    samples = np.random.default_rng(0).standard_normal((warmup, channels))
    Detector(warmup=100).update(samples[:100, :1])  # compiling takes memory too
    tracemalloc.start()
    try:
        Detector(warmup=warmup).update(samples)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= memory_needed(Settings(warmup=warmup), channels, peak=True) < 3 * peak
