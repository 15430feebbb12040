"""What the detector expects, how far from it the stream is, and what it then tells people."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.scorecard import pumps
from detector_core import Detector, empirical
from detector_core.snapshot import codec
from tests.detector_core.signals import codes, of_type, white, with_change

METHODS = {
    "subspace": {},
    "adaptive": {"method": "adaptive"},
    "spectral": {"method": "spectral"},
    "largest-eigenvalue": {"method": "largest-eigenvalue"},
    "exact": {"method": "exact", "direction": [0, 0, 1, 1]},
}


def alarms(samples, times=None, **settings):
    return of_type(Detector(**settings).update(samples, times).events, "alarm")


def motor(count, seed):
    """A temperature that lags the square of the load, a current that does not, and the load."""
    load = np.random.default_rng(seed).uniform(0.2, 1, count // 100).repeat(100)
    heat = 20 + 50 * lfilter([0.05], [1, -0.95], load**2 - load[0] ** 2) + 50 * load[0] ** 2
    true = np.column_stack([heat, 10 * load, load])
    return true + white(count, 3, seed + 1) * [0.2, 0.1, 0], true


def test_expected_follows_the_context_with_its_lag_and_not_a_fault(any_seed):
    samples, true = motor(9000, any_seed)
    samples[8000:, 0] += 5
    update = Detector(warmup=6000, context=["2"]).update(samples, explain=True)
    assert np.isnan(update.expected[:6000]).all()
    assert np.abs(update.expected - true)[6000:, :2].mean() < 0.1
    assert np.median(update.spread[6000:, :2], axis=0) == pytest.approx([0.2, 0.1], rel=0.3)
    [alarm] = of_type(update.events, "alarm")
    assert (alarm.index // 50, alarm.channels[0].name) == (160, "0")


def test_expected_follows_the_neighbours_and_not_one_that_leaves_them(any_seed):
    shared = lfilter([1], [1, -0.98], white(9000, 1, any_seed), axis=0)
    samples = shared + 0.1 * white(9000, 4, any_seed + 1)
    samples[8000:, 1] += 3
    update = Detector(warmup=5000).update(samples, explain=True)
    assert np.abs(update.expected - shared)[5000:].mean(axis=0).max() < 0.15
    assert np.median(update.spread[5000:]) == pytest.approx(0.115, rel=0.2)


def test_the_explanation_does_not_depend_on_the_batches():
    samples = motor(5000, 0)[0]
    samples[:, 1] += samples[:, 0]
    samples[4000:4400, 0] += 5
    whole = Detector(warmup=3000, context=["2"]).update(samples, explain=True)
    detector = Detector(warmup=3000, context=["2"])
    parts = [detector.update(part, explain=True) for part in np.array_split(samples, 97)]
    for name in ("expected", "spread", "deviation"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name))


def test_known_noise_expects_zero_and_an_update_is_still_three_values():
    update = Detector(noise_power=4.0).update(white(300), explain=True)
    assert (len(update), update.expected.any(), set(update.spread.flat)) == (3, False, {2.0})
    assert Detector(noise_power=4.0).update(white(300)).expected is None


@pytest.mark.parametrize("baseline", [{"noise_power": 1.0}, {"warmup": 3000}])
def test_deviation_is_about_one_at_the_alarm_stays_up_and_falls_promptly(baseline, any_seed):
    detector = Detector(arl=1e8, **baseline)
    update = detector.update(
        with_change(white(9000, seed=any_seed), 5000, 8000, 4, seed=any_seed + 99)
    )
    [alarm] = of_type(update.events, "alarm")
    assert (update.deviation >= 0).all()
    assert 1 <= update.deviation[alarm.index] < 2
    assert np.quantile(update.deviation[alarm.index : 7900], 0.01) > 1
    assert np.quantile(update.deviation[np.r_[3000:5000, 8200:9000]], 0.99) < 0.6
    assert detector.status()["deviation"] == update.deviation[-1]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_a_gross_change_that_it_cannot_see_itself(method, any_seed):
    """Two dampers go to their stops, and so drop out of the method's samples."""
    samples = 40 + 3 * white(8300, seed=any_seed)
    samples[8000:, :2] = 100
    [alarm] = alarms(samples, warmup=6000, arl=1e8, **METHODS[method])
    assert (alarm.cause, alarm.index // 200) == ("unfamiliar", 40)
    assert {channel.name for channel in alarm.channels[:2]} == {"0", "1"}


# The method listens to other channels, so that only the memory can hear these.
DEAF = {"warmup": 4000, "arl": 1e8, **METHODS["exact"]}


def with_visits(count, seed, starts):
    samples = white(count, seed=seed)
    for start in starts:
        samples[start : start + 40, 0] += 12
    return samples


def test_a_state_that_has_often_come_and_gone_is_familiar(any_seed):
    found = alarms(with_visits(20_000, any_seed, range(5216, 20_000, 1024)), **DEAF)
    assert [(alarm.cause, alarm.index // 100) for alarm in found[:2]] == [
        ("unfamiliar", 52),
        ("unfamiliar", 62),
    ]
    assert not [alarm for alarm in found if alarm.index > 16_000]


def test_a_verdict_of_normal_adds_to_the_memory_until_it_is_taken_back(any_seed):
    samples, detector = with_visits(9000, any_seed, (5220, 6420, 7620)), Detector(**DEAF)
    assert len(of_type(detector.update(samples[:6000]).events, "alarm")) == 1
    detector.accept(samples[5150:5350])
    detector.learning_paused = True
    assert of_type(detector.update(samples[6000:7200]).events, "alarm") == []
    detector.retract()
    assert len(of_type(detector.update(samples[7200:]).events, "alarm")) == 1


@pytest.mark.parametrize("first", ["shift", "creep", "noise"])
def test_a_second_event_is_found_about_as_soon_as_it_would_be_alone(first, any_seed):
    alone = with_change(
        white(15_000, seed=any_seed), 14_000, 14_400, 9, [0, 0, 1, 1], any_seed + 99
    )
    both = alone.copy()
    both[4000:, 0] *= 1 + 5 * (first == "noise")
    both[4000:, 0] += {"shift": 30, "creep": np.linspace(0, 15, 11_000), "noise": 0}[first]
    [expected], [_, *_, second] = (alarms(each, warmup=3000, arl=1e8) for each in (alone, both))
    assert 14_000 < second.index < expected.index + 30
    assert {channel.name for channel in second.channels[:2]} == {"2", "3"}


def test_two_channels_that_creep_alike_share_the_alarm_and_it_is_dated_across_a_gap(any_seed):
    samples, times = white(30_000, seed=any_seed), np.arange(30_000.0)
    samples[4000:, :2] += np.linspace(0, 12, 26_000)[:, None]
    times[13_000:] += 2 * 86_400
    [alarm] = alarms(samples, times, warmup=3000, arl=1e8)
    assert alarm.cause == "slow_change"
    assert [channel.share for channel in alarm.channels[:2]] == pytest.approx([0.5] * 2, abs=0.1)
    assert alarm.onset_index < 13_000 < alarm.index
    assert alarm.onset_time.timestamp() == times[alarm.onset_index]


def test_the_limit_of_a_wandering_level_does_not_widen_for_ever(any_seed):
    level = 82 + lfilter([7 * 0.141], [1, -0.99], white(40_000, 1, any_seed), axis=0)
    level[38_000:, 0] -= np.minimum(np.arange(2000) / 10, 100)
    assert any(38_000 < alarm.index < 39_000 for alarm in alarms(level, warmup=2000))


@pytest.mark.parametrize(("value", "is_alarm"), [(100.0, True), (32767.0, False)])
def test_a_damper_at_its_stop_is_an_alarm_and_an_error_code_is_not(value, is_alarm, any_seed):
    samples, detector = 40 + 3 * white(6000, seed=any_seed), Detector(warmup=3000, arl=1e8)
    samples[5000:, 2] = value
    events = detector.update(samples).events
    assert "channel_flat" in codes(events)
    assert [alarm.channels[0].name for alarm in of_type(events, "alarm")] == ["2"] * is_alarm
    assert (detector.state == "alarm") == is_alarm


def test_drift_and_the_memory_follow_the_rate_asked(any_seed):
    """Their limits are higher where false alarms are to be rarer."""
    samples, limits = lfilter([1], [1, -0.9], white(4000, 2, any_seed), axis=0), []
    for arl in (1e4, 1e14):
        detector = Detector(warmup=4000, arl=arl)
        detector.update(samples)
        saved = codec.unpack(detector.snapshot())["lifecycle"]["monitoring"]["watchers"][
            "residuals"
        ]
        limits.append(np.r_[saved["views"]["limit"][0], saved["scales"]["limit"][:3]])
    assert (limits[1] >= limits[0]).all()
    assert (limits[1] > 1.5 * limits[0])[:3].all()


def test_a_short_warmup_says_what_rate_it_supports():
    detector = Detector(warmup=200, arl=1e6)
    [ready] = of_type(detector.update(white(200)).events, "ready")
    assert ready.supported_arl == detector.status()["calibration"]["supported_arl"]
    assert 1000 < ready.supported_arl <= 2000
    detector.update(white(5000, seed=1))
    assert detector.status()["calibration"]["supported_arl"] > 40_000
    assert Detector(warmup=200, arl=500).update(white(200)).events[-1].supported_arl is None


@pytest.mark.parametrize("seed", range(2))
def test_a_healthy_pump_pages_nobody_about_its_sensors(seed):
    pump = pumps.pump([], seed)
    events = Detector(**pump["settings"]).update(pump["samples"], pump["times"]).events
    assert not {"channel_faded", "channel_flat"} & set(codes(events))


def test_the_empirical_constants_are_few():
    assert 0 < sum(map(str.isupper, vars(empirical))) <= 40
