"""Streams, samples and events, on any database. Every method blocks."""

import re
import time
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from service.store.batches import BatchRow
from service.store.changes import Change, StoredEvent, insert_receipts, write_changes
from service.store.database import (
    MOST_PARAMETERS,
    PAGE_BYTES,
    CorruptError,
    Database,
    page_length,
    storable,
)
from service.store.rewinds import Rewinds
from service.store.schema import counter
from service.store.warnings import warn_streams

NO_LIMIT = 2**63 - 1
_STREAM_COLUMNS = (
    "key, name, revision, next_offset, snapshot_offset, state, silent_at, activity, profile"
)
_NAMED_STREAMS = "streams LEFT JOIN snapshots ON stream = key WHERE name IS NOT NULL"
_FLAGGED = {flag: f"{flag} = 1" for flag in ("silent", "damaged", "silenced")}
_EVENT_COLUMNS = "id, stream, type, body"
_WORST_FIRST = "is_open DESC, snr DESC, id DESC"
# Far longer than a receipt lasts, since the process that holds the request may be frozen.
_BARRED_NANOSECONDS = 7 * 86400 * 10**9


class StreamRow(NamedTuple):
    key: int
    name: str
    revision: int
    next_offset: int
    snapshot_offset: int
    state: str
    silent_at: int | None
    activity: str
    profile: str


class Selection(NamedTuple):
    """Which events a reader wants; None means any."""

    stream: str | None = None
    types: frozenset[str] | None = None
    # These narrow the history alone. The verdict "none" is that of an alarm not yet judged.
    times: tuple[int, int] | None = None
    verdict: str | None = None
    acknowledged: bool | None = None
    search: str = ""  # a part of the stream's name

    def admits(self, event: StoredEvent) -> bool:
        return self.stream in (None, event.stream) and (not self.types or event.type in self.types)

    def as_sql(self) -> tuple[str, list[Any]]:
        """A condition on `events`, and its parameters."""
        tests: dict[str, Sequence[Any]] = {"1 = 1": ()}
        if self.stream is not None:
            tests["stream = ?"] = [storable(self.stream)]
        if self.search:
            tests["lower(stream) LIKE ? ESCAPE '!'"] = [_holding(self.search)]
        if self.types:
            tests[f"type IN ({', '.join('?' * len(self.types))})"] = sorted(self.types)
        if self.times:
            tests["time >= ? AND time < ?"] = self.times
        if self.verdict == "none":
            tests["type = 'alarm' AND verdict IS NULL"] = ()
        elif self.verdict:
            tests["verdict = ?"] = [self.verdict]
        if self.acknowledged is not None:
            tests[f"acknowledged = {self.acknowledged:d}"] = ()
        return " AND ".join(tests), [each for values in tests.values() for each in values]


class EventPage(NamedTuple):
    events: list[StoredEvent]
    last_id: int  # of the whole log, as the page was read
    expired_through: int  # the newest event of the selected streams that retention has removed
    more: bool
    last_change: int  # of the audit record, likewise


class Due(NamedTuple):
    names: list[str]  # of the streams whose time has come
    next_at: int | None  # the earliest time that is still to come


class Totals(NamedTuple):
    streams_by_state: dict[str, int]
    sample_bytes: int
    event_bytes: int
    training_bytes: int


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._rewinds = Rewinds(database)

    def commit(self, changes: Sequence[Change]) -> list[list[StoredEvent]]:
        """Store all the changes in one transaction, or none."""
        takes_ids, stored = any(change.events for change in changes), None
        while stored is None:
            with self.database.write() as session:
                if not (takes_ids and self._rewinds.found(session)):
                    stored = write_changes(session, changes)
            if stored is None:
                self.notice_rewind()
        if takes_ids:
            self._rewinds.note(max(events[-1].id for events in stored if events))
        return stored

    def stream(self, name: str) -> StreamRow | None:
        rows = self._rows(
            f"SELECT {_STREAM_COLUMNS} FROM {_NAMED_STREAMS} AND name = ?", storable(name)
        )
        return StreamRow(*rows[0]) if rows else None

    def streams(
        self, *, after: str = "", limit: int, search: str = "", state: str | None = None
    ) -> tuple[list[StreamRow], int]:
        """A page of streams by name, and how many match in all."""
        matching = f"{_NAMED_STREAMS} AND lower(name) LIKE ? ESCAPE '!' AND state LIKE ?"
        filters = (_holding(search), state or "%")
        with self.database.read() as session:
            total = session.rows(f"SELECT count(*) FROM {matching}", filters)[0][0]
            rows = session.rows(
                f"SELECT {_STREAM_COLUMNS} FROM {matching} AND name > ? ORDER BY name LIMIT ?",
                (*filters, storable(after), limit),
            )
        return [StreamRow(*row) for row in rows], total

    def stream_names(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT name FROM streams WHERE name IS NOT NULL")]

    def stream_count(self) -> int:
        return counter(self.database, "streams")

    def flagged_streams(self, flag: str) -> int:
        """How many streams are `silent`, `damaged` or `silenced`."""
        return int(self._rows(f"SELECT count(name) FROM streams WHERE {_FLAGGED[flag]}")[0][0])

    def flagged_names(self, flag: str) -> list[str]:
        """Those streams."""
        flagged = f"SELECT name FROM streams WHERE name IS NOT NULL AND {_FLAGGED[flag]}"
        return [name for (name,) in self._rows(flagged)]

    def revision(self, key: int) -> int | None:
        rows = self._rows("SELECT revision FROM streams WHERE key = ?", key)
        return rows[0][0] if rows else None

    def overdue_streams(self, now: int) -> Due:
        """Those whose next batch should have come by now."""
        return self._due(
            "SELECT name, silent_at FROM streams WHERE silent_at <= ?"
            " UNION ALL SELECT NULL, min(silent_at) FROM streams WHERE silent_at > ?",
            now,
        )

    def streams_with_rows_due(self, now: int) -> Due:
        """Those that have readings which are to wait no longer."""
        return self._due(
            "SELECT name, due FROM deadlines JOIN streams ON key = stream"
            " WHERE due <= ? AND damaged = 0"
            " UNION ALL SELECT NULL, min(due) FROM deadlines WHERE due > ?",
            now,
        )

    def _due(self, sql: str, now: int) -> Due:
        times = dict(self._rows(sql, now, now))
        next_at = times.pop(None)
        return Due(list(times), next_at)

    def journal(self, key: int) -> list[bytes]:
        rows = self._rows("SELECT body FROM journal WHERE stream = ? ORDER BY entry", key)
        return [body for (body,) in rows]

    def snapshot(self, key: int) -> bytes:
        rows = self._rows("SELECT detector FROM snapshots WHERE stream = ?", key)
        if not rows or not isinstance(rows[0][0], bytes):
            raise CorruptError("the snapshot is missing")
        return rows[0][0]

    def batches(self, key: int, start: int, stop: int, *, samples: bool = True) -> list[BatchRow]:
        """The rows that hold any of the samples start to stop."""
        rows = self._rows(
            f"SELECT first_index, length, arrival, trace{', samples' if samples else ''}"
            " FROM batches WHERE stream = ? AND first_index < ? AND first_index + length > ?"
            " AND first_index >= coalesce("
            "  (SELECT max(first_index) FROM batches WHERE stream = ? AND first_index <= ?), 0)"
            " ORDER BY first_index",
            *(key, stop, start, key, start),
        )
        return [BatchRow._make(row if samples else (*row, b"")) for row in rows]

    def band_at(self, key: int, index: int) -> tuple[range, bytes | None]:
        """The band that holds at this index, if any does, and the samples for which that is so."""
        later = "SELECT min(first_index) FROM bands WHERE stream = ? AND first_index > ?"
        stop = self._rows(later, key, index)[0][0] or NO_LIMIT
        for first, body in self._rows(
            "SELECT first_index, body FROM bands WHERE stream = ? AND first_index <= ?"
            " ORDER BY first_index DESC LIMIT 1",
            *(key, index),
        ):
            try:
                return range(first, stop), zlib.decompress(body)
            except (zlib.error, TypeError):  # the samples are still worth showing
                return range(first, stop), None
        return range(stop), None

    def next_batch(self, key: int, index: int) -> BatchRow | None:
        """The row that holds this sample, or else the first after it; without its values."""
        if rows := self.batches(key, index, index + 1, samples=False):
            return rows[0]
        ((first,),) = self._rows(
            "SELECT min(first_index) FROM batches WHERE stream = ? AND first_index > ?", key, index
        )
        return None if first is None else self.next_batch(key, first)

    def oldest_unbroken(self, key: int) -> int | None:
        """The first sample from which retention has removed nothing."""
        oldest = (
            "SELECT first_index FROM batches WHERE stream = ? AND kept_for IS NULL"
            " ORDER BY first_index LIMIT 1"
        )
        return next((index for (index,) in self._rows(oldest, key)), None)

    def held_count(self, key: int, start: int, stop: int) -> int:
        """How many of the samples start to stop are still held."""
        ((count,),) = self._rows(
            "SELECT coalesce(sum("
            " CASE WHEN first_index + length < ? THEN first_index + length ELSE ? END"
            " - CASE WHEN first_index > ? THEN first_index ELSE ? END), 0)"
            " FROM batches WHERE stream = ? AND first_index < ? AND first_index + length > ?",
            *(stop, stop, start, start, key, stop, start),
        )
        return max(int(count), 0)

    def events(
        self,
        selection: Selection,
        *,
        after: int = 0,
        before: int = NO_LIMIT,
        limit: int,
        newest_first: bool = False,
        worst_first: bool = False,
        max_bytes: int = PAGE_BYTES,
    ) -> EventPage:
        where, parameters = selection.as_sql()
        parameters += [after, before]
        order = _WORST_FIRST if worst_first else "id DESC" if newest_first else "id"
        with self.database.read() as session:
            matching = f"FROM events WHERE {where} AND id > ? AND id < ? ORDER BY {order} LIMIT ?"
            lengths = session.rows(f"SELECT length(body) {matching}", (*parameters, limit + 1))
            count = page_length(lengths, limit, max_bytes)
            rows = session.rows(f"SELECT {_EVENT_COLUMNS} {matching}", (*parameters, count))
            if selection.stream is None:
                expired = counter(session, "expired_event")
            else:
                expired = session.rows(
                    "SELECT coalesce(max(expired_event), 0) FROM streams WHERE name = ?",
                    (storable(selection.stream),),
                )[0][0]
            last_id = self._rewinds.note(counter(session, "last_event"))
            last_change = counter(session, "last_audit")
        events = [StoredEvent(*row) for row in rows]
        return EventPage(events, last_id, expired, count < len(lengths), last_change)

    def count_events(self, selection: Selection) -> tuple[int, list[int]]:
        """How many there are, and the ids of those alarms among them that have not cleared."""
        where, parameters = selection.as_sql()
        with self.database.read() as session:
            count = session.rows(f"SELECT count(*) FROM events WHERE {where}", parameters)[0][0]
            rows = session.rows(f"SELECT id FROM events WHERE is_open = 1 AND {where}", parameters)
        return count, sorted(event_id for (event_id,) in rows)

    def skip_ids_if_restored(self, now: int) -> bool:
        """For a server that starts. True if the database is a copy that has not been served yet."""
        return self._rewinds.mend(now, at_start=True)

    def notice_rewind(self) -> None:
        self._rewinds.mend(time.time_ns())

    def warn(self, name: str, code: str, message: str) -> None:
        self.notice_rewind()
        with self.database.write() as session:
            warn_streams(session, code, storable(message), name)

    def last_event_id(self) -> int:
        return self._rewinds.note(counter(self.database, "last_event"))

    def event(self, event_id: int) -> tuple[StoredEvent, tuple[int, int] | None] | None:
        """An event, and the span of samples that are kept with it."""
        rows = self._rows(
            f"SELECT {_EVENT_COLUMNS}, keep_from, keep_to FROM events WHERE id = ?", event_id
        )
        if not rows:
            return None
        *event, start, stop = rows[0]
        return StoredEvent(*event), None if start is None else (start, stop)

    def newest_events(self, names: Sequence[str], kind: str) -> dict[str, str]:
        """The body of each stream's newest event of one type."""
        found: dict[str, str] = {}
        for start in range(0, len(names), MOST_PARAMETERS - 1):
            some = names[start : start + MOST_PARAMETERS - 1]
            found.update(
                self._rows(
                    "SELECT stream, body FROM events WHERE id IN ("
                    " SELECT (SELECT max(id) FROM events WHERE stream = name AND type = ?)"
                    f" FROM streams WHERE name IN ({', '.join('?' * len(some))}))",
                    *(kind, *some),
                )
            )
        return found

    def receipt(self, request: str) -> tuple[str, list[StoredEvent]] | None:
        """The reply that an applied request got, and its events."""
        rows = self._rows(
            "SELECT reply, first_event, events FROM receipts"
            " WHERE request = ? AND reply IS NOT NULL",
            request,
        )
        if not rows:
            return None
        reply, first, count = rows[0]
        page = self.events(
            Selection(), after=first - 1, before=first + count, limit=count, max_bytes=NO_LIMIT
        )
        return reply, page.events

    def bar_requests(self, requests: Sequence[str]) -> None:
        """See that none is applied from now on, so that `receipt` tells their fates for good."""
        expires_at = time.time_ns() + _BARRED_NANOSECONDS
        with self.database.write() as session:
            insert_receipts(session, [(request, None, expires_at, 0, 0) for request in requests])

    def cursor(self, name: str) -> int | None:
        """The last event that a durable reader, such as a webhook, has dealt with."""
        rows = self._rows("SELECT event FROM cursors WHERE name = ?", storable(name))
        return rows[0][0] if rows else None

    def save_cursor(self, name: str, event_id: int) -> None:
        self.save_cursors({name: event_id})

    def save_cursors(self, places: dict[str, int]) -> None:
        with self.database.write() as session:
            session.execute_many(
                "INSERT INTO cursors (name, event) VALUES (?, ?)"
                " ON CONFLICT (name) DO UPDATE SET event = excluded.event",
                sorted((storable(name), place) for name, place in places.items()),
            )

    def cursors(self, prefix: str) -> list[str]:
        """The names that start with the prefix."""
        return [prefix + rest for rest in self.cursors_at(prefix)]

    def cursors_at(self, prefix: str) -> dict[str, int]:
        """Where those cursors stand, by the rest of their names."""
        rows = self._rows("SELECT name, event FROM cursors ORDER BY name")
        return {name.removeprefix(prefix): at for name, at in rows if name.startswith(prefix)}

    def delete_cursor(self, name: str) -> None:
        with self.database.write() as session:
            session.execute("DELETE FROM cursors WHERE name = ?", (storable(name),))

    def probe(self) -> None:
        """Raise StoreError unless a write of an ordinary batch's size succeeds."""
        with self.database.write() as session:
            session.execute(
                "INSERT INTO snapshots VALUES (-1, '', ?) ON CONFLICT DO NOTHING", (bytes(2**18),)
            )
        with self.database.write() as session:
            session.execute("DELETE FROM snapshots WHERE stream = -1")

    def totals(self) -> Totals:
        with self.database.read() as session:
            states = session.rows(
                "SELECT state, count(*) FROM streams WHERE name IS NOT NULL GROUP BY state"
            )
            held = session.rows("SELECT coalesce(sum(held_bytes), 0) FROM streams")[0][0]
            sizes = (counter(session, name) for name in ("event_bytes", "training_bytes"))
            return Totals(dict(states), int(held), *sizes)

    def _rows(self, sql: str, *parameters: Any) -> list[tuple[Any, ...]]:
        return self.database.rows(sql, parameters)


def _holding(text: str) -> str:
    """A pattern for LIKE. Only ASCII letters are folded, which is all that engines do alike."""
    return "%" + re.sub("[!%_]", r"!\g<0>", storable(text).encode().lower().decode()) + "%"
