"""The embedded database: one SQLite file in the data directory."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from service.store import schema
from service.store.database import (
    MOST_PARAMETERS,
    CannotOpenError,
    CorruptError,
    DiskFullError,
    Session,
    StoreError,
)

FILE_NAME = "subspace-cusum.db"
_WAL_KEPT_BYTES = 64 * 2**20


class SqliteSession:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.has_events = False

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        return self._connection.execute(sql, parameters).fetchall()

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        return self._connection.execute(sql, parameters).rowcount

    def execute_many(self, sql: str, rows: Sequence[Sequence[Any]]) -> int:
        return self._connection.executemany(sql, rows).rowcount

    def insert(self, table: str, columns: str, rows: Sequence[Sequence[Any]]) -> None:
        markers = ", ".join("?" * (columns.count(",") + 1))
        self.execute_many(f"INSERT INTO {table} ({columns}) VALUES ({markers})", rows)

    def scan(self, table: str) -> tuple[str, Iterator[tuple[Any, ...]]]:
        """A table's columns, and its rows one at a time."""
        cursor = self._connection.execute(f"SELECT * FROM {table}")
        return ", ".join(column[0] for column in cursor.description), cursor

    def announce_events(self) -> None:
        self.has_events = True


class SqliteDatabase:
    """One writing connection and a pool of reading ones, for one process at a time."""

    def __init__(self, directory: Path, *, sync: bool = True) -> None:
        _require_version((3, 24), "the server")  # for ON CONFLICT
        self._path = directory / FILE_NAME
        self._write_lock = threading.Lock()
        self._idle_readers: list[sqlite3.Connection] = []
        self._listeners: list[Callable[[], None]] = []
        self._directory_lock = _lock_directory(directory)
        try:
            with _translated_errors():
                self._open(sync)
        except StoreError as error:
            self._directory_lock.release()
            raise CannotOpenError(f"cannot open {self._path}: {error}") from error

    def _open(self, sync: bool) -> None:
        self._writer = self._connect()
        try:
            # Look before any pragma writes, so that a file we refuse is left as it was.
            version = _stored_version(self._writer)
            self._writer.execute("PRAGMA page_size = 16384")
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            # macOS's plain fsync leaves data in the drive's cache.
            self._writer.execute("PRAGMA fullfsync = ON")
            # Some builds zero every freed page, which would double the cost of retention.
            self._writer.execute("PRAGMA secure_delete = OFF")
            if version < schema.VERSION:
                with self.write() as session:
                    schema.migrate(session, version, blob="BLOB", text="TEXT")
        except BaseException:
            self._writer.close()
            raise

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        # A container's root may be read-only, leaving nowhere for temporary files.
        connection.execute("PRAGMA temp_store = MEMORY")
        # The limit before 3.32, so that a statement which passes it fails on every machine.
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, MOST_PARAMETERS)
        return connection

    @contextmanager
    def write(self) -> Iterator[SqliteSession]:
        with self._write_lock, _transaction(self._writer, "BEGIN IMMEDIATE") as session:
            yield session
        if session.has_events:
            for wake in self._listeners:
                wake()

    @contextmanager
    def read(self) -> Iterator[SqliteSession]:
        try:
            connection = self._idle_readers.pop()
        except IndexError:
            with _translated_errors():
                connection = self._connect()
        try:
            with _transaction(connection, "BEGIN") as session:
                yield session
        finally:
            self._idle_readers.append(connection)

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self.read() as session:
            return session.rows(sql, parameters)

    def listen(self, wake: Callable[[], None]) -> None:
        self._listeners.append(wake)

    def break_in_lineage(self, session: Session) -> str | None:
        return None

    def begin_lineage(self, session: Session) -> None:
        """A file has none. A backup of it is marked instead."""

    def disk_usage(self) -> tuple[int, int | None]:
        files = self._path.parent.glob(f"{FILE_NAME}*")
        return sum(file.stat().st_size for file in files), shutil.disk_usage(self._path).free

    def close(self) -> None:
        while self._idle_readers:
            self._idle_readers.pop().close()
        with self._write_lock:
            self._writer.close()
        self._directory_lock.release()


def existing_file(directory: Path) -> Path:
    if not (path := directory / FILE_NAME).is_file():
        raise CannotOpenError(f"there is no database at {path}; check --data-dir")
    return path


@contextmanager
def read_only(path: Path) -> Iterator[Callable[..., list[tuple[Any, ...]]]]:
    """Runs queries on a file of any format version, while a server runs or not."""
    with _translated_errors(), closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA query_only = ON")
        has_tables = _stored_version(connection) > 0
        yield lambda sql, *values: connection.execute(sql, values).fetchall() if has_tables else []


def back_up(directory: Path, destination: Path) -> None:
    """Make `destination` a data directory with a consistent copy, while a server runs or not."""
    _require_version((3, 27), "a backup")  # for VACUUM INTO
    source, target = existing_file(directory), destination / FILE_NAME
    if target.exists():
        raise CannotOpenError(f"{target} exists; give a new directory")
    destination.mkdir(mode=0o700, parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    try:
        with _translated_errors(), closing(sqlite3.connect(source)) as connection:
            connection.execute("VACUUM INTO ?", (str(partial),))
        with _translated_errors(), closing(sqlite3.connect(partial)) as connection, connection:
            connection.execute("REPLACE INTO counters VALUES (?, 1)", (schema.BACKUP_MARK,))
        with partial.open("r+b") as copy:
            os.fsync(copy.fileno())
        partial.rename(target)
    finally:
        partial.unlink(missing_ok=True)


def _require_version(oldest: tuple[int, int], job: str) -> None:
    if sqlite3.sqlite_version_info < oldest:
        raise CannotOpenError(
            f"{job} needs SQLite {oldest[0]}.{oldest[1]} or later, but this Python has "
            f"{sqlite3.sqlite_version}; use a newer Python, or the Docker image"
        )


def _lock_directory(directory: Path) -> FileLock:
    lock = FileLock(directory / "lock", timeout=0, thread_local=False)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise CannotOpenError(
            f"another server is using the data directory {directory}; "
            "stop it, or give another --data-dir"
        ) from None
    except OSError as error:
        raise CannotOpenError(
            f"cannot use the data directory {directory}: {error.strerror}"
        ) from error
    return lock


def _stored_version(connection: sqlite3.Connection) -> int:
    session = SqliteSession(connection)
    tables = {name for (name,) in session.rows("SELECT name FROM sqlite_master")}
    return schema.stored_version(session, tables)


@contextmanager
def _transaction(connection: sqlite3.Connection, begin: str) -> Iterator[SqliteSession]:
    with _translated_errors():
        try:
            connection.execute(begin)
            yield SqliteSession(connection)
            connection.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        kinds = {sqlite3.SQLITE_FULL: DiskFullError, sqlite3.SQLITE_CORRUPT: CorruptError}
        raise kinds.get(primary_code, StoreError)(str(error)) from error
