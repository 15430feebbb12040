"""The record of who changed what. Entries are written in their change's own transaction."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import orjson

from service.store.acting import CONFIGURATION
from service.store.database import Database, Session, page_length, storable
from service.store.event_fields import iso_time
from service.store.schema import add_to_counter, counter

Action = Literal[
    "create",
    "retune",
    "train",
    "activate",
    "rearm",
    "relearn",
    "delete",
    "review",
    "silence",
    "end_silence",
    "configure",
]


class Act(NamedTuple):
    user: str
    action: Action
    stream: str | None
    before: Mapping[str, Any] | None
    after: Mapping[str, Any] | None
    subject: int | None = None  # the id of an alarm or a silence


class Filter(NamedTuple):
    """None means any."""

    user: str | None = None
    action: str | None = None
    streams: Sequence[str] = ()
    start: int | None = None
    stop: int | None = None


def differing(
    before: Mapping[str, Any], after: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Both, cut down to what differs. A key that one of them lacks is None there."""
    keys = [key for key in {**before, **after} if _plain(before.get(key)) != _plain(after.get(key))]
    return {key: before.get(key) for key in keys}, {key: after.get(key) for key in keys}


def _plain(value: Any) -> Any:
    return orjson.loads(orjson.dumps(value))


def record(session: Session, acts: Sequence[Act]) -> None:
    """Call it last, since it locks the last of the counters."""
    if not acts:
        return
    add_to_counter(session, "last_audit", len(acts))
    first, now = counter(session, "last_audit") - len(acts) + 1, time.time_ns() // 1000 * 1000
    rows = []
    for number, act in enumerate(acts, first):
        body = orjson.dumps({"id": number, "time": iso_time(now), **act._asdict()}).decode()
        rows.append((number, now, act.user, act.action, act.stream, body))
    session.insert("audit", "id, time, person, action, stream, body", rows)


def record_configuration(database: Database, options: Mapping[str, Any]) -> None:
    """If it differs from that of the last start. `options` hold no secret. Blocks."""

    def changes(source: Session | Database) -> tuple[dict[str, Any], dict[str, Any]]:
        return differing(orjson.loads(source.rows("SELECT body FROM configuration")[0][0]), options)

    if any(changes(database)):
        with database.write() as session:
            session.execute("UPDATE configuration SET body = body")  # servers may start together
            before, after = changes(session)
            session.execute("UPDATE configuration SET body = ?", (orjson.dumps(options).decode(),))
            record(session, [Act(CONFIGURATION, "configure", None, before, after)] * bool(after))


def silenced_patterns(database: Database) -> list[str]:
    """The names with a star that silences have had. Blocks."""
    starred = "SELECT DISTINCT stream FROM audit WHERE action = 'silence' AND stream LIKE ?"
    return [pattern for (pattern,) in database.rows(starred, ("%*%",))]


def entries(
    database: Database, wanted: Filter, before: int, limit: int
) -> tuple[list[str], int | None]:
    """A page of JSON, newest first, and the id before which the next page lies. Blocks."""
    tests = ("person = ?", "action = ?", "time >= ?", "time < ?")
    values = wanted.user and storable(wanted.user), wanted.action, wanted.start, wanted.stop
    given = {test: [value] for test, value in zip(tests, values, strict=True) if value is not None}
    if wanted.streams:
        given[f"stream IN ({', '.join('?' * len(wanted.streams))})"] = [
            *map(storable, wanted.streams)
        ]
    parameters = [each for own in given.values() for each in own]
    matching = f"FROM audit WHERE {' AND '.join([*given, 'id < ?'])} ORDER BY id DESC LIMIT ?"
    with database.read() as session:
        lengths = session.rows(f"SELECT length(body) {matching}", (*parameters, before, limit + 1))
        count = page_length(lengths, limit)
        rows = session.rows(f"SELECT id, body {matching}", (*parameters, before, count))
    return [body for _, body in rows], rows[-1][0] if count < len(lengths) else None
