"""A PostgreSQL database that any number of processes share."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import lru_cache, partial
from typing import Any

import psycopg

from service.store import schema
from service.store.database import CannotOpenError, CorruptError, Session, StoreError
from service.store.postgres.connections import Connections

CHANNEL = "subspace_cusum"
# The first key of the advisory lock on making the tables.
_SCHEMA_LOCK = 0x53435553
_TABLE_NAMES = (
    "SELECT relname::text FROM pg_class WHERE relkind IN ('r', 'p')"
    " AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())"
)
_TYPE_NAMES: dict[type, str] = {int: "int8", float: "float8", str: "text", bytes: "bytea"}
_ONLY_HERE = (
    # One row: this database's identity, and what the servers that now use it have agreed on.
    "CREATE TABLE deployment (id TEXT NOT NULL, terms TEXT NOT NULL)",
    # Samples do not compress, and trying costs more than writing them.
    "ALTER TABLE batches ALTER samples SET STORAGE EXTERNAL, ALTER trace SET STORAGE EXTERNAL",
    "ALTER TABLE snapshots ALTER detector SET STORAGE EXTERNAL",
    # Room on each page lets a row be rewritten without touching the indexes.
    "ALTER TABLE streams SET (fillfactor = 50)",
)


# A row's xmin is the transaction that wrote it, so it differs once a dump has been restored.
_LINEAGE = "CREATE TABLE lineage (written_by TEXT NOT NULL, timeline TEXT NOT NULL)"
# PostgreSQL starts a new one whenever a standby is promoted, or a recovery stops early.
_TIMELINE = "left(pg_walfile_name(pg_current_wal_lsn()), 8)"
# The classes of errors with which a managed service may keep its log to itself.
_WITHHELD = ("0A", "42", "55")


class PostgresSession:
    def __init__(self, cursor: psycopg.Cursor[Any], connections: Connections) -> None:
        self._cursor = cursor
        self._guard = partial(connections.guard, cursor.connection)

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        self.execute(sql, parameters)
        return self._cursor.fetchall()

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with self._guard():
            return self._cursor.execute(_numbered(sql), parameters, binary=True).rowcount

    def execute_many(self, sql: str, rows: Sequence[Sequence[Any]]) -> int:
        if len(rows) <= 1:
            return sum(self.execute(sql, row) for row in rows)
        with self._guard():
            self._cursor.executemany(_numbered(sql), rows)
        return self._cursor.rowcount

    def insert(self, table: str, columns: str, rows: Sequence[Sequence[Any]]) -> None:
        if not rows:
            return
        if len(rows) == 1:
            markers = ", ".join("?" * len(rows[0]))
            self.execute(f"INSERT INTO {table} ({columns}) VALUES ({markers})", rows[0])
            return
        statement = f"COPY {table} ({columns}) FROM STDIN (FORMAT BINARY)"
        with self._guard(), self._cursor.copy(statement) as copy:
            copy.set_types([_type_of(column) for column in zip(*rows, strict=True)])
            for row in rows:
                copy.write_row(row)

    def announce_events(self) -> None:
        self.execute(f"NOTIFY {CHANNEL}")


class PostgresDatabase:
    """Listeners are woken only while a `Presence` is open, since that holds the connection."""

    def __init__(self, address: str, *, sync: bool = True, connections: int = 8) -> None:
        self.connections = Connections(address, most=connections, sync=sync)
        self._listeners: list[Callable[[], None]] = []
        try:
            self._timeline = self._timeline_if_told()
            self._prepare_tables()
        except StoreError as error:
            self.close()
            raise CannotOpenError(f"cannot open the PostgreSQL database: {error}") from error

    def _timeline_if_told(self) -> str:
        try:
            self.rows(f"SELECT {_TIMELINE}")
        except StoreError as error:
            if not str(getattr(error.__cause__, "sqlstate", "")).startswith(_WITHHELD):
                raise
            return "''"
        return _TIMELINE

    def _prepare_tables(self) -> None:
        with self.write() as session:
            session.execute(f"SELECT pg_advisory_xact_lock({_SCHEMA_LOCK}, 0)")
            tables = {name for (name,) in session.rows(_TABLE_NAMES)}
            version = schema.stored_version(session, tables)
            schema.migrate(session, version, blob="BYTEA", text='TEXT COLLATE "C"')
            if not version:
                for statement in _ONLY_HERE:
                    session.execute(statement)
                session.insert("deployment", "id, terms", [(secrets.token_hex(8), "{}")])
            if "lineage" not in tables:
                session.execute(_LINEAGE)
                self.begin_lineage(session)

    def break_in_lineage(self, session: Session) -> str | None:
        rows = session.rows(
            f"SELECT written_by = xmin::text, timeline = {self._timeline} FROM lineage"
        )
        is_original, is_unbranched = rows[0] if rows else (False, False)
        return "copied" if not is_original else None if is_unbranched else "branched"

    def begin_lineage(self, session: Session) -> None:
        session.execute("DELETE FROM lineage")
        session.execute(
            f"INSERT INTO lineage VALUES (pg_current_xact_id()::xid::text, {self._timeline})"
        )

    def write(self) -> AbstractContextManager[PostgresSession]:
        return self._transaction("BEGIN")

    def read(self) -> AbstractContextManager[PostgresSession]:
        return self._transaction("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self.connections.borrow(_numbered(sql), parameters) as cursor:
            return cursor.fetchall()

    def listen(self, wake: Callable[[], None]) -> None:
        self._listeners.append(wake)

    def wake_listeners(self) -> None:
        for wake in self._listeners:
            wake()

    def disk_usage(self) -> tuple[int, int | None]:
        sizes = " + ".join(f"pg_total_relation_size('{table}')" for table in schema.TABLES)
        return self.rows(f"SELECT {sizes}")[0][0], None

    def close(self) -> None:
        self.connections.close()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[PostgresSession]:
        with self.connections.borrow(begin) as cursor:
            session = PostgresSession(cursor, self.connections)
            try:
                yield session
            except BaseException:
                with suppress(StoreError):
                    session.execute("ROLLBACK")
                raise
            session.execute("COMMIT")


def _type_of(column: Sequence[Any]) -> str:
    """A binary copy would take a wrong type's bytes for the column's own."""
    kinds = set(map(type, column)) - {type(None)} or {int}
    if len(kinds) > 1 or (name := _TYPE_NAMES.get(kinds.pop())) is None:
        raise CorruptError("a column holds a value of the wrong type")
    return name


@contextmanager
def read_only(address: str) -> Iterator[Callable[..., list[tuple[Any, ...]]]]:
    """Runs queries on a database of any format version, which is neither set up nor migrated."""
    connections = Connections(address, most=1, sync=True)
    with closing(connections), connections.borrow("BEGIN READ ONLY") as cursor:
        session = PostgresSession(cursor, connections)
        tables = {name for (name,) in session.rows(_TABLE_NAMES)}
        has_tables = schema.stored_version(session, tables) > 0
        yield lambda sql, *values: session.rows(sql, values) if has_tables else []
        session.execute("ROLLBACK")


@lru_cache(maxsize=256)
def _numbered(sql: str) -> str:
    """With $1, $2, ... for the ? markers. No statement holds a ? of any other kind."""
    first, *others = sql.split("?")
    return first + "".join(f"${number}{part}" for number, part in enumerate(others, start=1))
