"""The detector says what it can see, and no kind of channel leaves it blind."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector_core import Detector
from tests.detector_core.signals import codes, coloured, of_type, white, with_change
from tests.detector_core.situations import wander

COUNT = 9000
_TIME = np.arange(COUNT)
KINDS = {
    "white": lambda random: 3 * random.standard_normal(COUNT),
    "smooth": lambda random: wander(random, COUNT, 0.95, 0.1),
    "walk": lambda random: np.cumsum(random.standard_normal(COUNT)),
    "coarse": lambda random: np.round(wander(random, COUNT, 0.99, 0.2)),
    "relay": lambda random: np.cumsum(random.random(COUNT) < 0.01) % 2.0,
    "counts": lambda random: random.poisson(0.01, COUNT) * 1.0,
    "total": lambda random: np.cumsum(random.poisson(50, COUNT)) * 1.0,
    "pulses": lambda random: random.standard_normal(COUNT) + 40 * (_TIME % 300 < 10),
    "on-off": lambda random: random.standard_normal(COUNT) * np.where(_TIME % 800 < 300, 1, 0.1),
    "heavy": lambda random: random.standard_t(3, COUNT),
    "held": lambda random: np.repeat(random.standard_normal(COUNT // 10), 10),
    "constant": lambda random: np.full(COUNT, 7.0),
}


def array_of(kinds, seed=1):
    """Two sound channels, and then these."""
    random = np.random.default_rng(seed)
    return np.column_stack([white(COUNT, 2, 1000 + seed), *(KINDS[kind](random) for kind in kinds)])


def story(samples, **settings):
    events = Detector(warmup=5000, **settings).update(samples).events
    return [(event.type, event.index) for event in of_type(events, "alarm", "clear")]


some_kinds = st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4)


@given(kinds=some_kinds, seed=st.integers(0, 99), duplicate=st.booleans())
def test_no_kind_of_channel_deafens_the_others(kinds, seed, duplicate):
    samples = array_of(kinds, seed)
    samples = np.column_stack([samples, samples[:, -1]]) if duplicate else samples
    detector = Detector(warmup=5000)
    detector.update(samples[:5000])
    for channel in detector.status()["channels"][:2]:
        assert 0.5 < channel["detectable"] < 4
    pattern = [1, -1] + [0] * (samples.shape[1] - 2)
    events = detector.update(with_change(samples[5000:5400], 100, None, 25, pattern)).events
    assert any(5100 <= alarm.index < 5200 for alarm in of_type(events, "alarm"))


@settings(max_examples=25)
@given(kinds=some_kinds, seed=st.integers(0, 99), data=st.data())
def test_units_offsets_and_order_change_no_event(kinds, seed, data):
    samples = array_of(kinds, seed)
    samples = with_change(samples, 7000, 7300, 30, [1, -1] + [0] * len(kinds))
    random = np.random.default_rng(seed)
    units = 2.0 ** random.integers(-20, 20, samples.shape[1])
    order = data.draw(st.permutations(range(samples.shape[1])))
    changed = (samples + random.integers(0, 1000, len(units))) * units
    assert story(changed[:, order]) == story(samples) != []


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 1, 3, 2], [3, 0, 1, 2]])
def test_a_constant_channel_does_not_make_steady_noise_look_bursty(order):
    detector = Detector(warmup=5000)
    detector.update(array_of(["white", "constant"], 36)[:5000, order])
    assert detector.status()["calibration"]["tail"] < 1.2


@pytest.mark.parametrize("method", ["subspace", "adaptive"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "constant"])
def test_detectable_is_true_to_a_factor_of_three(kind, method):
    samples, detector = array_of([kind]), Detector(warmup=5000, method=method)
    detector.update(samples[:6000])
    rms, patience = (
        detector.status()["channels"][2]["detectable"],
        3 * detector.design.expected_delay,
    )

    def alarms_with(factor):
        later = samples[6000 : 6000 + int(patience)].copy()
        later[:, 2] += factor * rms * white(len(later), 1, seed=7)[:, 0]
        return bool(of_type(Detector.restore(detector.snapshot()).update(later).events, "alarm"))

    assert (alarms_with(1 / 3), alarms_with(3)) == (False, True)


@pytest.mark.parametrize(
    "given",
    [{"band": (2, 10)}, {"known_subspace": [[1, 1, 0, 0]]}, {"noise_power": 4.0, "warmup": None}],
)
def test_detectable_allows_for_the_settings(given):
    samples = 2 * white(9000) if "noise_power" in given else coloured(9000)
    detector = Detector(**{"warmup": 5000, "sample_rate": 100} | given)
    detector.update(samples[:6000])
    rms = detector.status()["channels"][0]["detectable"]
    for factor, found in ((1 / 3, False), (3, True)):
        later = with_change(samples[6000:7000], 0, None, (factor * rms) ** 2, [1, 0, 0, 0])
        events = Detector.restore(detector.snapshot()).update(later).events
        assert bool(of_type(events, "alarm")) == found


def test_low_sensitivity_names_the_channel_to_blame():
    samples = white(6000)
    samples[:, 2] *= np.exp(1.5 * np.repeat(white(120, 1, seed=3)[:, 0], 50))
    [warning] = of_type(Detector(warmup=6000).update(samples).events, "warning")
    assert (warning.code, warning.channel_names) == ("low_sensitivity", ("2",))
    assert "context" in warning.message


@pytest.mark.parametrize("change", ["level", "noise"])
@pytest.mark.parametrize("start", [600, 1000, 1500])
def test_a_warmup_that_holds_a_change_says_so(change, start):
    samples = coloured(2000, common=0.0)
    samples[start:, 1] += 30 if change == "level" else 10 * white(2000 - start, 1, seed=3)[:, 0]
    warnings = of_type(Detector(warmup=2000).update(samples).events, "warning")
    assert ("warmup_not_steady", ("1",)) in [(each.code, each.channel_names) for each in warnings]


@pytest.mark.parametrize("warmup", [50, 200, 1000, 5000])
def test_a_steady_warmup_does_not(warmup):
    kinds = [kind for kind in KINDS if kind not in ("on-off", "relay") or warmup == 5000]
    warned = [
        "warmup_not_steady"
        in codes(Detector(warmup=warmup).update(array_of([kind], seed)[:warmup]).events)
        for kind in kinds
        for seed in range(5)
    ]
    assert np.mean(warned) <= 0.05


def test_a_slow_change_names_itself_and_shows_in_the_trace():
    samples = white(40_000)
    samples[5000:30_000, 2] -= np.linspace(0, 15, 25_000)
    update = Detector(warmup=3000, sample_rate=10).update(samples, start_time=0)
    alarm, clear = of_type(update.events, "alarm", "clear")
    assert (alarm.cause, alarm.channels[0].name) == ("slow_change", "2")
    assert 5000 < alarm.onset_index < alarm.index < 20_000
    assert alarm.onset_time.timestamp() == pytest.approx(alarm.onset_index / 10)
    assert update.statistic[alarm.index] == alarm.statistic >= alarm.threshold
    assert update.statistic[alarm.index - 100] > alarm.threshold / 2
    assert 30_000 <= clear.index < 30_050
    assert clear.peak == np.nanmax(update.statistic)


def test_a_strong_change_does_not_wait_for_the_window():
    detector = Detector(warmup=4000)
    [alarm] = of_type(
        detector.update(with_change(white(5000, 16), 4500, None, 400)).events, "alarm"
    )
    assert alarm.cause == "strong_change"
    assert alarm.index < 4515 < 4500 + detector.design.window


def test_a_new_event_beside_a_lasting_one_names_its_own_channels():
    samples = white(9000)
    samples[3000:, 0] += 30
    events = Detector(warmup=2000).update(with_change(samples, 8000, None, 30, [0, 0, 1, 1])).events
    alarm = of_type(events, "alarm")[1]
    assert (alarm.cause, {each.name for each in alarm.channels[:2]}) == ("new_channels", {"2", "3"})
    assert 7990 <= alarm.onset_index <= alarm.index < 8030


def test_a_faded_channel_is_warned_of_once_and_shown():
    samples, detector = white(9000), Detector(warmup=2000)
    samples[3000:, 1] *= 0.05
    assert codes(detector.update(samples).events) == ["channel_faded"]
    assert [each["health"] for each in detector.status()["channels"]] == ["ok", "faded", "ok", "ok"]
