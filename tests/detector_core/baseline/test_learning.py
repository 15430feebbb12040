"""What the warm-up has to survive, and what tracking and calibration then do."""

import numpy as np
import pytest

from detector_core import Detector
from tests.detector_core.signals import coloured, of_type, white, with_change


def alarm_indexes(samples, **settings):
    return [alarm.index for alarm in of_type(Detector(**settings).update(samples).events, "alarm")]


@pytest.mark.parametrize("channels", [1, 2, 5, 16])
def test_no_settings_at_all(channels):
    detector = Detector()
    events = detector.update(with_change(white(22_000, channels), 20_000, 21_000, 3)).events
    ready, alarm, clear = events
    assert 999 <= ready.index < 3000
    assert 20_000 <= alarm.index < 20_200
    assert 21_000 <= clear.index < 21_400


@pytest.mark.parametrize("noise", [white, coloured])
@pytest.mark.parametrize("snr", [30, 1e4, 1e18])
@pytest.mark.parametrize("start", [0, 900, 1750])
def test_an_event_in_the_warmup_does_not_spoil_it(noise, snr, start):
    clean = with_change(noise(6000), 5000, 5500, 4)
    [expected] = alarm_indexes(clean, warmup=2000)
    [found] = alarm_indexes(with_change(clean, start, start + 200, snr), warmup=2000)
    assert 5000 <= found <= expected + 15


def test_a_violent_event_in_the_warmup_of_duplicate_channels_does_not_spoil_it():
    samples = with_change(with_change(coloured(6000), 5000, 5500, 9), 0, 200, 1e20)
    [found] = alarm_indexes(samples[:, [0, 0, 1, 1, 2, 3]], warmup=2000)
    assert 5000 <= found < 5200


def test_units_and_offsets_change_nothing_but_the_direction():
    samples = with_change(coloured(4000), 3000, 3300, 30)
    units = np.array([1e-6, 1.0, 1e6, -1e3])
    [plain], [scaled] = (
        of_type(Detector(warmup=2000).update(rows).events, "alarm")
        for rows in (samples, samples * units + 1e4 * units)
    )
    assert (scaled.index, scaled.onset_index) == (plain.index, plain.onset_index)
    assert [c.share for c in scaled.channels] == pytest.approx([c.share for c in plain.channels])
    expected = np.array(plain.direction) * units
    assert np.abs(scaled.direction) == pytest.approx(np.abs(expected) / np.linalg.norm(expected))


def test_the_direction_is_in_the_users_channels():
    direction = np.array([3.0, 0.0, -4.0, 0.0]) / 5
    samples = with_change(coloured(4000, common=1.0), 3000, None, 400, direction)
    [alarm] = of_type(Detector(warmup=2000, window=40).update(samples).events, "alarm")
    assert abs(direction @ alarm.direction) > 0.95


def test_duplicate_channels_are_quiet_until_they_part():
    samples = coloured(9000)[:, [0, 1, 1, 2, 0]]
    samples[8000:, 2] += 0.5 * white(1000, 1, seed=5)[:, 0]
    [index] = alarm_indexes(samples, warmup=2000)
    assert 8000 <= index < 8060


@pytest.mark.parametrize(("channels", "warmup"), [(50, 30), (50, 100), (3, 20)])
def test_few_rows_give_a_cautious_baseline_that_still_hears(channels, warmup):
    samples = with_change(coloured(3300, channels), 3000, None, 1e4)
    [index] = alarm_indexes(samples, warmup=warmup)
    assert 3000 <= index < 3030


def test_modest_drift_of_level_and_gain_is_followed():
    ramp = np.linspace(0, 1, 200_000)[:, None]
    samples = white(200_000) * 2 ** (ramp * [1, 1, -2, 1]) + ramp * [0, 0, 4, -4]
    [index] = alarm_indexes(with_change(samples, 199_000, None, 400), warmup=2000)
    assert 199_000 <= index < 199_060


@pytest.mark.parametrize("method", ["subspace", "adaptive"])
@pytest.mark.parametrize("change", ["variance", "level"])
def test_a_lasting_change_is_not_absorbed(method, change):
    samples = white(56_000)
    if change == "level":
        samples[3000:53_000, 0] += 2.0
    else:
        samples[3000:53_000, 0] *= 2.0
    alarm, clear = of_type(Detector(method=method).update(samples).events, "alarm", "clear")
    assert 3000 <= alarm.index < 3150
    assert 52_980 <= clear.index < 53_400


def test_a_band_keeps_out_what_is_outside_it():
    seconds = np.arange(12_000) / 100
    swell = np.clip(seconds - 60, 0, 2)[:, None] * 20

    def with_tone(hertz):
        return white(12_000) + swell * np.sin(2 * np.pi * hertz * seconds)[:, None]

    settings = {"band": [2, 8], "sample_rate": 100, "warmup": 4000}
    assert alarm_indexes(with_tone(35.3), **settings) == []
    assert alarm_indexes(with_tone(0.3), **settings) == []
    [index] = alarm_indexes(with_tone(5.1), **settings)
    assert 6000 <= index < 6300


@pytest.mark.parametrize("noise", [white, coloured])
def test_a_known_subspace_is_ignored_however_it_swells(noise):
    known = [1.0, 2.0, 0.0, -1.0]
    samples = with_change(noise(7000), 3000, None, 1e4, known, seed=7)
    samples = with_change(samples, 6000, None, 50, [0, 0, 1, 0])
    detector = Detector(warmup=2000, known_subspace=[known])
    [alarm] = of_type(detector.update(samples).events, "alarm")
    assert 6000 <= alarm.index < 6060
    assert alarm.channels[0].name == "2"


def bursty(count, seed=0):
    """Noise whose power comes and goes on each channel, as traffic makes it."""
    swell = np.repeat(white(count // 50 + 1, seed=seed + 1), 50, axis=0)[:count]
    return white(count, seed=seed) * np.exp(0.25 * swell)


@pytest.mark.parametrize("method", ["subspace", "adaptive", "largest-eigenvalue"])
def test_bursty_noise_keeps_to_the_rate_asked(method):
    assert len(alarm_indexes(bursty(300_000), method=method, warmup=3000, arl=1e5)) <= 6


def test_heavy_tails_keep_to_the_rate_asked(any_seed):
    """Each warm-up gives another rate, so it is the mean of many. 40 alarms are asked for."""
    streams = np.random.default_rng(any_seed).standard_t(3, (20, 23_000, 4))
    assert 8 <= sum(len(alarm_indexes(each, warmup=3000, arl=1e4)) for each in streams) <= 60


def test_bursty_noise_raises_the_design_and_status_shows_both():
    detector = Detector(warmup=3000)
    detector.update(bursty(3000))
    status = detector.status()
    design, model = status["design"], status["model_design"]
    assert design["snr"] > model["snr"] == 1
    assert design["threshold"] > 2 * model["threshold"]
    assert design["drift"] > model["drift"]
    assert design["window"] < model["window"]
    assert design["changed_score"] > design["drift"]
    assert 2500 < status["calibration"]["samples"] <= 3000


@pytest.mark.parametrize("seed", range(8))
def test_calibration_is_never_looser_than_the_model(seed):
    detector = Detector(warmup=[100, 400, 2000][seed % 3])
    for batch in np.split(white(40_000, seed=seed), 20):
        detector.update(batch)
        design = detector.design
        model = Detector(channels=4, noise_power=1.0).design
        assert design.drift >= model.drift
        assert design.threshold >= model.threshold


def test_calibration_relaxes_on_steady_noise_and_tightens_on_bursts(any_seed):
    random, drifts, thresholds = np.random.default_rng(any_seed), [], []
    for _ in range(7):
        detector = Detector(warmup=500)
        detector.update(random.standard_normal((500, 4)))
        first = detector.design
        detector.update(random.standard_normal((30_000, 4)))
        assert detector.status()["calibration"]["samples"] > 27_000
        steady = detector.design
        detector.update(bursty(30_000, int(random.integers(1 << 30))))
        drifts.append(steady.drift / first.drift)
        thresholds.append(detector.design.threshold / steady.threshold)
    assert np.median(drifts) < 1
    assert np.median(thresholds) > 1.2


def test_events_do_not_raise_the_threshold():
    samples = white(60_000)
    for start in range(3000, 60_000, 2000):
        samples = with_change(samples, start, start + 300, 3, seed=start)
    detector = Detector(warmup=2000)
    assert len(of_type(detector.update(samples).events, "alarm")) == 29
    assert detector.design.threshold < 1.3 * detector.status()["model_design"]["threshold"]


def test_overrides_are_not_calibrated():
    detector = Detector(warmup=3000, window=7, drift=1.5, threshold=44.0)
    update = detector.update(bursty(20_000))
    assert (detector.design.window, detector.design.drift) == (7, 1.5)
    assert set(update.threshold[3000:]) == {44.0}


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_all_channels_share_costs_no_sensitivity(seed):
    drive = white(3000, 17, seed)
    detector = Detector(method="adaptive", warmup=3000)
    detector.update(drive[:, 1:] + 5 * drive[:, :1])
    assert detector.design.snr == 1
