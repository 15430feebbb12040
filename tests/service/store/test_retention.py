"""The contract of retention, on each engine. Times here count from the moment of pruning."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from service.store import retention
from service.store.changes import RECEIPT_SECONDS, Receipt, RepeatedRequestError
from service.store.retention import Retention, prune_step
from service.store.store import Selection
from tests.service.store.writer import (
    Writer,
    assert_accounts_add_up,
    contents,
    event,
    event_ids,
    held_indices,
)

SECOND = 10**9
AMPLE = Retention(sample_seconds=4e9, sample_bytes=2**60, event_seconds=4e9, event_bytes=2**60)


@pytest.fixture(autouse=True, params=[0, 10**6], ids=["by age", "by stream"])
def short_steps(monkeypatch, request):
    """So that small stores take many steps too, and find their oldest rows both ways."""
    monkeypatch.setattr(retention, "_ROWS_SORTED", request.param)
    for name, size in {"_STEP_ROWS": 3, "_STEP_EVENTS": 2, "_STEP_STREAMS": 2}.items():
        monkeypatch.setattr(retention, name, size)


def prune(store, later=0, **limits):
    now = time.time_ns() + later * SECOND
    assert not all(prune_step(store, AMPLE._replace(**limits), now) for _ in range(500))
    assert_accounts_add_up(store)


def ago(seconds):
    return time.time_ns() - seconds * SECOND


def test_nothing_is_written_while_everything_is_within_its_limits(store):
    store.commit([Writer("pump").step(10, [event()], receipt=Receipt("request", ""))])
    before = contents(store.database)
    prune(store)
    assert contents(store.database) == before


def test_old_samples_go_but_never_those_after_the_snapshot(store):
    pump, behind = Writer("pump"), Writer("behind")
    store.commit([pump.step(10, arrival=ago(age)) for age in (5000, 4000, 3000, 2000, 10, 5)])
    store.commit([behind.step(10, arrival=ago(5000), snapshot=n < 1) for n in range(3)])
    prune(store, sample_seconds=1000)
    assert held_indices(store, pump) == list(range(40, 60))
    prune(store, sample_bytes=1)
    assert held_indices(store, pump) == []
    assert held_indices(store, behind) == list(range(10, 30))


def test_the_size_limit_takes_the_oldest_of_any_stream_and_no_more(store):
    writers = [Writer("one"), Writer("other")]
    store.commit([writers[n % 2].step(10, arrival=n) for n in range(10)])
    prune(store, sample_bytes=store.totals().sample_bytes * 3 // 10)
    assert held_indices(store, writers[0]) == list(range(40, 50))
    assert held_indices(store, writers[1]) == list(range(30, 50))


def test_a_long_batch_loses_its_start_first(store):
    pump = Writer("pump")
    store.commit([pump.step(60_000)])
    prune(store, sample_bytes=store.totals().sample_bytes // 2)
    held = held_indices(store, pump)
    assert held == list(range(held[0], 60_000))
    assert len(held) > 10_000


def test_samples_around_an_alarm_last_as_long_as_the_newest_alarm_that_needs_them(store):
    pump, other = Writer("pump"), Writer("other")
    alarms = [event("alarm", (5, 25)), event("alarm", (22, 28))]
    store.commit([pump.step(10, alarms), *(each.step(10) for each in [pump, other] * 4)])
    prune(store, sample_seconds=1)
    assert held_indices(store, pump) == list(range(5, 28))
    assert held_indices(store, other) == []
    assert store.totals().sample_bytes == 0
    assert store.event(1)[1] == (5, 25)
    prune(store, event_bytes=store.totals().event_bytes - 1)
    assert event_ids(store) == [2]
    assert held_indices(store, pump) == list(range(20, 28))
    prune(store, later=10, event_seconds=1)
    assert held_indices(store, pump) == []
    assert store.totals().event_bytes == 0


def test_expired_events_are_noted_for_each_stream_and_their_ids_are_not_reused(store):
    one, other, late = Writer("one"), Writer("other"), Writer("late")
    store.commit([each.step(events=[event()]) for each in (one, other, one, one, late, other)])
    prune(store, event_bytes=store.totals().event_bytes // 2)
    assert event_ids(store) == [5, 6]
    names = [None, "one", "other", "late"]
    assert [store.events(Selection(n), limit=1).expired_through for n in names] == [4, 4, 2, 0]
    prune(store, later=10, event_seconds=1)
    assert store.commit([one.step(events=[event()])])[0][0].id == 7


def test_a_deleted_stream_is_swept_and_costs_the_others_nothing(store):
    live, doomed = Writer("live"), [Writer(f"doomed-{n}") for n in range(3)]
    store.commit([live.step(10, [event()], arrival=ago(5))])
    room = store.totals()
    for writer in doomed:
        store.commit([writer.step(10, [event("alarm", (0, 100))]) for _ in range(10)])
    prune(store, sample_seconds=1000)
    store.commit([writer.step(10, arrival=ago(1)) for writer in doomed * 10])
    store.commit([writer.step(deletes=True) for writer in doomed])
    prune(store, sample_bytes=room.sample_bytes, event_bytes=room.event_bytes)
    assert held_indices(store, live) == list(range(10))
    assert event_ids(store) == [1]
    assert store.totals() == room
    assert len(contents(store.database)["streams"]) == 1


def test_a_thousand_streams_stay_within_sqlites_older_limit(store, monkeypatch):
    monkeypatch.undo()
    writers = [Writer(f"pump-{number}") for number in range(1100)]
    store.commit([writer.step(2, [event()]) for writer in writers])
    assert len(store.newest_events([writer.name for writer in writers], "warning")) == 1100
    prune(store, sample_bytes=1)
    assert store.totals().sample_bytes == 0


def test_a_damaged_row_does_not_stop_retention(store):
    pump = Writer("pump")
    store.commit([pump.step(10, [event("alarm", (0, 20))]), pump.step(10)])
    with store.database.write() as session:
        session.execute("UPDATE batches SET samples = ? WHERE first_index = 0", (bytes(160),))
    prune(store, sample_seconds=1)
    assert held_indices(store, pump) == list(range(10, 20))


def test_receipts_expire_and_bars_outlast_them(store):
    pump = Writer("pump")
    store.commit([pump.step(1, receipt=Receipt(str(n), "ok")) for n in range(7)])
    store.bar_requests(["barred"])
    prune(store, later=RECEIPT_SECONDS - 60)
    assert all(store.receipt(str(n)) for n in range(7))
    prune(store, later=86400)
    assert not any(store.receipt(str(n)) for n in range(7))
    with pytest.raises(RepeatedRequestError):
        store.commit([pump.step(1, receipt=Receipt("barred", "ok"))])


def test_two_pruners_beside_busy_writers_neither_deadlock_nor_miscount(store):
    done = threading.Event()

    def write(number):
        generator = np.random.default_rng(number)
        writers = [Writer(f"{number}-{n}") for n in range(4)]
        for turn in range(25):
            changes = []
            for place in generator.permutation(4):
                writer, deletes = writers[place], generator.random() < 0.1
                alarm = event("alarm", (writer.next_offset, writer.next_offset + 3))
                receipt = Receipt(f"{writer.name}-{turn}", "")
                arrival = time.time_ns()
                changes.append(
                    writer.step(5, [alarm], arrival=arrival, deletes=deletes, receipt=receipt)
                )
                writers[place] = Writer(writer.name) if deletes else writer
            store.commit(changes)

    def keep_pruning():
        while not done.is_set():
            prune_step(store, AMPLE._replace(sample_bytes=2000, event_bytes=3000), time.time_ns())

    with ThreadPoolExecutor(5) as pool:
        pruners = [pool.submit(keep_pruning) for _ in range(2)]
        try:
            list(pool.map(write, range(3)))
        finally:
            done.set()
    assert [pruner.result() for pruner in pruners] == [None, None]
    assert store.events(Selection(), limit=1).expired_through > 0
    assert_accounts_add_up(store)
