"""Known quantities explain each channel's level and noise."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from detector_core import Detector, DetectorError, Settings
from detector_core.baseline.context.additive import fit_curves, predict
from detector_core.monitoring import warmup_phase
from tests.detector_core.signals import codes, of_type, white


@given(pieces=st.sampled_from([2, 8, 32]), seed=st.integers(0, 99))
def test_curves_are_interpolated_as_numpy_does(pieces, seed):
    curves = [white(pieces + 1, 3, seed), white(5, 3, seed + 1)]
    quantities = np.random.default_rng(seed).uniform(-0.5, 1.5, (50, 2))
    expected = sum(
        np.column_stack([np.interp(where, np.linspace(0, 1, len(curve)), each) for each in curve.T])
        for curve, where in zip(curves, quantities.T, strict=True)
    )
    np.testing.assert_allclose(predict(curves, quantities, 3), expected, atol=1e-12)


def test_each_channel_gets_the_curves_that_it_has_and_no_others():
    quantities = np.random.default_rng(5).random((4000, 2))
    true = np.column_stack([np.sin(9 * quantities[:, 0]) + quantities[:, 1], np.zeros(4000)])
    true -= true.mean(axis=0)
    curves, _ = fit_curves(true + 0.3 * white(4000, 2), quantities, [32, 32])
    found = predict(curves, quantities, 2)
    assert np.std(found[:, 0] - true[:, 0]) < 0.04
    assert not found[:, 1].any()


def test_a_context_channel_never_alarms_and_is_no_fault():
    samples, detector = white(6000, 3), Detector(channels=["a", "b", "load"], context=["load"])
    samples[4000:4500, 2] *= 100
    samples[5000:, 2] = 0.0
    assert [event.type for event in detector.update(samples).events] == ["ready"]
    assert [each["health"] for each in detector.status()["channels"]] == ["ok", "ok", "context"]


@pytest.mark.parametrize(("zone", "alarms"), [("Europe/Berlin", False), (None, True)])
def test_cycles_follow_the_clock_of_their_zone(zone, alarms):
    start = datetime(2026, 3, 19, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    times = start + 300 * np.arange(288 * 14)  # summer time begins on the eleventh day
    hours = np.array([datetime.fromtimestamp(t, ZoneInfo("Europe/Berlin")).hour for t in times])
    samples = white(len(times), 3) + 15 * (hours == 6)[:, None]
    detector = Detector(cycles=["1d"], cycle_zone=zone, warmup=288 * 8)
    found = of_type(detector.update(samples, times).events, "alarm")
    assert bool(found) == alarms
    assert all(
        alarm.time.timestamp() > start + timedelta(days=10).total_seconds() for alarm in found
    )


def test_a_day_and_a_week_add_up():
    hours = np.arange(24 * 7 * 12)
    working = (hours % 24 >= 8) & (hours % 24 < 18) & (hours // 24 % 7 < 5)
    samples = white(len(hours), 2) + 12 * working[:, None]
    sunday = 24 * (7 * 10 + 6)
    samples[sunday + 8 : sunday + 18] += 12
    detector = Detector(cycles=["1d", "1w"], sample_rate=1 / 3600, warmup=24 * 7 * 8)
    [alarm] = of_type(detector.update(samples).events, "alarm")
    assert sunday + 8 <= alarm.index < sunday + 20


def test_the_default_warmup_holds_the_longest_cycle_four_times():
    detector = Detector(channels=2, cycles=["1d"], sample_rate=1 / 60)
    assert detector.status()["warmup"]["needed"] == 4 * 1440


@pytest.mark.parametrize("settings", [{"sample_rate": 1}, {}])
def test_cycles_that_take_more_rows_than_fit_are_still_learned(monkeypatch, settings, any_seed):
    monkeypatch.setattr(warmup_phase, "_DEFAULT_VALUES", 20_000)
    seconds = np.arange(72_000)
    values = (
        white(len(seconds), 2, seed=any_seed) + 3 * np.sin(2 * np.pi * seconds / 14_400)[:, None]
    )
    values[-500:] += 3
    detector, events = Detector(cycles=["4h"], arl=1e7, **settings), []
    for part in np.array_split(seconds, 7):
        events += detector.update(values[part], times=1.7e9 + part).events
        detector = Detector.restore(detector.snapshot())
    ready, alarm = (event for event in events if event.type != "warning")
    assert 57_000 < ready.index < 57_600
    assert alarm.index >= 71_500


def test_a_gap_at_the_same_time_in_every_cycle_is_not_learned_as_a_dip(any_seed):
    minutes = np.arange(6 * 1440)
    values = white(len(minutes), 2, seed=any_seed) + 9 * np.cos(2 * np.pi * minutes / 1440)[:, None]
    values[(minutes % 1440 // 15 == 2) & (minutes < 4 * 1440)] = np.nan
    events = Detector(cycles=["1d"], sample_rate=1 / 60, arl=1e7).update(values).events
    assert [event.type for event in events if event.type != "warning"] == ["ready"]


def test_cycles_need_a_clock():
    detector = Detector(cycles=["1d"])
    with pytest.raises(DetectorError, match="times, or sample_rate"):
        detector.update(white(5))
    assert (detector.position, detector.channel_names) == (0, None)


def test_context_follows_its_channel_when_that_moves_or_is_renamed():
    samples = white(3000, 3)
    samples[:, 0] += 20 * samples[:, 2]
    detector = Detector(channels=["a", "b", "load"], context=["load"], warmup=1500)
    detector.update(samples[:2000])
    detector.retune(channels=["load", "a", "b"])
    detector.retune(channels=["speed", "a", "b"])
    assert (detector.settings.context, detector.state) == (("speed",), "monitoring")
    assert codes(detector.update(samples[2000:, [2, 0, 1]]).events) == []
    assert detector.state == "monitoring"
    detector.retune(context=None)
    assert detector.state == "learning"


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"channels": ["a", "b"], "context": ["c"]}, "not among the channels"),
        ({"channels": ["a"], "context": ["a"]}, "none to watch"),
        ({"channels": 3, "context": ["1", "1"]}, "twice"),
        ({"context": ["a"], "noise_power": 1}, "needs a learned baseline"),
        ({"cycles": ["daily"]}, "such as '90s'"),
        ({"cycles": ["1s"], "sample_rate": 1}, "two samples or more"),
        ({"cycles": ["1d"], "sample_rate": 1, "warmup": 1000}, "172800 samples"),
        ({"cycles": ["1d"], "cycle_zone": "../Mars"}, "Europe/Berlin"),
        ({"cycle_zone": "UTC"}, "needs cycles"),
    ],
)
def test_settings_that_cannot_work_say_why(given, says):
    with pytest.raises(ValidationError, match=says):
        Settings(**given)


LOADED = {"channels": ["load", "y", "z"], "context": ["load"]}


@pytest.mark.parametrize("seed", range(8))
def test_a_state_that_the_warmup_showed_only_once_or_twice_is_explained(seed):
    load = np.repeat(np.random.default_rng(seed).choice([0, 50, 100.0], 80), 100)
    noise = white(8000, 2, seed)
    events = (
        Detector(**LOADED).update(np.column_stack([load, load + noise[:, 0], noise[:, 1]])).events
    )
    assert not of_type(events, "alarm")


def test_an_outage_of_context_leaves_out_only_the_channels_that_it_explains():
    load, samples = 50 + 20 * np.sin(np.arange(6000) / 40), white(6000, 3)
    samples[:, 0], samples[:, 1] = load, samples[:, 1] + 2 * load
    samples[2000:4000, 0] = np.nan
    samples[3000:3100, 2] *= 8
    samples[5000:, 1] += 8
    alarms = of_type(Detector(**LOADED).update(samples).events, "alarm")
    assert [(each.index // 100, each.channels[0].name) for each in alarms] == [(30, "z"), (50, "y")]


def test_context_that_never_moved_in_the_warmup_is_warned_of():
    samples = white(1000, 3) * [0, 1, 1]
    [warning] = of_type(Detector(**LOADED).update(samples).events, "warning")
    assert (warning.code, warning.channel_names) == ("channel_flat", ("load",))


def test_patterns_on_context_channels_cost_the_others_nothing():
    samples = white(3200, 3)
    samples[3000:, 2] += 50
    assert of_type(Detector(**LOADED, known_subspace=[[1, 0, 0]]).update(samples).events, "alarm")
    with pytest.raises(ValidationError, match="0 on context channels"):
        Settings(**LOADED, method="exact", direction=[1, 0, 0])


@pytest.mark.parametrize(("warmup", "rows"), [(None, 4 * 672), (500, 2 * 672)])
def test_without_a_rate_the_times_tell_how_long_the_cycles_take(warmup, rows):
    update = Detector(cycles=["1w"], warmup=warmup).update(white(3000), 900 * np.arange(3000))
    assert [ready.samples for ready in of_type(update.events, "ready")] == [rows]
