"""A sensor's fault is a warning, never an alarm, and never silences the other channels."""

import numpy as np
import pytest
from scipy.signal import lfilter

from detector_core import Detector
from detector_core.snapshot import codec
from tests.detector_core.signals import codes, coloured, of_type, white, with_change

NOISES = {
    "white": (white, {}),
    "coloured": (coloured, {}),
    "nearly-duplicate": (lambda count: coloured(count, common=30.0), {}),
    "band": (coloured, {"band": [1, 20], "sample_rate": 100}),
}


@pytest.fixture(params=NOISES)
def stream(request):
    """Quiet samples, and a function that runs them followed by a change on channels 0 and 1."""
    noise, settings = NOISES[request.param]

    def run(samples, **update):
        detector = Detector(warmup=2000, **settings)
        changed = with_change(samples, 7000, 7300, 60, [1, -1, 0, 0])
        events = detector.update(changed, **update).events
        [alarm] = of_type(events, "alarm")
        assert 7000 <= alarm.index < 7150
        return events, detector

    return noise(8000), run


def health(detector):
    return [channel["health"] for channel in detector.status()["channels"]]


def test_sound_data_gives_no_warning(stream):
    samples, run = stream
    events, detector = run(samples)
    assert codes(events) == []
    assert health(detector) == ["ok"] * 4


def test_an_outage_is_one_warning_and_one_recovery(stream):
    samples, run = stream
    samples[3000:4000, 2] = np.nan
    events, _ = run(samples)
    missing, recovered = of_type(events, "warning")
    assert (missing.code, missing.index, missing.channel_names) == ("missing_values", 3000, ("2",))
    assert recovered.code == "channel_recovered"
    assert 4000 <= recovered.index < 4020


@pytest.mark.parametrize("start", [0, 1000, 3000])
def test_a_channel_that_stays_missing(stream, start):
    samples, run = stream
    samples[start:, 3] = np.nan
    events, detector = run(samples)
    assert codes(events) == ["missing_values"]
    assert health(detector) == ["ok", "ok", "ok", "missing"]


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_scattered_missing_values_give_few_warnings(stream, share):
    samples, run = stream
    samples[np.random.default_rng(1).random(samples.shape) < share] = np.nan
    events, _ = run(samples)
    assert set(codes(events)) == {"missing_values"}
    assert len(codes(events)) <= 4 * 8


@pytest.mark.parametrize("value", ["last", 0.0, 9999.0])
def test_a_channel_that_goes_flat_and_comes_back(stream, value):
    samples, run = stream
    samples[3000:5000, 2] = samples[2999, 2] if value == "last" else value
    events, detector = run(samples)
    flat, recovered = of_type(events, "warning")
    assert (flat.code, flat.channel_names) == ("channel_flat", ("2",))
    assert 3000 < flat.index < 3020
    assert recovered.code == "channel_recovered"
    assert health(detector) == ["ok"] * 4


def test_a_channel_that_is_flat_from_the_start(stream):
    samples, run = stream
    samples[:, 3] = 5.0
    events, detector = run(samples)
    assert codes(events) == ["channel_flat"]
    assert health(detector) == ["ok", "ok", "ok", "flat"]


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("before", [0.0, np.nan])
def test_a_channel_that_comes_to_life_joins_the_baseline(noise, before):
    """If it had been constant rather than absent, its first change is an alarm too."""
    make, settings = NOISES[noise]
    samples, detector = (
        with_change(make(8000), 7000, 7300, 60, [1, -1, 0, 0]),
        Detector(warmup=2000, **settings),
    )
    samples[:3000, 0] = before
    events = detector.update(samples).events
    assert codes(events) == [
        "channel_flat" if before == 0 else "missing_values",
        "channel_recovered",
    ]
    assert [ready.index // 100 for ready in of_type(events, "ready")] == [19, 50]
    assert health(detector) == ["ok"] * 4
    *woken, alarm = of_type(events, "alarm")
    assert {channel.name for channel in alarm.channels[:2]} == {"0", "1"}
    if "band" not in settings:
        assert [(a.index // 100, a.channels[0].name) for a in woken] == [(30, "0")] * (before == 0)


@pytest.mark.parametrize("outage", [np.nan, -9999.0])
def test_a_channel_that_comes_back_at_another_level_is_learned_again(stream, outage):
    samples, run = stream
    samples[3000:3500, 0] = outage
    samples[3500:, 0] += 50_000
    events, detector = run(samples)
    assert codes(events)[1:] == ["channel_recovered"]
    assert [ready.index // 100 for ready in of_type(events, "ready")] == [19, 55]
    assert health(detector) == ["ok"] * 4


@pytest.mark.parametrize("index", [500, 3000])
@pytest.mark.parametrize("channels", [[2], [0, 1, 2, 3]])
@pytest.mark.parametrize("value", [-(2.0**31), 1e308, 20_000])
def test_a_lone_glitch(stream, index, channels, value):
    samples, run = stream
    samples[index, channels] = value
    events, _ = run(samples)
    [warning] = of_type(events, "warning")
    assert (warning.code, warning.channel_names) == ("glitch", tuple(map(str, channels)))
    assert warning.index == max(index + 3, 1999)


def test_a_fill_value_that_repeats_for_a_few_samples(stream):
    samples, run = stream
    samples[3000:3005, 1] = -(2.0**31)
    assert codes(run(samples)[0]) == ["glitch"]


def test_recurring_glitches_are_warned_of_ever_more_rarely(stream):
    samples, run = stream
    samples[2100::50, 2] = -(2.0**31)
    events, _ = run(samples)
    waits = np.diff([warning.index for warning in of_type(events, "warning")])
    assert 3 <= len(waits) <= 8
    assert (np.diff(waits) > 0).all()


@pytest.mark.parametrize("index", [1000, 4000])
def test_the_jump_across_a_gap_in_time_is_no_change(index):
    smooth = lfilter([1], [1, -0.99], white(20_000), axis=0)
    kept = np.r_[:index, index + 10_000 : 16_000]
    events = Detector(warmup=2000).update(smooth[kept], times=kept).events
    assert codes(events) == ["time_gap"]
    assert of_type(events, "alarm") == []


def test_a_step_on_a_smooth_channel_is_a_change():
    walk = np.cumsum(white(4000), axis=0)
    walk[3000:, 1] += 100
    [alarm] = of_type(Detector(warmup=2000).update(walk).events, "alarm")
    assert 3000 <= alarm.index < 3060
    assert alarm.channels[0].name == "1"


def test_a_long_outage_does_not_let_an_unstable_filter_run_away():
    detector = Detector(warmup=1000)
    detector.update(np.cumsum(white(1000, 2), axis=0))
    state = codec.unpack(detector.snapshot())
    stages = state["lifecycle"]["monitoring"]["baseline"]["stages"]
    stages["autoregression"]["predictors"][0, 0, -1] = 1.05
    detector = Detector.restore(codec.pack(state))
    detector.update(white(4000, 2) * [np.nan, 1])
    stages = codec.unpack(detector.snapshot())["lifecycle"]["monitoring"]["baseline"]["stages"]
    assert np.abs(stages["autoregression"]["predictors"][1]).max() < 1e4


def test_coarse_and_held_channels_are_not_faults():
    samples = white(12_000)
    samples[:, 0] = np.round(0.3 * samples[:, 0])
    samples[:, 1] = np.repeat(samples[::5, 1], 5)
    samples[:, 2] = np.round(20 * samples[:, 2])
    samples[np.arange(12_000) % 10 > 0, 3] = np.nan
    events = Detector(warmup=2000).update(samples).events
    assert codes(events) == ["missing_values"]
    assert of_type(events, "alarm") == []


@pytest.mark.parametrize("value", [np.nan, 3.0])
def test_a_warmup_without_signal_says_so_and_finishes_once_there_is_some(value):
    detector = Detector(warmup=400)
    events = detector.update(np.full((5000, 3), value)).events
    assert 1 <= codes(events).count("warmup_stalled") <= 8
    assert detector.state == "learning"
    events = detector.update(white(3000, 3)).events
    assert of_type(events, "ready")[0].index <= 5400
    assert of_type(events, "alarm") == []


def test_known_noise_warns_of_missing_values_and_leaves_the_rest_to_the_model():
    samples = with_change(white(3000), 2000, 2300, 4, [1, 1, 0, 0])
    samples[500:, 3] = np.nan
    samples[:, 2] = 0.0
    events = Detector(noise_power=1.0).update(samples).events
    assert codes(events) == ["missing_values"]
    assert [alarm.index // 100 for alarm in of_type(events, "alarm")] == [20]


def test_a_missing_value_does_not_let_a_known_signal_through():
    samples = with_change(white(3000, seed=1), 0, None, 1e6, [1, 1, 1, 1])
    samples[1000:2000, 0] = np.nan
    events = Detector(noise_power=1.0, known_subspace=[[1, 1, 1, 1]]).update(samples).events
    assert [event.type for event in events] == ["warning"]


@pytest.mark.parametrize("step", [5, 300])
@pytest.mark.parametrize("resolution", [0.02, 0.2, 0.5, 1.0])
def test_rounded_values_that_repeat_at_a_new_level_are_not_clipping(resolution, step):
    samples = white(3000)
    samples[2000:, 0] += 2 * step
    events = Detector(warmup=1000).update(np.round(samples / resolution) * resolution).events
    assert of_type(events, "alarm")
    assert "clipping" not in codes(events)


@pytest.mark.parametrize("period", [7.3, 20.3, 100.3])
@pytest.mark.parametrize("resolution", [1e-9, 0.2])
def test_a_swing_that_stops_at_a_limit_is_clipping(resolution, period):
    samples = white(3000)
    samples[2000:, 0] += 500 * np.sin(2 * np.pi * np.arange(1000) / period)
    samples = np.round(samples.clip(-100, 100) / resolution) * resolution
    events = Detector(warmup=1000).update(samples).events
    assert of_type(events, "alarm")
    assert {w.channel_names for w in of_type(events, "warning") if w.code == "clipping"} == {("0",)}
