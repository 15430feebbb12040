"""A run of consecutive samples as one row: its bytes, and the way back to arrays."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Flags, Floats, Integers
from service.store.database import CorruptError

# Big batches are cut into rows, so that reading or keeping a part of one stays cheap.
_ROW_BYTES = 2**18
# Roughly what a row costs beyond its two blobs, in columns and index entries.
_ROW_OVERHEAD = 96
# trace:   clock, first time, nanoseconds a sample; statistics; thresholds; times if LISTED; CRC-32
# samples: the values, row by row, in little-endian float64
_HEADER = struct.Struct("<Bqd")
_CHECKSUM = struct.Struct("<I")
INACTIVE = -1.0  # in place of the threshold of a sample that is


class TimeSource(IntEnum):
    """Where a batch's times came from, so that a replay can hand the detector the same."""

    ARRIVAL = 0
    CARRIED = 1
    STARTED = 2
    LISTED = 3


class Timing(NamedTuple):
    """The times of a batch, in nanoseconds: listed, or evenly spaced from the first."""

    clock: TimeSource
    first: int
    step: float = 0.0
    listed: Integers | None = None

    def at(self, position: int) -> int:
        if self.listed is not None:
            return int(self.listed[position])
        return self.first + round(position * self.step)

    def part(self, start: int, stop: int) -> "Timing":
        clock = TimeSource.CARRIED if start and self.clock is TimeSource.STARTED else self.clock
        listed = None if self.listed is None else self.listed[start:stop]
        return Timing(clock, self.at(start), self.step, listed)

    def spelled_out(self, length: int) -> Integers:
        if self.listed is not None:
            return self.listed
        return np.asarray(self.first + np.rint(np.arange(length) * self.step).astype(np.int64))


class BatchRow(NamedTuple):
    first_index: int
    length: int
    arrival: int
    trace: bytes
    samples: bytes  # empty when only the trace was read

    @property
    def size(self) -> int:
        return len(self.trace) + len(self.samples) + _ROW_OVERHEAD

    def timing(self) -> Timing:
        clock, first, step = _HEADER.unpack_from(self.trace)
        listed = None
        if clock == TimeSource.LISTED:
            start = _HEADER.size + 16 * self.length
            listed = np.frombuffer(self.trace, "<i8", self.length, start)
        return Timing(TimeSource(clock), first, step, listed)

    def levels(self) -> Floats:
        """The statistic and the threshold, shape (2, length)."""
        return np.frombuffer(self.trace, "<f8", 2 * self.length, _HEADER.size).reshape(2, -1)

    def values(self) -> Floats:
        return np.frombuffer(self.samples, "<f8").reshape(self.length, -1)

    def verify(self) -> None:
        body, stored = self.trace[: -_CHECKSUM.size], self.trace[-_CHECKSUM.size :]
        if _checksum(body, self.samples) != stored:
            raise CorruptError(f"the samples from index {self.first_index} fail their checksum")

    def part(self, start: int, stop: int) -> "BatchRow":
        """The row for positions start to stop within this one."""
        statistic, threshold = self.levels()[:, start:stop]
        run = Run(self.values()[start:stop], statistic, threshold, self.timing().part(start, stop))
        return run.as_row(self.first_index + start, self.arrival)


class Run(NamedTuple):
    """Consecutive samples, and what the detector made of them."""

    values: Floats
    statistic: Floats
    threshold: Floats
    timing: Timing

    def as_row(self, first_index: int, arrival: int) -> BatchRow:
        clock, first, step, listed = self.timing
        samples = self.values.tobytes()
        body = _HEADER.pack(clock, first, step) + self.statistic.tobytes()
        body += self.threshold.tobytes() + (b"" if listed is None else listed.tobytes())
        trace = body + _checksum(body, samples)
        return BatchRow(first_index, len(self.values), arrival, trace, samples)

    def as_rows(self, first_index: int, arrival: int) -> Iterator[BatchRow]:
        length, width = self.values.shape
        per_row = max(1, _ROW_BYTES // (8 * width))
        if length <= per_row:
            yield self.as_row(first_index, arrival)
            return
        for start in range(0, length, per_row):
            span = slice(start, start + per_row)
            timing = self.timing.part(start, start + per_row)
            part = Run(self.values[span], self.statistic[span], self.threshold[span], timing)
            yield part.as_row(first_index + start, arrival)


class Stretch(NamedTuple):
    """Stored samples as arrays. Where retention has removed some, `indices` jumps."""

    indices: Integers
    times: Integers
    statistic: Floats
    threshold: Floats
    values: Floats | None
    timed: Flags  # where the time is the data's own, and not that of arrival
    active: Flags
    expected: Floats | None = None
    spread: Floats | None = None

    def part(self, rows: Any) -> "Stretch":
        """The samples that a slice or flags pick."""
        columns: Any = self
        return Stretch._make(None if each is None else each[rows] for each in columns)


def join_rows(rows: Sequence[BatchRow], start: int, stop: int) -> Stretch:
    """The samples start to stop, out of at least one row."""
    lengths = np.array([row.length for row in rows])
    headers = np.frombuffer(
        b"".join(row.trace[: _HEADER.size] for row in rows),
        [("clock", "u1"), ("first", "<i8"), ("step", "<f8")],
    )
    # Live streams may hold a sample a row, so avoid NumPy calls for each row.
    row_starts = np.cumsum(lengths) - lengths
    within_row = np.arange(lengths.sum()) - np.repeat(row_starts, lengths)
    indices = np.repeat([row.first_index for row in rows], lengths) + within_row
    times = np.repeat(headers["first"], lengths)
    times += np.rint(within_row * np.repeat(headers["step"], lengths)).astype(np.int64)
    listed = np.repeat(headers["clock"] == TimeSource.LISTED, lengths)
    times[listed] = _column([row for row in rows if row.trace[0] == TimeSource.LISTED], 2).view(
        "<i8"
    )
    wanted = slice(*np.searchsorted(indices, [start, stop]))
    values = None
    if rows[0].samples:
        values = np.frombuffer(b"".join(row.samples for row in rows), "<f8")
        values = values.reshape(len(indices), -1)[wanted]
    statistic, threshold = _column(rows, 0)[wanted], _column(rows, 1)[wanted]
    timed = np.repeat(headers["clock"] != TimeSource.ARRIVAL, lengths)
    active = threshold != INACTIVE
    levels = statistic, np.where(active, threshold, np.nan)
    return Stretch(indices[wanted], times[wanted], *levels, values, timed[wanted], active)


def _column(rows: Sequence[BatchRow], number: int) -> NDArray[np.float64]:
    parts = []
    for row in rows:
        start = _HEADER.size + 8 * number * row.length
        parts.append(row.trace[start : start + 8 * row.length])
    return np.frombuffer(b"".join(parts), "<f8")


def _checksum(body: bytes, samples: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(samples, zlib.crc32(body)))
