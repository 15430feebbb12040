"""Bearing and gear faults at varying speed, in snapshots."""

import numpy as np
import pytest
from scipy.signal import hilbert

from detector_core import Detector
from detector_core.watchers.envelope import spectra
from tests.machines import START, Machine

ORDERS = {"outer race": 3.585, "inner race": 5.415}


def warmed_up(machine, **settings):
    detector = Detector(**machine.settings(**settings))
    assert [event.type for event in machine.feed(detector, count=24)] == ["ready"]
    return detector


def test_the_envelope_spectrum_is_that_of_a_naive_demodulation():
    length, random = 8192, np.random.default_rng(0)
    rows = np.arange(length)
    values = random.standard_normal(length) * (1 + 0.8 * np.sin(2 * np.pi * 61 * rows / length))
    found = spectra.analyse(values[:, None], None).ratios[spectra.IMPACTS][2]
    spectrum = np.fft.rfft(values) * (np.arange(length // 2 + 1) // (length // 32) >= 3)
    spectrum[5 * length // 32 :] = 0
    envelope = np.abs(hilbert(np.fft.irfft(spectrum))) ** 2
    naive = np.abs(np.fft.rfft((envelope - envelope.mean()) * np.hanning(length), 2 * length)) ** 2
    assert np.argmax(found) == 122
    assert np.corrcoef(np.log(found[20:400]), np.log(naive[20:400]))[0, 1] > 0.9


@pytest.mark.parametrize(
    ("case", "size", "cause", "fault"),
    [
        ({}, 0.6, "envelope", "outer race"),
        ({"order": 5.4, "modulation": 1, "resonance": 2900}, 0.6, "envelope", "inner race"),
        ({"sweep": 0.2, "reports": 5}, 0.6, "envelope", "outer race"),
        ({"fault": "mesh", "order": 31}, 0.05, "order", None),
        ({"fault": "sidebands", "order": 23}, 0.05, "order", None),
    ],
)
def test_a_fault_is_one_episode_that_names_its_order(case, size, cause, fault, any_seed):
    machine = Machine(seed=any_seed, **case)
    detector = warmed_up(machine, fault_orders=ORDERS)
    [alarm] = machine.feed(detector, size, 8) + machine.feed(detector, 5 * size, 3)
    assert (alarm.cause, alarm.fault, alarm.channels[0].name) == (cause, fault, "a")
    assert alarm.order == pytest.approx(machine.order, rel=0.02)
    assert (f"which matches the {fault}" in alarm.explanation) == bool(fault)
    assert detector.deviation > 1
    [clear] = machine.feed(detector, count=30)
    assert (clear.type, clear.order) == ("clear", alarm.order)


def test_broadband_noise_is_a_fault_and_a_new_speed_or_one_knock_is_none(any_seed):
    machine = Machine(seed=any_seed, fault="noise")
    detector = warmed_up(machine)
    events = machine.feed(detector, count=6, rpm=1750) + machine.feed(detector, count=6, rpm=800)
    events += machine.feed(detector, 0.4) + machine.feed(detector, count=2)
    assert [event for event in events if event.type != "warning"] == []
    [alarm] = (event for event in machine.feed(detector, 0.4, 4) if event.type != "warning")
    assert (alarm.cause, alarm.order) == ("strong_change", None)


@pytest.mark.parametrize(
    "told",
    [
        lambda s: s * np.nan,
        lambda s: -s,
        lambda s: 0 * s + 1234,
        lambda s: 0.8 * s,
        lambda s: 1.25 * s,
    ],
)
def test_a_wrong_speed_is_a_warning_and_no_alarm(told, any_seed):
    machine = Machine(seed=any_seed)
    detector = warmed_up(machine)
    events = machine.feed(detector, count=12, told=told)
    assert [(event.type, event.code) for event in events] == [("warning", "speed_unusable")]
    assert detector.health()[-1] == "missing"
    assert [event.type for event in machine.feed(detector, 1.0, 4)] == ["alarm"]


def test_a_stopped_machine_is_inactive():
    machine = Machine()
    detector = warmed_up(machine)
    assert machine.feed(detector, count=8, told=lambda speeds: 0 * speeds - 0.2) == []
    assert not detector.active
    assert machine.feed(detector, count=3) == []
    assert detector.active


def test_snapshots_that_become_too_short_for_a_frame_warn_once():
    machine = Machine()
    detector = warmed_up(machine)
    codes = [
        event.code
        for number in range(25, 37)
        for event in detector.update(
            machine.snapshot()[:2000], start_time=START + 600 * number
        ).events
    ]
    assert codes == ["time_gap", "runs_too_short"]  # the gaps have changed too


def test_one_report_of_the_speed_in_a_snapshot_will_do(any_seed):
    machine = Machine(seed=any_seed, reports=1)
    detector = warmed_up(machine)
    [alarm] = machine.feed(detector, 0.6, 8)
    assert alarm.order == pytest.approx(machine.order, rel=0.02)


def test_without_speed_impacts_are_found_by_their_frequency(any_seed):
    machine = Machine(seed=any_seed)
    detector = Detector(**machine.settings(speed=None, context=["rpm"]))
    machine.feed(detector, count=20, rpm=1200)
    alarms = [e for e in machine.feed(detector, 0.4, 8, rpm=1200) if e.type == "alarm"]
    assert (len(alarms), detector.state) == (1, "alarm")
    found = detector.envelope_spectrum(machine.snapshot(0.4, 1200))
    assert found.axis[np.argmax(found.measured / found.normal)] == pytest.approx(71.4, rel=0.02)
    assert found.band[0] <= machine.resonance <= found.band[1]


def test_batches_and_restoring_change_nothing():
    machine, random = Machine(sweep=0.1, reports=3), np.random.default_rng(0)
    rows = np.vstack([machine.snapshot(1.0 * (12 <= number < 15)) for number in range(36)])
    steps = np.arange(len(rows))
    times = (START * 10**9 + steps // 8000 * 600 * 10**9 + steps % 8000 * 125_000).view("M8[ns]")
    whole = Detector(**machine.settings(10)).update(rows, times)
    detector, parts = Detector(**machine.settings(10)), []
    for part in np.split(steps, np.sort(random.integers(len(rows), size=25))):
        parts.append(detector.update(rows[part], times[part]))
        detector = Detector.restore(detector.snapshot())
    assert [event.type for event in whole.events] == ["ready", "alarm", "clear"]
    assert [event for part in parts for event in part.events] == whole.events
    np.testing.assert_array_equal(np.concatenate([p.deviation for p in parts]), whole.deviation)


def test_a_verdict_of_normal_passes_that_fault_until_it_is_taken_back(any_seed):
    machine = Machine(seed=any_seed, fault="mesh", order=31)
    detector = warmed_up(machine)
    assert [event.type for event in machine.feed(detector, 0.05, 3, rpm=1300)] == ["alarm"]
    example = np.vstack([machine.snapshot(0.05, 1300) for _ in range(4)])
    assert [event.type for event in detector.accept(example)] == ["clear"]
    detector = Detector.restore(detector.snapshot())
    assert machine.feed(detector, 0.05, 5, rpm=1310) == []
    detector.retract()
    assert [event.type for event in machine.feed(detector, 0.05, 3, rpm=1320)] == ["alarm"]


def test_false_alarm_every_is_time_on_the_clock_and_only_an_odd_gap_warns():
    machine = Machine()
    detector = warmed_up(machine)
    assert detector.duty == pytest.approx(1 / 600)
    assert detector.design.arl == pytest.approx(30 * 86400 * machine.rate, rel=0.01)
    machine.count += 5
    assert [event.code for event in machine.feed(detector, count=4)] == ["time_gap"]
    trained = Detector(**machine.settings())
    steps = np.arange(12 * 8000)
    rows = np.vstack([machine.snapshot() for _ in range(12)])
    trained.train(rows, START + steps // 8000 * 600 + steps % 8000 / 8000)
    assert trained.duty == pytest.approx(1 / 600, rel=0.01)


def test_a_warm_up_without_a_speed_says_so():
    machine = Machine()
    detector = Detector(**machine.settings(10))
    events = machine.feed(detector, count=10, told=lambda speeds: speeds * np.nan)
    assert [event.code for event in events] == ["warmup_stalled"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"speed": "tacho"}, "speed names 'tacho'"),
        ({"method": "subspace"}, "takes no speed"),
        ({"speed": None, "fault_orders": ORDERS}, "need speed"),
        ({"band": (10, 100)}, "takes no band"),
        ({"sample_rate": None, "false_alarm_every": None}, "needs sample_rate"),
    ],
)
def test_settings_that_contradict_speed_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Detector(**Machine().settings(**changes))
