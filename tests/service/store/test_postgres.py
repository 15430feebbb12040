"""What only PostgreSQL has: connections that break, and servers that share a database."""

import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from service.store.database import CannotOpenError, StoreError
from service.store.postgres import connections
from service.store.postgres.database import PostgresDatabase
from service.store.postgres.presence import Presence
from service.store.store import Store
from tests.postgres import PASSWORD, run_sql
from tests.servers import wait_until
from tests.service.store.writer import Writer, event, event_ids

TERMS = {"ray_actors": 4, "max_streams": 10}


@pytest.fixture
def database(address):
    with closing(PostgresDatabase(address)) as opened:
        yield opened


@pytest.fixture
def come(database):
    with ExitStack() as stack:
        yield lambda terms=TERMS: stack.enter_context(closing(Presence(database, terms)))


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://cusum:{0}{0}@127.0.0.1:{1}/postgres",
        "postgresql://cusum:{0}@127.0.0.1:{1}/absent",
        "postgresql://cusum:a@{0}@127.0.0.1:{1}/postgres",
        "postgresql://cusum:{0}/a@127.0.0.1:{1}/postgres",
        "postgresql://cusum:{0}%zz@127.0.0.1:{1}/postgres",
        "postgresql://cusum:{0}",
        "postgresql://cusum:{0}@[::1/postgres",
        "postgresql://cusum@127.0.0.1:{1}/postgres?password=a&{0}",
        "mysql://cusum:{0}@127.0.0.1:{1}/postgres",
        "password={0} nonsense",
    ],
)
def test_a_bad_address_is_refused_without_quoting_the_password(postgres, form):
    with pytest.raises(CannotOpenError, match=r"expected|authentication|does not exist") as caught:
        PostgresDatabase(form.format(PASSWORD, postgres.port))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


def test_a_database_that_cannot_hold_every_name_is_refused(postgres):
    with pytest.raises(CannotOpenError, match="UTF8, got LATIN1"):
        PostgresDatabase(postgres.new_database("ENCODING LATIN1"))


def test_servers_that_start_together_make_the_tables_once(address):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: PostgresDatabase(address).close(), range(4)))
    assert run_sql(address, "SELECT count(*) FROM deployment") == [(1,)]


@pytest.mark.parametrize(
    ("default", "sync", "expected"),
    [("off", True, "on"), ("remote_apply", True, "remote_apply"), ("on", False, "off")],
)
def test_sync_decides_whether_a_commit_waits_for_the_disk(address, default, sync, expected):
    address += f"%20-csynchronous_commit%3D{default}"
    with closing(PostgresDatabase(address, sync=sync)) as database:
        assert database.rows("SHOW synchronous_commit") == [(expected,)]


def test_a_restart_costs_nothing_but_the_calls_made_meanwhile(postgres, database, come):
    store, pump, presence, woken = Store(database), Writer("pump"), come(), threading.Event()
    store.commit([pump.step(1, [event()])])
    first_lead = presence.lead
    with closing(PostgresDatabase(postgres.new_schema())) as idle:
        with postgres.stopped():
            with pytest.raises(StoreError, match="connection"):
                store.last_event_id()
            wait_until(lambda: presence.why_absent)
            assert presence.lead is None
            database.listen(woken.set)
        # Its pooled connection is dead, and nobody need know.
        Store(idle).commit([Writer("other").step(1)])
    assert woken.wait(30)
    assert presence.why_absent is None
    assert presence.lead not in (None, first_lead)
    woken.clear()
    store.commit([pump.step(1, [event()])])
    assert woken.wait(30)
    assert event_ids(store) == [1, 2]


def test_a_writer_locks_streams_in_the_order_that_retention_does(database):
    store = Store(database)
    low, high = sorted([Writer("one"), Writer("other")], key=lambda writer: writer.key)
    store.commit([low.step(), high.step()])
    lock = "SELECT 1 FROM streams WHERE key = ? FOR UPDATE NOWAIT"
    with ThreadPoolExecutor(1) as pool, database.write() as pruner:
        pruner.rows(lock, (low.key,))
        commit = pool.submit(store.commit, [high.step(1), low.step(1)])
        wait_until(lambda: database.rows("SELECT 1 FROM pg_locks WHERE NOT granted"), "the writer")
        assert pruner.rows(lock, (high.key,))
    assert commit.result() == [[], []]


def test_a_frozen_database_is_given_up_on(postgres, database, monkeypatch):
    with postgres.frozen(), monkeypatch.context() as patch:
        patch.setattr(connections, "STATEMENT_SECONDS", 0.1)
        with pytest.raises(StoreError, match="no answer"):
            Store(database).commit([Writer("pump").step(1)])
    Store(database).commit([Writer("pump").step(1)])


def test_a_server_without_ray_needs_the_database_to_itself(postgres, english_database, come):
    alone = come(None)
    with pytest.raises(CannotOpenError, match="another server is using"):
        come()
    with closing(PostgresDatabase(postgres.new_schema(english_database))) as next_door:
        Presence(next_door, None).close()
    alone.close()
    come()
    with pytest.raises(CannotOpenError, match="another server is using"):
        come(None)


def test_front_ends_must_agree_until_all_have_gone(database, come):
    first, second = come(), come()
    with first.leaving() as is_last:
        assert not is_last
    with pytest.raises(CannotOpenError, match="ray_actors is 4 there and 8 here"):
        come(TERMS | {"ray_actors": 8})
    with ThreadPoolExecutor(1) as pool, second.leaving() as is_last:
        assert is_last
        newcomer = pool.submit(lambda: (come(TERMS | {"ray_actors": 8}), time.monotonic())[1])
        waiting = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
        wait_until(lambda: database.rows(waiting), "the newcomer to wait")
        left = time.monotonic()
    assert newcomer.result() > left


def test_one_server_leads_and_another_takes_over(come):
    first, *others = come(), come(), come()
    assert [bool(each.lead) for each in (first, *others)] == [True, False, False]
    first.close()
    wait_until(lambda: any(each.lead for each in others), "a new leader")
    assert [bool(each.lead) for each in (first, *others)].count(True) == 1


def test_a_leader_that_freezes_loses_the_lead(come, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("service.store.postgres.presence._SESSION_SECONDS", 1)
        frozen = come()
    other, thawed = come(), threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(frozen, "_attend", thawed.wait)
        try:
            wait_until(lambda: other.lead, "the other to take over")
        finally:
            thawed.set()
    wait_until(lambda: frozen.lead is None, "the frozen one to notice")
