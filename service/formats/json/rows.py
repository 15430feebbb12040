"""JSON samples, as arrays or as objects keyed by channel name, to batches."""

import struct
from functools import reduce
from itertools import chain, repeat
from operator import iadd
from typing import Any

import numpy as np

from service.formats.batch import Batch
from service.formats.column_names import select, words_of
from service.formats.columns.rows import SURVEYED_ROWS, RowReader
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option, shown
from service.formats.numbers import PLAIN_TYPES, is_missing, is_number

# An array under one of these keys is one sample, as in {"time": ..., "values": [1, 2, 3]}.
SAMPLE_KEYS = ("values", "value", "sample", "data", "readings")
_SPARE_KEYS = 64
_LONGEST_VECTOR = 16
_LONGEST_OF_AN_AXIS = 4
_PERIODS = {"minute", "hour", "day", "hourly", "daily", "history"}
_RATE_WORDS = {"rate", "fs", "dt", "hz", "samplerate", "odr"}


def plain_batch(rows: list[Any]) -> Batch | None:
    """The batch, if the rows are arrays of one length that hold only numbers and nulls.

    They must hold no booleans, which would pass for numbers.
    """
    if set(map(type, rows)) != {list} or len(set(map(len, rows))) != 1 or not rows[0]:
        return None
    cells: list[Any] = reduce(iadd, rows, [])
    values = np.empty((len(rows), len(rows[0])))
    try:  # six times as fast as checking the types and having NumPy convert
        struct.Struct(f"{len(cells)}d").pack_into(values.data, 0, *cells)
    except struct.error:
        if not PLAIN_TYPES.issuperset(map(type, cells)):
            return None
        values = np.array(cells, np.float64).reshape(values.shape)
    return Batch(values)


def _is_short_vector(array: list[Any], record: dict[str, Any]) -> bool:
    """Axes and phases are a channel each. Other arrays may well be a stretch of time."""
    if len(array) > _LONGEST_VECTOR or not PLAIN_TYPES.issuperset(map(type, array)):
        return False
    by_axis = type(record.get("x")) is list and len(array) > _LONGEST_OF_AN_AXIS
    return not by_axis and all(_RATE_WORDS.isdisjoint(words_of(key)) for key in record)


class JsonRows:
    """Reads block after block of samples, in the shape of the first."""

    def __init__(
        self, context: DecodeContext, names: list[str] | None = None, count: int = 0
    ) -> None:
        self._reading = context
        self._names = names
        self._keys: dict[str, None] = {}
        self._width = 0 if names is None else len(names)
        self._shape: type | None = list if names else None
        self._reader: RowReader | None = None
        self._count = count

    def read(self, rows: list[Any]) -> Batch:
        self._shape = self._shape or type(rows[0])
        fitting = {self._shape} & {list, dict}
        if set(map(type, rows)) != fitting:
            place, row = next(each for each in enumerate(rows) if type(each[1]) not in fitting)
            kind = "an object" if self._shape is dict else "an array of numbers"
            raise FormatError(
                "malformed", f"{self._locate(place)}: expected {kind}, got {shown(row)}"
            )
        batch = self._read_arrays(rows) if self._shape is list else self._read_objects(rows)
        self._count += len(rows)
        return batch

    def _locate(self, row: int) -> str:
        return f"sample {self._count + row}"

    def _read_arrays(self, rows: list[list[Any]]) -> Batch:
        self._width = self._width or len(rows[0])
        self._check_width(self._width)
        if set(map(len, rows)) != {self._width}:
            row = next(place for place, row in enumerate(rows) if len(row) != self._width)
            raise FormatError(
                "wrong_width",
                f"{self._locate(row)}: expected {self._width} values, got {len(rows[row])}",
            )
        columns = list(zip(*rows, strict=True))
        reader = self._planned(self._names, columns)
        for place in reader.plan.channels:
            if str in set(map(type, columns[place])):
                self._refuse_text(columns[place], place)
        return reader.read(columns.__getitem__, self._locate)

    def _refuse_text(self, cells: tuple[Any, ...], place: int) -> None:
        """Objects come from spreadsheets, which quote numbers. In an array that is a bug."""
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and is_number(cell) and not is_missing(cell):
                raise FormatError(
                    "bad_value",
                    f"{self._locate(row)}, column {place}: expected a number, "
                    f"got the text {shown(cell)}; drop the quotes",
                )

    def _read_objects(self, records: list[dict[str, Any]]) -> Batch:
        if {list, dict} & set(map(type, chain.from_iterable(map(dict.values, records)))):
            records = [self._flattened(record, row) for row, record in enumerate(records)]
        keys = dict.fromkeys(chain.from_iterable(records))
        self._check_width(len(self._keys | keys))
        # Records with few keys each can still make a wide table.
        self._reading.limits.check_values(len(records) * len(self._keys | keys) // 2)
        if self._reader is None:
            self._keys = keys
        late = [
            key
            for key in keys
            if key not in self._keys and not self._is_unwanted(key)
            if any(is_number(record.get(key)) for record in records)
        ]
        if late:
            raise FormatError(
                "unknown_channel",
                f"{self._locate(next(n for n, each in enumerate(records) if late[0] in each))}: "
                f"{listed(late)} is not in the first samples; put it there as null, "
                f"or leave it out with {option('exclude')}",
            )
        columns = [list(map(dict.get, records, repeat(key))) for key in self._keys]
        return self._planned(list(self._keys), columns).read(columns.__getitem__, self._locate)

    def _is_unwanted(self, key: str) -> bool:
        options = self._reading.options
        if select(options.exclude or (), [key], must_exist=False, by_position=False):
            return True
        wanted = select(options.columns or (), [key], must_exist=False, by_position=False)
        return bool(options.columns) and not wanted

    def _flattened(self, record: dict[str, Any], row: int, prefix: str = "") -> dict[str, Any]:
        """Nested fields as "outer.inner"."""
        flat: dict[str, Any] = {}
        for key, value in record.items():
            if isinstance(value, dict):
                flat |= self._flattened(value, row, f"{prefix}{key[:300]}.")
            elif isinstance(value, list) and not prefix and key in SAMPLE_KEYS:
                self._check_width(len(value))
                flat |= {str(place): item for place, item in enumerate(value)}
            elif not isinstance(value, list):
                flat[prefix + key] = value
            elif not _PERIODS.isdisjoint(words_of(key)):
                self._reading.note(f"left out {shown(prefix + key)}, which lists earlier values")
            elif _is_short_vector(value, record):
                flat |= {f"{prefix}{key[:300]}.{place}": item for place, item in enumerate(value)}
            elif not ({str, bool}.issuperset(map(type, value)) or self._is_unwanted(prefix + key)):
                raise FormatError(
                    "bad_value",
                    f"{self._locate(row)}: expected a number for {shown(prefix + key)}, got an "
                    f'array; put samples under "samples", or choose with {option("columns")} '
                    f"or {option('exclude')}",
                )
        return flat

    def _check_width(self, width: int) -> None:
        if not width:
            raise FormatError("no_channels", f"{self._locate(0)}: expected at least one value")
        if width > self._reading.limits.max_channels + _SPARE_KEYS:
            self._reading.limits.check_shape(1, width)

    def _planned(self, names: list[str] | None, columns: list[Any]) -> RowReader:
        if self._reader is None:
            self._reader = RowReader(
                names,
                len(columns),
                lambda place: columns[place][:SURVEYED_ROWS],
                self._reading,
                "declared" if self._names else "program",
            )
        return self._reader
