"""Changes to rows, against a plain reading of the definition."""

import math

import numpy as np
import orjson
from hypothesis import given, settings
from hypothesis import strategies as st

from service.join.hold import LOST, Hold
from service.join.lane import Reading

SECOND = 10**9
START = 1_700_000_000 * SECOND
TENTH = SECOND // 10


def deliver(hold, changes, until, now=0):
    """Times are in tenths of a second. Gives the rows by time, and the verdicts."""
    readings = [Reading(START + TENTH * at, name, value, 0) for at, name, value in changes]
    tally = hold.add(hold.with_losses_timed(readings), START + TENTH * now, START + TENTH * until)
    hold.turn_back(START + TENTH * now)
    rows = hold.close(10**6)
    times = ((rows.times.view(np.int64) - START) // TENTH).tolist()
    values = [[None if math.isnan(each) else each for each in row] for row in rows.values.tolist()]
    return dict(zip(times, values, strict=True)), {verdict for verdict, _ in tally}


def naive(changes, last):
    rows, was_blank = {}, True
    for at in range(0, last + 1, 10):
        row = [
            next((v for t, n, v in reversed(changes) if n == name and t <= at), math.nan)
            for name in "ab"
        ]
        is_blank = all(map(math.isnan, row))
        if not (was_blank and is_blank):
            rows[at] = [None if math.isnan(each) else each for each in row]
        was_blank = is_blank
    return rows


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 40),
            st.sampled_from("ab"),
            st.sampled_from([1.0, 2.0, 3.0, math.nan]),
            st.sampled_from(["more", "deliver", "twice", "restore"]),
        ),
        max_size=30,
    )
)
def test_rows_do_not_depend_on_deliveries_repeats_or_restarts(steps):
    hold, rows, changes, waiting, at = Hold("ab", 1.0, 2 * SECOND), {}, [], [], 0
    for pause, name, value, then in steps:
        changes.append(change := (at := at + pause, name, value))
        waiting.append(change)
        if then != "more":
            for _ in range(1 + (then == "twice")):
                closed, verdicts = deliver(hold, waiting, at)
                assert not closed.keys() & rows.keys()
                assert then == "twice" or "late" not in verdicts
                rows |= closed
            waiting = []
        if then == "restore":
            hold = Hold.from_state(orjson.loads(orjson.dumps(hold.state())))
    rows |= deliver(hold, waiting, at + 50)[0]
    assert rows == naive(changes, at + 30)


def test_a_late_change_holds_from_the_next_row_on():
    hold = Hold("a", 1.0, SECOND)
    assert deliver(hold, [(0, "a", 1.0)], 30)[0] == {0: [1], 10: [1], 20: [1]}
    assert deliver(hold, [(15, "a", 2.0)], 40) == ({30: [2]}, {"late"})
    assert deliver(hold, [(0, "a", 1.0)], 50) == ({40: [2]}, {"repeated"})


def test_a_loss_comes_after_all_that_is_known_but_never_undoes_what_followed_it():
    hold, told = Hold("a", 1.0, 10 * SECOND), [(0, "a", LOST), (50, "a", 3.0)]
    deliver(hold, [(0, "a", 1.0), (20, "a", 2.0)], 20)
    deliver(hold, told, 50)
    rows = deliver(hold, told, 160)[0]
    assert rows == {0: [1], 10: [1], 20: [2], 30: [None], 50: [3], 60: [3]}
    assert deliver(hold, [(40, "a", 9.0)], 170) == ({70: [3]}, {"late"})


def test_rows_follow_a_clock_that_leaps_ahead_or_goes_back():
    hold, year = Hold("ab", 1.0, SECOND), 365 * 864_000
    deliver(hold, [(0, "a", 1.0), (0, "b", 1.0)], 10)
    assert deliver(hold, [], year)[0] == {year - 10: [1, 1]}
    assert deliver(hold, [(20, "a", 2.0)], 20, now=20)[0] == {}
    assert deliver(hold, [], 70, now=70)[0] == {}
    assert deliver(hold, [], 90, now=90)[0] == {70: [2, 1], 80: [2, 1]}
