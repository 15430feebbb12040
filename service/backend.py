"""Everything behind the routes, put together and kept running."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from service.config import ServerConfig
from service.intake import Intake
from service.metrics import Metrics
from service.problems import ProblemError
from service.store.changes import StoredEvent
from service.store.database import StoreError
from service.store.retention import Retention, prune_step
from service.store.sqlite import SqliteDatabase
from service.store.store import Store
from service.streams.feed import EventFeed
from service.streams.local import LocalStreams
from service.streams.periodic import cancel, repeat
from service.streams.protocol import Streams

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backend:
    config: ServerConfig
    store: Store
    streams: Streams
    feed: EventFeed
    intake: Intake
    metrics: Metrics

    async def why_not_ready(self) -> str | None:
        try:
            await asyncio.to_thread(self.store.last_event_id)
        except StoreError as error:
            return f"the database does not answer: {error}"
        return await self.streams.why_not_ready()


@asynccontextmanager
async def run_backend(config: ServerConfig) -> AsyncIterator[Backend]:
    async with AsyncExitStack() as stack:
        store = Store(SqliteDatabase(config.data_dir, sync=config.sync))
        stack.callback(store.database.close)
        metrics = Metrics()

        def note_event(event: StoredEvent) -> None:
            metrics.events.labels(event.type).inc()
            log.info(event.type, extra={"stream": event.stream, "event": event.id})

        feed = EventFeed(store, config.max_subscribers, note_event)
        metrics.subscribers.set_function(lambda: feed.subscribers)
        await feed.start()
        stack.push_async_callback(feed.stop)
        streams = LocalStreams(store, config)
        metrics.loaded_streams.set_function(lambda: streams.loaded)
        await streams.start()
        stack.push_async_callback(streams.stop)
        backend = Backend(config, store, streams, feed, Intake(streams, config, metrics), metrics)
        await _declare_streams(backend)
        await stack.enter_async_context(_run_once_per_database(backend))
        yield backend


async def _declare_streams(backend: Backend) -> None:
    for name, settings in backend.config.streams.items():
        try:
            await backend.streams.declare(name, settings)
        except ProblemError as problem:
            if problem.status == 422:
                raise ValueError(f"stream {name!r} in the configuration: {problem}") from problem
            # A damaged stream or a full disk is no reason to leave the other streams unwatched.
            log.error("cannot declare stream", extra={"stream": name, "cause": problem.detail})


@asynccontextmanager
async def _run_once_per_database(backend: Backend) -> AsyncIterator[None]:
    config = backend.config
    retention = Retention(
        config.keep_samples, config.keep_samples_size, config.keep_events, config.keep_events_size
    )

    async def apply_retention() -> None:
        while await asyncio.to_thread(prune_step, backend.store, retention, time.time_ns()):
            pass

    tasks = [repeat(apply_retention, 1.0)]
    try:
        yield
    finally:
        await cancel(tasks)
