"""What the routes use of the rest of the service."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from prometheus_client import Counter

from service.api.options import ApiOptions
from service.formats import Batch
from service.store.store import Store
from service.streams.intake import Intake
from service.streams.options import StreamOptions
from service.streams.protocol import Streams
from service.streams.subscribers import EventFeed


@dataclass(frozen=True)
class Backend:
    config: ApiOptions
    stream_options: StreamOptions
    store: Store
    streams: Streams
    feed: EventFeed
    intake: Intake
    why_not_ready: Callable[[], Awaitable[str | None]]
    render_metrics: Callable[[], Awaitable[bytes]]
    refusals: Counter
    dropped_sockets: Counter
    note_address: Callable[[str], None]  # told where the server listens
    describe_connectors: Callable[[], dict[str, Any]]
    source_history: Callable[[str, range], Awaitable[Batch]]  # of a stream, for these times
    replaying: asyncio.Lock = field(default_factory=asyncio.Lock)
