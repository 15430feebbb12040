"""What the routes and connectors may ask of the streams, wherever those run."""

import asyncio
from typing import Any, NamedTuple, Protocol

import orjson

from detector_core import Settings
from service.formats import Batch
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.changes import StoredEvent
from service.streams.fitting import Training


class Reply(NamedTuple):
    """The answer to a request, and the events that it raised. Both are already stored."""

    fields: dict[str, Any]
    events: list[StoredEvent]

    @classmethod
    def from_receipt(cls, fields: str, events: list[StoredEvent]) -> "Reply":
        return cls(orjson.loads(fields), events)

    def to_json(self) -> bytes:
        events = [orjson.Fragment(event.body) for event in self.events]
        return orjson.dumps({**self.fields, "events": events})


def resolve(future: asyncio.Future[Any], result: object) -> None:
    """Hand a result or a refusal to its caller, who may have stopped waiting."""
    if future.cancelled():
        return
    if isinstance(result, ProblemError):
        # A copy, since one refusal may go to many callers and each adds its own traceback.
        future.set_exception(ProblemError(*result.args))
    else:
        future.set_result(result)


class Streams(Protocol):
    """Calls on one stream apply in the order in which they start. Refusals are ProblemError.

    A change is recorded as that of whoever is `acting`.
    """

    async def start(self) -> None:
        """Begin the background work."""

    async def stop(self) -> None:
        """Finish what was accepted, and leave every stream quick to recover."""

    async def why_not_ready(self) -> str | None:
        """None once samples can be taken."""

    async def ingest(self, name: str, batch: Batch, request: str | None = None) -> Reply:
        """Apply a batch, creating the stream if new. A `request` id is applied at most once."""

    async def join(self, name: str, readings: Readings, request: str | None = None) -> Reply:
        """The same for separate readings, which all have times."""

    async def create(self, name: str, settings: Settings) -> tuple[bool, Reply]:
        """Whether the stream is new, and its description."""

    async def declare(self, name: str, settings: Settings) -> Reply:
        """Create the stream, or retune it to exactly these settings."""

    async def retune(self, name: str, changes: dict[str, Any]) -> Reply: ...

    async def foresee(self, name: str, changes: dict[str, Any]) -> Reply:
        """Its description, with notes on what retuning it so would do."""

    async def inherit(self, name: str) -> Reply:
        """Retune it by what has changed in the configuration's patterns."""

    async def train(self, name: str, asked: Training) -> Reply:
        """Fit a baseline while later calls go on, and then put it in force."""

    async def activate(self, name: str, number: int) -> Reply:
        """Put an earlier baseline back in force."""

    async def review(self, name: str, event_id: int, changes: dict[str, Any]) -> Reply:
        """Store what people say of one of its alarms, and learn from that. Gives the alarm."""

    async def reload_silences(self) -> None:
        """See that every later sample meets the silences that are now in the store."""

    async def rearm(self, name: str) -> Reply: ...

    async def relearn(self, name: str) -> Reply: ...

    async def describe(self, name: str) -> Reply: ...

    async def spectrogram(self, name: str, alarm: range) -> Reply:
        """Of the stored samples around those from an alarm's onset to its detection."""

    async def envelope(self, name: str, alarm: range) -> Reply:
        """The spectrum of the envelope of those samples."""

    async def delete(self, name: str) -> None: ...
