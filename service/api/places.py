"""Moments and spans that a request names: by a time, a sample's position, or how long ago."""

from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from service.moments import nanoseconds_of
from service.problems import ProblemError
from service.store.store import Store, StreamRow
from service.streams import history
from service.streams.in_process import require_stream_name, stream_not_found
from service.streams.record import Profile, read_record


class Instant(NamedTuple):
    nanoseconds: int


def _instant(given: Any) -> Instant | None:
    return None if given is None else Instant(nanoseconds_of(str(given)))


def _place(given: Any) -> int | Instant | None:
    if given is None:
        return None
    text = str(given)
    if text.isascii() and text.isdigit():
        return min(int(text[:20]), 2**62)
    if not isinstance(given, str) or "-" not in text or text.lstrip("-").isdigit():
        raise ValueError(
            "expected a sample's position, a time such as 2026-01-05T10:00:00Z, or -7d"
        )
    return _instant(text)


Moment = Annotated[Any, PlainValidator(_instant), WithJsonSchema({"type": "string"})]
Place = Annotated[Any, PlainValidator(_place), WithJsonSchema({"type": ["string", "integer"]})]


class Span(BaseModel):
    model_config = ConfigDict(extra="forbid")

    start: Place = Field(
        None, alias="from", description="A position, a time, or how long ago, as -7d."
    )
    stop: Place = Field(None, alias="to", description="The same; the span ends before it.")

    def among(self, store: Store, row: StreamRow) -> range:
        """Blocks."""
        comparable = self.start is not None and type(self.start) is type(self.stop)
        if comparable and self.start > self.stop:
            raise ProblemError("invalid_parameter", "from lies after to; swap them")
        start = 0 if self.start is None else position_of(self.start, store, row)
        stop = row.next_offset if self.stop is None else position_of(self.stop, store, row)
        return range(start, max(start, stop))


def position_of(place: int | Instant, store: Store, row: StreamRow) -> int:
    if isinstance(place, Instant):
        return history.position_at(store, row, place.nanoseconds)
    return min(place, row.next_offset)


def stored_stream(store: Store, name: str) -> tuple[StreamRow, Profile]:
    """Blocks."""
    require_stream_name(name)
    if (row := store.stream(name)) is None:
        raise stream_not_found(name)
    profile = read_record(row)[0]
    if row.next_offset and not profile.channel_names:
        raise ProblemError(
            "stream_damaged", "the stream's channels cannot be read; only a backup has them"
        )
    return row, profile
