"""The paper's model through the public Detector, and its interface."""

import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import detector_core
from detector_core import Detector, DetectorError, Settings
from tests.detector_core import naive
from tests.detector_core.signals import codes, coloured, of_type, white, with_change


@given(
    channels=st.integers(2, 9),
    rank=st.integers(1, 2),
    window=st.integers(3, 25),
    power=st.sampled_from([1e-6, 1.0, 49.0]),
    cuts=st.lists(st.integers(0, 150), max_size=6),
    seed=st.integers(0, 1000),
)
def test_the_statistic_equals_the_naive_reference(channels, rank, window, power, cuts, seed):
    samples = with_change(white(150, channels, seed), 100, None, 2)
    detector = Detector(noise_power=power, rank=rank, window=window, drift=2.5, threshold=1e9)
    statistic = []
    for batch in np.split(samples * np.sqrt(power), sorted(cuts)):
        statistic.extend(detector.update(batch).statistic)
        detector = Detector.restore(detector.snapshot())
    expected = naive.cusum(naive.subspace_scores(samples, window, rank), 2.5)
    np.testing.assert_allclose(statistic, expected, atol=1e-4)
    assert np.isnan(statistic).sum() == window


@pytest.mark.parametrize("after_alarm", ["restart", "hold"])
def test_the_statistic_is_exact_again_once_a_huge_sample_has_left(after_alarm):
    samples = white(900, 5)
    samples[100] *= 1e9
    detector = Detector(noise_power=1.0, window=20, after_alarm=after_alarm)
    update = detector.update(samples)
    assert [alarm.index for alarm in of_type(update.events, "alarm")] == [120]
    resumed = update.events[-1].index + 1
    scores = naive.subspace_scores(samples, 20)[resumed:]
    expected = naive.cusum(scores, detector.design.drift)
    assert len(expected) > 500
    np.testing.assert_allclose(update.statistic[resumed:], expected, atol=1e-4)


@pytest.mark.parametrize("channels", [5, 20])
def test_the_measured_arl_is_within_a_tenth_of_the_request(channels):
    detector = Detector(noise_power=4.0, arl=1000, after_alarm="restart")
    alarms = sum(len(detector.update(2 * white(100_000, channels, s)).events) for s in range(15))
    assert detector.position / alarms == pytest.approx(1000, rel=0.1)


def test_a_known_subspace_is_projected_out():
    known = np.array([[1.0, 1.0, 0.0, 0.0], [1.0, 0.0, 1.0, 0.0]])
    samples = white(600, seed=3) + 100 * white(600, 2, seed=4) @ known
    samples = with_change(samples, 400, None, 40, [1, 0, 0, 1])
    detector = Detector(noise_power=1.0, known_subspace=known, window=30)
    update = detector.update(samples)
    outside = np.eye(4) - np.linalg.pinv(known) @ known
    expected = naive.cusum(naive.subspace_scores(samples @ outside, 30), detector.design.drift)
    np.testing.assert_allclose(update.statistic, expected, rtol=1e-6, atol=1e-4)
    [alarm], visible = update.events, outside @ [1, 0, 0, 1]
    assert detector.design.dimension == 2
    assert abs(visible @ alarm.direction) / np.linalg.norm(visible) > 0.99


def test_channels_come_from_the_first_samples():
    detector = Detector(noise_power=1.0)
    assert (detector.design, detector.channel_names, detector.status()["channels"]) == (
        None,
        None,
        [],
    )
    assert detector.update([]).statistic.shape == (0,)
    assert np.isnan(detector.update([1, 2, 3]).statistic).all()
    assert (detector.channel_names, detector.position) == (("0", "1", "2"), 1)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda rows: rows.astype(">f8"),
        lambda rows: rows.astype(np.float32),
        lambda rows: rows.astype(np.int16),
        lambda rows: rows.astype(object),
        lambda rows: np.repeat(rows, 2, axis=0)[::2],
        lambda rows: np.frombuffer(b"\0" + rows.tobytes(), offset=1).reshape(rows.shape),
    ],
)
def test_any_layout_of_the_same_numbers_gives_the_same(convert):
    samples = np.round(10 * white(80))
    expected = Detector(noise_power=100.0).update(samples).statistic
    detector, given_rows = Detector(noise_power=100.0), convert(samples)
    detector.update(given_rows[:70])
    statistic = [detector.update(row).statistic[0] for row in given_rows[70:]]
    np.testing.assert_array_equal(statistic, expected[70:])


@pytest.mark.parametrize("sample", [[1, None], [1, np.nan], np.ma.array([1, 2], mask=[0, 1])])
def test_ways_to_say_missing(sample):
    [warning] = Detector(channels=["a", "b"]).update(sample).events
    assert (warning.code, warning.channel_names) == ("missing_values", ("b",))


@pytest.mark.parametrize("settings", [{"noise_power": 1.0}, {"warmup": 50}])
@pytest.mark.parametrize(
    ("samples", "keywords", "code", "says"),
    [
        ([1, 2, 3], {}, "wrong_width", "expected 2 values a sample, got 3"),
        (np.zeros((2, 5)), {}, "wrong_width", "transpose"),
        ([[1, 2], [3]], {}, "wrong_shape", "several lengths"),
        (np.zeros((1, 1, 2)), {}, "wrong_shape", r"\(1, 1, 2\)"),
        (5.0, {}, "wrong_shape", "one sample"),
        (np.array([1, np.inf]), {}, "infinite_value", "sample 0, channel 1"),
        (np.r_[np.zeros(99_999), -np.inf].reshape(-1, 2), {}, "infinite_value", "sample 49999"),
        ([1, 10**400], {}, "infinite_value", "beyond"),
        ([1, "2"], {}, "not_a_number", "'2'"),
        ([1, 2j], {}, "not_a_number", "2j"),
        ([1, Decimal(2)], {}, "not_a_number", "Decimal"),
        ({"a": 1}, {}, "not_a_number", "'a'"),
        ([[1, 2]], {"times": [1, 2]}, "bad_time", "each of 1 samples, got 2"),
        ([[1, 2]], {"times": ["noon"]}, "bad_time", "'noon'"),
        ([[1, 2]], {"times": [1.7e12]}, "bad_time", "years"),
        ([[1, 2]], {"times": [0], "start_time": 0}, "bad_time", "only one"),
        ([[1, 2], [3, 4]], {"start_time": 0}, "bad_time", "sample_rate"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(settings, samples, keywords, code, says):
    detector = Detector(**settings)
    detector.update(white(60, 2))
    before = detector.snapshot()
    with pytest.raises(DetectorError, match=says) as refusal:
        detector.update(samples, **keywords)
    assert refusal.value.code == code
    assert detector.snapshot() == before


@pytest.mark.parametrize(("settings", "width"), [({"rank": 3}, 2), ({}, 100_000)])
def test_a_refused_first_batch_fixes_no_width(settings, width):
    detector = Detector(**settings)
    with pytest.raises(DetectorError, match="channels"):
        detector.update(np.zeros(width))
    assert detector.channel_names is None


def test_errors_cross_process_boundaries():
    error = pickle.loads(pickle.dumps(DetectorError("code", "message")))
    assert (error.code, str(error)) == ("code", "message")


def test_relearn_takes_a_lasting_change_for_the_new_normal():
    samples = with_change(white(6000), 2000, None, 20)
    detector = Detector(warmup=1000)
    detector.update(samples[:3000])
    [clear] = detector.relearn()
    assert (clear.type, clear.index, detector.state) == ("clear", 2999, "learning")
    assert detector.status()["warmup"] == {"seen": 0, "needed": 1000}
    assert [(e.type, e.index) for e in detector.update(samples[3000:]).events] == [("ready", 3999)]
    with pytest.raises(DetectorError, match="noise_power"):
        Detector(noise_power=1.0).relearn()


def test_a_detector_can_start_in_the_middle_of_a_stream():
    samples, settings = with_change(white(900), 700, 750, 50), Settings(warmup=500)
    events = Detector.starting_at(10**6, settings).update(samples).events
    expected = Detector(settings).update(samples).events
    assert [event.index - 10**6 for event in events] == [event.index for event in expected]
    assert events[1].onset_index - 10**6 == expected[1].onset_index


def test_a_clear_names_an_adopted_alarm():
    detector = Detector(noise_power=1.0)
    with pytest.raises(DetectorError, match="no episode"):
        detector.adopt_alarm(5)
    detector.update(with_change(white(300), 100, None, 50), times=np.arange(300))
    detector.adopt_alarm(99, 90)
    [clear] = Detector.restore(detector.snapshot()).rearm()
    assert (clear.alarm_index, clear.duration, clear.duration_seconds) == (99, 200, 209)


@pytest.mark.parametrize("after_alarm", ["hold", "relearn"])
def test_no_fit_comes_sooner_than_announced(after_alarm):
    samples = with_change(white(1500), 700, 720, 100)
    samples[:300, 1] = 0.0
    detector, earliest, fits = Detector(warmup=200, after_alarm=after_alarm), 0, 0
    for sample in samples:
        earliest = max(earliest, detector.position + detector.samples_before_fit - 1)
        for ready in of_type(detector.update(sample).events, "ready"):
            assert ready.index == earliest
            fits += 1
    assert fits == {"hold": 2, "relearn": 3}[after_alarm]
    assert Detector(noise_power=1.0, channels=2).samples_before_fit is None


def test_naming_the_channels_keeps_everything():
    samples = with_change(white(3000), 2000, 2500, 9, [0, 1, 0, 0])
    named, unnamed = Detector(warmup=1000), Detector(warmup=1000)
    for part in np.split(samples, [500, 2200]):
        assert named.retune(channels=list("abcd")) == []
        update, expected = named.update(part), unnamed.update(part)
        np.testing.assert_array_equal(update.statistic, expected.statistic)
        assert [e.index for e in update.events] == [e.index for e in expected.events]
    assert named.channel_names == tuple("abcd")


@pytest.mark.parametrize(
    "changes",
    [{"arl": 1e9}, {"snr": 4.0}, {"method": "adaptive"}, {"window": 9}, {"after_alarm": "restart"}],
)
def test_retuning_keeps_the_baseline_and_misses_no_sample(changes):
    samples = with_change(coloured(4000), 3000, None, 50)
    detector = Detector(warmup=2000)
    detector.update(samples[:2990], times=np.arange(2990))
    assert detector.retune(**changes) == []
    assert detector.settings == Settings(warmup=2000, **changes)
    update = Detector.restore(detector.snapshot()).update(samples[2990:], np.arange(2990, 4000))
    assert not np.isnan(update.statistic).any()
    alarm = update.events[0]
    assert 3000 <= alarm.index < 3060
    assert alarm.onset_time.timestamp() == alarm.onset_index


def test_retuning_a_known_model_equals_starting_with_it():
    detector = Detector(noise_power=1.0, arl=1e4)
    detector.update(with_change(white(500), 300, None, 9))
    assert [event.type for event in detector.retune(arl=None, snr=2.0)] == ["clear"]
    assert detector.design == Detector(channels=4, noise_power=1.0, snr=2.0).design
    assert detector.state == "monitoring"


@pytest.mark.parametrize("changes", [{"band": [1, 5]}, {"known_subspace": [[1, 1, 1, 1]]}])
def test_a_retune_that_outdates_the_baseline_learns_again(changes):
    detector = Detector(warmup=500, sample_rate=20)
    detector.update(white(300))
    detector.retune(**changes)
    assert detector.update(white(300, seed=1)).events[0].index == 499
    detector.retune(**dict.fromkeys(changes))
    assert detector.state == "learning"
    assert codes(detector.update(white(500, seed=2)).events) == []
    assert detector.state == "monitoring"


def test_shortening_a_warmup_under_way_finishes_it():
    detector = Detector(warmup=5000)
    detector.update(white(800))
    detector.retune(warmup=500)
    assert [(e.type, e.index) for e in detector.update(white(9, seed=1)).events] == [("ready", 800)]


@pytest.mark.parametrize("changes", [{"channels": 3}, {"rank": 9}, {"snr": -1}, {"srn": 2}])
def test_a_refused_retune_changes_nothing(changes):
    detector = Detector(warmup=100)
    detector.update(with_change(white(400), 300, None, 100))
    before = detector.snapshot()
    with pytest.raises((DetectorError, ValidationError)):
        detector.retune(**changes)
    assert detector.snapshot() == before


def test_settings_and_events_load_without_the_heavy_libraries():
    script = "import sys, detector_core; print({'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert all(getattr(detector_core, name) for name in detector_core.__all__)


def test_no_kernel_is_left_to_compile_after_compile_kernels():
    script = """
import numpy as np, detector_core
from numba.core.dispatcher import Dispatcher
detector_core.compile_kernels()
def refuse(self, *arguments):
    raise SystemExit(f"{self} had to be compiled")
Dispatcher._compile_for_args = refuse
x = np.random.default_rng(0).standard_normal((900, 4))
x[500:600, 0] *= 9
x[700, 1] = np.nan
x.flags.writeable = False
for settings in (
    {"noise_power": 1}, {"noise_power": 1, "known_subspace": [[1, 1, 0, 0]]}, {"warmup": 450},
    {"warmup": 450, "band": [1, 9], "method": "adaptive"},
    {"warmup": 450, "method": "largest-eigenvalue", "window": 4},
):
    detector = detector_core.Detector(sample_rate=100, **settings)
    for batch in (x[0], x[0].copy(), x[:1].copy(), x):
        detector.update(batch)
    detector = detector_core.Detector.restore(detector.snapshot())
    detector.update(x, times=np.arange(900) * 1.5)
    detector.retune(arl=500)
    detector.update(x[:, ::-1])
detector_core.Detector(noise_power=1, hop=4).update(x)
for settings in ({"noise_power": 1}, {"noise_power": 1, "method": "adaptive"}, {"warmup": 450}):
    detector_core.Detector(**settings).update(np.random.default_rng(1).standard_normal((900, 40)))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
