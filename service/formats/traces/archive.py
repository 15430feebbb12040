"""An index of records, so that samples can be fetched by time rather than all held."""

from array import array
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Floats, Integers
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, shown
from service.formats.readings import Readings, gather_readings
from service.formats.traces import mseed

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_FIELDS = ("start", "count", "file", "offset", "length")
# No encoding packs more samples into a byte; a header that claims to is damaged.
_DENSEST = 2
_FURTHEST_NANOSECONDS = 4.6e18
_SAMPLES_A_RECORD = 2**14
_DAMAGES_TOLD = 5


def already_open(file: IO[bytes]) -> Opener:
    return lambda: nullcontext(file)


@dataclass
class Trace:
    """The records of one channel at one rate."""

    name: str
    rate: float
    _numbers: "array[int]" = field(default_factory=lambda: array("q"))

    def add(self, *fields: int) -> None:
        self._numbers.extend(fields)

    def records(self) -> Integers:
        """A row for each record, in order of time: start, count, file, offset and length."""
        table = np.frombuffer(self._numbers, np.int64).reshape(-1, len(_FIELDS))
        return table[np.argsort(table[:, 0], kind="stable")]


class Waveform(NamedTuple):
    """Evenly spaced samples that a library has read. Nanoseconds to its `start` may be undated."""

    name: str
    rate: float
    start: int
    dated: bool
    samples: NDArray[Any]


class Archive:
    """The records of one or more files. Files are opened only while they are read."""

    def __init__(self, context: DecodeContext) -> None:
        self._reading = context
        self._sources: list[Opener | NDArray[Any]] = []
        self._samples = 0
        self.traces: dict[tuple[str, float], Trace] = {}
        self.logs: dict[str, None] = {}
        self.dated = True

    def add_open_file(self, file: IO[bytes]) -> None:
        self.add_file(already_open(file))

    def add_file(self, opener: Opener) -> None:
        """One of miniSEED."""
        self._sources.append(opener)
        name_of = cache(mseed.channel_name)
        with opener() as file:
            for record, offset in mseed.records_in(file, self._reading):
                with mseed.explained():
                    name, count = name_of(record.sourceid), record.samplecnt
                if mseed.is_log(record):
                    self.logs[name] = None
                elif count:
                    place = f"the miniSEED record at byte {offset}"
                    if not 0 < count <= _DENSEST * record.reclen:
                        raise FormatError("malformed", f"{place} is damaged")
                    trace = self._trace(name, record.samprate, record.starttime, count, place)
                    trace.add(
                        record.starttime, count, len(self._sources) - 1, offset, record.reclen
                    )

    def add_waveform(self, waveform: Waveform) -> None:
        name, rate, start, dated, samples = waveform
        if not len(samples):
            return
        if samples.dtype.kind not in "fiub" or np.isinf(samples).any():
            raise FormatError("bad_value", f"channel {shown(name)}: expected finite numbers")
        self._sources.append(samples)
        self.dated &= dated
        trace = self._trace(name, rate, start, len(samples), f"the time of {shown(name)}")
        for first in range(0, len(samples), _SAMPLES_A_RECORD):
            count = min(len(samples) - first, _SAMPLES_A_RECORD)
            trace.add(start + round(first * 1e9 / rate), count, len(self._sources) - 1, first, 0)

    def _trace(self, name: str, rate: float, start: int, count: int, place: str) -> Trace:
        if not 1e-6 <= rate <= 1e9 or abs(start) + count / rate * 1e9 > _FURTHEST_NANOSECONDS:
            raise FormatError("malformed", f"{place} is damaged")
        self._samples += count
        self._reading.limits.check_values(self._samples)
        if (name, rate) not in self.traces:
            self.traces[name, rate] = Trace(name, rate)
        return self.traces[name, rate]

    def samples(self, records: Integers) -> Floats:
        """The samples of some records, end to end."""
        parts: list[NDArray[Any]] = []
        for run in np.split(records, np.flatnonzero(np.diff(records[:, 2])) + 1):
            source = self._sources[run[0, 2]]
            if isinstance(source, np.ndarray):
                parts += [source[first : first + count] for _, count, _, first, _ in run.tolist()]
                continue
            with source() as file:
                for start, count, _, offset, length in run.tolist():
                    file.seek(offset)
                    samples = mseed.samples_in(file.read(length), count, offset)
                    parts.append(
                        self._missing(start, count, offset) if samples is None else samples
                    )
        with np.errstate(all="ignore"):
            return np.concatenate(parts, dtype=np.float64, casting="unsafe")

    def _missing(self, start: int, count: int, offset: int) -> Floats:
        self._reading.damaged_records.add((start, offset))
        if len(self._reading.damaged_records) <= _DAMAGES_TOLD:
            self._reading.note(
                f"the record at byte {offset}, from {np.datetime64(start // 10**9, 's')}Z, fails "
                f"its Steim integrity check, so its {count} samples are missing"
            )
        else:
            self._reading.note("more records fail their Steim integrity check, and are missing")
        return np.full(count, np.nan)

    def readings(self) -> Readings:
        """Every sample by itself, for records of several stations that come out of step."""
        parts = []
        for trace in self.traces.values():
            records = trace.records()
            starts, counts = records[:, 0], records[:, 1]
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            times = np.repeat(starts, counts) + np.rint(within * 1e9 / trace.rate).astype(np.int64)
            channels = np.zeros(len(times), np.int64)
            parts.append(Readings(((trace.name, ""),), channels, times, self.samples(records)))
        return gather_readings(parts).chosen(self._reading.options)
