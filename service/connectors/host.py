"""What the server offers a connector, and what it asks of one."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from prometheus_client import CollectorRegistry

from service.store.event_fields import iso_time
from service.store.store import Store
from service.streams.intake import Intake
from service.streams.subscribers import EventFeed

Kept = TypeVar("Kept")
_LONGEST_ERROR = 1000


@dataclass
class Link:
    """How a connector stands. Neither the address nor an error may hold a secret."""

    name: str
    address: str
    connected: bool | None = None  # None before the first attempt has ended
    last_reading: int | None = None
    last_error: str | None = None
    last_error_time: int | None = None

    def note_reading(self) -> None:
        self.last_reading = time.time_ns()

    def note_error(self, cause: str) -> None:
        self.last_error, self.last_error_time = cause[:_LONGEST_ERROR], time.time_ns()

    def described(self) -> dict[str, Any]:
        times = "last_reading", "last_error_time"
        return vars(self) | {name: iso_time(getattr(self, name)) for name in times}


class Connector(Protocol):
    link: Link

    async def start(self) -> None:
        """Begin in the background, without waiting for the other side."""

    async def stop(self) -> None: ...


@dataclass
class Host:
    """It lasts as long as the server, while connectors come and go with its lead."""

    store: Store
    feed: EventFeed
    intake: Intake
    registry: CollectorRegistry
    is_fresh_copy: bool = False  # of a database, and served for the first time
    # The address that links begin with, once the server listens.
    dashboard: asyncio.Future[str] = field(default_factory=asyncio.Future)
    _kept: dict[object, Any] = field(default_factory=dict)

    def kept(self, key: object, make: Callable[[], Kept]) -> Kept:
        """Made once, for whichever connector asks by this key."""
        if key not in self._kept:
            self._kept[key] = make()
        found: Kept = self._kept[key]
        return found

    def metrics(self, kind: Callable[[CollectorRegistry], Kept]) -> Kept:
        return self.kept(kind, lambda: kind(self.registry))
