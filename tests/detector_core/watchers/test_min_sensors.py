"""An alarm needs evidence on `min_sensors` sensors, and bursts on fewer cost nothing."""

import numpy as np
import pytest
from pydantic import ValidationError

from detector_core import Detector, Settings
from tests.detector_core.signals import codes, of_type
from tests.detector_core.waves import RATE, array_noise, episodes_of, with_burst, with_wave

both_methods = pytest.mark.parametrize("method", ["subspace", "adaptive"])
every_noise = pytest.mark.parametrize(
    ("baseline", "shared"),
    [({"noise_power": 1.0}, 0), ({"warmup": 3000}, 0), ({"warmup": 3000}, 5)],
)
STATIONS = [f"XX.{station}..HH{axis}" for station in "AB" for axis in "ZNE"]


@both_methods
@every_noise
@pytest.mark.parametrize("size", [1, 3, 100, 1e9])
def test_no_burst_on_fewer_sensors_is_an_alarm(method, baseline, shared, size):
    samples = array_noise(11_000, shared=shared)
    for start, channels, length in ((3500, [0], 20), (4500, [1, 4], 300), (6000, [2, 3], 4000)):
        samples = with_burst(samples, start, size, channels, length)
    given = {"method": method, "sample_rate": RATE, **baseline}
    assert episodes_of(Detector(**given), samples)
    assert not episodes_of(Detector(**given, min_sensors=3), samples)


@both_methods
@pytest.mark.parametrize("shared", [0, 5])
@pytest.mark.parametrize("size", [3, 1000])
def test_bursts_in_the_warm_up_cost_no_sensitivity(method, shared, size):
    clean = bursty = with_burst(array_noise(8000, shared=shared), 6500, 0.9, [0, 2, 4], 1000)
    for number, start in enumerate(range(200, 6000, 700)):
        bursty = with_burst(bursty, start, size, [number % 3], 60, seed=number)
    detectors = [
        Detector(method=method, warmup=6000, sample_rate=RATE, min_sensors=2) for _ in "ab"
    ]
    (usual, *_), (alarm, *_) = map(episodes_of, detectors, (clean, bursty))
    assert detectors[1].design.threshold < 1.2 * detectors[0].design.threshold
    assert 6500 < alarm.index < 6500 + 2 * (usual.index - 6500)


@both_methods
@every_noise
def test_arrivals_seconds_apart_are_one_event_from_its_first_sensor_on(method, baseline, shared):
    delays = [0, 0, 0, 150, 300, 0]
    samples = with_wave(array_noise(6000, shared=shared), 4000, 4, [0, 0, 1, 1, 1, 0], delays, 80)
    detector = Detector(method=method, sample_rate=RATE, min_sensors=3, **baseline)
    alarm, clear = episodes_of(detector, samples)
    assert 4300 < alarm.index < 4450
    assert alarm.statistic >= alarm.threshold
    assert alarm.onset_index == pytest.approx(4000, abs=200 if shared else 10)
    onsets = {int(one.name): one.onset_index for one in clear.channels if one.onset_index}
    if not shared:  # under shared noise, no channel stands out by itself
        assert onsets == pytest.approx({2: 4000, 3: 4150, 4: 4300}, abs=10)


@pytest.mark.parametrize("rate", [20, 250, 1000, 10_000])
def test_arrivals_within_four_seconds_are_found_and_described_at_any_rate(rate):
    start, delays = 21 * rate + 777, [0, 2 * rate, 4 * rate, 0, 0, 0]
    samples = array_noise(start + 20 * rate)
    samples = with_wave(samples, start, 20, [1, 1, 1, 0, 0, 0], delays, max(rate // 10, 20))
    alarm, clear = episodes_of(Detector(warmup=20 * rate, sample_rate=rate, min_sensors=3), samples)
    assert alarm.onset_index == pytest.approx(start, abs=rate)
    arrivals = {int(one.name): one.onset_index - start for one in clear.channels if one.onset_index}
    assert arrivals == pytest.approx(dict(enumerate(delays[:3])), abs=rate)
    assert sum(one.share for one in clear.channels[:3]) > 0.95


@both_methods
def test_a_sensor_that_loses_gain_under_shared_noise_is_one_sensor(method):
    samples = array_noise(12_000, shared=2)
    samples[4000:, 0] *= 0.5
    assert not episodes_of(Detector(method=method, warmup=3000, min_sensors=2), samples)


def test_arrivals_far_apart_are_not():
    samples = with_wave(array_noise(8000), 4000, 50, [1, 1, 1, 0, 0, 0], [0, 1100, 2200, 0, 0, 0])
    assert not episodes_of(Detector(warmup=3000, sample_rate=RATE, min_sensors=2), samples)


@both_methods
@every_noise
def test_a_pattern_too_weak_for_any_sensor_is_still_found(method, baseline, shared):
    noise = array_noise(5000, shared=shared, channels=16)
    samples = with_wave(noise, 4000, 0.3, (-1) ** np.arange(16), [0] * 16, 1000)
    alarm, *_ = episodes_of(Detector(method=method, min_sensors=3, **baseline), samples)
    assert 4000 < alarm.index < 4400
    assert alarm.cause == method


@every_noise
def test_a_sensor_that_stays_loud_neither_hides_a_wave_nor_holds_its_episode(baseline, shared):
    samples = with_burst(array_noise(9000, shared=shared), 3200, 1e4, [5], 5800)
    detector = Detector(sample_rate=RATE, min_sensors=2, **baseline)
    alarm, clear = episodes_of(detector, with_wave(samples, 6000, 2))
    assert 6000 < alarm.index < 6200 < clear.index < 7000


@both_methods
@pytest.mark.parametrize("loud", [0, 2])
def test_false_alarms_are_no_more_than_asked_for(method, loud):
    samples = array_noise(100_000)
    samples[:, :loud] *= 50
    detector = Detector(method=method, noise_power=1.0, arl=2000, min_sensors=3)
    assert loud <= len(of_type(detector.update(samples).events, "alarm")) <= 50
    assert detector.design.arl == pytest.approx(2000)


def test_noise_that_grows_burstier_than_its_warm_up_is_learned_from_its_near_misses():
    samples = array_noise(200_000)
    moods = np.random.default_rng(1).standard_normal((2000, 6)).repeat(100, axis=0)
    samples[4000:] *= np.exp(moods * np.linspace(0, 0.2, 200_000)[:, None])[4000:]
    events = Detector(warmup=4000, sample_rate=RATE, min_sensors=2).update(samples).events
    assert sum(alarm.cause == "coincidence" for alarm in of_type(events, "alarm")) <= 3


@pytest.mark.parametrize(
    "grouping",
    [{"channels": STATIONS}, {"sensors": {"left": ["0", "1", "2"], "right": ["3", "4", "5"]}}],
)
def test_a_sensors_channels_count_once(grouping):
    samples = with_burst(with_burst(array_noise(7000), 3500, 50, [0, 1, 2]), 5500, 5, [0, 5])
    alarm, _ = episodes_of(Detector(warmup=3000, min_sensors=2, **grouping), samples)
    assert 5500 < alarm.index < 5550


@pytest.mark.parametrize("baseline", [{"noise_power": 1.0}, {"warmup": 2000}])
@pytest.mark.parametrize("dead", [np.nan, 0.0])
def test_dead_sensors_are_allowed_for_until_too_few_are_left(baseline, dead):
    samples = with_wave(array_noise(6000), 3500, 3)
    samples[2500:, :3] = samples[5000:, 3] = dead
    events = Detector(min_sensors=3, **baseline).update(samples).events
    [alarm] = of_type(events, "alarm")
    [warning] = [one for one in of_type(events, "warning") if one.code == "too_few_sensors"]
    assert 3500 < alarm.index < 3700
    assert 5000 < warning.index < 5100
    assert "3 of min_sensors" in warning.message


def test_sensors_that_are_dead_from_the_start_are_warned_of():
    samples = array_noise(1200)
    samples[:, 1:] = 7.0
    assert "too_few_sensors" in codes(Detector(warmup=1000, min_sensors=2).update(samples).events)


@pytest.mark.parametrize(("creeping", "alarms"), [(1, 0), (2, 1)])
def test_a_slow_change_needs_its_sensors_too(creeping, alarms):
    samples = array_noise(60_000, channels=4)
    samples[:, :creeping] += np.maximum(np.arange(60_000) - 3000, 0)[:, None] / 5000
    events = Detector(warmup=3000, min_sensors=2, arl=1e9).update(samples).events
    assert [alarm.cause for alarm in of_type(events, "alarm")] == ["slow_change"] * alarms


def test_no_noise_on_one_channel_is_detectable():
    detector = Detector(channels=3, noise_power=1.0, min_sensors=2)
    assert [channel["detectable"] for channel in detector.status()["channels"]] == [None] * 3


def test_retuning_keeps_the_baseline_unless_the_sensors_change():
    detector = Detector(
        channels=list("abcdef"), warmup=1000, min_sensors=2, sensors={"s": ["a", "b"]}
    )
    detector.update(array_noise(1500))
    detector.retune(arl=1e8, method="adaptive", channels=list("xbcdef"))
    assert (detector.state, detector.settings.sensors) == ("monitoring", {"s": ("x", "b")})
    assert not episodes_of(detector, with_burst(array_noise(1000, 1), 100, 50, [0, 1]))
    assert episodes_of(detector, with_burst(array_noise(1000, 2), 100, 50, [1, 2]))
    detector.retune(sensors=None)
    assert detector.state == "learning"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"channels": STATIONS, "min_sensors": 3}, "make up only 2"),
        ({"channels": 2, "context": ["1"], "min_sensors": 2}, "make up only 1"),
        ({"channels": 2, "sensors": {"s": ["0", "x"]}}, "'x', which is not among"),
        ({"channels": 2, "sensors": {"s": ["0"], "t": ["0"]}}, "'0' twice"),
        ({"min_sensors": 2, "known_subspace": [[1, 1, 1]]}, "blends the sensors"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, words):
    with pytest.raises(ValidationError, match=words):
        Settings(**given)
