"""The contract of reading, on each engine."""

import itertools
import json

import pytest

from service.store.batches import join_rows
from service.store.store import Selection
from tests.service.store.writer import Writer, event, event_ids, values_at

NAMES = [
    "a",
    "B",
    "a b",
    "a-c",
    "ab",
    "_",
    "100%",
    "1!",
    "é",
    "É",
    "z",
    "😀",
    "\uff5e",
    "o'k?",
    "a\\",
]


@pytest.fixture
def named(store):
    states = itertools.cycle(["alarm", "learning"])
    store.commit([Writer(name).step(state=next(states)) for name in NAMES])
    return store


def names_in(store, **filters):
    rows, total = store.streams(limit=100, **filters)
    assert total == len(rows)
    return [row.name for row in rows]


def test_streams_page_in_order_of_code_points(named):
    listed = []
    while page := named.streams(after=listed[-1] if listed else "", limit=4)[0]:
        listed += [row.name for row in page]
    assert listed == sorted(NAMES)
    assert named.streams(after="z", limit=1)[1] == len(NAMES)
    assert names_in(named, state="alarm") == sorted(NAMES[::2])
    assert named.totals().streams_by_state == {"alarm": 8, "learning": 7}


def test_search_takes_text_literally_but_for_the_case_of_ascii(named):
    for text in ["%", "_", "!", "\\", "'", "?", "é", "É", "😀", " "]:
        assert names_in(named, search=text) == sorted(name for name in NAMES if text in name)
    assert names_in(named, search="b") == names_in(named, search="B") == ["B", "a b", "ab"]


def test_text_that_no_engine_can_store_matches_nothing(named):
    for text in ["a\x00", "a\ud800"]:
        assert named.stream(text) is None
        assert names_in(named, search=text) == []
        assert named.streams(after=text, limit=1)[0][0].name == "o'k?"
        assert event_ids(named, Selection(text)) == []
        assert named.cursor(text) is None


def test_an_event_keeps_any_text(store):
    message = "nul \x00, 😀, \\ and '?' %s $1"
    store.commit([Writer("pump").step(events=[event(message=message)] * 2)])
    assert json.loads(store.event(2)[0].body)["message"] == message


def test_events_page_under_every_filter(store):
    writers, kinds = [Writer("one"), Writer("other")], ["alarm", "clear", "warning"]
    log = store.commit([writers[n % 2].step(events=[event(kinds[n % 3])]) for n in range(20)])
    selections = itertools.product(
        [None, "one", "unknown"], [None, frozenset(kinds[:1]), frozenset(kinds[:2])]
    )
    for selection in itertools.starmap(Selection, selections):
        wanted = [each.id for (each,) in log if selection.admits(each) and 3 < each.id < 18]
        span = {"after": 3, "before": 18, "limit": 4}
        assert event_ids(store, selection, **span) == wanted[:4]
        assert event_ids(store, selection, **span, newest_first=True) == wanted[::-1][:4]
    assert store.events(Selection("unknown"), limit=1) == ([], 20, 0, False, 0)
    assert store.last_event_id() == 20
    assert store.event(21) is None
    newest = store.newest_events(["one", "other", "unknown"], "alarm")
    assert newest == {"one": log[18][0].body, "other": log[15][0].body}


def test_batches_are_the_rows_that_overlap_a_span(store):
    pump, other = Writer("pump"), Writer("other")
    store.commit([each.step(size) for size in (3, 1, 4, 2) for each in (pump, other)])
    for start, stop in itertools.combinations(range(11), 2):
        rows = store.batches(pump.key, start, stop)
        assert rows[0].first_index <= start < rows[0].first_index + rows[0].length
        assert rows[-1].first_index < stop
        assert (join_rows(rows, start, stop).values == values_at(range(start, stop))).all()
    traces = store.batches(pump.key, 2, 9, samples=False)
    assert join_rows(traces, 2, 9).times.tolist() == list(range(2, 9))
    assert {row.samples for row in traces} == {b""}
    assert store.batches(pump.key, 10, 20) == []


def test_overdue_and_flagged_streams(store):
    late, gone = Writer("late"), Writer("gone")
    store.commit(
        [
            late.step(silent_at=10, silent=True),
            Writer("punctual").step(silent_at=2**62),
            Writer("unused").step(),
            gone.step(silent_at=10, silent=True, deletes=True),
        ]
    )
    assert store.overdue_streams(11) == (["late"], 2**62)
    assert (store.flagged_streams("silent"), store.flagged_streams("damaged")) == (1, 0)
    assert (store.revision(late.key), store.revision(1)) == (late.revision, None)


def test_cursors_last(open_store):
    store = open_store()
    for name, position in [("hook/a", 1), ("hook/B", 2**62), ("hook_c", 3), ("hook/a", -4)]:
        store.save_cursor(name, position)
    store = open_store()
    assert store.cursors("hook/") == ["hook/B", "hook/a"]
    assert [store.cursor(name) for name in ("hook/a", "hook/B", "hook")] == [-4, 2**62, None]
    store.delete_cursor("hook/a")
    assert store.cursors("") == ["hook/B", "hook_c"]


def test_disk_usage_follows_the_samples(store):
    before = store.database.disk_usage()[0]
    store.commit([Writer("pump").step(50_000)])
    assert store.database.disk_usage()[0] - before >= 50_000 * 5 * 8
