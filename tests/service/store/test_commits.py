"""The contract of writing, on each engine."""

import copy
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from service.store.changes import Receipt, RepeatedRequestError, StaleWriteError
from service.store.database import CannotOpenError, CorruptError, StoreError
from service.store.store import Selection
from tests.service.store.writer import (
    Writer,
    assert_accounts_add_up,
    contents,
    event,
    event_ids,
    held_indices,
)


def test_a_commit_is_there_after_reopening(open_store):
    store, pump = open_store(), Writer("pump")
    store.commit([pump.step(10), pump.step(40_000, [event()], snapshot=False, state="alarm")])
    store = open_store()
    expected = (pump.key, "pump", pump.revision, 40_010, 10, "alarm", None, "{}", "{}")
    assert store.stream("pump") == expected
    assert store.snapshot(pump.key) == b"\x00at 10"
    assert held_indices(store, pump) == list(range(40_010))
    assert event_ids(store) == [1]
    assert_accounts_add_up(store)


def test_events_are_numbered_in_order_and_a_clear_names_its_alarm(store):
    one, other = Writer("one"), Writer("other")
    stored = store.commit(
        [
            one.step(1, [event("alarm")]),
            other.step(1, [event("alarm", (0, 2**40)), event("clear"), event("alarm")]),
            one.step(1),
        ]
    )
    assert [[each.id for each in events] for events in stored] == [[1], [2, 3, 4], []]
    assert json.loads(stored[1][1].body)["alarm"] == 2
    ((clear,),) = store.commit([one.step(1, [event("clear")])])
    assert json.loads(clear.body) == {
        "id": 5,
        "stream": "one",
        "type": "clear",
        "index": 0,
        "alarm": 1,
    }
    assert [store.event(number)[1] for number in (1, 2, 3)] == [None, (0, 2**40), None]
    assert store.event(5) == (clear, None)


def test_a_stale_owner_cannot_write_and_its_whole_group_is_left_out(store):
    pump, bystander = Writer("pump"), Writer("bystander")
    store.commit([pump.step(5)])
    stale = copy.copy(pump)
    store.commit([pump.step()])  # no samples, so only the revision tells the two apart
    before = contents(store.database)
    with pytest.raises(StaleWriteError):
        store.commit([bystander.step(3, [event()]), stale.step(5, [event()])])
    assert contents(store.database) == before
    assert store.commit([pump.step(5, [event()])])[0][0].id == 1


def test_a_name_cannot_be_created_twice(store):
    store.commit([Writer("pump").step(5)])
    with pytest.raises(StaleWriteError):
        store.commit([Writer("pump").step(5)])
    assert store.stream_count() == 1


def test_a_deleted_stream_takes_no_writes_and_frees_its_name(store):
    old, new, other = Writer("pump"), Writer("pump"), Writer("other")
    store.commit([old.step(5, [event("alarm", note="é😀")]), other.step(5, [event()])])
    store.commit([old.step(events=[event()], deletes=True)])
    assert store.stream("pump") is None
    with pytest.raises(CorruptError):
        store.snapshot(old.key)
    with pytest.raises(StaleWriteError):
        store.commit([old.step(5)])
    store.commit([new.step(2, [event()])])
    assert event_ids(store) == [2, 4]
    assert held_indices(store, new) == [0, 1]
    assert_accounts_add_up(store)


def test_of_racing_owners_exactly_one_wins(store):
    pump = Writer("pump")

    def attempt(rival):
        change = rival.step(3, [event()])
        start.wait()
        try:
            store.commit([change])
        except StaleWriteError:
            return None
        return rival

    start = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            (pump,) = filter(None, pool.map(attempt, [copy.copy(pump) for _ in range(4)]))
    assert held_indices(store, pump) == list(range(30))
    assert event_ids(store) == list(range(1, 11))


def test_a_request_applies_once_and_its_receipt_gives_the_first_reply(store):
    pump = Writer("pump")
    _, raised = store.commit(
        [
            pump.step(1, [event()], receipt=Receipt("quiet", "earlier")),
            pump.step(5, [event(), event()], receipt=Receipt("loud", "first")),
        ]
    )
    store.commit([pump.step(1, receipt=Receipt("none", "empty")), pump.step(1, [event()])])
    before = contents(store.database)
    with pytest.raises(RepeatedRequestError):
        store.commit([pump.step(5, [event()], receipt=Receipt("loud", "second"))])
    assert contents(store.database) == before
    assert store.receipt("loud") == ("first", raised)
    assert store.receipt("none") == ("empty", [])
    assert store.receipt("unknown") is None


def test_a_barred_request_has_either_a_receipt_or_no_effect(store):
    def attempt(writer):
        try:
            return bool(store.commit([writer.step(1, receipt=Receipt(writer.name, "ok"))]))
        except RepeatedRequestError:
            return False

    def bar(name):
        store.bar_requests([name])
        return store.receipt(name) is not None

    assert (attempt(Writer("early")), bar("early")) == (True, True)
    assert (bar("late"), attempt(Writer("late"))) == (False, False)
    with ThreadPoolExecutor(2) as pool:
        for name in map(str, range(30)):
            applied, said = pool.submit(attempt, Writer(name)), pool.submit(bar, name)
            assert applied.result() == said.result() == (store.stream(name) is not None)


def test_a_reader_beside_concurrent_writers_never_sees_a_gap(store):
    def write(number):
        generator, writers = np.random.default_rng(number), [Writer(f"{number}-{n}") for n in "ab"]
        for _ in range(25):
            # Commits of unequal length are what lets a plain sequence get out of order.
            sizes = generator.choice([1, 5000], 2)
            store.commit(
                [each.step(int(n), [event()]) for each, n in zip(writers, sizes, strict=True)]
            )

    seen = []
    with ThreadPoolExecutor(4) as pool:
        writing = [pool.submit(write, number) for number in range(4)]
        while True:
            finished = all(each.done() for each in writing)
            page = store.events(Selection(), after=seen[-1] if seen else 0, limit=1000)
            seen += [stored.id for stored in page.events]
            assert seen == list(range(1, page.last_id + 1))
            if finished:
                break
    assert [each.result() for each in writing] == [None] * 4
    assert len(seen) == 200


def test_listeners_wake_once_the_events_can_be_read(store):
    readable = threading.Event()
    store.database.listen(lambda: event_ids(store) == [1] and readable.set())
    store.commit([Writer("pump").step(1, [event()])])
    assert readable.wait(30)


def test_a_reader_keeps_its_view_and_holds_up_no_writer(store):
    count = "SELECT count(*) FROM streams"
    with store.database.read() as session:
        assert session.rows(count) == [(0,)]
        store.commit([Writer("pump").step(1)])
        assert session.rows(count) == [(0,)]
    assert store.database.rows(count) == [(1,)]


def test_an_engine_error_is_a_store_error_and_rolls_back(store):
    pump = Writer("pump")
    change = pump.step(3)
    change.batches = [*change.batches] * 2
    with pytest.raises(StoreError):
        store.commit([change])
    with pytest.raises(StoreError):
        store.database.rows("SELECT nothing FROM nowhere")
    before = contents(store.database)
    store.probe()
    assert contents(store.database) == before
    assert not before["streams"]


def test_a_newer_format_is_refused(open_store):
    with open_store().database.write() as session:
        session.execute("UPDATE counters SET value = 99 WHERE name = 'version'")
    for _ in range(2):
        with pytest.raises(CannotOpenError, match=r"format version 99.*upgrade"):
            open_store()


def test_another_programs_tables_are_refused(open_store):
    with open_store().database.write() as session:
        session.execute("DROP TABLE counters")
    with pytest.raises(CannotOpenError, match="some other program"):
        open_store()
