"""Moments and spans that a request names: by a time, a sample's position, or how long ago."""

from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from service.formats import ReadOptions
from service.moments import nanoseconds_of
from service.problems import ProblemError
from service.store.store import NO_LIMIT, Store, StreamRow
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


def _zone(given: Any) -> ZoneInfo:
    return ZoneInfo(ReadOptions.check_time_zone(str(given)) or "UTC")


Zone = Annotated[Any, PlainValidator(_zone), WithJsonSchema({"type": "string"})]


class Listing(BaseModel):
    """What the lists of events and of audit entries are both asked with."""

    limit: int = Field(100, ge=1, le=1000)
    before: int | None = Field(None, ge=0, lt=NO_LIMIT, description="Only those before this id.")
    start: Moment = Field(None, alias="from", description="Only those at or after this time.")
    stop: Moment = Field(None, alias="to", description="Only those before this time.")
    form: Literal["json", "csv"] = Field(
        "json", alias="format", description="csv gives every page, unless `limit` is given."
    )
    time_zone: Zone = Field(None, description="Of the times in csv, such as Europe/Berlin.")

    @property
    def times(self) -> tuple[int, int] | None:
        times = self.start[0] if self.start else -NO_LIMIT, self.stop[0] if self.stop else NO_LIMIT
        if times[0] > times[1]:
            raise ProblemError("invalid_parameter", "from lies after to; swap them")
        return times if self.start or self.stop else None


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
