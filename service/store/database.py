"""What the store needs from a database engine. Statements are portable SQL with `?` markers."""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import accumulate
from typing import Any, Protocol

MOST_PARAMETERS = 999  # in one statement
# A page ends with the row that takes it past this, since a wide array's alarms are long.
PAGE_BYTES = 2**21


class StoreError(Exception):
    """The database failed. A write that raises this may or may not have been committed."""


class DiskFullError(StoreError):
    """There is no room to write."""


class CorruptError(StoreError):
    """What was read is not what was written."""


class CannotOpenError(StoreError):
    """The database is in use, too new, or not ours."""


class Reader(Protocol):
    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]: ...


class Session(Protocol):
    """One transaction."""

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Run a query."""

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        """Run a statement, and count the rows it changed."""

    def execute_many(self, sql: str, rows: Sequence[Sequence[Any]]) -> int:
        """Run a statement once a row, in order, and count the rows changed."""

    def insert(self, table: str, columns: str, rows: Sequence[Sequence[Any]]) -> None:
        """Add rows, in the engine's quickest way."""

    def announce_events(self) -> None:
        """Wake every listener once this transaction commits."""


class Database(Protocol):
    """A thread-safe source of transactions. Engine errors surface as StoreError."""

    def write(self) -> AbstractContextManager[Session]:
        """Commit durably on leaving, or roll back on an exception."""

    def read(self) -> AbstractContextManager[Session]:
        """A consistent view that neither waits for writers nor holds them up."""

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Run one query by itself."""

    def listen(self, wake: Callable[[], None]) -> None:
        """Call `wake`, from any thread, whenever new events may have been committed."""

    def break_in_lineage(self, session: Session) -> str | None:
        """Whether the engine has `copied` or `branched` the data since `begin_lineage`."""

    def begin_lineage(self, session: Session) -> None:
        """Take the data as it is now for the original."""

    def disk_usage(self) -> tuple[int, int | None]:
        """Bytes used, and bytes free where that is known."""

    def close(self) -> None:
        """Release every connection."""


def storable(text: str) -> str:
    """With what no engine takes as text replaced by a character that no stream's name holds."""
    return re.sub("[\\x00\\ud800-\\udfff]", "\ufffd", text)


def page_length(lengths: Sequence[tuple[int]], limit: int, max_bytes: int = PAGE_BYTES) -> int:
    """How many of the rows with these lengths go on a page."""
    starts = accumulate((length for (length,) in lengths[:-1]), initial=0)
    return min(limit, len(lengths), sum(start < max_bytes for start in starts))
