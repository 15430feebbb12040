"""A time whose parts each have a column."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from service.formats.batch import ENOUGH_ROWS
from service.formats.times.date_spellings import ZONE_HOURS

_PARTS = [
    ("year", "yr", "yy", "yyyy"),
    ("month", "mon", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
    ("minute", "min", "mn", "mm", "mi"),
    ("second", "sec", "ss"),
]
_DAY_OF_YEAR = ("doy", "jday", "julianday", "julian", "dayofyear", "yday", "ddd")
_PACKED_CLOCK = ("hhmm", "hrmin", "hourminute", "time", "cst", *ZONE_HOURS)


class Calendar(NamedTuple):
    """`ordinal`: the year's day stands for month and day. `packed`: hours and minutes are hhmm."""

    places: list[int]
    ordinal: bool = False
    packed: bool = False
    spare: Sequence[int] = ()  # columns that say the same again

    def text(self, parts: Sequence[Any]) -> str:
        year, *rest = (str(part).strip().removesuffix(".0") for part in parts)
        day = f"{rest.pop(0):0>3}" if self.ordinal else f"{rest.pop(0)}-{rest.pop(0)}"
        if self.packed:
            rest[:1] = rest[0][:-2] or "0", rest[0][-2:]
        return "{}-{} {}:{}:{}".format(year, day, *rest, *"000")


def find_calendar(
    names: Sequence[str], cells_of: Callable[[int], Sequence[Any]] | None = None
) -> Calendar | None:
    """By the columns' names, and by their first cells where the names leave it open."""
    folded = [re.sub(r"[\W_]|rtm$", "", name.casefold()) for name in names]
    places: list[int] = []

    def take(spellings: Sequence[str]) -> bool:
        free = (n for n, name in enumerate(folded) if name in spellings and n not in places)
        places.extend([place] if (place := next(free, None)) is not None else [])
        return place is not None

    if not take(_PARTS[0]):
        return _by_values(len(names), cells_of) if cells_of and not any(names) else None
    ordinal = not take(_PARTS[1])
    if not take((*_DAY_OF_YEAR, *_PARTS[2]) if ordinal else _PARTS[2]):
        return None
    spare = [n for n, name in enumerate(folded) if name in _DAY_OF_YEAR and n not in places]
    has_hour = take(_PARTS[3])
    if (has_hour or take(_PACKED_CLOCK)) and cells_of:
        clock = _whole_numbers(cells_of(places[-1]))
        if clock and max(clock) <= 2400 and (max(clock) > 24 or not has_hour):
            take(_PARTS[5])
            return Calendar(places, ordinal, True, spare)
        del places[len(places) - (not has_hour) :]
    if has_hour and take(_PARTS[4]):
        take(_PARTS[5])
    return Calendar(places, ordinal, False, spare) if len(places) >= 3 else None


def _whole_numbers(cells: Sequence[Any]) -> list[int] | None:
    texts = [str(cell).strip().removesuffix(".0") for cell in cells]
    return list(map(int, texts)) if all(t.isdecimal() and len(t) < 6 for t in texts) else None


def _by_values(width: int, cells_of: Callable[[int], Sequence[Any]]) -> Calendar | None:
    """The first columns of a table without names, if they make times that move on by steps."""
    columns: list[list[int]] = []
    while len(columns) < min(width - 1, 7) and (whole := _whole_numbers(cells_of(len(columns)))):
        columns.append(whole)
    if len(columns) < 4 or len(columns[0]) < ENOUGH_ROWS or not 1970 <= columns[0][0] <= 2100:
        return None
    for spare in ([1], []):  # the day of the year may follow the year
        free = [place for place in range(len(columns)) if place not in spare]
        for places in (free[:count] for count in range(4, min(len(free), 6) + 1)):
            try:
                times = [datetime(*row) for row in zip(*(columns[p] for p in places), strict=True)]
            except ValueError:
                break
            days = [time.timetuple().tm_yday for time in times]
            moves = len({b > a for a, b in pairwise(times)}) == 1 and len(set(times)) == len(times)
            if moves and (not spare or days == columns[1]):
                return Calendar(places, spare=spare)
    return None
