"""A log of what broke, as people keep one: a table with a machine, some dates and a kind."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from service.formats.column_names import words_of
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, shown
from service.formats.numbers import CellError
from service.formats.options import DecodeLimits, ReadOptions
from service.formats.source import Source
from service.formats.text import decode_text
from service.formats.times.date_spellings import spelling_of
from service.formats.times.dates import DAY, DateReader

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NO_DATE = {"", "-", "–", "?", "n/a", "na", "nan", "nat", "none", "null", "open", "ongoing", "tbd"}
# How the words of a heading begin, likeliest first.
_HEADINGS = {
    "start": ("start", "from", "beg", "onset", "since", "open", "first"),
    "failure": ("fail", "break", "broke", "trip"),
    "end": ("end", "to", "until", "finish", "stop", "repair", "resolv", "clos", "fix", "complet"),
    "machine": ("machine", "asset", "equipment", "stream", "device", "pump", "turbine", "motor"),
    "kind": (
        "kind",
        "type",
        "fault",
        "fail",
        "cause",
        "reason",
        "descr",
        "event",
        "comment",
        "note",
    ),
}
_HEADINGS["machine"] += ("unit", "tag", "name")


class LogEntry(NamedTuple):
    """Times are in nanoseconds. `end` is that of the failure, if the log has one."""

    machine: str | None  # None for all
    kind: str
    start: int | None
    end: int
    until: int  # the machine was sound again

    def period(self, lead: int | None) -> tuple[int, int]:
        """In which an alarm is due to it. By default, one with no start begins a week earlier."""
        if self.start is None:
            return self.end - (7 * DAY if lead is None else lead), self.until
        return self.start - (lead or 0), self.until

    def is_of(self, machine: str) -> bool:
        """Whatever the case, the punctuation and any leading zeros."""
        return self.machine is None or _plain(self.machine) == _plain(machine)


def _plain(name: str) -> list[str]:
    return [part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", name.casefold())]


def read_log(path: Path, options: ReadOptions, notify: Callable[[str], None]) -> list[LogEntry]:
    """Of the options, it takes the zone and the order of dates. Raises FormatError."""
    own = ReadOptions(time_zone=options.time_zone, date_order=options.date_order)
    context = DecodeContext(own, DecodeLimits(), is_file=True)
    try:
        entries = _entries(_rows(path.read_bytes(), context), context)
    except FormatError as error:
        raise error.at(str(path)) from None
    for remark in context.notes:
        notify(f"note: {path}: {remark}")
    return entries


def _rows(body: bytes, context: DecodeContext) -> list[list[str]]:
    tables: list[Iterable[Sequence[object]]]
    if body.startswith(_WORKBOOKS):
        if not find_spec("python_calamine"):
            raise FormatError(
                "unsupported_format", "Excel needs an extra: pip install '.[formats]'"
            )
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(body))
            tables = [book.get_sheet_by_name(name).to_python() for name in book.sheet_names]
        except CalamineError as error:
            raise FormatError("unsupported_format", f"cannot read the workbook: {error}") from None
    else:
        text = "".join(decode_text(Source([body]), context))
        tables = [csv.reader(io.StringIO(text, newline=""), delimiter=mark) for mark in ",;\t|"]
    try:
        read = [[[_text(cell) for cell in row] for row in table] for table in tables]
    except csv.Error as error:
        raise FormatError("bad_value", f"expected a table: {error}") from None
    return max(read, key=lambda rows: sum(_is_date(cell) for row in rows for cell in row))


def _text(cell: object) -> str:
    return " ".join(str(cell).removesuffix(".0" if isinstance(cell, float) else "").split())


def _is_date(cell: str) -> bool:
    spelling = spelling_of(cell) if len(cell) < 64 and not cell.isdecimal() else None
    return bool(spelling and spelling.dated)


def _entries(rows: list[list[str]], context: DecodeContext) -> list[LogEntry]:
    # A title above the headings may have a date too.
    wide = [number for number, row in enumerate(rows) if any(row) and not any(map(_is_date, row))]
    dated = [number for number, row in enumerate(rows) if any(map(_is_date, row))]
    above = [number for number in wide if dated and number < dated[-1]]
    named = [
        n
        for n in above
        if any(_column(rows[n], range(len(rows[n])), r) is not None for r in _HEADINGS)
    ]
    if not (named or above):
        raise FormatError(
            "bad_time",
            "expected a row of headings, such as machine,start,end,kind, above dated rows",
        )
    top = max(named or above, key=lambda number: (number < dated[0], sum(map(bool, rows[number]))))
    header = rows[top]
    lines = [n for n in range(top + 1, len(rows)) if any(rows[n]) and rows[n] != header]
    body = [rows[n] + [""] * (len(header) - len(rows[n])) for n in lines]
    timed = [c for c in range(len(header)) if any(_is_date(row[c]) for row in body)]
    if not timed:
        raise FormatError("bad_time", f"expected dates under one of {listed(header)}")
    roles = _time_roles(header, timed)
    others = [c for c in range(len(header)) if c not in timed]
    machine = _column(header, others, "machine")
    kind = _column(header, [c for c in others if c != machine], "kind")
    times = _times(body, lines, roles, DateReader(context, header[timed[0]]))
    entries = []
    for line, row, own in zip(lines, body, times, strict=True):
        start, ends = own.get("start"), [own[role] for role in ("failure", "end") if role in own]
        if not own:
            context.note(f"left out row {line + 1}, which has no date")
            continue
        if machine is not None and not row[machine]:
            raise FormatError("bad_value", f"row {line + 1} has no machine")
        ends = ends or [own["start"]]
        if start and ends[0][1] < start[0]:
            raise FormatError("bad_time", f"row {line + 1} ends before it starts")
        words = None if machine is None else row[machine], "" if kind is None else row[kind]
        begun = start[0] if start and len(own) > 1 else None
        entries.append(LogEntry(*words, begun, ends[0][1], max(end for _, end in ends)))
    return entries


def _column(header: Sequence[str], among: Iterable[int], role: str) -> int | None:
    fitting = (
        column
        for start in _HEADINGS[role]
        for column in among
        for word in words_of(header[column])
        if word == start or (len(start) > 2 and word.startswith(start))
    )
    return next(fitting, None)


def _time_roles(header: Sequence[str], timed: list[int]) -> dict[str, int]:
    roles: dict[str, int] = {}
    for role in ("start", "end", "failure"):
        if (
            column := _column(header, [c for c in timed if c not in roles.values()], role)
        ) is not None:
            roles[role] = column
    if not roles and len(timed) > 1:
        raise FormatError(
            "ambiguous",
            f"cannot tell what {listed([header[c] for c in timed])} are; "
            "call them start, end or failure",
        )
    return roles or {"failure": timed[0]}


def _times(
    body: list[list[str]], lines: list[int], roles: dict[str, int], reader: DateReader
) -> list[dict[str, tuple[int, int]]]:
    """For each row and role, the first and the last moment that its cell can mean."""
    cells = [
        (number, role, row[column])
        for number, row in enumerate(body)
        for role, column in roles.items()
        if row[column].casefold() not in _NO_DATE
    ]
    for number, _, text in cells:
        if not _is_date(text):
            raise FormatError(
                "bad_time", f"row {lines[number] + 1}: expected a date, got {shown(text)}"
            )
    try:  # all together, so that one date settles the order of day and month for all
        moments = reader.read(np.array([text for *_, text in cells])).tolist()
    except CellError as fault:
        raise fault.error.at(f"row {lines[cells[fault.row][0]] + 1}") from None
    found: list[dict[str, tuple[int, int]]] = [{} for _ in body]
    for (number, role, text), moment in zip(cells, moments, strict=True):
        spelling = spelling_of(text)
        found[number][role] = moment, moment + (0 if spelling and spelling.clocked else DAY)
    return found
