"""Telling the format from the bytes, and handing them to its decoder."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from service.formats.batch import Batch
from service.formats.columns.roles import ENOUGH_ROWS
from service.formats.context import DecodeContext
from service.formats.errors import FormatError
from service.formats.json.samples import read_json
from service.formats.mseed.decoder import read_mseed
from service.formats.mseed.records import Archive, is_mseed
from service.formats.npy import MAGIC, read_npy
from service.formats.source import CHUNK_BYTES, GZIP_MAGIC, Source
from service.formats.table.decoder import read_table
from service.formats.text import decode_text

_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, Excel workbook or .npz; unpack it, or save it as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"PAR1\x15": "Parquet; save it as CSV or .npy",
    b"\x89HDF": "HDF5; save the array as .npy",
    b"MATLAB 5": "a MATLAB file; save the array as CSV",
    b"RIFF": "a WAV or other RIFF file; save the samples as .npy",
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


def read_source(source: Source, context: DecodeContext) -> Iterator[Batch]:
    """The batches in a gunzipped source, oldest first. There is at least one."""
    batches = _decode(source, context)
    first = next(batches, None)
    if first is None:
        raise FormatError("no_samples", "expected at least one sample, got none")
    batches = chain([first], batches)
    if not context.keeps_order and _is_newest_first(first):
        context.note("the newest sample comes first, so the order was reversed")
        batches = _reversed(batches)
    yield from batches


def _decode(source: Source, context: DecodeContext) -> Iterator[Batch]:
    head = source.peek()
    if head.startswith(MAGIC[:1]) and source.peek(len(MAGIC)).startswith(MAGIC):
        yield from read_npy(source, context)
        return
    if is_mseed(head):
        archive = Archive(context)
        with source.seekable() as file:
            archive.add_open_file(file)
            yield from read_mseed(archive, context)
        return
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise FormatError(
                "unsupported_format", f"expected a table, JSON, .npy or miniSEED, got {what}"
            )
    texts = decode_text(source, context)
    start = content = ""
    for text in texts:
        start += text
        skipped = _BEFORE_CONTENT.match(start)
        content = start[skipped.end() if skipped else 0 :]
        if content or len(start) > 4 * CHUNK_BYTES:
            break
    read = read_json if _JSON_START.match(content) else read_table
    yield from read(chain([start], texts), context)


def _is_newest_first(batch: Batch) -> bool:
    clock = batch.elapsed if batch.times is None else batch.times.view(np.int64)
    if clock is None or len(clock) < ENOUGH_ROWS:
        return False
    falls = np.count_nonzero(clock[1:] < clock[:-1])
    # One step back is a clock being set.
    return bool(falls > 2 and (clock[1:] <= clock[:-1]).all())


def _reversed(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The samples from last to first, by way of a temporary file."""
    with tempfile.SpooledTemporaryFile(32 * 2**20) as spool:
        places = []
        for batch in batches:
            clock = batch.elapsed if batch.times is None else batch.times
            places.append(spool.tell())
            for array in (batch.values, np.empty(0) if clock is None else clock):
                np.save(spool, np.ascontiguousarray(array[::-1]), allow_pickle=False)
        for place in reversed(places):
            spool.seek(place)
            values, clock = np.load(spool), np.load(spool)
            if batch.times is None:
                yield replace(batch, values=values, elapsed=clock)
            else:
                yield replace(batch, values=values, times=clock)
