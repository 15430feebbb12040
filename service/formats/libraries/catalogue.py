"""Which format some bytes are in, and which library reads it. None is left to guess for itself."""

import re
import struct
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import IO, NamedTuple

from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.errors import FormatError
from service.formats.libraries import instruments, seismic, tables
from service.formats.readings import Readings
from service.formats.traces.archive import Waveform

Parts = Iterator[Batch | Readings | Waveform]


class LibraryFormat(NamedTuple):
    name: str
    package: str
    fits: Callable[[bytes], object]
    adapter: Callable[[IO[bytes], DecodeContext], Parts]
    # Whether the bytes bound the memory that the library takes, as a request needs.
    is_bounded: bool

    @property
    def is_seismic(self) -> bool:
        return self.package == "obspy"

    def read(self, file: IO[bytes], context: DecodeContext) -> Parts:
        if not (self.is_bounded or context.is_file):
            raise FormatError(
                "unsupported_format",
                f"a request cannot hold {self.name}, since a small one can fill any memory; "
                "feed the file with subspace-cusum send",
            )
        if find_spec(self.package.replace("-", "_").lower()) is None:
            raise FormatError(
                "unsupported_format",
                f"{self.name} needs part of the formats extra: pip install {self.package}",
            )
        file.seek(0)
        try:
            yield from self.adapter(file, context)
        except (FormatError, MemoryError):
            raise
        except Exception as error:  # each library fails in ways of its own
            reason = " ".join(str(error).replace("\0", " ").split())[:200] or type(error).__name__
            raise FormatError("malformed", f"cannot read it as {self.name}: {reason}") from None


def _begins(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


def _is_workbook(head: bytes) -> bool:
    parts = (b"xl/", b"[Content_Types].xml", b"opendocument.spreadsheet")
    return head.startswith(b"\xd0\xcf\x11\xe0") or (
        head.startswith(b"PK\x03\x04") and any(part in head for part in parts)
    )


def _is_sac(head: bytes) -> bool:
    """It has no signature but a header's version, a count of samples and a flag for even ones."""
    return len(head) >= 632 and any(
        version in (6, 7) and count >= 0 and even in (0, 1)
        for order in "<>"
        for version, count, even in [struct.unpack_from(f"{order}i8xi100xi", head, 304)]
    )


def _is_segy(head: bytes) -> bool:
    """After 3,200 bytes of text: a sample interval, a count of samples and their type."""
    return len(head) >= 3840 and any(
        interval > 0 and count > 0 and code in (1, 2, 3, 5, 8) and b"\0" * 16 in head[3260:3500]
        for order in "<>"
        for interval, count, code in [struct.unpack_from(f"{order}H2xH2xH", head, 3216)]
    )


def _seismic(name: str, code: str, fits: Callable[[bytes], object], bounded: bool) -> LibraryFormat:
    return LibraryFormat(name, "obspy", fits, partial(seismic.read, code), bounded)


_FORMATS = (
    LibraryFormat("Parquet", "pyarrow", _begins(rb"PAR1\x15"), tables.read_parquet, False),
    LibraryFormat("a workbook", "python-calamine", _is_workbook, tables.read_workbook, False),
    LibraryFormat(
        "WAV", "soundfile", _begins(rb"(?:RIFF|RIFX|RF64)....WAVE"), instruments.read_wav, True
    ),
    LibraryFormat("TDMS", "npTDMS", _begins(rb"TDSm.\0"), instruments.read_tdms, False),
    LibraryFormat(
        "EDF",
        "edfio",
        _begins(rb"(?:0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\."),
        instruments.read_edf,
        True,
    ),
    LibraryFormat(
        "LabVIEW",
        "lvm-read",
        _begins(rb"(?:\xef\xbb\xbf)?LabVIEW Measurement"),
        instruments.read_lvm,
        True,
    ),
    _seismic("SLIST", "SLIST", _begins(rb"TIMESERIES [^\n]*SLIST"), True),
    _seismic("TSPAIR", "TSPAIR", _begins(rb"TIMESERIES [^\n]*TSPAIR"), True),
    _seismic("SEG-2", "SEG2", _begins(rb"U:\x01\x00|:U\x00\x01"), False),
    _seismic("SAC", "SAC", _is_sac, True),
    _seismic(
        "SAC as text", "SACXY", _begins(rb"[^\n]{75}\r?\n(?:[^\n]{75}\r?\n){12} +-12345\."), True
    ),
    _seismic("SEG-Y", "SEGY", _is_segy, False),
)


def library_format(head: bytes) -> LibraryFormat | None:
    return next((each for each in _FORMATS if each.fits(head)), None)
