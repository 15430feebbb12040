"""Readings to rows, on a clock that the tests move."""

from collections import Counter
from unittest.mock import patch

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.join.grid import Grid
from service.join.joiner import Joiner, Reading
from service.join.rate import common_rate

SECOND = 10**9
START = 1_700_000_000 * SECOND
NAMES = "abcd"
VALUES = np.random.default_rng(0).standard_normal((400, 4))


class Bench:
    """A joiner at 1 Hz. Times are in seconds from START, the data's and the server's alike."""

    def __init__(self, names=NAMES, lateness=5, restores=False):
        self.joiner = Joiner(names, 1.0, round(lateness * SECOND))
        self.counts, self.batches, self._restores = Counter(), [], restores
        self.turns = 0

    def at(self, now, *readings):
        now = START + round(now * SECOND)
        given = [
            Reading(START + round(t * SECOND), name, float(value), now)
            for t, name, value in readings
        ]
        for (verdict, _), count in self.joiner.add(given, now).items():
            self.counts[verdict] += count
        self.turns += self.joiner.turn_back(now) is not None
        self.joiner.expire(now)
        self.batches.append(self.joiner.close(10**6))
        self.joiner.drop_outrun()
        if self._restores:
            self.joiner = Joiner.from_state(orjson.loads(orjson.dumps(self.joiner.state())))
        return self

    def live(self, readings, delays=None):
        """Each reading arrives by itself, so long after its time."""
        delays = [0] * len(readings) if delays is None else delays
        for now, reading in sorted(
            (r[0] + delay, r) for r, delay in zip(readings, delays, strict=True)
        ):
            self.at(now, reading)
        return self

    @property
    def rows(self):
        return np.concatenate([batch.values for batch in self.batches])

    @property
    def times(self):
        return (np.concatenate([b.times for b in self.batches]).view(np.int64) - START) / SECOND


def readings_of(values, offsets=0.0, period=1.0):
    times = np.arange(len(values))[:, None] * period + np.broadcast_to(offsets, values.shape)
    return [
        (times[at], NAMES[at[1]], values[at])
        for at in np.ndindex(values.shape)
        if values[at] == values[at]
    ]


@given(
    st.integers(0, 10**6), st.sampled_from([0, 0.5, 0.37]), st.sampled_from([0, 0.2]), st.booleans()
)
def test_any_order_within_the_lateness_gives_the_joined_rows(seed, phase, jitter, restores):
    random, values = np.random.default_rng(seed), VALUES[:40].copy()
    values[12:, 1:][random.random((28, 3)) < 0.05] = np.nan
    readings = readings_of(values, phase + random.uniform(-jitter, jitter, values.shape))
    in_order = Bench().live(readings).at(99)
    repeats = [readings[place] for place in random.integers(4, len(readings), 20)]
    delays = [0, *random.uniform(0, 4.5, len(readings) + len(repeats) - 1)]
    shuffled = Bench(restores=restores).live(readings + repeats, delays).at(99)
    np.testing.assert_array_equal(shuffled.rows, values)
    np.testing.assert_array_equal(shuffled.times, in_order.times)
    assert np.abs(shuffled.times - np.arange(40) - phase).max() <= jitter + 1e-6
    assert shuffled.counts == {"accepted": len(readings), "repeated": 20}


def test_a_healthy_array_waits_for_nothing():
    bench = Bench()
    for count, reading in enumerate(readings_of(VALUES[:50], [0, 0.3, 0.5, 0.7]), 1):
        assert len(bench.at(reading[0], reading).rows) == count // 4
    np.testing.assert_array_equal(bench.rows, VALUES[:50])


@pytest.mark.parametrize("dead", [1, 3])
def test_dead_sensors_delay_the_rest_by_the_lateness_even_when_all_fall_silent(dead):
    values = VALUES[:30].copy()
    values[10:, :dead] = np.nan
    bench = Bench().live(readings_of(values))
    assert len(bench.rows) == 25
    assert bench.joiner.deadline(START + 29 * SECOND) == START + 30 * SECOND
    np.testing.assert_array_equal(bench.at(34).rows, values)
    assert bench.joiner.deadline(START + 34 * SECOND) is None


def test_a_replay_goes_by_the_datas_times_unless_sensors_catch_up_one_by_one():
    readings = readings_of(VALUES[:60])
    assert len(Bench().at(0, *readings[:8]).at(0, *(r for r in readings if r[1] != "d")).rows) == 54
    bench = Bench().at(0, *readings[:8])
    for name in NAMES:
        bench.at(1, *(reading for reading in readings if reading[1] == name))
    np.testing.assert_array_equal(bench.rows, VALUES[:60])


def test_a_late_reading_is_counted_once_and_not_applied():
    values = VALUES[:30].copy()
    values[10, 2] = np.nan
    bench = Bench().live(readings_of(values)).at(30, (10, "c", 7.0), (11, "c", values[11, 2]))
    np.testing.assert_array_equal(bench.at(99).rows, values)
    assert (bench.counts["late"], bench.counts["repeated"]) == (1, 1)


@pytest.mark.parametrize("leap", [30, 3600, 3e8, -1.7e9])
@pytest.mark.parametrize("names", ["a", "abcd"])
@pytest.mark.parametrize("row", [0, 10])
def test_a_wild_time_closes_no_rows_even_after_a_silence(leap, names, row):
    if row == 0 and names == "abcd":
        names = "ab"  # a whole first row is all that a stream has to go by
    readings, bench = readings_of(VALUES[:20]), Bench()
    bench.at(0, *readings[: 4 * row]).at(0, *((row + leap, name, 9.0) for name in names))
    for reading in readings[4 * row :]:
        bench.at(100 * bool(row), reading)
    np.testing.assert_array_equal(bench.at(200).rows, VALUES[:20])
    assert bench.counts["wild"] + bench.counts["late"] == len(names)
    assert not len(bench.joiner)


def test_a_clock_that_runs_an_hour_ahead_closes_no_rows_even_when_the_others_pause():
    bench = Bench()
    for row in range(60):
        ahead = 3600 * (row >= 10)
        bench.at(row, (row + ahead, "a", 1.0))
        if not 30 <= row < 45:
            bench.at(row + 0.1, *((row, name, 1.0) for name in "bcd"))
    assert not bench.counts["late"]
    assert bench.at(70).times.tolist() == [*range(30), *range(45, 60)]


def test_clocks_that_are_set_back_from_the_future_begin_a_new_grid():
    bench = Bench().at(0, *readings_of(VALUES[:5], 7200))
    np.testing.assert_array_equal(bench.live(readings_of(VALUES[5:10], 20)).rows, VALUES[:10])


LEAPS = st.sampled_from([0, 0, 3, -3, 30, -30, 300, -3600, 3600, 3e7, -3e7, 3e8])


@given(
    spells=st.lists(
        st.tuples(st.tuples(*[LEAPS | st.none()] * 4), st.integers(1, 12), st.sampled_from([0, 7])),
        max_size=4,
    ),
    together=st.booleans(),
    final=LEAPS,
    stray=LEAPS | st.none(),
    restores=st.booleans(),
)
@settings(max_examples=150)
def test_whatever_times_came_before_it_follows_what_most_sensors_send(
    spells, together, final, stray, restores
):
    """In each spell a sensor's clock is off by so much, or it is silent. A pause may follow."""
    bench, now = Bench(restores=restores), 0
    for offsets, rows, pause in [((0,) * 4, 10, 0), *spells, ((final,) * 3 + (stray,), 40, 0)]:
        offsets = offsets[:1] * 4 if together and rows < 40 else offsets
        for _ in range(rows):
            clocks = zip(NAMES, offsets, strict=True)
            bench.at(now, *((now + off, name, now) for name, off in clocks if off is not None))
            now += 1
        for _ in range(pause):
            bench.at(now := now + 1)
    recent = np.arange(now - 20, now - 8)  # from four times the lateness on
    followed = np.isin(bench.times, recent + final) & np.isin(bench.rows[:, 0], recent)
    np.testing.assert_array_equal(bench.rows[followed, :3], np.c_[recent, recent, recent])


def test_a_backlog_beside_live_readings_and_a_lone_slow_clock_turn_nothing_back():
    bench = Bench()
    for now in range(40):
        bench.at(now, *((now - 3600 * (name == "a" and now > 9), name, 1.0) for name in NAMES))
        if now == 20:
            bench.at(20.5, *readings_of(VALUES[:100], -500))
    assert (bench.at(99).turns, bench.times.tolist()) == (0, list(range(40)))


def test_of_two_values_for_one_time_the_first_stands():
    bench = Bench("a").at(0, (0, "a", 5), (0, "a", 1), (1, "a", 2)).at(9)
    assert (bench.rows.tolist(), bench.counts["conflicting"]) == ([[5], [2]], 1)


def test_an_outage_is_a_gap_and_sensors_may_return_at_another_phase():
    later = 5000.5 + np.random.default_rng(1).uniform(-0.1, 0.1, (50, 4))
    bench = Bench().live(readings_of(VALUES[:50]) + readings_of(VALUES[50:100], later))
    np.testing.assert_array_equal(bench.rows, VALUES[:100])


def test_the_grid_follows_clocks_that_drift_together():
    bench = Bench().live(readings_of(VALUES, [0, 0.1, 0.2, 0.3], period=1.005))
    np.testing.assert_array_equal(bench.rows, VALUES)
    assert abs(bench.times[-1] - 399 * 1.005) < 1


def test_a_sensor_that_drifts_from_the_others_stays_within_a_row_of_them():
    times = np.arange(400) * 1.005
    bench = Bench().live(readings_of(VALUES[:, :3]) + [(time, "d", time) for time in times])
    assert np.nanmax(np.abs(bench.rows[:, 3] - bench.times)) < 1
    assert np.isnan(bench.rows[:, 3]).sum() == 2


def test_a_fast_sensor_is_averaged_and_a_slow_one_held_without_waiting():
    fast = [(tenth / 10, "c", tenth / 10) for tenth in range(1000)]
    slow = [(second, "d", second) for second in range(0, 100, 10)]
    bench = Bench().live(readings_of(VALUES[:100, :2]) + fast + slow)
    assert len(bench.rows) == 100
    np.testing.assert_allclose(bench.rows[1:, 2], np.arange(1, 100) - 0.05)
    np.testing.assert_array_equal(bench.rows[:, 3], np.arange(100) // 10 * 10)
    assert not bench.counts["late"]
    after = bench.live(readings_of(VALUES[:20, :2], 100)).at(200).rows[100:, 3]
    np.testing.assert_array_equal(after, [90] * 5 + [np.nan] * 15)


@pytest.mark.parametrize("changing", ["d", "abcd"])
def test_sensors_that_report_on_change_are_held(changing):
    random, values = np.random.default_rng(2), VALUES[:200].copy()
    changes = (random.random(values.shape) < 0.2) | [name not in changing for name in NAMES]
    changes[0] = changes[-1] = True
    bench = Bench().live(readings_of(np.where(changes, values, np.nan))).at(300)
    last = np.maximum.accumulate(np.where(changes, np.arange(200)[:, None], 0))
    assert bench.times[-170:].tolist() == list(range(30, 200))
    np.testing.assert_array_equal(bench.rows[-170:], np.take_along_axis(values, last, 0)[30:])


def test_a_replay_of_rare_changes_loses_none_to_the_rule_on_wild_times():
    times = np.cumsum(np.random.default_rng(4).integers(10, 90, 40))
    bench = Bench().at(0, *((time, NAMES[n % 4], n) for n, time in enumerate(times.tolist())))
    assert bench.at(99).rows[-1].tolist() == [36, 37, 38, 39]
    assert not bench.counts["wild"]


@pytest.mark.parametrize("rate", [1 / 600, 1, 3, 12.5, 100])
@pytest.mark.parametrize(("jitter", "loss"), [(0, 0), (0.2, 0), (0.05, 0.1)])
def test_the_rate_is_that_of_the_middle_regular_sensor(rate, jitter, loss):
    random = np.random.default_rng(3)
    rows = [np.arange(200) + random.uniform(-jitter, jitter, 200) for _ in range(3)]
    rows = [each[random.random(200) >= loss] for each in rows]
    rows += [np.arange(0, 200, 10), np.arange(2000) / 10, np.cumsum(random.exponential(3, 60))]
    series = [START + np.rint(each / rate * SECOND).astype(np.int64) for each in rows]
    assert common_rate(series) == pytest.approx(rate, rel=1e-9)


@settings(deadline=None, derandomize=True, max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    jitter=st.sampled_from([0, 0, 0.02, 0.08, 0.1, 0.3]),
    spread=st.sampled_from([0, 0.1, 0.4]),
    drift=st.sampled_from([0, 0, 1e-3, -5e-3]),
    faults=st.sampled_from([0, 0.002, 0.02]),
)
def test_readings_in_bulk_leave_the_joiner_as_they_would_one_by_one(
    seed, jitter, spread, drift, faults
):
    random = np.random.default_rng(seed)
    times = np.arange(len(VALUES))[:, None] * drift + random.uniform(-spread, spread, 4)
    readings = readings_of(VALUES, times + random.uniform(-jitter, jitter, VALUES.shape))
    for place in np.flatnonzero(random.random(len(readings)) < faults):
        time, name, _ = readings[place]
        shift = random.choice([0, 0.4, -0.4, -1, -3, -200, 9, 500])
        readings[place] = time + shift, name, random.choice([np.nan, 1.0])
    parts = np.split(np.arange(len(readings)), np.sort(random.integers(0, len(readings), 4)))
    pauses = random.choice([0, 1, 60], len(parts)).cumsum()

    def joined():
        bench, states = Bench(), []
        for now, part in zip(pauses.tolist(), parts, strict=True):
            bench.at(now, *(readings[place] for place in part))
            states.append(orjson.dumps(bench.joiner.state(), tuple))
        return bench.rows.tobytes(), bench.times.tolist(), bench.counts, states

    with (
        patch.object(Grid, "take_even", return_value=([], [])),
        patch.object(Joiner, "_admit_middles", lambda self, run, tally: run),
    ):
        one_by_one = joined()
    assert joined() == one_by_one


def test_even_readings_close_in_bulk_and_no_more_rows_than_were_asked_for():
    joiner = Joiner(NAMES, 1.0)
    joiner.add([Reading(START + int(t) * SECOND, *rest, 0) for t, *rest in readings_of(VALUES)], 0)
    with patch.object(Grid, "take", autospec=True, side_effect=Grid.take) as take:
        np.testing.assert_array_equal(joiner.close(300).values, VALUES[:300])
    assert take.call_count < 64
