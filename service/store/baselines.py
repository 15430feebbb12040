"""A stream's numbered baselines, the rows that they were fitted on, and its marks.

A mark is the detector as it stood at one sample. One is made whenever something other than samples
changes it, and now and then besides, so that the stored samples can be replayed as they were met.
"""

import time
import zlib
from typing import Any, NamedTuple

import orjson

from service.store.database import CorruptError, Reader, Session

VERSIONS_KEPT, _MARKS_KEPT = 5, 64


class Version(NamedTuple):
    """A new baseline. `rows_of` is the number of the one that its rows came with."""

    number: int
    rows_of: int
    description: str
    detector: bytes
    rows: bytes | None


class Retired(NamedTuple):
    """A baseline as it stood when it left force."""

    number: int
    detector: bytes


class Mark(NamedTuple):
    position: int
    baseline: int  # 0 for none
    detector: bytes  # empty in a warm-up


Entry = Version | Retired | Mark


class Listed(NamedTuple):
    number: int
    rows_of: int
    description: dict[str, Any]
    kept_bytes: int


def compressed(body: bytes) -> bytes:
    """Every blob of an `Entry` is. That is left to the stream's thread, since commits queue."""
    return zlib.compress(body, 1)


def write(session: Session, key: int, entry: Entry) -> int:
    """Gives the bytes by which the training rows have grown."""
    if isinstance(entry, Version):
        return _write_version(session, key, entry)
    if isinstance(entry, Retired):
        retire = "UPDATE baselines SET detector = ? WHERE stream = ? AND number = ?"
        session.execute(retire, (entry.detector, key, entry.number))
        return 0
    session.execute(
        "INSERT INTO marks VALUES (?, ?, ?, ?) ON CONFLICT (stream, first_index)"
        " DO UPDATE SET baseline = excluded.baseline, detector = excluded.detector",
        (key, *entry),
    )
    places = [place for place, _ in marks(session, key)][-_MARKS_KEPT:]
    held = "SELECT min(first_index) FROM batches WHERE stream = ? AND kept_for IS NULL"
    oldest = session.rows(held, (key,))[0][0] or 0
    needed = max([places[0], *(place for place in places if place <= oldest)])
    session.execute("DELETE FROM marks WHERE stream = ? AND first_index < ?", (key, needed))
    return 0


def _write_version(session: Session, key: int, version: Version) -> int:
    session.execute("INSERT INTO baselines VALUES (?, ?, ?, ?, ?)", (key, *version[:4]))
    if (size := len(version.rows or b"")) > 0:
        row = key, version.number, time.time_ns(), size, version.rows
        session.execute("INSERT INTO training_rows VALUES (?, ?, ?, ?, ?)", row)
    oldest = key, version.number - VERSIONS_KEPT
    session.execute("DELETE FROM baselines WHERE stream = ? AND number <= ?", oldest)
    unused = "stream = ? AND number NOT IN (SELECT rows_of FROM baselines WHERE stream = ?)"
    return size - delete_rows(session, unused, key, key)


def delete_rows(session: Session, condition: str, *parameters: int) -> int:
    """Gives their bytes. Of two that delete the same at once, only one counts them."""
    found = session.rows(
        f"SELECT size, stream, number FROM training_rows WHERE {condition}", parameters
    )
    delete = "DELETE FROM training_rows WHERE stream = ? AND number = ?"
    return sum(size * session.execute(delete, place) for size, *place in found)


def listed(database: Reader, key: int) -> list[Listed]:
    """Oldest first."""
    rows = database.rows(
        "SELECT own.number, rows_of, description, coalesce(size, 0) FROM baselines AS own"
        " LEFT JOIN training_rows AS kept ON kept.stream = own.stream AND kept.number = rows_of"
        " WHERE own.stream = ? ORDER BY own.number",
        (key,),
    )
    return [Listed(number, of, orjson.loads(text), size) for number, of, text, size in rows]


def marks(database: Reader, key: int) -> list[tuple[int, int]]:
    """The position and the baseline of each, oldest first."""
    query = "SELECT first_index, baseline FROM marks WHERE stream = ? ORDER BY first_index"
    return [(place, number) for place, number in database.rows(query, (key,))]


def marked_detector(database: Reader, key: int, position: int) -> bytes | None:
    return _blob(
        database, "detector FROM marks WHERE stream = ? AND first_index = ?", key, position
    )


def detector(database: Reader, key: int, number: int) -> bytes | None:
    return _blob(database, "detector FROM baselines WHERE stream = ? AND number = ?", key, number)


def training_rows(database: Reader, key: int, number: int) -> bytes | None:
    own = "(SELECT rows_of FROM baselines WHERE stream = kept.stream AND number = ?)"
    query = f"body FROM training_rows AS kept WHERE stream = ? AND number = {own}"
    return _blob(database, query, key, number)


def _blob(database: Reader, query: str, *parameters: int) -> bytes | None:
    rows = database.rows(f"SELECT {query}", parameters)
    try:
        return zlib.decompress(rows[0][0]) if rows and rows[0][0] else None
    except (zlib.error, TypeError) as error:
        raise CorruptError("a stored baseline cannot be read") from error
