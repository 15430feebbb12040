"""The tables, as one list of statements a version. Released versions are never edited."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import orjson

from service.store.database import CannotOpenError, Database, Session
from service.store.event_fields import snr_of, time_of

_EVENTS_AT_ONCE = 2000


def _pages_of_events(session: Session) -> Iterator[list[tuple[Any, ...]]]:
    last = 0
    page = "SELECT id, type, stored_at, body FROM events WHERE id > ? ORDER BY id LIMIT ?"
    while rows := session.rows(page, (last, _EVENTS_AT_ONCE)):
        yield rows
        last = rows[-1][0]


def _extended(body: str, added: dict[str, Any]) -> str:
    return f"{body[:-1]},{orjson.dumps(added).decode()[1:]}"


def _complete_events(session: Session) -> None:
    """Give every stored event its column `time`, and every alarm the fields of its review."""
    unreviewed = {"silenced": False, "acknowledged": False, "verdict": None, "note": None}
    for rows in _pages_of_events(session):
        updates, growth = [], 0
        for event_id, kind, stored_at, body in rows:
            try:
                time, added = time_of(orjson.loads(body)), unreviewed if kind == "alarm" else None
            except (ValueError, LookupError, TypeError):  # a damaged event must not bar the rest
                time, added = stored_at, None
            whole = _extended(body, added) if added else body
            updates.append((time, whole, event_id))
            growth += len(whole) - len(body)
        session.execute_many("UPDATE events SET time = ?, body = ? WHERE id = ?", updates)
        add_to_counter(session, "event_bytes", growth)


def _queue_alarms(session: Session) -> None:
    """Give every alarm the columns of the queue, and its note as a thread with no known author."""
    for rows in _pages_of_events(session):
        alarms, growth = [], 0
        for event_id, kind, _, body in rows:
            with suppress(ValueError, LookupError, TypeError):
                if kind == "alarm":
                    event = orjson.loads(body)
                    notes = [{"author": None, "time": None, "text": event["note"]}]
                    unsigned: dict[str, Any] = {"acknowledged_by": None, "acknowledged_at": None}
                    whole = _extended(body, unsigned | {"notes": notes * bool(event["note"])})
                    alarms.append((int(event["acknowledged"]), snr_of(event), whole, event_id))
                    growth += len(whole) - len(body)
        session.execute_many(
            "UPDATE events SET acknowledged = ?, snr = ?, body = ? WHERE id = ?", alarms
        )
        add_to_counter(session, "event_bytes", growth)


# Times are nanoseconds since 1970. {blob} is the engine's type for bytes, and {text} its type for
# text that sorts by code point.
#
# Lest they deadlock, transactions lock rows in one order: the counter retention_turn, streams by
# key, the counter last_event, receipts by request, and then the other counters as listed.
MIGRATIONS: tuple[tuple[str | Callable[[Session], None], ...], ...] = (
    (
        "CREATE TABLE counters (name TEXT PRIMARY KEY, value BIGINT NOT NULL)",
        """INSERT INTO counters VALUES ('version', 0), ('retention_turn', 0), ('last_event', 0),
            ('expired_event', 0), ('event_bytes', 0), ('streams', 0)""",
        "CREATE TABLE cursors (name {text} PRIMARY KEY, event BIGINT NOT NULL)",
        # A deleted stream keeps its row, without a name, until its samples have been swept.
        """CREATE TABLE streams (
            key BIGINT PRIMARY KEY,
            name {text} UNIQUE,
            revision BIGINT NOT NULL,
            next_offset BIGINT NOT NULL DEFAULT 0,
            snapshot_offset BIGINT NOT NULL DEFAULT 0,
            held_bytes BIGINT NOT NULL DEFAULT 0,
            expired_event BIGINT NOT NULL DEFAULT 0,
            state TEXT NOT NULL DEFAULT '',
            silent_at BIGINT,
            activity TEXT NOT NULL DEFAULT ''
        )""",
        # Apart from `streams`, whose rows are rewritten by every batch.
        """CREATE TABLE snapshots (
            stream BIGINT PRIMARY KEY,
            profile TEXT NOT NULL,
            detector {blob} NOT NULL
        )""",
        # `kept_for` is the newest alarm that needs samples which are past their own retention.
        """CREATE TABLE batches (
            stream BIGINT NOT NULL,
            first_index BIGINT NOT NULL,
            length BIGINT NOT NULL,
            arrival BIGINT NOT NULL,
            size BIGINT NOT NULL,
            kept_for BIGINT,
            trace {blob} NOT NULL,
            samples {blob} NOT NULL,
            PRIMARY KEY (stream, first_index)
        )""",
        "CREATE INDEX batches_by_age ON batches (arrival, first_index) WHERE kept_for IS NULL",
        "CREATE INDEX batches_by_alarm ON batches (kept_for) WHERE kept_for IS NOT NULL",
        """CREATE TABLE events (
            id BIGINT PRIMARY KEY,
            stream {text} NOT NULL,
            type {text} NOT NULL,
            sample_index BIGINT NOT NULL,
            stored_at BIGINT NOT NULL,
            keep_from BIGINT,
            keep_to BIGINT,
            body TEXT NOT NULL
        )""",
        "CREATE INDEX events_by_stream ON events (stream, id)",
        "CREATE INDEX events_by_type ON events (stream, type, id)",
        "CREATE INDEX events_by_samples ON events (stream, keep_to) WHERE keep_to IS NOT NULL",
        # A receipt without a reply bars a request whose sender has given up on it.
        """CREATE TABLE receipts (
            request {text} PRIMARY KEY,
            expires_at BIGINT NOT NULL,
            reply TEXT,
            first_event BIGINT NOT NULL,
            events BIGINT NOT NULL
        )""",
        "CREATE INDEX receipts_by_age ON receipts (expires_at)",
    ),
    # Snapshots may be of format 2, and profiles may have layouts.
    (
        # Readings that wait for their rows: entry 0 is the joiner's state, and the rest came since.
        """CREATE TABLE journal (
            stream BIGINT NOT NULL,
            entry BIGINT NOT NULL,
            body {blob} NOT NULL,
            PRIMARY KEY (stream, entry)
        )""",
        "CREATE TABLE deadlines (stream BIGINT PRIMARY KEY, due BIGINT NOT NULL)",
        "CREATE INDEX deadlines_by_time ON deadlines (due)",
        # Copies of two fields of the body, to filter by.
        "ALTER TABLE events ADD COLUMN time BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE events ADD COLUMN verdict {text}",
        _complete_events,
        "CREATE INDEX events_by_time ON events (time)",
        "CREATE INDEX events_by_verdict ON events (verdict, id) WHERE verdict IS NOT NULL",
        # The body is JSON: the patterns of the streams' names, and the reason.
        """CREATE TABLE silences (
            id BIGINT PRIMARY KEY,
            starts BIGINT NOT NULL,
            ends BIGINT NOT NULL,
            body TEXT NOT NULL
        )""",
        "INSERT INTO counters VALUES ('last_silence', 0)",
    ),
    # Snapshots may be of format 3, and traces may mark samples as inactive.
    (
        # What a baseline expects, compressed. Each holds from its index until the next does.
        """CREATE TABLE bands (
            stream BIGINT NOT NULL,
            first_index BIGINT NOT NULL,
            body {blob} NOT NULL,
            PRIMARY KEY (stream, first_index)
        )""",
        # See `baselines.py` for these three. The description is JSON, and the blobs are compressed.
        """CREATE TABLE baselines (
            stream BIGINT NOT NULL,
            number BIGINT NOT NULL,
            rows_of BIGINT NOT NULL,
            description TEXT NOT NULL,
            detector {blob} NOT NULL,
            PRIMARY KEY (stream, number)
        )""",
        """CREATE TABLE training_rows (
            stream BIGINT NOT NULL,
            number BIGINT NOT NULL,
            stored_at BIGINT NOT NULL,
            size BIGINT NOT NULL,
            body {blob} NOT NULL,
            PRIMARY KEY (stream, number)
        )""",
        """CREATE TABLE marks (
            stream BIGINT NOT NULL,
            first_index BIGINT NOT NULL,
            baseline BIGINT NOT NULL,
            detector {blob} NOT NULL,
            PRIMARY KEY (stream, first_index)
        )""",
        "INSERT INTO counters VALUES ('training_bytes', 0)",
        # See `days.py`.
        """CREATE TABLE days (
            stream BIGINT NOT NULL,
            day BIGINT NOT NULL,
            first_time BIGINT NOT NULL,
            watched BIGINT NOT NULL,
            inactive BIGINT NOT NULL,
            peak BIGINT NOT NULL,
            PRIMARY KEY (stream, day)
        )""",
        # Copies of three flags of the activity, to filter by.
        "ALTER TABLE streams ADD COLUMN silent BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE streams ADD COLUMN damaged BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE streams ADD COLUMN silenced BIGINT NOT NULL DEFAULT 0",
        """UPDATE streams SET silent = 1 WHERE activity LIKE '%"silent":true%'""",
        """UPDATE streams SET damaged = 1 WHERE activity LIKE '%"damaged":true%'""",
        """UPDATE streams SET silenced = 1 WHERE activity LIKE '%"silenced":true%'""",
        # These three are an alarm's.
        "ALTER TABLE events ADD COLUMN acknowledged BIGINT",
        "ALTER TABLE events ADD COLUMN is_open BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE events ADD COLUMN snr DOUBLE PRECISION NOT NULL DEFAULT 0",
        _queue_alarms,
        """UPDATE events SET is_open = 1 WHERE id IN (
            SELECT (SELECT max(id) FROM events WHERE stream = name AND type = 'alarm')
            FROM streams WHERE state = 'alarm'
        )""",
        "CREATE INDEX events_waiting ON events (is_open, snr, id) WHERE acknowledged = 0",
        "CREATE INDEX events_open ON events (stream) WHERE is_open = 1",
        # See `audit.py` for these two. The bodies are JSON.
        """CREATE TABLE audit (
            id BIGINT PRIMARY KEY,
            time BIGINT NOT NULL,
            person {text} NOT NULL,
            action {text} NOT NULL,
            stream {text},
            body TEXT NOT NULL
        )""",
        "CREATE INDEX audit_by_time ON audit (time)",
        "CREATE INDEX audit_by_stream ON audit (stream, id)",
        "CREATE TABLE configuration (body TEXT NOT NULL)",
        "INSERT INTO configuration VALUES ('{{}}')",
        "INSERT INTO counters VALUES ('last_audit', 0)",
        # What a connector must know again after a restart, as JSON.
        "CREATE TABLE memos (name {text} PRIMARY KEY, body TEXT NOT NULL)",
    ),
)
VERSION = len(MIGRATIONS)
# A counter that is there only in a backup that has not been served yet.
BACKUP_MARK = "backup"
# Cursors that hold the number in the MQTT client id, and the one that a copy came with.
MQTT_IDENTITY, ORIGINAL_MQTT_IDENTITY = "mqtt-identity", "original-mqtt-identity"
TABLES = (
    "counters",
    "cursors",
    "streams",
    "snapshots",
    "batches",
    "events",
    "receipts",
    "journal",
    "deadlines",
    "silences",
    "bands",
    "baselines",
    "training_rows",
    "marks",
    "days",
    "audit",
    "configuration",
    "memos",
)


def counter(source: Session | Database, name: str) -> int:
    return int(source.rows("SELECT value FROM counters WHERE name = ?", (name,))[0][0])


def add_to_counter(session: Session, name: str, amount: int) -> None:
    if amount:
        session.execute("UPDATE counters SET value = value + ? WHERE name = ?", (amount, name))


def stored_version(session: Session, tables: set[str]) -> int:
    """0 where there are no tables yet. Refuses a database that this release must not touch."""
    if not tables:
        return 0
    is_ours = {"counters", "streams"} <= tables
    rows = session.rows("SELECT value FROM counters WHERE name = 'version'") if is_ours else []
    if not rows:
        raise CannotOpenError("it is some other program's database")
    if (found := int(rows[0][0])) > VERSION:
        raise CannotOpenError(
            f"the database has format version {found}, but this release reads up to {VERSION}; "
            "upgrade subspace-cusum, or restore a backup made by this release"
        )
    return found


def migrate(session: Session, found: int, *, blob: str, text: str) -> None:
    """Bring the tables from version `found` (0: none yet) up to date, in one transaction."""
    for version, statements in enumerate(MIGRATIONS[found:], start=found + 1):
        for statement in statements:
            if callable(statement):
                statement(session)
            else:
                session.execute(statement.format(blob=blob, text=text))
        session.execute("UPDATE counters SET value = ? WHERE name = 'version'", (version,))
