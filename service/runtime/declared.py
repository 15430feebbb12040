"""Brings the streams into line with the configuration's tables, as the server starts."""

import asyncio
import logging
from collections.abc import Iterator

from service.problems import ProblemError
from service.runtime.config import ServerConfig
from service.store.audit import record_configuration
from service.store.database import StoreError
from service.store.store import Store
from service.streams.protocol import Streams
from service.streams.record import read_record
from service.streams.templates import inherited, is_template

log = logging.getLogger(__name__)

_PAGE = 1000


async def declare_streams(streams: Streams, store: Store, config: ServerConfig) -> None:
    try:
        await asyncio.to_thread(record_configuration, store.database, config.for_the_record())
    except StoreError as error:
        log.error("cannot record the configuration", extra={"cause": str(error)})
    if config.ray and config.streams:
        log.info("waiting for the actors, to declare the configured streams")
        while await streams.why_not_ready():
            await asyncio.sleep(0.1)
    for name, settings in config.streams.items():
        try:
            if not is_template(name):
                await streams.declare(name, settings)
        except ProblemError as problem:
            if problem.status == 422:
                raise ValueError(f"stream {name!r} in the configuration: {problem}") from problem
            # A damaged stream or a full disk is no reason to leave the other streams unwatched.
            log.error("cannot declare stream", extra={"stream": name, "cause": problem.detail})
    for name in await asyncio.to_thread(lambda: list(_behind_their_patterns(store, config))):
        try:
            state = (await streams.inherit(name)).fields["state"]
            log.warning("retuned to match a pattern", extra={"stream": name, "state": state})
        except ProblemError as problem:
            log.error("cannot apply a pattern", extra={"stream": name, "cause": problem.detail})


def _behind_their_patterns(store: Store, config: ServerConfig) -> Iterator[str]:
    """A stream that no pattern matches any more keeps its settings."""
    after = ""
    while any(map(is_template, config.streams)) and (
        rows := store.streams(after=after, limit=_PAGE)[0]
    ):
        after = rows[-1].name
        for row in rows:
            wanted, declared = inherited(row.name, config.streams), row.name in config.streams
            if wanted and not declared and wanted != read_record(row)[0].inherited:
                yield row.name
