"""Writing: what one step of a stream changes, and the transaction that stores a group of them."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from service.store import audit, baselines, days
from service.store.baselines import Entry
from service.store.batches import BatchRow
from service.store.database import Session
from service.store.days import Day
from service.store.event_fields import SILENCE_ENDED, snr_of, time_of
from service.store.schema import add_to_counter, counter

# Roughly what an event costs beyond its body, in columns and index entries.
EVENT_OVERHEAD = 160
RECEIPT_SECONDS = 300
BATCH_COLUMNS = "stream, first_index, length, arrival, trace, samples, size"


class StaleWriteError(Exception):
    """The stored stream is not the one that the change builds on. Nothing was written."""


class RepeatedRequestError(Exception):
    """A request with this id was applied before. Nothing was written."""


class NewEvent(NamedTuple):
    fields: dict[str, Any]
    keep: tuple[int, int] | None = None  # the samples to keep for as long as the event


class StoredEvent(NamedTuple):
    id: int
    stream: str
    type: str
    body: str  # JSON, exactly as subscribers get it


class Checkpoint(NamedTuple):
    profile: str
    detector: bytes


class JournalEntry(NamedTuple):
    """Entry 0 replaces all that came before."""

    number: int
    body: bytes
    due: int | None  # when the oldest waiting reading will have waited long enough


class Review(NamedTuple):
    """An alarm with what people have said of it."""

    body: str
    verdict: str | None
    acknowledged: int
    event: int


class Receipt(NamedTuple):
    request: str
    reply: str


@dataclass(slots=True)
class Change:
    """One step of a stream. It is stored whole, and only on top of revision `builds_on`."""

    key: int
    name: str
    builds_on: int | None  # None creates the stream
    revision: int
    next_offset: int
    state: str
    silent_at: int | None
    activity: str
    batches: Sequence[BatchRow] = ()
    events: Sequence[NewEvent] = ()
    checkpoint: Checkpoint | None = None
    receipt: Receipt | None = None
    deletes: bool = False
    journal: JournalEntry | None = None
    review: Review | None = None
    bands: Sequence[tuple[int, bytes]] = ()  # each with the index from which it holds
    baselines: Sequence[Entry] = ()
    days: Sequence[Day] = ()
    # As in the activity.
    silent: bool = False
    damaged: bool = False
    silenced: bool = False
    act: audit.Act | None = None


def write_changes(session: Session, changes: Sequence[Change]) -> list[list[StoredEvent]]:
    """Apply all the changes, in order, and give the numbered events of each."""
    _advance_streams(session, changes)
    batches = [(change.key, *row, row.size) for change in changes for row in change.batches]
    if batches:
        session.insert("batches", BATCH_COLUMNS, batches)
    training_bytes = 0
    for change in changes:
        if change.checkpoint is not None:
            _write_checkpoint(session, change, change.checkpoint)
        if change.journal is not None:
            _write_journal(session, change.key, change.journal)
        for band in change.bands:
            _write_band(session, change.key, *band)
        for entry in change.baselines:
            training_bytes += baselines.write(session, change.key, entry)
        if change.days:
            days.write(session, change.key, change.days)
        if change.deletes:
            training_bytes -= baselines.delete_rows(session, "stream = ?", change.key)
    events = append_events(session, [(change.name, change.events) for change in changes])
    _write_receipts(session, changes, events)
    added = weight(events)
    added += sum([_write_review(session, change.review) for change in changes if change.review])
    freed = [_delete_stream(session, change) for change in changes if change.deletes]
    add_to_counter(session, "event_bytes", added - sum(freed))
    created = [change for change in changes if change.builds_on is None]
    add_to_counter(session, "streams", len(created) - len(freed))
    add_to_counter(session, "training_bytes", training_bytes)
    audit.record(session, [change.act for change in changes if change.act])
    return events


def weight(events: list[list[StoredEvent]]) -> int:
    """The bytes that count against retention."""
    return sum([len(event.body) + EVENT_OVERHEAD for raised in events for event in raised])


def _advance_streams(session: Session, changes: Sequence[Change]) -> None:
    new = sorted((change.name, change.key) for change in changes if change.builds_on is None)
    if new:
        session.execute_many(
            "INSERT INTO streams (name, key, revision) VALUES (?, ?, 0) ON CONFLICT DO NOTHING", new
        )
    advanced = session.execute_many(
        "UPDATE streams SET revision = ?, next_offset = ?, state = ?, silent_at = ?, activity = ?,"
        " silent = ?, damaged = ?, silenced = ?, held_bytes = held_bytes + ?"
        " WHERE key = ? AND revision = ? AND name IS NOT NULL",
        [
            (
                change.revision,
                change.next_offset,
                change.state,
                change.silent_at,
                change.activity,
                int(change.silent),
                int(change.damaged),
                int(change.silenced),
                sum([row.size for row in change.batches]),
                change.key,
                change.builds_on or 0,
            )
            # The sort is stable, so each stream's own changes stay in order.
            for change in sorted(changes, key=attrgetter("key"))
        ],
    )
    if advanced != len(changes):
        raise StaleWriteError


def _write_checkpoint(session: Session, change: Change, checkpoint: Checkpoint) -> None:
    session.execute(
        "INSERT INTO snapshots (stream, profile, detector) VALUES (?, ?, ?) ON CONFLICT (stream)"
        " DO UPDATE SET profile = excluded.profile, detector = excluded.detector",
        (change.key, *checkpoint),
    )
    session.execute(
        "UPDATE streams SET snapshot_offset = ? WHERE key = ?", (change.next_offset, change.key)
    )


def _write_journal(session: Session, key: int, entry: JournalEntry) -> None:
    if not entry.number:
        session.execute("DELETE FROM journal WHERE stream = ?", (key,))
    session.execute("INSERT INTO journal VALUES (?, ?, ?)", (key, entry.number, entry.body))
    if entry.due is None:
        session.execute("DELETE FROM deadlines WHERE stream = ?", (key,))
    else:
        session.execute(
            "INSERT INTO deadlines VALUES (?, ?)"
            " ON CONFLICT (stream) DO UPDATE SET due = excluded.due",
            (key, entry.due),
        )


def _write_band(session: Session, key: int, index: int, body: bytes) -> None:
    """Those that ended before the oldest sample which is still held go."""
    session.execute(
        "INSERT INTO bands VALUES (?, ?, ?)"
        " ON CONFLICT (stream, first_index) DO UPDATE SET body = excluded.body",
        (key, index, zlib.compress(body, 1)),
    )
    session.execute(
        "DELETE FROM bands WHERE stream = ? AND first_index < ("
        " SELECT max(first_index) FROM bands WHERE stream = ? AND first_index <= coalesce("
        "  (SELECT min(first_index) FROM batches WHERE stream = ?), ?))",
        (key, key, key, index),
    )


def _write_review(session: Session, review: Review) -> int:
    """Gives the bytes by which the event has grown."""
    lengths = session.rows("SELECT length(body) FROM events WHERE id = ?", (review.event,))
    session.execute(
        "UPDATE events SET body = ?, verdict = ?, acknowledged = ? WHERE id = ?", review
    )
    return sum(len(review.body) - length for (length,) in lengths)


def append_events(
    session: Session, raised: Sequence[tuple[str, Sequence[NewEvent]]]
) -> list[list[StoredEvent]]:
    """Number and store the events of each named stream."""
    stored: list[list[StoredEvent]] = [[] for _ in raised]
    count = sum([len(events) for _, events in raised])
    if not count:
        return stored
    # The counter's row stays locked until the commit, so ids rise in commit order.
    add_to_counter(session, "last_event", count)
    event_id = counter(session, "last_event") - count
    now = time.time_ns()
    newest_alarm: dict[str, int | None] = {}
    rows, cleared = [], []
    for (name, events), numbered in zip(raised, stored, strict=True):
        for fields, keep in events:
            event_id += 1
            kind = fields["type"]
            event = {"id": event_id, "stream": name, **fields}
            if kind == "alarm":
                newest_alarm[name] = event_id
            elif kind == "clear" or fields.get("code") == SILENCE_ENDED:
                event["alarm"] = newest_alarm.get(name) or _newest_alarm(session, name)
            body = orjson.dumps(event).decode()
            numbered.append(StoredEvent(event_id, name, kind, body))
            moment = time_of(fields) if "time" in fields else now
            place = fields["index"], now, moment, *(keep or (None, None))
            queued = (0, 1, snr_of(fields)) if kind == "alarm" else (None, 0, 0.0)
            rows.append((*numbered[-1], *place, *queued))
            if kind == "clear":
                cleared.append((name, event_id))
    columns = "id, stream, type, body, sample_index, stored_at, time, keep_from, keep_to"
    session.insert("events", f"{columns}, acknowledged, is_open, snr", rows)
    if cleared:
        session.execute_many(
            "UPDATE events SET is_open = 0 WHERE is_open = 1 AND stream = ? AND id < ?",
            cleared,
        )
    session.announce_events()
    return stored


def _newest_alarm(session: Session, name: str) -> int | None:
    newest: int | None = session.rows(
        "SELECT max(id) FROM events WHERE stream = ? AND type = 'alarm'", (name,)
    )[0][0]
    return newest


def _write_receipts(
    session: Session, changes: Sequence[Change], events: list[list[StoredEvent]]
) -> None:
    expires_at = time.time_ns() + RECEIPT_SECONDS * 10**9
    rows = [
        (*change.receipt, expires_at, raised[0].id if raised else 0, len(raised))
        for change, raised in zip(changes, events, strict=True)
        if change.receipt is not None
    ]
    if rows and insert_receipts(session, rows) != len(rows):
        raise RepeatedRequestError


def insert_receipts(session: Session, rows: list[tuple[Any, ...]]) -> int:
    """Count those that are new. The first receipt for a request stands."""
    return session.execute_many(
        "INSERT INTO receipts (request, reply, expires_at, first_event, events)"
        " VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
        sorted(rows),
    )


def _delete_stream(session: Session, change: Change) -> int:
    """Gives the bytes of its events."""
    # Gigabytes of samples would hold up every other stream here; retention sweeps them instead.
    session.execute("UPDATE streams SET name = NULL, silent_at = NULL WHERE key = ?", (change.key,))
    for table in ("snapshots", "journal", "deadlines", "bands", "baselines", "marks", "days"):
        session.execute(f"DELETE FROM {table} WHERE stream = ?", (change.key,))
    ((count, length),) = session.rows(
        "SELECT count(*), coalesce(sum(length(body)), 0) FROM events WHERE stream = ?",
        (change.name,),
    )
    session.execute("DELETE FROM events WHERE stream = ?", (change.name,))
    return int(length + count * EVENT_OVERHEAD)
