"""InfluxDB's line protocol, as Telegraf writes it."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

from line_protocol_parser import LineFormatError, parse_line

from detector_core.inputs.timestamps import LATEST, NO_TIME
from detector_core.inputs.words import code_of
from service.formats.column_names import field_of, tidy_name
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import is_word
from service.formats.readings import Path, Readings
from service.formats.table.lines import Block, blocks_of
from service.formats.times.column import epoch_unit

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 6 * 10**10, "h": 36 * 10**11}
_LINES_JUDGED = 5
# Even on a line that is broken, lest its time be read as a table's only channel.
_FIELD_AND_TIME = re.compile(r"\w=-?[\d.]{1,40}i? \d{10,19}\W?$")
_LONGEST_TEXT_LINES = 20


def is_line_protocol(text: str) -> bool:
    """A table's title, such as "Run gain=5", may be one such line, but has no time."""
    if "=" not in text[:4096]:
        return False
    lines = [line for line in text[:65536].split("\n") if line.strip()][:_LINES_JUDGED]
    points = [point for point in map(_parsed, lines) if point and "=" not in point["measurement"]]
    timed = any(point["time"] and epoch_unit(point["time"]) for point in points)
    return timed or any(map(_FIELD_AND_TIME.search, lines[1:])) or 2 * len(points) > len(lines)


def _parsed(line: str) -> dict[str, Any] | None:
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
            # A number alone would not tell inlet=1 from outlet=1.
            pairs = sorted(point["tags"].items())
            tags = (part for pair in pairs for part in pair[not pair[1].isdecimal() :])
            sensor = tuple(map(tidy_name, (point["measurement"], *tags)))
            time = _nanoseconds(point["time"], number, context)
            for field, given in reversed(point["fields"].items()):  # the last comes first
                if isinstance(value := given, str):
                    if not (context.keeps_words and is_word(given)):
                        continue
                    value = code_of(given)
                    words.add(given.strip())
                if math.isinf(value):
                    raise FormatError("bad_value", f"line {number}: expected a finite number")
                readings.append(((*sensor, field_of(tidy_name(field))), time, value))
                switches += [readings[-1][0]] * isinstance(given, bool | str)
        context.admit(len(readings), 1)
        found = Readings.of(readings, switches)
        found.vocabulary = frozenset(words)
        yield found.chosen(context.options)


def _points(block: Block, context: DecodeContext) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = enumerate(block.text.split("\n"), block.first_line)
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(("#", "CREATE DATABASE ")):
            continue
        point = _parsed(line)
        is_open = number == context.open_line and context.is_file and number > 1
        if is_open and (point is None or epoch_unit(point["time"] or 0) != _unit(block)):
            context.note(f"skipped line {number}, which is cut short")
            continue
        whole = line
        for _ in range(_LONGEST_TEXT_LINES if point is None and '="' in line else 0):
            whole += "\n" + next(lines, (0, ""))[1]  # a text field may hold line ends
            if point := _parsed(whole):
                break
        if point is None:
            raise FormatError(
                "malformed",
                f"line {number}: expected line protocol, as in 'pump,site=a flow=1.5 1767607212', "
                f"got {shown(line)}",
            )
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
