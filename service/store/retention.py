"""Removes what is too old or over its size, oldest first, in short transactions."""

from collections import defaultdict
from typing import NamedTuple

from service.store.batches import BatchRow
from service.store.changes import EVENT_OVERHEAD
from service.store.database import CorruptError, Session
from service.store.schema import add_to_counter, counter
from service.store.store import Store

# One step stays short, because ingest waits for it.
_STEP_ROWS = 2000
_STEP_BYTES = 16 * 2**20
_STEP_EVENTS = 200
_RECEIPT_NANOSECONDS = 600 * 10**9


class Retention(NamedTuple):
    sample_seconds: float
    sample_bytes: int
    event_seconds: float
    event_bytes: int


class _Expiring(NamedTuple):
    key: int
    name: str
    first_index: int
    length: int
    size: int


def prune_step(store: Store, retention: Retention, now: int) -> bool:
    """Do a bounded piece of work; True if there may be more. One caller at a time."""
    totals = store.totals()
    steps = (
        _sweep_deleted_stream(store),
        _expire_samples(
            store,
            max(0, now - round(retention.sample_seconds * 1e9)),
            totals.sample_bytes - retention.sample_bytes,
        ),
        _expire_events(
            store,
            now - round(retention.event_seconds * 1e9),
            totals.event_bytes - retention.event_bytes,
        ),
        _release_kept_samples(store),
        _expire_receipts(store, now - _RECEIPT_NANOSECONDS),
    )
    return any(steps)


def _expire_samples(store: Store, cutoff: int, excess: int) -> bool:
    with store.database.read() as session:
        # Recovery replays what follows the snapshot, so that much always stays. CROSS JOIN makes
        # SQLite walk the age index rather than sort.
        oldest = session.rows(
            "SELECT arrival, key, name, first_index, length, size FROM batches CROSS JOIN streams"
            " WHERE key = stream AND kept_for IS NULL AND arrival < ? AND name IS NOT NULL"
            " AND first_index + length <= snapshot_offset ORDER BY arrival LIMIT ?",
            (cutoff if excess <= 0 else 2**63 - 1, _STEP_ROWS),
        )
    by_stream: dict[int, list[_Expiring]] = defaultdict(list)
    freed = 0
    for arrival, *columns in oldest:
        if freed >= _STEP_BYTES or (arrival >= cutoff and freed >= excess):
            break
        row = _Expiring(*columns)
        by_stream[row.key].append(row)
        freed += row.size
    if not by_stream:
        return False
    with store.database.write() as session:
        # Streams first and counters last, as every writer locks them.
        kept_bytes = sum(_remove_rows(session, by_stream[key]) for key in sorted(by_stream))
        if kept_bytes:
            add_to_counter(session, "event_bytes", kept_bytes)
    return True


def _remove_rows(session: Session, rows: list[_Expiring]) -> int:
    """Delete one stream's rows, but for the parts that alarms need; give the size of those."""
    key, name = rows[0].key, rows[0].name
    session.execute(
        "UPDATE streams SET held_bytes = held_bytes - ? WHERE key = ?",
        (sum(row.size for row in rows), key),
    )
    alarms = session.rows(
        "SELECT id, keep_from, keep_to FROM events WHERE stream = ? AND keep_to > ?"
        " AND keep_from < ?",
        (
            name,
            min(row.first_index for row in rows),
            max(row.first_index + row.length for row in rows),
        ),
    )
    kept = []
    for row in rows:
        stop = row.first_index + row.length
        needs = [alarm for alarm in alarms if alarm[1] < stop and alarm[2] > row.first_index]
        if needs and (part := _needed_part(session, row, needs)):
            kept.append((key, *part, part.size, max(alarm[0] for alarm in needs)))
    session.execute_many(
        "DELETE FROM batches WHERE stream = ? AND first_index = ?",
        [(key, row.first_index) for row in rows],
    )
    if kept:
        session.execute_many(
            "INSERT INTO batches (stream, first_index, length, arrival, trace, samples, size,"
            " kept_for) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            kept,
        )
    return sum(row[-2] for row in kept)


def _needed_part(
    session: Session, row: _Expiring, alarms: list[tuple[int, ...]]
) -> BatchRow | None:
    (columns,) = session.rows(
        "SELECT first_index, length, arrival, trace, samples FROM batches"
        " WHERE stream = ? AND first_index = ?",
        (row.key, row.first_index),
    )
    whole = BatchRow(*columns)
    try:
        whole.verify()
    except CorruptError:
        return None  # a damaged row must not stop retention for everyone
    start = max(0, min(alarm[1] for alarm in alarms) - row.first_index)
    return whole.part(start, min(row.length, max(alarm[2] for alarm in alarms) - row.first_index))


def _expire_events(store: Store, cutoff: int, excess: int) -> bool:
    with store.database.read() as session:
        if _kept_for_expired_events(session, 1):
            return True  # those bytes are about to be freed, and may be all the excess
        oldest = session.rows(
            "SELECT id, stream, stored_at, length(body),"
            " (SELECT coalesce(sum(size), 0) FROM batches WHERE kept_for = id)"
            " FROM events ORDER BY id LIMIT ?",
            (_STEP_EVENTS,),
        )
    newest_expired: dict[str, int] = {}
    freed = 0
    for event_id, name, stored_at, length, kept_bytes in oldest:
        if stored_at >= cutoff and freed >= excess:
            break
        newest_expired[name] = event_id
        freed += length + EVENT_OVERHEAD + int(kept_bytes)
    if not newest_expired:
        return False
    through = max(newest_expired.values())
    with store.database.write() as session:
        session.execute_many(
            "UPDATE streams SET expired_event = ? WHERE name = ?",
            [(event_id, name) for name, event_id in newest_expired.items()],
        )
        # Counted again, since a stream may have been deleted with its events meanwhile.
        lengths = session.rows("SELECT length(body) FROM events WHERE id <= ?", (through,))
        session.execute("DELETE FROM events WHERE id <= ?", (through,))
        session.execute("UPDATE counters SET value = ? WHERE name = 'expired_event'", (through,))
        add_to_counter(session, "event_bytes", -sum(n + EVENT_OVERHEAD for (n,) in lengths))
    return True


def _kept_for_expired_events(session: Session, limit: int) -> list[tuple[int, ...]]:
    return session.rows(
        "SELECT stream, first_index, size FROM batches WHERE kept_for <= ? LIMIT ?",
        (counter(session, "expired_event"), limit),
    )


def _release_kept_samples(store: Store) -> bool:
    with store.database.read() as session:
        rows = _one_step_of(_kept_for_expired_events(session, _STEP_ROWS))
    if rows:
        with store.database.write() as session:
            _delete_batches(session, rows)
            add_to_counter(session, "event_bytes", -sum(row[2] for row in rows))
    return bool(rows)


def _sweep_deleted_stream(store: Store) -> bool:
    with store.database.read() as session:
        deleted = session.rows("SELECT key FROM streams WHERE name IS NULL LIMIT 1")
    if not deleted:
        return False
    ((key,),) = deleted
    with store.database.write() as session:
        rows = _one_step_of(
            session.rows(
                "SELECT stream, first_index, size, kept_for FROM batches WHERE stream = ? LIMIT ?",
                (key, _STEP_ROWS),
            )
        )
        if not rows:
            session.execute("DELETE FROM streams WHERE key = ?", (key,))
            return True
        held = sum(row[2] for row in rows if row[3] is None)
        session.execute("UPDATE streams SET held_bytes = held_bytes - ? WHERE key = ?", (held, key))
        _delete_batches(session, rows)
        add_to_counter(session, "event_bytes", held - sum(row[2] for row in rows))
    return True


def _expire_receipts(store: Store, cutoff: int) -> bool:
    with store.database.read() as session:
        requests = session.rows(
            "SELECT request FROM receipts WHERE stored_at < ? LIMIT ?", (cutoff, _STEP_ROWS)
        )
    if requests:
        with store.database.write() as session:
            session.execute_many("DELETE FROM receipts WHERE request = ?", requests)
    return len(requests) == _STEP_ROWS


def _one_step_of(rows: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The leading (stream, first_index, size, ...) rows that fit in one step."""
    total = 0
    for count, row in enumerate(rows, start=1):
        total += row[2]
        if total >= _STEP_BYTES:
            return rows[:count]
    return rows


def _delete_batches(session: Session, rows: list[tuple[int, ...]]) -> None:
    session.execute_many(
        "DELETE FROM batches WHERE stream = ? AND first_index = ?", [row[:2] for row in rows]
    )
