"""Telling the format from the bytes, and handing them to its decoder."""

import re
from collections.abc import Generator, Iterator
from itertools import chain

from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.errors import FormatError
from service.formats.json.samples import read_json
from service.formats.libraries.catalogue import library_format
from service.formats.line_protocol import is_line_protocol, read_line_protocol
from service.formats.npy import MAGIC, read_npy
from service.formats.readings import Readings
from service.formats.source import CHUNK_BYTES, GZIP_MAGIC, Source
from service.formats.table.dialects import UFF, read_dialect
from service.formats.text import decode_text
from service.formats.traces.archive import Archive, Opener, Waveform
from service.formats.traces.decoder import read_traces
from service.formats.traces.mseed import is_mseed
from service.formats.words import with_words

_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive that is no Excel workbook; unpack it, or save CSV or .npy",
    b"ARROW1": "Arrow or Feather; save it as Parquet",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"CDF\x01": "NetCDF; save the array as .npy",
    b"CDF\x02": "NetCDF; save the array as .npy",
    b"MDF     ": "MDF; export it as CSV or Parquet",
    b"TDSh": "the index of a TDMS file; give the .tdms file itself",
    b"    -1\n    58b": UFF,
    b"    -1\r\n    58b": UFF,
    b"fLaC": "FLAC; save it as WAV",
    b"OggS": "Ogg; save it as WAV",
    b"ID3\x03": "MP3; save it as WAV",
    b"ID3\x04": "MP3; save it as WAV",
    b"%PDF": "a PDF document",
    b"\x80\x02": "a pickle, which is never loaded; save the array as .npy",
    b"\x80\x03": "a pickle, which is never loaded; save the array as .npy",
    b"\x89HDF": "HDF5; save the array as .npy",
    b"MATLAB 5": "a MATLAB file; save the array as CSV",
    b"RIFF": "a RIFF file that is not WAV",
    b"BZh9": "bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "Zstandard; unpack it, or use gzip",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the array as .npy",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the array as .npy",
    GZIP_MAGIC: "gzip inside gzip; compress it once",
}
_BEFORE_CONTENT = re.compile(r"(?:[\s\x1e]++|(?://|#|```)[^\n]*+\n|/\*(?:[^*]++|\*(?!/))*+\*/)*+")
# A table may begin with [Section] or a name such as [s], which is not JSON.
_JSON_START = re.compile(
    r"""\{|\[\s*+(?:[-+.\d"'\[\]{/]|(?:null|nan|true|false|inf)|\Z)""", re.IGNORECASE
)


def decode_source(source: Source, context: DecodeContext) -> Generator[Batch | Readings]:
    """What a gunzipped source holds, as it stands there. There is at least one part."""
    parts = _decode(source, context)
    if (first := next(parts, None)) is None:
        raise FormatError("no_samples", "expected at least one sample, got none")
    for part in chain([first], parts):
        if isinstance(part, Batch):
            part.units = context.units
        yield with_words(part, context.worded or (), None) if isinstance(part, Batch) else part


def holds_traces(head: bytes) -> bool:
    """Whether the format gives each channel its own start and rate, so that files are merged."""
    return is_mseed(head) or ((found := library_format(head)) is not None and found.is_seismic)


def add_traces(archive: Archive, head: bytes, opener: Opener, context: DecodeContext) -> None:
    """Of a file that `holds_traces`."""
    if is_mseed(head) or (found := library_format(head)) is None:
        archive.add_file(opener)
        return
    with opener() as file:
        for trace in found.read(file, context):
            assert isinstance(trace, Waveform)
            archive.add_waveform(trace)


def _read_binary(source: Source, context: DecodeContext) -> Iterator[Batch | Readings]:
    archive, head = Archive(context), source.peek()
    found = None if is_mseed(head) else library_format(head)
    with source.seekable() as file:
        for part in found.read(file, context) if found else ():
            if isinstance(part, Waveform):
                archive.add_waveform(part)
            else:
                yield part
        if found is None:
            archive.add_open_file(file)
        if context.separately and found is None:
            yield archive.readings()
        elif found is None or archive.traces:
            yield from read_traces(archive, context)


def _decode(source: Source, context: DecodeContext) -> Iterator[Batch | Readings]:
    head = source.peek()
    if head.startswith(MAGIC[:1]) and source.peek(len(MAGIC)).startswith(MAGIC):
        yield from read_npy(source, context)
        return
    if is_mseed(head) or library_format(head):
        yield from _read_binary(source, context)
        return
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise FormatError("unsupported_format", f"cannot read {what}")
    texts = decode_text(source, context)
    start = content = ""
    for text in texts:
        start += text
        skipped = _BEFORE_CONTENT.match(start)
        content = start[skipped.end() if skipped else 0 :]
        if content or len(start) > 4 * CHUNK_BYTES:
            break
    if _JSON_START.match(content):
        yield from read_json(chain([start], texts), context)
    elif is_line_protocol(content):
        yield from read_line_protocol(chain([start], texts), context)
    else:
        yield from read_dialect(start, texts, context)
