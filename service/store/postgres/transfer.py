"""Copies a SQLite data directory into PostgreSQL, whole or not at all."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from service.store import schema
from service.store.database import CannotOpenError, Session
from service.store.postgres.database import PostgresDatabase
from service.store.postgres.presence import Presence
from service.store.sqlite import SqliteDatabase, existing_file

_CHUNK_BYTES = 8 * 2**20


def transfer(directory: Path, address: str) -> dict[str, int]:
    """Gives the rows copied from each table. No server may be using either side."""
    existing_file(directory)
    with (
        closing(SqliteDatabase(directory)) as source,
        closing(PostgresDatabase(address)) as target,
        closing(Presence(target, None)),
        source.read() as reading,
        target.write() as writing,
    ):
        # Reading the source may be slow, and nobody waits for this transaction.
        writing.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        _require_unused(writing)
        copied = dict.fromkeys(schema.TABLES, 0)
        for table in schema.TABLES:
            writing.execute(f"DELETE FROM {table}")
            columns, rows = reading.scan(table)
            for chunk in _chunks(rows):
                writing.insert(table, columns, chunk)
                copied[table] += len(chunk)
            writing.execute(f"ANALYZE {table}")
        return copied


def _require_unused(session: Session) -> None:
    streams, events = schema.counter(session, "streams"), schema.counter(session, "last_event")
    if streams or events:
        raise CannotOpenError(
            f"expected an unused PostgreSQL database, but it has {streams} streams and has "
            f"numbered {events} events; give a new one"
        )


def _chunks(rows: Iterable[tuple[Any, ...]]) -> Iterator[list[tuple[Any, ...]]]:
    chunk, size = [], 0
    for row in rows:
        chunk.append(row)
        size += sum(len(cell) if isinstance(cell, bytes | str) else 64 for cell in row)
        if size >= _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
