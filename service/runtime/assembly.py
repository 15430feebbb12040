"""Puts the store, the streams and the connectors together, and keeps them running."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import orjson

from service.api.backend import Backend
from service.cluster.plan import terms_of
from service.connectors.host import Host
from service.connectors.running import Connectors
from service.runtime.config import ServerConfig
from service.runtime.declared import declare_streams
from service.runtime.logs import configure_logs
from service.runtime.metrics import Metrics
from service.runtime.pruning import Pruning
from service.store.changes import StoredEvent
from service.store.database import StoreError
from service.store.sqlite import SqliteDatabase
from service.store.store import Store
from service.streams.in_process import InProcessStreams
from service.streams.intake import Intake
from service.streams.periodic import cancel, repeat
from service.streams.protocol import Streams
from service.streams.subscribers import EventFeed

if TYPE_CHECKING:
    from service.store.postgres.presence import Presence

log = logging.getLogger(__name__)

_LEAD_CHECK_SECONDS = 0.1
_REWIND_CHECK_SECONDS = 0.5


@asynccontextmanager
async def run_backend(config: ServerConfig) -> AsyncIterator[Backend]:
    async with AsyncExitStack() as stack:
        store, presence = _open_store(config, stack)
        metrics = Metrics(config.max_metric_streams)

        def note_event(event: StoredEvent) -> None:
            metrics.events.labels(event.type).inc()
            details = {"stream": event.stream, "event": event.id}
            if event.type == "warning":
                warning = orjson.loads(event.body)
                details |= {"code": warning["code"], "detail": warning["message"]}
            log.info(event.type, extra=details)

        feed = EventFeed(store, config.max_subscribers, note_event)
        metrics.subscribers.set_function(lambda: feed.subscribers)
        await feed.start()
        stack.push_async_callback(feed.stop)
        is_fresh_copy = store.skip_ids_if_restored(time.time_ns())

        async def notice_rewind() -> None:
            with suppress(StoreError):  # an outage is logged elsewhere
                await asyncio.to_thread(store.notice_rewind)

        if presence is not None:
            stack.push_async_callback(cancel, [repeat(notice_rewind, _REWIND_CHECK_SECONDS)])
        streams: Streams
        if config.ray and presence is not None:
            from service.cluster.actors import streams_on_ray

            on_ray = streams_on_ray(
                config, store, presence, partial(configure_logs, "json", "info")
            )
            streams = await stack.enter_async_context(on_ray)
        else:
            streams = in_process = InProcessStreams(store, config)
            metrics.loaded_streams.set_function(lambda: in_process.loaded)
        await streams.start()
        stack.push_async_callback(streams.stop)
        intake = Intake(streams, config, metrics.registry)
        await declare_streams(streams, store, config)
        host = Host(store, feed, intake, metrics.registry, is_fresh_copy)
        connectors = Connectors(config, host)
        pruning = Pruning(config, store)
        metrics.retention_failing.set_function(lambda: pruning.why_failing is not None)
        duties = partial(_run_once_per_database, pruning, connectors)
        await stack.enter_async_context(_while_leading(presence, duties) if presence else duties())
        why_not_ready = partial(_why_not_ready, store, streams, presence, pruning)

        async def render_metrics() -> bytes:
            metrics.ready.set(await why_not_ready() is None)
            return await asyncio.to_thread(metrics.render, store)

        yield Backend(
            config=config,
            stream_options=config,
            store=store,
            streams=streams,
            feed=feed,
            intake=intake,
            why_not_ready=why_not_ready,
            render_metrics=render_metrics,
            refusals=metrics.refusals,
            dropped_sockets=metrics.dropped_sockets,
            note_address=host.dashboard.set_result,
            describe_connectors=connectors.described,
            source_history=connectors.history,
        )


async def _why_not_ready(
    store: Store, streams: Streams, presence: "Presence | None", pruning: Pruning
) -> str | None:
    if presence is not None and (reason := presence.why_absent):
        return reason
    try:
        await asyncio.to_thread(store.last_event_id)
    except StoreError as error:
        return f"the database does not answer: {error}"
    return await streams.why_not_ready() or pruning.why_failing


def _open_store(config: ServerConfig, stack: AsyncExitStack) -> tuple[Store, "Presence | None"]:
    if config.database is None:
        embedded = SqliteDatabase(config.data_dir, sync=config.sync)
        stack.callback(embedded.close)
        return Store(embedded), None
    if config.ray and not (find_spec("ray") and find_spec("psycopg")):
        raise ValueError("--ray needs an extra: in a clone, pip install '.[cluster]'")
    if not find_spec("psycopg"):
        raise ValueError("--database needs an extra: in a clone, pip install '.[postgres]'")
    from service.store.postgres.database import PostgresDatabase
    from service.store.postgres.presence import Presence

    database = PostgresDatabase(config.database.get_secret_value(), sync=config.sync)
    stack.callback(database.close)
    presence = Presence(database, terms_of(config) if config.ray else None)
    stack.callback(presence.close)
    return Store(database), presence


@asynccontextmanager
async def _while_leading(
    presence: "Presence", run_duties: Callable[[], AbstractAsyncContextManager[None]]
) -> AsyncIterator[None]:
    """Run what must run once, for as long as this server holds the database's lock on it."""
    duties, changing = AsyncExitStack(), asyncio.Lock()
    serving: object | None = None

    async def follow_the_lead() -> None:
        nonlocal serving
        async with changing:
            if serving is not None and serving is not presence.lead:
                serving = None
                await duties.aclose()
                log.info("no longer running retention and the connectors")
            if serving is None and (lead := presence.lead) is not None:
                await duties.enter_async_context(run_duties())
                serving = lead
                log.info("running retention and the connectors")

    async with duties:
        await follow_the_lead()
        task = repeat(follow_the_lead, _LEAD_CHECK_SECONDS)
        try:
            yield
        finally:
            # Never in the middle of a change, which would leave connectors half started.
            async with changing:
                await cancel([task])


@asynccontextmanager
async def _run_once_per_database(pruning: Pruning, connectors: Connectors) -> AsyncIterator[None]:
    tasks = [repeat(pruning.apply_retention, 1.0)]
    try:
        async with connectors.running():
            yield
    finally:
        await cancel(tasks)
        pruning.forget_failures()
