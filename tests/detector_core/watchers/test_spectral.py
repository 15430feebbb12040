"""What the spectral method finds, what it leaves alone, and what it says of it."""

from functools import cache

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import signal

from benchmarks.scorecard.tones import red_noise, tone
from detector_core import Detector, DetectorError, Settings, SnapshotError, memory_needed
from detector_core.snapshot import codec
from tests.detector_core.signals import of_type, white

SPECTRAL = {"method": "spectral", "sample_rate": 1000, "false_alarm_every": "1d"}
WARMUP, ONSET, COUNT = 15_000, 18_000, 34_000
AFTER = (np.arange(COUNT) >= ONSET)[:, None]


def noise(channels=4):
    return red_noise(np.random.default_rng(0), COUNT, channels)


def line(hertz, decibels, channels=4):
    return tone(np.random.default_rng(1), COUNT, hertz, decibels, channels)


def between(start, stop):
    return ((np.arange(COUNT) >= start) & (np.arange(COUNT) < stop))[:, None]


def run(samples, times=None, **settings):
    events = Detector(**SPECTRAL | settings).update(samples, times=times).events
    return of_type(events, "alarm", "clear")


@cache
def learned():
    detector = Detector(**SPECTRAL)
    detector.update((noise() + line(50, 10))[:WARMUP])
    return detector.snapshot()


@pytest.mark.parametrize("old", [-100, 10])
def test_a_tone_25_db_down_is_found_and_named(old):
    new = tone(np.random.default_rng(2), COUNT, 287.3, -25, 8)
    [alarm] = run(noise(8) + line(250, old, 8) + AFTER * new)
    assert (alarm.cause, alarm.frequency) == ("spectral", pytest.approx(287.3, abs=0.5))
    assert 285 < alarm.frequency_range[0] < alarm.frequency < alarm.frequency_range[1] < 290
    assert alarm.onset_index == pytest.approx(ONSET, abs=1000)


@pytest.mark.parametrize("decibels", [-15, 10])
def test_a_tone_is_one_episode_with_its_channels_and_strength(decibels):
    units, sizes = np.array([1, 1e-6, 1e6, 1]), np.array([0, 1, 2, 0])
    fault = between(ONSET, 26_000) * line(333, decibels) * sizes
    alarm, clear = run((white(COUNT) + fault) * units)
    assert alarm.frequency == pytest.approx(333, abs=2)
    assert clear.frequency == pytest.approx(333, abs=0.2)
    assert 26_000 < clear.index < 32_000
    shares = {channel.name: channel.share for channel in clear.channels}
    assert [shares[name] for name in "0123"] == pytest.approx([0, 0.2, 0.8, 0], abs=0.06)
    assert abs(clear.direction[1]) == pytest.approx(0.5e-12, rel=0.25)
    assert clear.snr == pytest.approx(5 * 10 ** (decibels / 10), rel=0.5)


@pytest.mark.parametrize("shared", [True, False])
def test_a_band_of_hiss_is_found_with_its_extent(shared):
    band = signal.butter(6, [200, 260], "band", fs=1000, output="sos")
    hiss = signal.sosfilt(band, white(COUNT, 4, seed=5), axis=0)
    if shared:  # it reaches each channel later than the one before
        hiss = np.column_stack([np.roll(hiss[:, 0], 7 * c) for c in range(4)])
    alarm, clear = run(noise() + between(ONSET, 26_000) * hiss * (0.8 if shared else 1.2))
    assert alarm.frequency_range[0] < 230 < alarm.frequency_range[1] < 320
    assert clear.frequency_range == pytest.approx((203, 257), abs=10)


def test_a_knock_is_broadband_and_soon_over():
    alarm, clear = run(white(COUNT) + between(ONSET, ONSET + 20) * 8 * white(COUNT, 1, seed=3))
    assert (alarm.index, alarm.onset_index) == pytest.approx((ONSET + 63, ONSET), abs=3)
    assert alarm.frequency_range[1] - alarm.frequency_range[0] > 250
    assert clear.index < ONSET + 300


@pytest.mark.parametrize(("channels", "decibels"), [(1, 40), (4, 10), (4, -10)])
@pytest.mark.parametrize("start", [0, WARMUP])
def test_a_line_may_wander_and_costs_nothing_elsewhere(channels, decibels, start):
    rows = np.arange(COUNT)
    pitch = 237 * (1 + (0.018 if start else 0.008) * np.sin((rows - start) / 1500) * (rows > start))
    new = between(26_000, COUNT) * line(150, -18 if channels > 1 else -13, channels)
    [alarm] = run(noise(channels) + line(pitch, decibels, channels) + new)
    assert alarm.index > 26_000
    assert alarm.frequency == pytest.approx(150, abs=1)


@pytest.mark.parametrize("decibels", [-10, 30])
def test_a_line_that_grows_is_an_alarm(decibels):
    growth = 1 + np.clip((np.arange(COUNT)[:, None] - ONSET) / 4000, 0, 1)
    [alarm] = run(noise() + growth * line(237, decibels))
    assert alarm.index > ONSET
    assert alarm.frequency == pytest.approx(237, abs=6)


@pytest.mark.parametrize("decibels", [10, 40])
def test_a_line_that_jumps_is_named_despite_its_click(decibels):
    alarm, *_ = run(noise() + (1 + AFTER) * line(237, decibels))
    assert (alarm.index > ONSET, alarm.frequency) == (True, pytest.approx(237, abs=3))


def test_a_second_tone_opens_its_own_episode_but_harmonics_do_not():
    first = AFTER * sum(line(70 * n, -8 - 4 * n) for n in (1, 2, 3))
    _, clear, second = run(noise() + first + between(26_000, COUNT) * line(390, -15))
    assert (second.cause, second.index) == ("new_frequency", clear.index)
    assert second.frequency == pytest.approx(390, abs=2)
    assert second.onset_index == pytest.approx(26_000, abs=600)


def test_a_knock_during_a_tone_is_an_alarm():
    knock = between(26_000, 26_020) * 8 * white(COUNT, 1, seed=3)
    _, _, second, _, again = run(noise() + AFTER * line(333, -15) + knock)
    assert second.onset_index == pytest.approx(26_000, abs=3)
    assert (again.index < 26_300, again.frequency) == (True, pytest.approx(333, abs=1))
    assert again.onset_index == pytest.approx(ONSET, abs=1500)


def test_a_tone_under_shared_noise_is_put_down_to_its_own_channel():
    [alarm] = run(
        white(COUNT) + 10 * white(COUNT, 1, seed=3) + AFTER * line(333, -9) * [1, 0, 0, 0]
    )
    assert (alarm.channels[0].name, alarm.channels[0].share > 0.5) == ("0", True)


def test_a_clear_describes_a_long_episode_where_it_was_clearest():
    later = between(22_000, 40_000) * line(340, -5)
    samples = np.vstack(
        [noise() + between(ONSET, 22_000) * line(333, -17) + later, noise()[:15_000]]
    )
    alarm, clear = run(samples)
    assert (alarm.frequency, clear.frequency) == pytest.approx((333, 340), abs=1)


def test_scattered_missing_values_are_neither_an_alarm_nor_deafening():
    holes = np.where(AFTER & (np.random.default_rng(2).random((COUNT, 4)) < 0.25), np.nan, 0.0)
    assert run(noise() + 5 * noise(1)[::-1] + line(50, 20) + holes) == []
    [alarm] = run(noise() + between(26_000, COUNT) * line(333, -15) + holes)
    assert (alarm.index > 26_000, alarm.frequency) == (True, pytest.approx(333, abs=2))


@pytest.mark.parametrize("settings", [{}, {"noise_power": 9.0}, {"band": [200, 400]}])
def test_the_detectable_tone_is_true_to_a_factor_of_two(settings):
    settings, samples = (
        settings | ({} if "noise_power" in settings else {"warmup": WARMUP}),
        3 * white(COUNT),
    )
    detector = Detector(**SPECTRAL | settings)
    detector.update(samples[:WARMUP])
    weakest = AFTER * line(333, 0) * [0, detector.status()["channels"][1]["detectable_tone"], 0, 0]
    assert [len(run(samples + factor * weakest, **settings)) for factor in (0.5, 2)] == [0, 1]


def test_it_says_where_crowded_lines_hide_tones():
    detector = Detector(**SPECTRAL)
    detector.update((noise(2) + sum(line(4 * n, 20, 2) for n in range(1, 11)))[:WARMUP])
    [masked] = detector.status()["spectrum"]["masked"]
    assert masked == pytest.approx([2, 45], abs=5)


def test_a_band_that_moves_after_a_steady_warmup_is_followed():
    count, band = 200_000, signal.butter(2, [200, 300], "band", fs=1000, output="sos")
    ramp = np.clip((np.arange(count)[:, None] - WARMUP) / 185_000, 0, 1)
    moving = signal.sosfilt(band, white(count, 4, seed=5), axis=0) * np.sqrt(1.5 * ramp)
    assert run(white(count) + moving) == []


def test_the_floors_error_stays_small_beside_a_wide_peak():
    band = signal.butter(4, [5, 30], "band", fs=1000, output="sos")
    peak = 300 * signal.sosfilt(band, white(COUNT, 4, seed=5), axis=0)
    detector = Detector(**SPECTRAL, band=[50, 300], warmup=WARMUP)
    detector.update((white(COUNT) + peak)[:WARMUP])
    state = codec.unpack(detector.snapshot())["lifecycle"]["monitoring"]["watchers"]["spectral"]
    assert max(bins["cells"]["variance"].max() for bins in state["resolutions"]) < 0.05


def test_any_threshold_can_be_given():
    assert run(noise()[:ONSET], threshold=1e6) == []


def test_slow_growth_is_not_absorbed_though_a_louder_day_is():
    count, random = 100_000, np.random.default_rng(0)
    ramp = np.clip((np.arange(count)[:, None] - WARMUP) / 80_000, 0, 1)
    louder = red_noise(random, count, 4) * (1 + ramp)
    assert run(louder) == []
    [alarm] = run(louder + ramp * tone(random, count, 333, -12, 4))
    assert alarm.frequency == pytest.approx(333, abs=1)


def test_faults_beside_a_strong_line_raise_no_alarm_and_leave_it_hearing():
    rows = np.arange(COUNT)
    jumps = 237 * (1 + 1.7 * (rows % 7000 == 0))  # the phase, across each gap
    samples = noise() + 10 * noise(1) + line(jumps, 30) + between(29_000, COUNT) * line(400, -15)
    samples[17_000:19_000, 2] = samples[23_000:23_050] = np.nan
    samples[25_000:, 3] = samples[25_000, 3]
    [alarm] = run(samples, times=rows / 1000 + rows // 7000 * 5.0)
    assert (alarm.index > 29_000, alarm.frequency) == (True, pytest.approx(400, abs=1))


def test_only_the_band_is_watched():
    assert run(noise() + AFTER * line(300, -3), band=[100, 150], warmup=WARMUP) == []
    [alarm] = run(noise() + AFTER * line(120, -17), band=[100, 150], warmup=WARMUP)
    assert alarm.frequency == pytest.approx(120, abs=1)


def test_context_explains_level_and_loudness_and_never_alarms():
    load = np.random.default_rng(4).integers(0, 2, COUNT // 500).repeat(500)[:, None]
    shaking = load + 0.02 * noise(1)[::-1] + AFTER * line(100, -40, 1)
    samples = np.hstack([noise(3) * (1 + 4 * load) + 50 * shaking, shaking])
    assert run(samples, context=["3"], channels=4) == []
    samples[:, :3] += AFTER * line(333, -12, 3)
    alarm, *_ = run(samples, context=["3"], channels=4)
    assert alarm.frequency == pytest.approx(333, abs=1)
    assert (alarm.channels[-1].name, alarm.channels[-1].share) == ("3", pytest.approx(0))


@pytest.mark.parametrize("baseline", [{}, {"noise_power": 1.0}])
def test_a_tone_in_the_known_subspace_is_ignored(baseline):
    samples, known = white(COUNT) + AFTER * line(333, 0, 1), {"known_subspace": [[1, 1, 1, 1]]}
    assert run(samples, **baseline, **known) == []
    [alarm] = run(samples + AFTER * line(150, -15, 1) * [1, -1, 0, 0], **baseline, **known)
    assert alarm.direction == pytest.approx(
        np.sign(alarm.direction[0]) * np.array([0.7, -0.7, 0, 0]), abs=0.3
    )


def test_min_sensors_is_refused_with_the_reason():
    with pytest.raises(ValidationError, match="blends the sensors at each frequency"):
        Settings(**SPECTRAL, min_sensors=2)


def test_without_a_sample_rate_it_finds_the_tone_but_cannot_name_it():
    [alarm] = run(noise() + AFTER * line(333, -15), sample_rate=None, false_alarm_every=None)
    assert (alarm.index > ONSET, alarm.frequency, alarm.frequency_range) == (True, None, None)


def test_the_status_says_what_was_learned_and_what_unsteady_noise_costs():
    spectrum = Detector.restore(learned()).status()["spectrum"]
    assert spectrum == {
        "resolution": pytest.approx(1000 / 1024),
        "lines": [pytest.approx(50, abs=0.3)],
        "masked": [pytest.approx([46, 54], abs=2)],
        "allowance": pytest.approx(1, abs=0.1),
    }
    detector, moods = Detector(**SPECTRAL), np.exp(0.4 * white(34, 4)).repeat(1000, axis=0)
    assert of_type(detector.update(noise() * moods).events, "alarm") == []
    assert detector.status()["spectrum"]["allowance"] > 3


def test_the_spectrogram_shows_the_new_and_not_the_normal_and_changes_nothing():
    detector, samples = (
        Detector.restore(learned()),
        (noise() + line(50, 10) + line(333, -5))[WARMUP:],
    )
    samples[5000:8000] = np.nan
    found = detector.spectrogram(samples)
    assert detector.snapshot() == learned()
    assert np.isnan(found.power[(found.rows > 5500) & (found.rows < 7500)]).all()
    power = np.nanmean(found.power, axis=0)
    assert found.frequencies[power > 2] == pytest.approx(333, abs=3)
    assert (power.max() > 100, np.median(power)) == (True, pytest.approx(1, abs=0.1))
    small = found.reduced(5, 50)
    assert small.power.shape[0] <= 5 < small.power.shape[1] <= 50
    assert small.frequencies[np.argmax(small.power[0])] == pytest.approx(333, abs=6)
    assert detector.spectrogram(samples[:10]).reduced(5, 50).power.size == 0


@pytest.mark.parametrize(
    ("method", "mend"), [("subspace", "use 'spectral'"), ("spectral", "warm-up")]
)
def test_a_spectrogram_needs_a_spectrum(method, mend):
    with pytest.raises(DetectorError, match=mend) as raised:
        Detector(method=method).spectrogram(white(100))
    assert raised.value.code == "no_spectrum"


def test_retuning_keeps_the_spectrum_unless_the_method_changes():
    detector = Detector.restore(learned())
    detector.retune(false_alarm_every="1h", snr=2.0)
    [alarm] = detector.update((noise() + line(50, 10) + AFTER * line(333, -15))[WARMUP:]).events
    assert alarm.frequency == pytest.approx(333, abs=1)
    detector.retune(method="subspace")
    assert (detector.state, detector.status()["spectrum"]) == ("learning", None)


@pytest.mark.parametrize("settings", [{}, {"band": [100, 350]}, {"after_alarm": "restart"}])
def test_batches_and_restoring_change_nothing_about_tones(settings):
    samples = noise() + line(50, 20) + between(ONSET, 28_000) * line(333, -13)
    samples += between(23_000, 28_000) * line(150, -13)
    samples[20_000:20_400, 1] = np.nan
    expected, detector = (
        Detector(**SPECTRAL | settings).update(samples),
        Detector(**SPECTRAL | settings),
    )
    cuts = {*np.random.default_rng(1).integers(WARMUP, COUNT, 30).tolist()}
    cuts |= {event.index + step for event in expected.events[:6] for step in (-1, 0, 1, 2)}
    updates = []
    for part in np.split(samples, sorted(cuts)):
        updates.append(detector.update(part))
        detector = Detector.restore(detector.snapshot())
    assert len(of_type(expected.events, "alarm")) >= 2
    assert [event for update in updates for event in update.events] == expected.events
    np.testing.assert_array_equal(np.hstack([u.statistic for u in updates]), expected.statistic)
    assert len(detector.snapshot()) < memory_needed(detector.settings, 4)


@pytest.mark.parametrize(
    "damage", [{"length": 15}, {"span": (2, 90)}, {"first": 7}, {"pace": np.zeros(2)}]
)
def test_bins_that_do_not_fit_are_a_damaged_snapshot(damage):
    state = codec.unpack(learned())
    state["lifecycle"]["monitoring"]["watchers"]["spectral"]["resolutions"][0] |= damage
    with pytest.raises(SnapshotError):
        Detector.restore(codec.pack(state))
