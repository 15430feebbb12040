"""NumPy's .npy files. The header is matched, never evaluated, and objects are never unpickled."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from service.formats.batch import Batch, Times
from service.formats.column_names import hint_of, tidy_name
from service.formats.columns.rows import SURVEYED_ROWS, RowReader
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, shown
from service.formats.numbers import CellError, refuse_infinity
from service.formats.options import DecodeLimits
from service.formats.source import Source
from service.formats.times.dates import FIRST_YEAR, LAST_YEAR

MAGIC = b"\x93NUMPY"
_PREFIX_BYTES = 12
_LONGEST_HEADER = 256 * 1024
_APPENDED_HEADER = 256
_VALUES_AT_ONCE = 2**17
_NANOSECONDS = np.dtype("datetime64[ns]")
_EARLIEST, _LATEST = np.array([f"{FIRST_YEAR}", f"{LAST_YEAR + 1}"], _NANOSECONDS).view(np.int64)

_NUMERIC = r"[<>|=]?(?:b1|[iu][1248]|f(?:2|4|8|16))"
_FIELD = rf"\('([^'\\]+)', '({_NUMERIC}|[<>]M8\[(?:[mun]?s|[mhD])\]|[<>]U[1-9]\d?)'\)"
_DESCRIPTION = re.compile(r"""["']descr["']: ?(?:["']([^"']*+)["']|\[(\(.*\)),? ?\])""")
_ORDER = re.compile(r"""["']fortran_order["']: ?(True|False)""")
_SHAPE = re.compile(r"""["']shape["']: ?\(((?: ?[0-9]{1,18}L?(?:,|(?= ?\))))*+) ?\)""")


@dataclass(frozen=True)
class _Header:
    dtype: np.dtype[Any]
    rows: int
    # 1 for records, whose fields are the columns.
    width: int
    by_column: bool
    length: int

    @property
    def total_bytes(self) -> int:
        return self.length + self.rows * self.width * self.dtype.itemsize


def decode_plain_npy(body: bytes, limits: DecodeLimits) -> Batch | None:
    """A body of plain numbers with at most one copy, or None if it has named fields.

    Two more .npy may follow, as the client sends them: records of a `time` for each sample, and
    records of a `channel` for each column.
    """
    header = _read_header(body, transpose=False)
    if header.dtype.names:
        return None
    limits.check_shape(header.rows, header.width)
    times, names, end = None, None, header.total_bytes
    if end < len(body):
        times, end = _appended_times(body, end, header.rows)
        names, end = _appended_names(body, end, header.width)
    if end != len(body):
        _check_length(header, len(body))
    order: Any = "F" if header.by_column else "C"
    array = np.ndarray((header.rows, header.width), header.dtype, body, header.length, order=order)
    values = _as_floats(array)
    try:
        refuse_infinity(values)
    except CellError as fault:
        raise fault.error.at(f"sample {fault.row}") from None
    return Batch(values, names, times)


def _appended(body: bytes, start: int, field: str, count: int) -> tuple[NDArray[Any] | None, int]:
    """The values of so many records with this one field, and their end; if that is what follows."""
    with suppress(FormatError):
        if body.startswith(MAGIC, start):
            header = _read_header(body[start : start + _APPENDED_HEADER], transpose=False)
            end = start + header.total_bytes
            if (header.dtype.names, header.rows) == ((field,), count) and end <= len(body):
                return np.frombuffer(body, header.dtype[0], count, start + header.length), end
    return None, start


def _appended_times(body: bytes, start: int, count: int) -> tuple[Times | None, int]:
    times, end = _appended(body, start, "time", count)
    if times is None or times.dtype != _NANOSECONDS:
        return None, start
    numbers = times.view(np.int64)
    return (times, end) if numbers.min() >= _EARLIEST and numbers.max() < _LATEST else (None, start)


def _appended_names(body: bytes, start: int, count: int) -> tuple[tuple[str, ...] | None, int]:
    cells, end = _appended(body, start, "channel", count)
    if cells is None or cells.dtype.kind != "U" or not _is_valid_text(cells):
        return None, start
    names = tuple(cells.tolist())
    plain = len(set(names)) == count and all(map(_is_plain_name, names))
    return (names, end) if plain else (None, start)


@lru_cache(maxsize=4096)
def _is_plain_name(name: str) -> bool:
    """Whether it would be taken just as it is among the "channels" of a JSON envelope."""
    return bool(name) and name == tidy_name(name) and hint_of(name) != "time"


def _is_valid_text(cells: NDArray[Any]) -> bool:
    return not (cells.copy().view(cells.dtype.str[0] + "u4") > 0xD7FF).any()


def read_npy(source: Source, context: DecodeContext) -> Iterator[Batch]:
    """Batches from a .npy file of any size."""
    head = source.peek(_header_length(source.peek(_PREFIX_BYTES)))
    header = _read_header(head, bool(context.options.transpose))
    names = header.dtype.names
    width = len(names) if names else header.width
    context.limits.check_shape(header.rows, width - bool(names))
    reader, start = None, 0
    with source.seekable() as file:
        _check_length(header, file.seek(0, 2))
        for block in _blocks(file, header, max(_VALUES_AT_ONCE // width, 1)):
            if reader is None:
                first = block[:SURVEYED_ROWS]
                reader = RowReader(names, width, partial(_cells, first), context)
            context.share_read = (start + len(block)) / header.rows
            yield _read_block(reader, block, start, context)
            start += len(block)


def _read_block(
    reader: RowReader, block: NDArray[Any], start: int, context: DecodeContext
) -> Batch:
    if block.dtype.names:
        return reader.read(partial(_cells, block), lambda row: f"sample {start + row}")
    channels = reader.plan.channels
    whole = channels == list(range(block.shape[1]))
    context.admit(len(block), len(channels))
    try:
        values = reader.numbers.finish(_as_floats(block if whole else block[:, channels]))
        return reader.stamped(values, partial(_cells, block))
    except CellError as fault:
        raise fault.error.at(f"sample {start + fault.row}") from None


def _cells(block: NDArray[Any], place: int) -> list[Any]:
    column = block[block.dtype.names[place]][:, 0] if block.dtype.names else block[:, place]
    if column.dtype.kind == "U" and not _is_valid_text(column):
        raise FormatError("bad_encoding", "the .npy file holds text that is not valid")
    if column.dtype.kind == "M":
        column = np.datetime_as_string(column.astype(column.dtype.newbyteorder("=")))
    cells: list[Any] = (column if column.dtype.kind in "Uiu" else _as_floats(column)).tolist()
    return cells


def _as_floats(array: NDArray[Any]) -> NDArray[np.float64]:
    if array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned:
        return array
    # A long double that overflows becomes infinity, which is refused next.
    with np.errstate(all="ignore"):
        return array.astype(np.float64, order="C")


def _blocks(file: IO[bytes], header: _Header, rows_at_once: int) -> Iterator[NDArray[Any]]:
    def read(first_item: int, count: int) -> NDArray[Any]:
        file.seek(header.length + first_item * header.dtype.itemsize)
        return np.frombuffer(file.read(count * header.dtype.itemsize), header.dtype)

    for start in range(0, header.rows, rows_at_once):
        rows = min(rows_at_once, header.rows - start)
        if header.by_column and rows < header.rows:
            columns = [read(place * header.rows + start, rows) for place in range(header.width)]
            yield np.stack(columns, axis=1)
        else:
            items = read(start * header.width, rows * header.width)
            yield items.reshape(rows, header.width, order="F" if header.by_column else "C")


def _check_length(header: _Header, length: int) -> None:
    if length != header.total_bytes:
        raise FormatError(
            "malformed", f"the .npy header promises {header.total_bytes} bytes, but {length} came"
        )


def _header_length(head: bytes) -> int:
    if len(head) < _PREFIX_BYTES or head[6] not in (1, 2, 3):
        raise FormatError("malformed", "expected a .npy header of version 1, 2 or 3")
    start = 10 if head[6] == 1 else 12
    length = int.from_bytes(head[8:start], "little")
    if length > _LONGEST_HEADER:
        raise FormatError(
            "too_large", f"expected a .npy header of at most {_LONGEST_HEADER} bytes, got {length}"
        )
    return start + length


def _read_header(head: bytes, transpose: bool) -> _Header:
    length = _header_length(head)
    parse = _parse_repeated_header if length <= 256 else _parse_header
    return parse(head[:length], transpose)


def _parse_header(head: bytes, transpose: bool) -> _Header:
    text = head[10:].decode("utf-8" if head[6] == 3 else "latin-1", "replace")
    description = _DESCRIPTION.match(text, text.find("descr") - 1)
    order, shape_text = _ORDER.search(text), _SHAPE.search(text)
    if not (description and order and shape_text):
        raise FormatError("malformed", f"expected a .npy header, got {shown(text.strip())}")
    dtype = _read_dtype(description[1], description[2])
    shape = [int(size) for size in re.findall(r"\d+", shape_text[1])]
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise FormatError(
            "wrong_width", f"expected an array of samples by channels, got shape {shown(shape)}"
        )
    if not math.prod(shape):
        raise FormatError("no_samples", f"expected at least one sample, got shape {shape}")
    if dtype.names:
        return _Header(dtype, shape[0], 1, False, len(head))
    rows, width = [1, *shape][-2:]
    by_column = order[1] == "True"
    if transpose:
        return _Header(dtype, width, rows, not by_column, len(head))
    return _Header(dtype, rows, width, by_column, len(head))


# A producer sends the same header again and again.
_parse_repeated_header = lru_cache(maxsize=256)(_parse_header)


def _read_dtype(plain: str | None, fields: str | None) -> np.dtype[Any]:
    try:
        if plain is not None and re.fullmatch(_NUMERIC, plain):
            return np.dtype(plain)
        if fields is not None and re.fullmatch(rf"(?:{_FIELD},? ?)++", fields):
            return np.dtype(re.findall(_FIELD, fields))
    except (TypeError, ValueError):
        pass
    raise FormatError(
        "unsupported_format",
        f"expected a .npy of real numbers, got type {shown(plain or fields)}; save it with "
        "astype(float), and complex numbers as a real and an imaginary channel",
    )
