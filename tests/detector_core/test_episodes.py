"""One alarm an event, what it says, and when it clears."""

import numpy as np
import pytest

from detector_core import Detector
from tests.detector_core.signals import of_type, white, with_change

METHODS = ["subspace", "adaptive", "largest-eigenvalue"]


def episodes(samples, **settings):
    return of_type(Detector(**settings).update(samples).events, "alarm", "clear")


@pytest.mark.parametrize("method", METHODS)
def test_alarms_estimate_onset_direction_and_snr(method):
    direction = np.array([0.0, 0.6, 0.0, -0.8, 0.0])
    alarms = [
        episodes(
            with_change(3 * white(500, 5, seed), 300, None, 9 * 6, direction, seed + 100),
            method=method,
            noise_power=9.0,
            arl=1e9,
        )[0]
        for seed in range(40)
    ]
    assert np.median([abs(alarm.onset_index - 300) for alarm in alarms]) <= 3
    assert np.median([abs(direction @ alarm.direction) for alarm in alarms]) > 0.93
    assert np.median([alarm.snr for alarm in alarms]) == pytest.approx(6, rel=0.4)
    for alarm in alarms:
        shares = [channel.share for channel in alarm.channels]
        assert shares == sorted(shares, reverse=True)
        assert shares == pytest.approx([alarm.direction[int(c.name)] ** 2 for c in alarm.channels])


def test_shares_cover_every_direction_of_a_higher_rank():
    samples = white(600, 6)
    samples[300:, [1, 4]] *= 6
    [alarm] = episodes(samples, noise_power=1.0, rank=2)
    assert {channel.name for channel in alarm.channels[:2]} == {"1", "4"}
    assert alarm.channels[1].share > 0.25


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("baseline", [{"noise_power": 1.0}, {"warmup": 2000}])
@pytest.mark.parametrize(("snr", "within"), [(3, 400), (100, 150), (1e12, 150)])
def test_one_alarm_and_a_prompt_clear(method, baseline, snr, within):
    samples = with_change(white(9000, seed=1), 3000, 8000, snr)
    detector = Detector(method=method, sample_rate=10, **baseline)
    update = detector.update(samples)
    alarm, clear = of_type(update.events, "alarm", "clear")
    assert 7990 <= clear.index < 8000 + within + (detector.design.window or 0)
    assert (clear.alarm_index, clear.duration) == (alarm.index, clear.index - alarm.index)
    assert clear.duration_seconds == clear.duration / 10
    assert clear.peak == np.nanmax(update.statistic)
    assert update.statistic[alarm.index] == alarm.statistic >= update.threshold[alarm.index]


@pytest.mark.parametrize("settings", [{}, {"snr": 4}, {"snr": 20}, {"method": "adaptive"}])
@pytest.mark.parametrize("times_designed", [1, 2.5, 10])
def test_a_lasting_change_does_not_flap(settings, times_designed):
    samples = with_change(white(50_000, 5), 1000, None, times_designed * settings.get("snr", 1))
    assert len(episodes(samples, noise_power=1.0, **settings)) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_weak_event_soon_after_a_violent_one_is_found(method):
    samples = with_change(with_change(white(4000), 2000, 2300, 1e6), 2500, 2800, 4)
    alarms = of_type(episodes(samples, method=method, warmup=1500), "alarm")
    assert [alarm.index // 100 for alarm in alarms] == [20, 25]
    assert abs(alarms[1].onset_index - 2500) < 20


@pytest.mark.parametrize("method", METHODS)
def test_an_open_episode_does_not_hide_a_far_stronger_event(method):
    samples = with_change(white(5000), 2000, None, 4, [1, 0, 0, 0])
    samples = with_change(samples, 4000, None, 1000, [0, 0, 1, 0], seed=5)
    first, clear, second = episodes(samples, method=method, warmup=1500)
    assert (clear.alarm_index, clear.index) == (first.index, second.index)
    assert abs(second.onset_index - 4000) < 10
    assert second.channels[0].name == "2"


def test_restart_zeroes_the_statistic_and_keeps_the_buffer():
    detector = Detector(noise_power=1.0, after_alarm="restart")
    update = detector.update(with_change(white(700), 300, None, 4))
    assert len(update.events) > 5
    assert {event.type for event in update.events} == {"alarm"}
    after = update.statistic[[alarm.index + 1 for alarm in update.events[:-1]]]
    assert np.median(after) < 5
    assert detector.state == "monitoring"


def test_relearn_after_an_alarm_learns_the_new_normal():
    samples = with_change(white(6000), 2000, None, 20)
    update = Detector(warmup=1000, after_alarm="relearn").update(samples)
    _, alarm, ready = update.events
    assert (ready.type, ready.index) == ("ready", alarm.index + 1000)
    assert np.isnan(update.statistic[alarm.index + 1 : ready.index + 1]).all()


def test_rearm_ends_the_episode_and_a_change_that_goes_on_alarms_again():
    samples = with_change(white(1000), 300, None, 9)
    detector = Detector(noise_power=1.0)
    assert detector.rearm() == []
    [alarm] = detector.update(samples[:600]).events
    [clear] = detector.rearm()
    assert (clear.index, clear.alarm_index, detector.state) == (599, alarm.index, "monitoring")
    assert [event.type for event in detector.update(samples[600:]).events] == ["alarm"]
