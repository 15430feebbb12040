"""InfluxDB's line protocol, as Telegraf writes it."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

from line_protocol_parser import LineFormatError, parse_line

from detector_core.inputs.timestamps import LATEST, NO_TIME
from detector_core.inputs.words import code_of
from service.formats.column_names import LONGEST_NAME, field_of, tidy_name
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import is_word
from service.formats.quality import find_flags, is_verdict
from service.formats.readings import Path, Readings, name_of
from service.formats.table.lines import Block, blocks_of
from service.formats.times.column import epoch_unit

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 6 * 10**10, "h": 36 * 10**11}
_LINES_JUDGED = 5
# Even on a line that is broken, lest its time be read as a table's only channel.
_FIELD_AND_TIME = re.compile(r"\w=-?[\d.]{1,40}i? \d{10,19}\W?$")
# A line that ends within a text, which may hold line ends.
_LONGEST_TEXT_LINES = 200
_OPEN_TEXT = re.compile(r'(?:[^"\\]|\\.|(?<!=)"|"(?:[^"\\]|\\.)*+")*+(?<==)"', re.DOTALL)


def is_line_protocol(text: str) -> bool:
    """A table's title, such as "Run gain=5", may be one such line, but has no time."""
    if "=" not in text[:4096]:
        return False
    lines = [line for line in text[:65536].split("\n") if line.strip()][:_LINES_JUDGED]
    points = [point for point in map(_parsed, lines) if point and "=" not in point["measurement"]]
    timed = any(point["time"] and epoch_unit(point["time"]) for point in points)
    return timed or any(map(_FIELD_AND_TIME.search, lines[1:])) or 2 * len(points) > len(lines)


def _parsed(line: str) -> dict[str, Any] | None:
    if "\0" in line:
        return None
    try:
        point: dict[str, Any] | None = parse_line(line)
    except (LineFormatError, ValueError, OverflowError):
        return None
    return point


def read_line_protocol(texts: Iterable[str], context: DecodeContext) -> Iterator[Readings]:
    """A channel is named by its measurement, its tags' values in order of key, and its field."""
    for block in blocks_of(texts, context):
        readings: list[tuple[Path, int, float]] = []
        switches, words = [], set[str]()
        for number, point in _points(block, context):
            try:
                own = list(_readings_in(point, number, context))
            except FormatError as fault:
                context.refuse_line(fault)
                continue
            for path, time, given in own:
                if isinstance(given, str):
                    words.add(given.strip())
                readings.append((path, time, code_of(given) if isinstance(given, str) else given))
                switches += [path] * isinstance(given, bool | str)
        context.admit(len(readings), 1)
        found = Readings.of(readings, switches)
        found.vocabulary = frozenset(words)
        yield found.chosen(context.options)


def _readings_in(
    point: dict[str, Any], number: int, context: DecodeContext
) -> Iterator[tuple[Path, int, float | str]]:
    cells = [
        *sorted(point["tags"].items()),
        *reversed(point["fields"].items()),
    ]  # the last is first
    flags = find_flags(tuple(name for name, _ in cells), lambda place: cells[place][1:], False)
    bad = {place for flag in flags if flag.is_bad(cells[flag.place][1]) for place in flag.governed}
    flagged, count = {flag.place for flag in flags}, len(point["tags"])
    # A status such as "running" may tell sensors apart, or be a stream's context.
    flagged -= {f.place for f in flags if f.kind == "status" and not is_verdict(cells[f.place][1])}
    # A number alone would not tell inlet=1 from outlet=1.
    pairs = (pair for place, pair in enumerate(cells[:count]) if place not in flagged)
    tags = (part for pair in pairs for part in pair[not pair[1].isdecimal() :])
    sensor = tuple(map(tidy_name, (point["measurement"], *tags)))
    time = _nanoseconds(point["time"], number, context)
    for place, (field, given) in enumerate(cells[count:], count):
        if place in flagged:
            continue
        if place in bad and not isinstance(given, bool | str):
            given = math.nan
        if isinstance(given, str) and not (context.keeps_words and is_word(given)):
            continue
        path = (*sensor, field_of(tidy_name(field)))
        if isinstance(given, float) and math.isinf(given):
            raise FormatError("bad_value", f"line {number}: expected a finite number")
        if context.skipped is not None and len(name := name_of(path)) > LONGEST_NAME:
            raise FormatError(
                "too_large",
                f"line {number}: expected names of at most {LONGEST_NAME} characters, "
                f"got {shown(name)}",
            )
        yield path, time, given


def _points(block: Block, context: DecodeContext) -> Iterator[tuple[int, dict[str, Any]]]:
    lines, place = block.text.split("\n"), 0
    while place < len(lines):
        number, line = block.first_line + place, lines[place]
        place += 1
        if not line.strip() or line.lstrip().startswith(("#", "CREATE DATABASE ")):
            continue
        point = _parsed(line)
        is_open = number == context.open_line and context.is_file and number > 1
        if is_open and (point is None or epoch_unit(point["time"] or 0) != _unit(block)):
            context.note(f"skipped line {number}, which is cut short")
            continue
        stop, whole = place, line
        last = min(place + _LONGEST_TEXT_LINES, len(lines))
        while point is None and stop < last and _OPEN_TEXT.match(whole):
            stop = next((n for n in range(stop, last) if '"' in lines[n]), last) + 1
            whole = "\n".join(lines[place - 1 : stop])
            point = _parsed(whole)
        if point is None:
            expected = "expected line protocol, as in 'pump,site=a flow=1.5 1767607212'"
            context.refuse_line(
                FormatError("malformed", f"line {number}: {expected}, got {shown(line)}")
            )
        else:
            place = stop
            yield number, point


def _unit(block: Block) -> str | None:
    """That of the times in the block's first point."""
    first = next(filter(None, map(_parsed, block.text.split("\n", 100)[:100])), {})
    return epoch_unit(first.get("time") or 0)


def _nanoseconds(time: int | None, number: int, context: DecodeContext) -> int:
    if time is None:
        return NO_TIME
    unit = context.options.time_unit or epoch_unit(time) or "ns"
    if unit not in _NANOSECONDS or abs(time * _NANOSECONDS[unit]) >= LATEST:
        raise FormatError(
            "bad_time",
            f"line {number}: {time} {unit} since 1970 is no time; check the precision, "
            f"or {option('time_unit')}",
        )
    return time * _NANOSECONDS[unit]
