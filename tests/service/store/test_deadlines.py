"""An idle server asks the database only when something is due."""

import asyncio
import time
from contextlib import asynccontextmanager
from unittest.mock import Mock

from detector_core import Settings
from service.formats.readings import Readings
from service.runtime.config import ServerConfig
from service.runtime.pruning import Pruning
from service.store.silences import Silence, add_silence
from service.streams import periodic
from service.streams.in_process import InProcessStreams
from tests.servers import wait_until
from tests.service.store.writer import Writer, held_indices
from tests.signals import KNOWN_NOISE


def until(condition):
    return asyncio.to_thread(wait_until, condition, seconds=20)


@asynccontextmanager
async def running(store, **owns):
    streams = InProcessStreams(store, ServerConfig(silent_after=0.1), **owns)
    await streams.start()
    try:
        while streams._is_cold:
            await asyncio.sleep(0.01)
        yield streams
    finally:
        await streams.stop()


async def leave_a_row_open(streams, seconds):
    settings = {"channels": ("x", "y", "z"), "sample_rate": 10, "max_lateness": seconds}
    await streams.create("pump", Settings(**KNOWN_NOISE | settings))
    await streams.join("pump", Readings.of([(("x",), time.time_ns(), 1.0)]))


def test_each_commit_announces_its_deadlines(store, monkeypatch):
    monkeypatch.setattr(periodic, "LONGEST_WAIT_SECONDS", 3600)
    rows = store.streams_with_rows_due = Mock(wraps=store.streams_with_rows_due)
    warnings = store.overdue_streams = Mock(wraps=store.overdue_streams)

    async def run():
        async with running(store) as streams:
            await until(lambda: rows.called and warnings.called)
            now = time.time_ns()
            add_silence(store.database, Silence(0, now, now + 15 * 10**8, ["pump"], None), now)
            await streams.reload_silences()
            await leave_a_row_open(streams, 0.3)
            await until(lambda: store.flagged_names("silent"))
            await until(lambda: not store.flagged_names("silenced"))

    asyncio.run(run())
    # At the start, at the deadline, and after the work. Polling would take 25 looks for rows.
    assert max(rows.call_count, warnings.call_count) <= 5


def test_a_deadline_that_another_process_stored_is_found(store, monkeypatch):
    monkeypatch.setattr(periodic, "LONGEST_WAIT_SECONDS", 0.2)
    rows = store.streams_with_rows_due = Mock(wraps=store.streams_with_rows_due)

    async def run():
        async with running(store):
            await until(lambda: rows.called)
            async with running(store, owns=lambda name: False) as other:
                await leave_a_row_open(other, 0.3)
            await until(lambda: store.stream("pump").next_offset == 1)

    asyncio.run(run())


def test_retention_takes_one_statement_until_something_is_written(store):
    pruning, pump = Pruning(ServerConfig(), store), Writer("pump")
    store.commit([pump.step(10, snapshot=False)])
    asyncio.run(pruning.apply_retention())
    statements = store.database.rows = Mock(wraps=store.database.rows)
    asyncio.run(pruning.apply_retention())
    assert (statements.call_count, len(held_indices(store, pump))) == (1, 10)
    store.commit([pump.step()])  # only a snapshot, which frees the old samples
    asyncio.run(pruning.apply_retention())
    assert not held_indices(store, pump)
