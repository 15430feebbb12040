"""The warnings that the service raises itself, beside those of the detector."""

import time
from collections.abc import Sequence
from contextlib import suppress

import orjson

from service.store.changes import NewEvent, append_events, weight
from service.store.database import Session
from service.store.event_fields import iso_time
from service.store.schema import add_to_counter


def stream_warning(
    code: str, message: str, next_offset: int, now: int, names: Sequence[str] = ()
) -> NewEvent:
    """About the stream as a whole, so it carries the newest sample's index and the clock's time."""
    where = {"index": max(next_offset - 1, 0), "time": iso_time(now)}
    return NewEvent(
        {"type": "warning", **where, "code": code, "message": message, "channel_names": list(names)}
    )


def warn_streams(session: Session, code: str, message: str, name: str | None = None) -> None:
    """Store a warning for one stream or for all, which changes nothing else about them."""
    which, parameters = ("IS NOT NULL", ()) if name is None else ("= ?", (name,))
    streams = session.rows(
        "SELECT name, next_offset, profile FROM streams LEFT JOIN snapshots ON stream = key"
        f" WHERE name {which} ORDER BY name",
        parameters,
    )
    now, raised = time.time_ns(), []
    for each, offset, profile in streams:
        raised.append((each, [warning := stream_warning(code, message, offset, now)]))
        with suppress(ValueError, LookupError, TypeError):  # it has none, or is damaged
            warning.fields["labels"] = orjson.loads(profile)["settings"]["labels"]
    add_to_counter(session, "event_bytes", weight(append_events(session, raised)))
