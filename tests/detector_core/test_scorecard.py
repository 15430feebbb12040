"""The scorecard's targets, on real recordings and simulated noise."""

import numpy as np
import pytest

from benchmarks import normal
from benchmarks.scorecard import (
    labelled,
    peers,
    plants,
    pumps,
    real_wave,
    recordings,
    seismic,
    simulated,
    tones,
    weak_signal,
)
from detector_core import Detector
from tests.detector_core.signals import of_type
from tests.recordings import recording

both_methods = pytest.mark.parametrize("method", ["subspace", "adaptive"])


@both_methods
@pytest.mark.parametrize(("band", "most"), [((0.5, 3), 1), (None, 3)])
def test_copenhagen_is_quiet(method, band, most):
    recording("seismic/copenhagen-quiet.npy")
    assert len(recordings.copenhagen().varied(band=band).alarm_seconds(method)) <= most


A_SECOND_ALARM = pytest.mark.xfail(reason="a second alarm, at 1.4 times the limit", strict=True)


@pytest.mark.parametrize("start", [0, 1, pytest.param(2, marks=A_SECOND_ALARM), 3, 4])
def test_copenhagen_is_quiet_from_other_starts(start):
    recording("seismic/copenhagen-quiet.npy")
    assert len(seismic.copenhagen_variations((0.5, 3))[start].alarm_seconds("subspace")) <= 1


@both_methods
def test_graefenberg_gives_one_alarm_ahead_of_sta_lta(method):
    recording("seismic/graefenberg.csv")
    score = seismic.score_graefenberg(recordings.graefenberg().alarm_seconds(method))
    assert (score.before, score.during) == (0, 1)
    assert score.first < seismic.STA_LTA_TRIGGER
    assert score.after <= 1


@both_methods
def test_unterhaching_gives_all_three_earthquakes(method):
    recording("seismic/unterhaching.csv")
    score = seismic.score_unterhaching(recordings.unterhaching().alarm_seconds(method))
    assert score.found == 3
    assert score.others <= 2


@both_methods
def test_tennessee_eastman(method):
    recording("tep")
    score = plants.tep(method)
    assert score.false_alarms <= 1
    assert score.early == 0
    assert len(score.delays) >= 8
    assert 19 in score.delays
    assert score.median_delay <= 50


@both_methods
def test_the_skab_score_holds(method):
    """On half of its files, so this cannot be compared with the published scores."""
    recording("skab")
    assert plants.skab(method) > 30


@both_methods
def test_coloured_noise_keeps_at_least_half_the_arl(method):
    assert simulated.coloured_run_length(method, runs=20)[0] >= 0.5


@both_methods
def test_learning_costs_little_delay(method):
    learned, known = simulated.white_delays(method, baselines=15)
    assert learned <= 1.5 * known


def tallies_of(families):
    recording("labelled")
    find = labelled.our_episodes("subspace")
    return {name: labelled.tally(labelled.recordings(name), find) for name in families}


def test_restless_plants():
    tallies = tallies_of(labelled.PLANTS).values()
    assert labelled.merit(tallies) >= 0.35
    assert sum(each.false_alarms for each in tallies) <= 65


def test_steadier_plants_and_machines():
    tallies = tallies_of(labelled.FAMILIES)
    assert sum(each.found for each in tallies.values()) >= 70
    assert sum(each.false_alarms for each in tallies.values()) <= 20
    assert max(each.percent_in_alarm for each in tallies.values()) <= 11
    assert tallies["bearings"].open_at_end == 6


@pytest.mark.parametrize(("told", "false_alarms"), [({}, 4), (pumps.TOLD_OF_STOPS, 2)])
def test_every_fault_of_the_simulated_pumps_is_found(told, false_alarms):
    tally = labelled.tally(pumps.fleet(), labelled.our_episodes("subspace", **told))
    assert tally.found == tally.events == 6
    assert tally.false_alarms <= false_alarms


@pytest.mark.parametrize("number", [3, 4, 5, 6, 7])
def test_a_pumps_alarm_names_the_channel_and_the_direction(number):
    signs = {
        "bearing": {("bearing", "rise"), ("vibration", "rise")},
        "impeller": {("discharge", "fall"), ("flow", "fall")},
        "cooling": {("winding", "rise")},
        "cavitation": {("suction", "noisier"), ("vibration", "rise"), ("vibration", "noisier")},
    }
    pump = pumps.pump(pumps.FAULTS[number], number)
    detector = Detector(**pump["settings"] | pumps.TOLD_OF_STOPS)
    update = detector.update(pump["samples"], pump["times"], explain=True)
    for (kind, *_), (start, stop) in zip(pumps.FAULTS[number], pump["events"], strict=True):
        lead = next(a for a in of_type(update.events, "alarm") if start <= a.index < stop).channels[
            0
        ]
        assert (lead.name, lead.change) in signs[kind]
        if kind == "cooling":
            place = np.s_[stop - 2 * pumps.DAY : stop - pumps.DAY, pumps.CHANNELS.index("winding")]
            healthy = pumps.pump([(kind, 74.999, 75)], number)["samples"][place]
            size = np.mean(pump["samples"][place] - healthy)
            assert abs(np.nanmean(update.expected[place] - healthy)) < size / 4


@pytest.mark.parametrize("noise", normal.NOISES)
def test_the_rate_of_false_alarms_is_near_the_one_asked(noise, any_seed):
    assert 0.1 <= normal.raised_over_asked(noise, 1e4, streams=30, seed=any_seed) <= 2


def test_the_spectral_method_on_a_heartbeat():
    recording("labelled/heartbeat")
    tally = labelled.tally(labelled.recordings("heartbeat"), labelled.our_episodes("spectral"))
    assert tally.false_alarms <= 3
    assert tally.percent_in_alarm <= 1.0


def test_real_bearings_are_warned_of_no_later_than_by_their_rms():
    recording("labelled/bearings")
    found = list(map(labelled.our_episodes("spectral"), labelled.recordings("bearings")))
    each = iter(found)
    false_alarms, leads = tones.failure_leads(lambda _: next(each))
    plain_false_alarms, plain_leads = tones.failure_leads(tones.rms_threshold(1.8))
    assert false_alarms <= plain_false_alarms == 7
    assert min(leads) > 0
    assert np.sum(np.greater_equal(leads, plain_leads)) >= 5
    # Two bearings wear within the time that is labelled normal, so their last episode is left out.
    earlier = (episodes[:-1] for episodes in found)
    tally = labelled.tally(labelled.recordings("bearings"), lambda _: next(earlier))
    assert tally.percent_in_alarm <= 3


@pytest.mark.parametrize(
    ("family", "false_alarms", "found"), [("microquakes", 4, 15), ("city", 1, 0)]
)
def test_seismic_networks_with_min_sensors(family, false_alarms, found):
    recording(f"labelled/{family}")
    find = labelled.our_episodes("subspace", min_sensors=3)
    tally = labelled.tally(labelled.recordings(family), find)
    assert tally.false_alarms <= false_alarms
    assert tally.found >= found


def test_a_real_wave_is_found_below_the_noise_and_far_below_once_remembered():
    recording("seismic/graefenberg.csv")
    experiment = real_wave.Experiment()
    for settings, level in (({"min_sensors": 3}, -3), ({"patterns": experiment.remembered()}, -10)):
        assert experiment.false_alarms("1d", **settings) == 0
        assert experiment.ours("1d", highest=level, **settings) is not None


@both_methods
@pytest.mark.parametrize("least", [1, 3])
def test_graefenberg_is_one_episode_that_reaches_every_station_in_turn(method, least):
    recording("seismic/graefenberg.csv")
    detector = recordings.graefenberg().detector(method)
    detector.retune(min_sensors=least)
    _, clear = of_type(detector.update(recordings.graefenberg().samples).events, "alarm", "clear")
    seconds = {int(channel.name): channel.onset_index / 20 for channel in clear.channels}
    assert seconds.pop(15) == pytest.approx(706.8, abs=1)  # the nearest station
    assert 712 < min(seconds.values()) < np.median([*seconds.values()]) < 719
    assert clear.channels[0].share < 0.3


def test_a_signal_well_below_sta_lta_is_found():
    recording("seismic/graefenberg.csv")
    experiment = weak_signal.Experiment(30, trials=10)
    level, false_alarms = experiment.ours("subspace", "1d")
    assert false_alarms == 0
    assert level <= experiment.sta_lta(3.5) - 6


def test_the_peers_reproduce_their_reference_figures():
    recording("seismic")
    seconds = seismic.alarm_seconds(recordings.graefenberg(), "STA/LTA")
    assert seconds == pytest.approx([seismic.STA_LTA_TRIGGER], abs=1.5)
    seconds = seismic.alarm_seconds(recordings.unterhaching(), "STA/LTA")
    assert seconds == pytest.approx(seismic.EARTHQUAKES, abs=1)
    training, runs = recordings.tennessee_eastman()
    score = plants.score_tep(lambda run: peers.pca_alarm_rows(training, runs[0], run))
    assert not {3, 9, 19} & set(score.delays)


def test_nab_points():
    changes = np.array([100.0, 300.0, 500.0])
    predictions = np.array([50.0, 100.0, 110.0, 360.0])
    assert plants.nab_points(changes, predictions) == pytest.approx(-0.11 + 1 - 0.11 - 1)


def test_rounding_does_not_decide_the_alarms_of_dampers_that_mostly_stay_put():
    recording("labelled/air_handlers")
    find, handler = labelled.our_episodes("subspace"), next(labelled.recordings("air_handlers"))
    samples = handler["samples"].astype(float)
    found = [find(handler | {"samples": samples * (1 + n * 1e-13)}) for n in range(6)]
    assert found == found[:1] * 6
