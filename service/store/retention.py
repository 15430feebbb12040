"""Removes what is too old or over its size, oldest first, in short transactions."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from service.store import baselines
from service.store.batches import BatchRow
from service.store.changes import BATCH_COLUMNS, EVENT_OVERHEAD
from service.store.database import MOST_PARAMETERS, CorruptError, Database, Session
from service.store.schema import add_to_counter, counter
from service.store.store import NO_LIMIT, Store

# One step stays short, because ingest waits for it.
_STEP_ROWS = 2000
_STEP_BYTES = 16 * 2**20
_STEP_EVENTS = 200
_STEP_STREAMS = 100
_SPANS_AT_ONCE = MOST_PARAMETERS // 3
_ROW_COLUMNS = "stream, first_index, length, size, kept_for"
_ROWS_SORTED = 2 * _STEP_ROWS
_BEFORE_SNAPSHOT = "key = stream AND first_index < snapshot_offset"
_FOR_EXPIRED_EVENTS = "kept_for <= (SELECT value FROM counters WHERE name = 'expired_event')"


class Retention(NamedTuple):
    sample_seconds: float
    sample_bytes: int
    event_seconds: float
    event_bytes: int
    training_bytes: int = NO_LIMIT
    audit_seconds: float | None = None


class _Row(NamedTuple):
    """A row of samples, without them."""

    key: int
    first_index: int
    length: int
    size: int
    kept_for: int | None


class _Need(NamedTuple):
    alarm: int
    start: int
    stop: int


class _OvertakenError(Exception):
    """Another process has pruned since this one looked."""


class _Turn:
    """Writes only while nobody else has pruned, so that what was read beforehand still holds."""

    def __init__(self, database: Database) -> None:
        self.rows = database.rows
        self._database = database
        self._number = counter(database, "retention_turn")

    @contextmanager
    def write(self) -> Iterator[Session]:
        with self._database.write() as session:
            if not session.execute(
                "UPDATE counters SET value = value + 1 WHERE name = 'retention_turn' AND value = ?",
                (self._number,),
            ):
                raise _OvertakenError
            yield session
        self._number += 1


def prune_step(store: Store, retention: Retention, now: int) -> bool:
    """Do a bounded piece of work; True if there may be more."""
    turn = _Turn(store.database)
    sample_cutoff = now - round(retention.sample_seconds * 1e9)
    event_cutoff = now - round(retention.event_seconds * 1e9)
    try:
        sample_bytes, event_bytes = _wanted_bytes(turn, retention)
        steps = (
            _sweep_deleted_streams(turn),
            _release_kept_samples(turn),
            _expire_samples(turn, sample_cutoff, sample_bytes - retention.sample_bytes),
            _expire_events(turn, event_cutoff, event_bytes - retention.event_bytes),
            _expire(turn, "receipts", "request", "expires_at", now),
            retention.audit_seconds is not None
            and _expire(turn, "audit", "id", "time", now - round(retention.audit_seconds * 1e9)),
            _expire_training_rows(turn, retention.training_bytes),
        )
    except _OvertakenError:
        return True
    return any(steps)


def fingerprint(store: Store) -> list[tuple[Any, ...]]:
    """While this stays the same, only the passing of time can give retention more to do."""
    return store.database.rows(
        "SELECT name, value, 0 FROM counters"
        " UNION ALL SELECT '', sum(held_bytes), sum(snapshot_offset) FROM streams ORDER BY 1"
    )


def _wanted_bytes(turn: _Turn, retention: Retention) -> tuple[int, int]:
    """Of samples and of events. What is about to be freed anyway must not push out the rest."""
    ((samples, events),) = turn.rows(
        "SELECT (SELECT coalesce(sum(held_bytes), 0) FROM streams WHERE name IS NOT NULL), value"
        " FROM counters WHERE name = 'event_bytes'"
    )
    if events > retention.event_bytes:
        ((events,),) = turn.rows(
            "SELECT value"
            f" - (SELECT coalesce(sum(size), 0) FROM batches WHERE {_FOR_EXPIRED_EVENTS})"
            " - (SELECT coalesce(sum(size), 0) FROM streams CROSS JOIN batches WHERE name IS NULL"
            f"  AND stream = key AND NOT {_FOR_EXPIRED_EVENTS})"
            " FROM counters WHERE name = 'event_bytes'"
        )
    return int(samples), int(events)


def _expire_samples(turn: _Turn, cutoff: int, excess: int) -> bool:
    # Recovery replays what follows the snapshot, so that much always stays. SQLite walks the first
    # table of a CROSS JOIN: by age, unless that would pass every row to find the few that may go.
    few = excess > 0 and not turn.rows(
        f"SELECT 1 FROM streams CROSS JOIN batches WHERE {_BEFORE_SNAPSHOT} LIMIT 1 OFFSET ?",
        (_ROWS_SORTED,),
    )
    tables = "streams CROSS JOIN batches" if few else "batches CROSS JOIN streams"
    oldest = turn.rows(
        f"SELECT arrival, {_ROW_COLUMNS} FROM {tables}"
        f" WHERE {_BEFORE_SNAPSHOT} AND kept_for IS NULL AND arrival < ? AND name IS NOT NULL"
        " AND first_index + length <= snapshot_offset ORDER BY arrival, first_index"
        " LIMIT ?",
        (cutoff if excess <= 0 else NO_LIMIT, _STEP_ROWS),
    )
    rows, freed = [], 0
    for arrival, *columns in oldest:
        if freed >= _STEP_BYTES or (arrival >= cutoff and freed >= excess):
            break
        rows.append(_Row(*columns))
        freed += rows[-1].size
    if not rows:
        return False
    with turn.write() as session:
        kept = list(_parts_that_alarms_need(session, rows))
        _delete_rows(session, rows)
        session.insert("batches", f"{BATCH_COLUMNS}, kept_for", kept)
        _deduct(session, rows)
        add_to_counter(session, "event_bytes", sum(row[-2] for row in kept))
    return True


def _parts_that_alarms_need(session: Session, rows: list[_Row]) -> Iterator[tuple[Any, ...]]:
    spans: dict[int, tuple[int, int]] = {}
    for row in rows:
        start, stop = spans.get(row.key, (row.first_index, 0))
        spans[row.key] = min(start, row.first_index), max(stop, row.first_index + row.length)
    needs: dict[int, list[_Need]] = defaultdict(list)
    listed = list(spans.items())
    for first in range(0, len(listed), _SPANS_AT_ONCE):
        some = listed[first : first + _SPANS_AT_ONCE]
        markers = ", ".join(["(?, ?, ?)"] * len(some))
        alarms = session.rows(
            f"WITH spans (stream_key, start, stop) AS (VALUES {markers})"
            " SELECT key, id, keep_from, keep_to FROM spans CROSS JOIN streams CROSS JOIN events"
            " WHERE key = stream_key AND stream = name AND keep_to > start AND keep_from < stop",
            [number for key, span in some for number in (key, *span)],
        )
        for key, *need in alarms:
            needs[key].append(_Need(*need))
    for row in rows:
        stop = row.first_index + row.length
        met = [need for need in needs[row.key] if need.start < stop and need.stop > row.first_index]
        if met and (part := _needed_part(session, row, met)):
            yield row.key, *part, part.size, max(need.alarm for need in met)


def _needed_part(session: Session, row: _Row, needs: list[_Need]) -> BatchRow | None:
    (columns,) = session.rows(
        "SELECT first_index, length, arrival, trace, samples FROM batches"
        " WHERE stream = ? AND first_index = ?",
        row[:2],
    )
    whole = BatchRow(*columns)
    try:
        whole.verify()
    except CorruptError:
        return None  # a damaged row must not stop retention for everyone
    start = max(0, min(need.start for need in needs) - row.first_index)
    return whole.part(start, min(row.length, max(need.stop for need in needs) - row.first_index))


def _expire_events(turn: _Turn, cutoff: int, excess: int) -> bool:
    oldest = turn.rows(
        # A warning may have been stored just as its stream was deleted.
        "SELECT id, coalesce((SELECT key FROM streams WHERE name = events.stream), -1),"
        " stored_at, length(body),"
        " (SELECT coalesce(sum(size), 0) FROM batches WHERE kept_for = id)"
        " FROM events ORDER BY id LIMIT ?",
        (_STEP_EVENTS,),
    )
    newest_expired: dict[int, int] = {}
    freed = 0
    for event_id, key, stored_at, length, kept_bytes in oldest:
        if stored_at >= cutoff and freed >= excess:
            break
        newest_expired[key] = event_id
        freed += length + EVENT_OVERHEAD + int(kept_bytes)
    if not newest_expired:
        return False
    through = max(newest_expired.values())
    with turn.write() as session:
        session.execute_many(
            "UPDATE streams SET expired_event = ? WHERE key = ?",
            [(newest_expired[key], key) for key in sorted(newest_expired)],
        )
        # Counted again, since a stream may have been deleted with its events meanwhile.
        lengths = session.rows("SELECT length(body) FROM events WHERE id <= ?", (through,))
        session.execute("DELETE FROM events WHERE id <= ?", (through,))
        session.execute("UPDATE counters SET value = ? WHERE name = 'expired_event'", (through,))
        add_to_counter(session, "event_bytes", -sum(n + EVENT_OVERHEAD for (n,) in lengths))
    return True


def _release_kept_samples(turn: _Turn) -> bool:
    rows = _one_step_of(turn, _FOR_EXPIRED_EVENTS)
    if rows:
        with turn.write() as session:
            _delete_rows(session, rows)
            _deduct(session, rows)
    return bool(rows)


def _sweep_deleted_streams(turn: _Turn) -> bool:
    keys = turn.rows("SELECT key FROM streams WHERE name IS NULL LIMIT ?", (_STEP_STREAMS,))
    if not keys:
        return False
    markers = ", ".join("?" * len(keys))
    rows = _one_step_of(turn, f"stream IN ({markers})", [key for (key,) in keys])
    with turn.write() as session:
        if rows:
            _delete_rows(session, rows)
            _deduct(session, rows)
        else:
            session.execute_many("DELETE FROM streams WHERE key = ?", sorted(keys))
    return True


def _expire(turn: _Turn, table: str, key: str, time: str, cutoff: int) -> bool:
    expired = f"SELECT {key} FROM {table} WHERE {time} < ? LIMIT ?"
    if not turn.rows(expired, (cutoff, 1)):
        return False
    with turn.write() as session:
        removal = f"DELETE FROM {table} WHERE {key} IN ({expired})"
        return session.execute(removal, (cutoff, _STEP_ROWS)) == _STEP_ROWS


def _expire_training_rows(turn: _Turn, most: int) -> bool:
    """First those that no stream's newest baseline has, and then the oldest."""
    if turn.rows("SELECT value FROM counters WHERE name = 'training_bytes'")[0][0] <= most:
        return False
    first = turn.rows(
        "SELECT stream, number FROM training_rows AS kept ORDER BY number = coalesce((SELECT"
        " rows_of FROM baselines WHERE stream = kept.stream ORDER BY number DESC LIMIT 1), 0),"
        " stored_at LIMIT 1"
    )
    for place in first:
        with turn.write() as session:
            freed = baselines.delete_rows(session, "stream = ? AND number = ?", *place)
            add_to_counter(session, "training_bytes", -freed)
    return bool(first)


def _one_step_of(turn: _Turn, condition: str, parameters: Sequence[int] = ()) -> list[_Row]:
    rows, total = [], 0
    query = f"SELECT {_ROW_COLUMNS} FROM batches WHERE {condition} LIMIT ?"
    for columns in turn.rows(query, (*parameters, _STEP_ROWS)):
        rows.append(_Row(*columns))
        total += rows[-1].size
        if total >= _STEP_BYTES:
            break
    return rows


def _delete_rows(session: Session, rows: list[_Row]) -> None:
    session.execute_many(
        "DELETE FROM batches WHERE stream = ? AND first_index = ?", [row[:2] for row in rows]
    )


def _deduct(session: Session, rows: list[_Row]) -> None:
    """Take rows off the accounts. Call it late, since it locks their streams against ingest."""
    held: Counter[int] = Counter()
    for row in rows:
        if row.kept_for is None:
            held[row.key] += row.size
    session.execute_many(
        "UPDATE streams SET held_bytes = held_bytes - ? WHERE key = ?",
        [(held[key], key) for key in sorted(held)],
    )
    add_to_counter(session, "event_bytes", held.total() - sum(row.size for row in rows))
