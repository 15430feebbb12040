"""Events carry the data's own time, and faults in that time are warnings."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from detector_core import Detector
from tests.detector_core.signals import codes, of_type, white, with_change

START = datetime(2026, 1, 5, 10, tzinfo=UTC)
SAMPLES = with_change(white(600), 300, 400, 50)
MOMENTS = [START + timedelta(milliseconds=10 * index) for index in range(600)]


def events_at(times, **settings):
    return Detector(noise_power=1.0, **settings).update(white(len(times), 2, 1), times).events


@pytest.mark.parametrize(
    "times",
    [
        MOMENTS,
        [moment.replace(tzinfo=None) for moment in MOMENTS],
        [moment.astimezone(timezone(timedelta(hours=2))).isoformat() for moment in MOMENTS],
        [moment.timestamp() for moment in MOMENTS],
        np.datetime64("2026-01-05T10:00") + np.arange(600) * np.timedelta64(10, "ms"),
    ],
)
def test_every_form_of_time_gives_the_same_events(times):
    alarm, clear = Detector(noise_power=1.0).update(SAMPLES, times=times).events
    assert (alarm.time, alarm.onset_time) == (MOMENTS[alarm.index], MOMENTS[alarm.onset_index])
    assert alarm.to_dict()["time"] == f"2026-01-05T10:00:0{alarm.index / 100:.3f}Z"
    assert clear.duration_seconds == pytest.approx(clear.duration / 100)


def test_one_start_time_carries_on_through_later_samples():
    expected = Detector(noise_power=1.0).update(SAMPLES, times=MOMENTS).events
    detector = Detector(noise_power=1.0, sample_rate=100)
    detector.update(SAMPLES[:5], start_time="2026-01-05T10:00:00Z")
    assert [event for row in SAMPLES[5:] for event in detector.update(row).events] == expected


def test_without_times_events_have_none():
    alarm, clear = Detector(noise_power=1.0).update(SAMPLES).events
    assert (
        alarm.time is alarm.onset_time is clear.duration_seconds is clear.to_dict()["time"] is None
    )


def test_a_later_start_time_that_skips_is_a_gap():
    detector = Detector(noise_power=1.0, sample_rate=3)
    for batch in range(50):
        assert detector.update(white(7, 2, batch), start_time=batch * 7 / 3).events == []
    [warning] = detector.update(white(7, 2), start_time=50 * 7 / 3 + 60).events
    assert (warning.code, warning.index) == ("time_gap", 350)
    assert "60.3333 s" in warning.message


@pytest.mark.parametrize("settings", [{}, {"sample_rate": 1}])
def test_gaps_repeats_and_backward_steps(settings):
    times = np.arange(1000.0)
    times[100:] += 1
    times[300:310] = times[299]
    times[600:] -= 50
    assert [(event.code, event.index) for event in events_at(times, **settings)] == [
        ("time_gap", 100),
        ("time_repeated", 300),
        ("time_backward", 600),
    ]


def test_jitter_is_no_fault():
    assert events_at(np.arange(5000) + np.random.default_rng(0).uniform(0, 0.6, 5000)) == []


def test_a_coarse_or_reversed_clock_is_one_warning():
    assert codes(events_at(np.arange(5000) // 10, sample_rate=10)) == ["time_repeated"]
    assert codes(events_at(np.zeros(5000))) == ["time_repeated"]
    assert codes(events_at(-np.arange(5000))) == ["time_backward"]


@pytest.mark.parametrize("dropped", [0.05, 0.4])
def test_stating_the_sample_rate_changes_no_event(dropped):
    steps = np.random.default_rng(1).choice([1.0, 2.0], 3000, p=[1 - dropped, dropped])
    samples = with_change(white(3000), 2000, None, 9)
    plain, stated = (
        Detector(warmup=1000, sample_rate=rate).update(samples, times=np.cumsum(steps)).events
        for rate in (None, 1)
    )
    assert of_type(plain, "alarm")
    assert stated == plain


def test_times_at_another_rate_name_both_rates():
    [warning] = events_at(np.arange(5000) / 20, sample_rate=50)
    assert warning.code == "rate_mismatch"
    assert "about 20 Hz, but sample_rate is 50" in warning.message


def test_a_wrong_sample_rate_does_not_deafen_the_detector():
    samples = with_change(white(4000), 3000, None, 9)
    events = Detector(sample_rate=100).update(samples, times=np.arange(4000)).events
    assert len(codes(events)) <= 3
    assert [alarm.index // 100 for alarm in of_type(events, "alarm")] == [30]


def test_times_at_the_ends_of_the_range():
    times = np.array(["1680", "2260", "NaT", "1680"], "datetime64[Y]")
    assert events_at(times) == []
    detector = Detector(noise_power=1.0, sample_rate=1e-9)
    assert detector.update(SAMPLES, start_time=0).events[0].time is None
