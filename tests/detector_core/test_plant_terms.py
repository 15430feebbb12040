"""What a person says of the channels, and what an event says back."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector_core import Detector, DetectorError, Settings
from detector_core.inputs.words import code_of
from tests.detector_core.signals import as_json, of_type

NAMED = {"channels": ["a", "b", "c"], "arl": 1e9}
BASELINES = {"learned": {"warmup": 2000}, "known": {"noise_power": 1.0}}
METHODS = {
    "subspace": {},
    "adaptive": {"method": "adaptive"},
    "spectral": {"method": "spectral"},
    "exact": {"method": "exact", "direction": [1, 0, 0]},
    "largest-eigenvalue": {"method": "largest-eigenvalue", "window": 12},
}
every_baseline = pytest.mark.parametrize("baseline", BASELINES)
GATED = {"channels": ["a", "b", "on"], "active_when": {"channel": "on", "above": 0.5}, "arl": 1e9}


def noise(seed=0, count=5000):
    return np.random.default_rng(seed).standard_normal((count, 3))


def stepped(size, seed=0, stop=4000):
    samples = noise(seed)
    samples[3000:stop, 0] += size
    return samples


def alarms(samples, **given):
    return of_type(Detector(**given).update(samples).events, "alarm")


@every_baseline
@pytest.mark.parametrize(("size", "change"), [(12, "rise"), (-12, "fall")])
def test_an_alarm_and_its_clear_give_value_unit_and_direction(baseline, size, change, any_seed):
    detector = Detector(**NAMED | BASELINES[baseline], per_channel={"a": {"unit": "°C"}})
    *_, alarm, clear = detector.update(stepped(size, any_seed)).events
    for lead, *others in (alarm.channels, clear.channels):
        assert (lead.name, lead.unit, lead.change) == ("a", "°C", change)
        assert (lead.measured, lead.expected) == pytest.approx((size, 0), abs=2)
        assert {(each.unit, each.change) for each in others} == {(None, "other")}


@every_baseline
def test_more_noise_is_called_so_and_matters_whatever_is_watched(baseline, any_seed):
    samples = noise(any_seed)
    samples[3000:4000, 0] *= 6
    watch = {"per_channel": {"*": {"watch": "rise"}}}
    *_, alarm, clear = Detector(**NAMED | BASELINES[baseline] | watch).update(samples).events
    assert alarm.index < 3100
    assert (clear.channels[0].name, clear.channels[0].change) == ("a", "noisier")
    assert 4 < clear.channels[0].noise_ratio < 12


def test_a_clear_has_the_worst_of_its_episode_and_the_status_the_latest():
    samples = noise()
    samples[3000:4000, 0] += np.interp(np.arange(1000), [0, 500, 1000], [8, 30, 8])
    detector = Detector(**NAMED, warmup=2000)
    update = detector.update(samples[:3500], explain=True)
    first, second, _ = detector.status()["channels"]
    assert (first["measured"], first["expected"]) == (samples[3499, 0], update.expected[-1, 0])
    assert first["deviation"] > 1 > second["deviation"]
    assert detector.update(samples[3500:]).events[-1].channels[0].measured == pytest.approx(
        30, abs=2
    )


@every_baseline
def test_a_weak_change_gives_its_deviation_to_its_channel(baseline, any_seed):
    detector = Detector(**NAMED | BASELINES[baseline])
    detector.update(stepped(2.5, any_seed, stop=None)[:3300])
    first, *others = (each["deviation"] for each in detector.status()["channels"])
    assert first >= detector.deviation > 1 > max(others)


@every_baseline
@pytest.mark.parametrize("method", METHODS)
def test_only_a_change_that_matters_is_told(baseline, method, any_seed):
    given = NAMED | BASELINES[baseline] | METHODS[method]
    rising = given | {"per_channel": {"a": {"watch": "rise", "ignore_below": 20}}}
    assert len(alarms(stepped(-40, any_seed), **given)) == 1
    assert alarms(stepped(-40, any_seed), **rising) == alarms(stepped(12, any_seed), **rising) == []
    assert [a.channels[0].change for a in alarms(stepped(40, any_seed), **rising)] == ["rise"]


@every_baseline
def test_an_untold_change_leaves_the_stream_calm_and_not_deaf(baseline, any_seed):
    samples = stepped(-12, any_seed, stop=None)
    samples[4000:, 1] += 12
    detector = Detector(**NAMED | BASELINES[baseline], per_channel={"a": {"watch": "rise"}})
    update = detector.update(samples[:4000])
    assert (detector.state, detector.status()["alarm_index"]) == ("monitoring", None)
    assert detector.deviation == update.deviation[3200:].max() == 0
    [alarm] = detector.update(samples[4000:]).events
    assert 4000 <= alarm.index < 4150
    assert {c.name: c.change for c in alarm.channels}["b"] == "rise"


@every_baseline
def test_a_change_is_told_while_it_is_large_enough(baseline, any_seed):
    samples = noise(any_seed, 7000)
    samples[:, 0] += np.interp(np.arange(7000), [2999, 3000, 4000, 5000, 5100], [0, 10, 10, 50, 10])
    detector = Detector(**NAMED | BASELINES[baseline], per_channel={"a": {"ignore_below": 30}})
    *_, alarm, clear = detector.update(samples).events
    assert 4450 < alarm.index < 4600
    assert 5080 < clear.index < 5300
    assert (alarm.channels[0].change, clear.alarm_index) == ("rise", alarm.index)
    assert detector.state == "monitoring"


def test_unit_watch_and_ignore_below_keep_the_baseline():
    samples, detector = stepped(-12, stop=None), Detector(**NAMED, warmup=2000)
    detector.update(samples[:2500])
    assert (
        detector.retune(per_channel={"*": {"unit": "V", "watch": "rise", "ignore_below": 1}}) == []
    )
    assert detector.update(samples[2500:3500]).events == []
    assert detector.retune(per_channel={"*": {"unit": "V"}}) == []
    assert detector.update(samples[3500:]).events[0].channels[0].unit == "V"
    detector.retune(per_channel={"a": {"wraps_at": 360}})
    assert detector.state == "learning"


@every_baseline
def test_a_value_that_is_not_valid_is_missing(baseline):
    wrong, absent = noise(), noise()
    wrong[2500:2900, 1], absent[2500:2900, 1] = 85 + wrong[2500:2900, 1], np.nan
    given, valid = (
        NAMED | BASELINES[baseline],
        {"*": {"valid": [-50, None]}, "b": {"valid": [-9, 9]}},
    )
    screened = Detector(**given, per_channel=valid).update(wrong)
    plain = Detector(**given).update(absent)
    assert as_json(screened.events) == as_json(plain.events)
    np.testing.assert_array_equal(screened.statistic, plain.statistic)


def with_stops(seed=0, count=8000):
    """It stops for 200 rows in 1,000, and takes 30 to come up again."""
    samples, rows = noise(seed, count), np.arange(count) % 1000
    samples[:, 2] = rows < 800
    samples[:, :2] -= 50 * np.where(rows < 800, np.maximum(1 - rows / 30, 0), 1)[:, None]
    samples[:30, :2] = noise(seed + 1, 30)[:, :2]
    samples[rows >= 900, 1] = np.nan
    return samples


@every_baseline
@pytest.mark.parametrize("method", METHODS)
def test_stops_are_neither_watched_nor_learned(baseline, method, any_seed):
    samples, given = with_stops(any_seed), GATED | BASELINES[baseline] | METHODS[method]
    samples[6500:6700, 0] += 12
    detector = Detector(**given, settle="15s", sample_rate=2)
    update = detector.update(samples, explain=True)
    inactive = (np.arange(8000) - 800) % 1000 < 230
    inactive[:30] = False
    np.testing.assert_array_equal(update.active, ~inactive)
    assert np.isnan([update.statistic[inactive], update.expected[inactive, 0]]).all()
    assert [e.index for e in of_type(update.events, "ready")] in ([], [1999 + 2 * 230])
    assert [6500 <= e.index < 6600 for e in of_type(update.events, "alarm")] == [True]
    assert not of_type(update.events, "warning")
    assert not detector.status()["active"]
    assert detector.health() == ["ok", "ok", "context"]


def test_a_fault_is_one_episode_across_stops_and_dated_through_them(any_seed):
    samples = with_stops(any_seed)
    samples[4790:, 0] += 1.5
    times = 1767225600 + np.arange(8000)
    events = Detector(**GATED, noise_power=1.0, settle="30s", snr=2).update(samples, times).events
    [alarm] = events
    assert alarm.index >= 5030
    assert not 4800 <= alarm.onset_index < 5030
    assert alarm.onset_time.timestamp() == times[alarm.onset_index]


def test_a_tag_that_goes_missing_changes_nothing_but_is_reported():
    samples = with_stops()[:700]
    samples[500:, 2] = np.nan
    update = Detector(**GATED, noise_power=1.0).update(samples)
    assert update.active.all()
    assert [(e.code, e.channel_names) for e in update.events] == [("missing_values", ("on",))]


def test_a_lag_takes_up_after_a_stop_where_the_channel_stands(any_seed):
    random, rows = np.random.default_rng(any_seed), np.arange(16_000)
    load, on = random.uniform(0.6, 1, 160).repeat(100), rows % 2000 < 1700
    heat = np.full(16_000, 40.0)
    for row in rows[1:]:
        heat[row] = heat[row - 1] + (50 * load[row] * on[row] - heat[row - 1]) / 40
    samples = np.column_stack([heat + 0.2 * random.standard_normal(16_000), load, on])
    update = Detector(**GATED, context=["b"], warmup=8000).update(samples, explain=True)
    assert len(of_type(update.events, "alarm")) <= 1  # in four stops
    assert np.nanmax(np.abs(update.expected[:, 0] - heat)) < 2


def test_words_are_context_and_say_when_it_is_active(any_seed):
    random = np.random.default_rng(any_seed)
    modes = random.choice(["AUTO", "Manual", "ECO", "off", "MAINT"], 300).repeat(20)
    levels = {"AUTO": 50, "Manual": 20, "ECO": 35, "off": 0, "MAINT": 0}
    values = np.array([levels[mode] for mode in modes]) + random.standard_normal(6000)
    values[modes == "MAINT"] *= 500
    modes[5800:], values[5800:] = "ECO", 50 + random.standard_normal(200)
    running = {"channel": "mode", "equals": ["auto", "MANUAL", "ECO", False]}
    detector = Detector(
        channels=["flow", "mode"], context=["mode"], active_when=running, warmup=3000
    )
    update = detector.update(
        [[value, str(mode)] for value, mode in zip(values, modes, strict=True)]
    )
    np.testing.assert_array_equal(update.active, modes != "MAINT")
    [alarm] = of_type(update.events, "alarm")
    assert alarm.channels[0].expected == pytest.approx(35, abs=1)
    assert alarm.channels[0].given == ("mode",)
    with pytest.raises(DetectorError, match="got 'AUTO'"):
        detector.update(["AUTO", 1.0])


def test_the_code_of_a_word_never_changes():
    assert code_of("AUTO") == -4_519_269_353_866_782


@pytest.mark.parametrize("wander", [0, 9])
def test_an_angle_is_watched_the_short_way_round(wander, any_seed):
    random = np.random.default_rng(any_seed)
    angles = np.cumsum(wander * random.standard_normal(6000)) + 2 * random.standard_normal(6000)
    angles[5000:] -= 60 * random.standard_normal(1000) if wander else 90  # a walk hides a step
    detector = Detector(channels=1, warmup=3000, arl=1e9, per_channel={"0": {"wraps_at": 360}})
    alarm, *_ = of_type(detector.update(angles[:, None] % 360).events, "alarm")
    assert 5000 <= alarm.index < 5050
    assert alarm.channels[0].change == "fall" or wander
    assert abs(alarm.channels[0].measured - alarm.channels[0].expected) < 180


def test_health_is_claimed_only_where_it_has_been_seen():
    detector, samples = Detector(**NAMED, noise_power=1.0), noise()
    assert detector.health() == Detector(**NAMED).health() == ["unseen"] * 3
    samples[200:, 1] = 0.0
    detector.update(samples[:300])
    assert [each["health"] for each in detector.status()["channels"]] == ["ok", "flat", "ok"]


def test_the_settings_follow_their_channels():
    told = {"a": {"unit": "V"}, "b*": {"watch": "rise"}}
    detector = Detector(**GATED, per_channel=told, warmup=2000)
    detector.update(with_stops()[:3000])
    detector.retune(channels=["volts", "b", "runs"])
    detector.retune(channels=["runs", "volts"])
    assert detector.settings.per_channel == {"volts": {"unit": "V"}}
    twin, later = Detector.restore(detector.snapshot()), with_stops()[3000:, [2, 0]]
    later[500:600, 1] += 50
    assert (twin.state, twin.update(later).active.sum()) == ("monitoring", 4000)
    assert of_type(detector.update(later).events, "alarm")[0].channels[0].unit == "V"
    with pytest.raises(ValueError, match="active_when names 'runs'"):
        detector.retune(channels=["volts"])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"per_channel": {"flow": {"unit": "V"}}}, "'flow', which matches none of the channels"),
        ({"per_channel": {"t*": {}}}, "matches none"),
        ({"per_channel": {"a": {"units": "V"}}}, "Extra inputs"),
        ({"per_channel": {"a": {"valid": [5, 1]}}}, "low < high"),
        ({"per_channel": {"a": {"valid": [0, 1]}, "*": {"ignore_below": 2}}}, "no change over 1"),
        ({"per_channel": {"a": {"watch": "rise"}}, "context": ["a"]}, "never alarms"),
        ({"per_channel": {"a": {"wraps_at": 360}}, "noise_power": 1}, "wraps_at needs a learned"),
        ({"active_when": {"channel": "d", "above": 0}}, "active_when names 'd'"),
        ({"active_when": {"channel": "a"}}, "expected above, below or both"),
        ({"active_when": {"channel": "a", "above": 2, "below": 1}}, "never active"),
        (
            {"active_when": {"channel": "a", "above": 2}, "per_channel": {"a": {"valid": [0, 1]}}},
            "can never hold",
        ),
        ({"active_when": {"channel": "a", "above": 0}, "context": ["b", "c"]}, "none to watch"),
        ({"settle": "1h"}, "needs active_when"),
        ({"labels": {"cost centre": "7"}}, "as Prometheus needs"),
        ({"labels": {"stream": "x"}}, "the server's own"),
    ],
)
def test_a_wrong_name_or_a_contradiction_is_refused_with_its_cause(given, cause):
    with pytest.raises(ValueError, match=cause):
        Settings(**NAMED | given)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 5999), max_size=12, unique=True), st.sampled_from([*BASELINES]))
def test_results_do_not_depend_on_batches_or_snapshots(cuts, baseline):
    samples = with_stops(count=6000)
    samples[:, 0] += np.interp(np.arange(6000), [2999, 3000, 3500, 4300, 4400], [0, -9, -9, 30, 1])
    told = {"per_channel": {"a": {"watch": "rise", "ignore_below": 5, "valid": [-99, 99]}}}
    own = GATED | BASELINES[baseline] | told | {"settle": "30s", "sample_rate": 1}
    whole, detector, parts = Detector(**own).update(samples, explain=True), Detector(**own), []
    for part in np.split(samples, sorted(cuts)):
        parts.append(detector.update(part, explain=True))
        detector = Detector.restore(detector.snapshot())
    assert of_type(whole.events, "clear")
    assert as_json([event for part in parts for event in part.events]) == as_json(whole.events)
    for name in ("statistic", "deviation", "active", "expected"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name))
