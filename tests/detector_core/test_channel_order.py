"""Baselines follow their channels' names."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core import Detector
from tests.detector_core.signals import coloured, of_type, white, with_change

NAMES = ["volt", "amp", "bar", "rpm"]
SETTINGS = {
    "learned": {"warmup": 500},
    "adaptive": {"warmup": 500, "method": "adaptive", "band": [1, 20], "sample_rate": 100},
    "vectors": {
        "warmup": 500,
        "method": "exact",
        "direction": [1, -2, 3, 0],
        "known_subspace": [[1, 2, 3, 9]],
    },
    "known": {"noise_power": 1.0},
}


def plant(kind="learned"):
    noise = white(1400) if kind == "known" else coloured(1400) * [1, 0.5, 2, 3]
    samples = with_change(noise, 900, 1000, 900, [1, -2, 3, 0])
    samples[700, 1] = samples[1399, 2] = np.nan
    return samples


@pytest.mark.parametrize("kind", SETTINGS)
@given(
    orders=st.lists(st.permutations(range(4)), min_size=3, max_size=3),
    cuts=st.lists(st.sampled_from([1, 300, 600, 950, 1200]), min_size=2, max_size=2),
)
def test_moving_channels_changes_nothing_but_their_order(kind, orders, cuts):
    samples = plant(kind)
    moving, fixed = (Detector(channels=NAMES, **SETTINGS[kind]) for _ in range(2))
    for order, part in zip(orders, np.split(samples, sorted(cuts)), strict=True):
        names = [NAMES[place] for place in order]
        assert moving.retune(channels=names) == []
        moving = Detector.restore(moving.snapshot())
        update, expected = moving.update(part[:, order]), fixed.update(part)
        np.testing.assert_array_equal(update.statistic, expected.statistic)
        events = [event.to_dict() for event in expected.events]
        for event in (event for event in events if "direction" in event):
            event["direction"] = [event["direction"][place] for place in order]
        assert [event.to_dict() for event in update.events] == events
        assert moving.channel_names == tuple(names)
        assert moving.status()["channels"] == [fixed.status()["channels"][c] for c in order]
    if kind == "vectors":
        assert moving.settings.direction == tuple(fixed.settings.direction[c] for c in order)


def test_one_sample_at_a_time_follows_the_names_too():
    detector = Detector(channels=["a", "b"], noise_power=1.0, window=2)
    detector.retune(channels=["b", "a"])
    events = [event for _ in range(9) for event in detector.update(np.array([50.0, 0.0])).events]
    assert (events[0].channels[0].name, events[0].direction) == ("b", pytest.approx((1, 0)))


def test_vectors_that_come_with_the_move_are_in_the_new_order():
    detector = Detector(channels=NAMES, **SETTINGS["vectors"])
    detector.update(plant()[:600])
    detector.retune(channels=NAMES[::-1], direction=[0, 3, -2, 1], known_subspace=[[9, 3, 2, 1]])
    assert detector.state == "monitoring"
    assert detector.settings.known_subspace == ((9, 3, 2, 1),)


@pytest.mark.parametrize(
    ("before", "after"), [(NAMES, ["volt", "a", "b", "rpm"]), (4, list("1234"))]
)
def test_new_names_rename_by_position(before, after):
    samples, detector = plant(), Detector(channels=before, warmup=500)
    detector.update(samples[:600])
    detector.retune(channels=after)
    expected = Detector(channels=after, warmup=500).update(samples).statistic
    np.testing.assert_array_equal(detector.update(samples[600:]).statistic, expected[600:])


def test_a_new_name_in_the_place_of_a_channel_that_moved_is_learned_afresh():
    samples, detector = (
        white(2000) + np.array([230, 5, 2, 900]),
        Detector(channels=NAMES, warmup=500),
    )
    detector.update(samples[:600])
    later = np.column_stack([samples[600:, 1:], 7 + 0.01 * white(1400, 1, seed=5)])
    detector.retune(channels=["amp", "bar", "rpm", "flow"])
    assert detector.update(later[:100]).events == []
    assert [each["health"] for each in detector.status()["channels"]] == ["ok"] * 3 + ["learning"]
    events = detector.update(with_change(later, 1000, 1100, 0.01, [0, 0, 0, 1])[100:]).events
    assert [event.type for event in events] == ["ready", "alarm", "clear"]
    assert of_type(events, "alarm")[0].channels[0].name == "flow"


FIVE = [*NAMES, "flow"]
COMING_AND_GOING = {
    "plain": {},
    "spectral": {"method": "spectral", "sample_rate": 100},
    "sensors": {"min_sensors": 2, "sensors": {"motor": ["volt", "amp"]}},
    "vectors": {"known_subspace": [[1, 2, 3, 9]]},
    "context": {"context": ["rpm"]},
}


def noises(detector):
    return {each["name"]: each["noise"] for each in detector.status()["channels"]}


@pytest.mark.parametrize("kind", COMING_AND_GOING)
def test_a_removed_channel_leaves_the_others_watched_by_their_baselines(kind):
    samples = with_change(white(5000) + 50, 4000, 4100, 16, [1, 0, -1, 0])
    detector = Detector(channels=NAMES, warmup=2000, **COMING_AND_GOING[kind])
    detector.update(samples[:2100])
    before = noises(detector)
    detector.retune(channels=["bar", "volt", "rpm"])
    del before["amp"]
    assert noises(detector) == before
    events = Detector.restore(detector.snapshot()).update(samples[2100:, [2, 0, 3]]).events
    assert [event.type for event in events] == ["alarm", "clear"]
    for event in events:
        assert {channel.name for channel in event.channels[:2]} == {"volt", "bar"}
        assert len(event.channels) == len(event.direction) == 3
        assert sum(channel.share for channel in event.channels) == pytest.approx(1)


@pytest.mark.parametrize("kind", COMING_AND_GOING)
def test_monitoring_goes_on_while_an_added_channel_is_learned(kind):
    samples = with_change(white(6000, 5) + 50, 2500, 2600, 16, [1, 0, -1, 0, 0])
    samples = with_change(samples, 5000, 5100, 16, [0, 0, 1, 0, 2])
    samples[:2200, 4] = np.nan
    detector = Detector(channels=NAMES, warmup=2000, **COMING_AND_GOING[kind])
    detector.update(samples[:2100, :4])
    detector.retune(channels=FIVE)
    assert detector.status()["channels"][4]["health"] == "learning"
    pieces, saved = [], detector.snapshot()
    for piece in np.split(samples[2100:], [50, 450, 2099, 2100]):
        pieces += detector.update(piece).events
        detector = Detector.restore(detector.snapshot())
    events = Detector.restore(saved).update(samples[2100:]).events
    assert events == pieces
    assert [event.type for event in events] == ["alarm", "clear", "ready", "alarm", "clear"]
    assert (len(events[0].direction), events[2].index) == (5, 4199)
    assert events[4].channels[0].name == "flow"


def test_a_newcomer_waits_until_an_open_episode_has_ended():
    samples = with_change(white(2600, 5), 1050, 1150, 16, [1, 1, 0, 0, 0])
    detector = Detector(channels=NAMES, warmup=500)
    detector.update(samples[:600, :4])
    detector.retune(channels=FIVE)
    events = detector.update(samples[600:]).events
    assert [event.type for event in events] == ["alarm", "clear", "ready"]
    assert events[2].index == 1599


@pytest.mark.parametrize(("after", "seen"), [(NAMES[1:], 300), (FIVE, 0)])
def test_a_warm_up_goes_on_without_a_channel_and_starts_again_with_a_new_one(after, seen):
    detector = Detector(channels=NAMES, warmup=500)
    detector.update(white(300))
    detector.retune(channels=after)
    assert detector.status()["warmup"] == {"seen": seen, "needed": 500}


@given(st.lists(st.lists(st.sampled_from([*FIVE, "0", "1"]), min_size=1, unique=True), max_size=4))
def test_any_changes_of_channels_leave_a_detector_that_restores(rosters):
    detector = Detector(warmup=100)
    detector.update(white(120, 2))
    detector.retune(channels=["0", "1", "amp"])
    for step, names in enumerate(rosters):
        detector.retune(channels=names)
        samples, copy = white(70, len(names), seed=step + 9), Detector.restore(detector.snapshot())
        assert copy.update(samples).events == detector.update(samples).events
        assert [each["name"] for each in copy.status()["channels"]] == names
        assert copy.state != "learning" or step or not {"0", "1"} & set(names)
