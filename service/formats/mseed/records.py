"""An index of miniSEED records, so that samples can be fetched by time rather than all held."""

import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from detector_core.numerics.arrays import Floats, Integers
from service.formats.context import DecodeContext
from service.formats.errors import FormatError

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

# Version 3 has a signature. Version 2 has a sequence number, a quality letter and binary fields.
_RECORD_START = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}(?:[\7\10].|.[\7\10])", re.S)
_FIELDS = ("start", "count", "file", "offset", "length")
# No encoding packs more samples into a byte; a header that claims to is damaged.
_DENSEST = 2
_FURTHEST_NANOSECONDS = 4.6e18


def is_mseed(head: bytes) -> bool:
    return _RECORD_START.match(head) is not None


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


class Archive:
    """The records of one or more files. Files are opened only while they are read."""

    def __init__(self, context: DecodeContext) -> None:
        try:
            import pymseed
        except ImportError:
            raise FormatError(
                "unsupported_format", "miniSEED needs an extra: in a clone, pip install '.[mseed]'"
            ) from None
        self._pymseed: Any = pymseed
        self._reading = context
        self._openers: list[Opener] = []
        self._samples = 0
        self.traces: dict[tuple[str, float], Trace] = {}
        self.logs: dict[str, None] = {}

    def add_open_file(self, file: IO[bytes]) -> None:
        self.add_file(lambda: nullcontext(file))

    def add_file(self, opener: Opener) -> None:
        self._openers.append(opener)
        with opener() as file, self._explained():
            file.seek(0)
            offset = 0
            for record in self._pymseed.MS3Record.from_filelike(file):
                self._add_record(record, offset)
                offset += record.reclen

    def _add_record(self, record: Any, offset: int) -> None:
        source, rate, count = record.sourceid, record.samprate, record.samplecnt
        if not rate or record.encoding == self._pymseed.DataEncoding.TEXT:
            self.logs[self._name(source)] = None
            return
        if not count:
            return
        sound = 1e-6 <= rate <= 1e7 and 0 < count <= _DENSEST * record.reclen
        if not sound or abs(record.starttime) + count / rate * 1e9 > _FURTHEST_NANOSECONDS:
            raise FormatError("malformed", f"the miniSEED record at byte {offset} is damaged")
        if (source, rate) not in self.traces:
            self.traces[source, rate] = Trace(self._name(source), rate)
        self._samples += count
        self._reading.limits.check_values(self._samples)
        place = len(self._openers) - 1
        self.traces[source, rate].add(record.starttime, count, place, offset, record.reclen)

    def _name(self, source: str) -> str:
        try:
            return ".".join(self._pymseed.sourceid2nslc(source))
        except ValueError:
            return source or "unnamed"

    def samples(self, records: Integers) -> Floats:
        """The samples of some records, end to end."""
        parts = []
        for run in np.split(records, np.flatnonzero(np.diff(records[:, 2])) + 1):
            with self._openers[run[0, 2]]() as file, self._explained():
                for _, count, _, offset, length in run.tolist():
                    file.seek(offset)
                    (part,) = (
                        _as_floats(record.np_datasamples)
                        for record in self._pymseed.MS3Record.from_buffer(
                            file.read(length), unpack_data=True
                        )
                    )
                    if len(part) != count or np.isinf(part).any():
                        raise ValueError(f"bad samples in the record at byte {offset}")
                    parts.append(part)
        return np.concatenate(parts)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FormatError:
            raise
        except (self._pymseed.PymseedError, ValueError) as error:
            reason = " ".join(str(error).replace("\0", " ").split())[:200]
            raise FormatError("malformed", f"the miniSEED data is damaged: {reason}") from None


def _as_floats(samples: Any) -> Floats:
    with np.errstate(all="ignore"):
        return np.array(samples, np.float64)
