"""One event is one episode, and its `clear` describes all of it."""

import numpy as np
import pytest

from detector_core import Detector
from tests.detector_core.signals import white, with_change
from tests.detector_core.waves import RATE, array_noise, episodes_of, with_burst, with_wave

both_methods = pytest.mark.parametrize("method", ["subspace", "adaptive"])
both_baselines = pytest.mark.parametrize("baseline", [{"noise_power": 1.0}, {"warmup": 3000}])


@both_methods
@both_baselines
@pytest.mark.parametrize("snr", [3, 1e4])
def test_a_steady_change_is_measured_over_its_whole_length(method, baseline, snr):
    direction = np.array([0.0, 0.6, 0.0, -0.8])
    samples = with_change(white(6000), 3500, 5000, snr, direction)
    _, clear = episodes_of(Detector(method=method, **baseline), samples)
    assert clear.snr == pytest.approx(snr, rel=0.15)
    assert abs(direction @ clear.direction) > 0.99
    shares = {one.name: one.share for one in clear.channels}
    assert shares == pytest.approx({"3": 0.64, "1": 0.36, "0": 0, "2": 0}, abs=0.05)
    onsets = [one.onset_index for one in clear.channels]
    assert onsets == [pytest.approx(3500, abs=40), pytest.approx(3500, abs=40), None, None]


@both_methods
@pytest.mark.parametrize(
    "baseline", [{"noise_power": 1.0}, {"warmup": 3000}, {"warmup": 3000, "band": (3, 20)}]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_wave_that_crosses_the_array_is_one_episode_with_every_arrival(method, baseline, seed):
    delays = np.random.default_rng(seed).permutation(6) * 60
    sizes = np.where(delays, 1.0, 0.2)
    samples = with_wave(array_noise(5500, seed), 3500, 40, sizes, delays, band=(5, 15), seed=seed)
    detector = Detector(method=method, sample_rate=RATE, **baseline)
    alarm, clear = episodes_of(detector, samples, start_time=0)
    assert clear.snr > 10 * alarm.snr or alarm.index > 3560
    assert clear.channels[0].share < 0.3
    for channel in clear.channels:
        assert channel.onset_index == pytest.approx(3500 + delays[int(channel.name)], abs=12)
        assert channel.onset_time.timestamp() == pytest.approx(channel.onset_index / RATE)


@both_baselines
def test_an_episode_that_gives_way_to_a_stronger_one_has_nothing_of_it(baseline):
    samples = with_burst(with_burst(array_noise(6000), 3200, 2, [0], 2800), 5000, 100, [3], 1000)
    _, clear, _ = episodes_of(Detector(**baseline), samples)
    assert clear.snr == pytest.approx(np.mean(samples[3200:5000, 0] ** 2) - 1, rel=0.2)
    assert [one.name for one in clear.channels if one.onset_index] == ["0"]


def test_a_slow_change_is_described_by_how_far_it_went():
    samples, detector = white(50_000), Detector(warmup=2000, arl=1e9)
    samples[:, 2] += np.maximum(np.arange(50_000) - 2000, 0) / 4000
    [alarm] = episodes_of(detector, samples)
    [clear] = detector.rearm()
    assert (alarm.cause, clear.channels[0].name) == ("slow_change", "2")
    assert clear.channels[0].onset_index == alarm.onset_index
    assert clear.snr > 2 * alarm.snr


@pytest.mark.parametrize(
    "given",
    [{"noise_power": 1.0}, {"noise_power": 1.0, "hop": 8}, {"warmup": 1000, "window": 60}],
    ids=str,
)
def test_an_event_in_the_last_window_is_among_the_final_events(given):
    detector = Detector(sample_rate=10, **given)
    samples = with_burst(array_noise(2000), 1986, 100, [4], 14)
    assert not episodes_of(detector, samples, start_time=0)
    before = detector.snapshot()
    alarm, clear = detector.final_events()
    assert (alarm.index, alarm.time.timestamp(), alarm.channels[0].name) == (1999, 199.9, "4")
    assert alarm.onset_index == pytest.approx(1986, abs=2)
    assert (clear.index, clear.alarm_index, clear.duration) == (1999, 1999, 0)
    assert clear.snr == pytest.approx(np.mean(samples[1986:, 4] ** 2), rel=0.3)
    assert detector.snapshot() == before


@both_baselines
def test_the_final_events_of_noise_and_of_an_open_episode(baseline):
    detector = Detector(**baseline)
    assert detector.final_events() == []
    for seed in range(20):
        detector.update(white(200, seed=seed))
        assert detector.final_events() == []
    episodes_of(detector, with_change(white(500, seed=50), 100, None, 25))
    assert detector.final_events() == detector.rearm() != []
