"""Parquet and spreadsheets."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time
from itertools import islice
from typing import IO, Any

import numpy as np

from service.formats.batch import Batch
from service.formats.column_names import unit_in_name
from service.formats.columns.rows import SURVEYED_ROWS, RowReader
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, shown
from service.formats.table.decoder import read_table

_VALUES_AT_ONCE = 2**17
_SHEET_ROWS_AT_ONCE = 2048


def read_parquet(file: IO[bytes], context: DecodeContext) -> Iterator[Batch]:
    import pyarrow
    import pyarrow.parquet

    parquet, reader, start = pyarrow.parquet.ParquetFile(file), None, 0
    rows = max(_VALUES_AT_ONCE // parquet.metadata.num_columns, SURVEYED_ROWS)
    for block in filter(len, parquet.iter_batches(rows)):
        names, columns = zip(*_columns(pyarrow, block.column_names, block.columns), strict=True)
        if reader is None:
            first = [cells[:SURVEYED_ROWS] for cells in columns]
            reader = RowReader(names, len(names), first.__getitem__, context)
        yield reader.read(columns.__getitem__, lambda row, start=start: f"row {start + row}")  # type: ignore[misc]
        start += len(block)
        context.share_read = start / parquet.metadata.num_rows


def _columns(pyarrow: Any, names: list[str], arrays: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """Each with its cells. The parts of a struct are columns of their own."""
    types = pyarrow.types
    for name, column in zip(names, arrays, strict=True):
        # pandas saves an index that has no name under this one.
        name, kind = name.replace("__index_level_0__", "index"), column.type
        if types.is_struct(kind):
            yield from _columns(pyarrow, [f"{name}.{part.name}" for part in kind], column.flatten())
        elif types.is_timestamp(kind):
            zone: Any = "UTC" if kind.tz else "naive"
            times = column.to_numpy(zero_copy_only=False)
            yield name, np.datetime_as_string(times, timezone=zone).tolist()
        elif types.is_duration(kind):
            unit: Any = {"min": "m", "d": "D"}.get(stated := unit_in_name(name) or "s", stated)
            yield name, (column.to_numpy(zero_copy_only=False) / np.timedelta64(1, unit)).tolist()
        elif types.is_nested(kind):
            yield name, ["a list"] * len(column)  # so that it is left out, with a note
        elif types.is_decimal(kind) or types.is_floating(kind):
            yield name, column.cast("float64").to_pylist()
        else:
            yield name, (column.cast("string") if types.is_temporal(kind) else column).to_pylist()


def read_workbook(file: IO[bytes], context: DecodeContext) -> Iterator[Batch]:
    """The largest sheet, as a table with whatever titles, units and totals it has."""
    from python_calamine import CalamineWorkbook

    workbook = CalamineWorkbook.from_filelike(file)
    sheets = [workbook.get_sheet_by_name(name) for name in workbook.sheet_names]
    sheet = max(sheets, key=lambda each: each.height * each.width)
    if not sheet.height:
        raise FormatError("no_samples", "expected samples, but the workbook is empty")
    if others := [each.name for each in sheets if each.height and each is not sheet]:
        context.note(f"read the largest sheet, {shown(sheet.name)}, and not {listed(others)}")
    options = context.options.model_copy(update={"delimiter": ","})
    yield from read_table(_as_csv(iter(sheet.to_python())), replace(context, options=options))


def _as_csv(rows: Iterator[list[Any]]) -> Iterator[str]:
    while some := list(islice(rows, _SHEET_ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in some)
        yield text.getvalue()


def _as_text(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split())
