"""Reading a column of written times, a whole block at once."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Flags, Integers
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import CellError
from service.formats.times.date_spellings import MONTH_NUMBERS, ZONE_HOURS, Spelling, spelling_of

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# What nanoseconds since 1970 can hold in 64 bits.
FIRST_YEAR, LAST_YEAR = 1678, 2261
_EPOCH = datetime(1970, 1, 1)
_QUARTER_HOUR = HOUR // 4
_OFFSET_IN_NAME = re.compile(
    r"(?:GMT|UTC|[(\[]) ?(?P<sign>[-+\u2212]) ?"
    r"(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?\b"
)

_ORDER_IN_NAME = re.compile(r"(?:(?P<mdy>mm\Wdd)|(?P<dmy>dd\Wmm))\Wyy", re.IGNORECASE)
_DOUBTFUL_ZONE = re.compile(r"(?<![A-Za-z])[ABCIL]ST(?![A-Za-z])")

Texts = NDArray[np.str_]


def bad_time(row: int, cell: object, expected: str = "") -> CellError:
    expected = expected or "a time such as 2026-01-05T10:00:12.340Z"
    message = (
        f"expected {expected}, got {shown(cell)}; see {option('time_format')}, "
        f"{option('date_order')} and {option('time_column')}"
    )
    return CellError(row, FormatError("bad_time", message))


class DateReader:
    """Turns texts into nanoseconds: since 1970 if `dated`, else on a clock with no date."""

    def __init__(self, context: DecodeContext, name: str = "") -> None:
        self._reading = context
        stated = _ORDER_IN_NAME.search(name)
        self._order: str | None = context.options.date_order or (
            stated.lastgroup if stated else None
        )
        zone = context.options.time_zone
        self._zone = ZoneInfo(zone) if zone else _zone_in(name)
        if self._zone is None and (doubtful := _DOUBTFUL_ZONE.search(name)):
            context.note(
                f"took the times as UTC, since {doubtful[0]} names several zones; "
                f"say which with {option('time_zone')}"
            )
        self._previous_repeated: int | None = None
        self._second_pass = False
        self.dated: bool | None = None
        # How often a clock with no date starts again.
        self.cycle = DAY

    def read(self, texts: Texts) -> Integers:
        """Raises CellError."""
        if self._reading.options.time_format:
            return self._read_by_pattern(texts, self._reading.options.time_format)
        times = np.empty(len(texts), np.int64)
        local = np.zeros(len(texts), bool)
        groups = list(_grouped_by_spelling(texts))
        self._settle_order(groups)
        for group in groups:
            if self.dated is None:
                self.dated = group.spelling.dated
                self.cycle = DAY if "hour" in group.spelling.spans else HOUR
            group.require(np.array([self.dated == group.spelling.dated]), "times of one kind")
            east = self._zone_offset(group)
            wall = self._days(group) * DAY + _time_of_day(group)
            times[group.rows] = wall if east is None else wall - east
            local[group.rows] = east is None
        return self._to_utc(times, local)

    def _settle_order(self, groups: list["_Group"]) -> None:
        groups = [group for group in groups if "first" in group.spelling.spans]
        if self._order is not None or not groups:
            return
        first = np.concatenate([group.number("first") for group in groups])
        middle = np.concatenate([group.number("middle") for group in groups])
        words = groups[0].spelling.words
        short_year = len(words["last"]) == 2
        if short_year and first.max() > 31:
            self._order = "ymd"
        elif first.max() > 12 or (words["mark"] == "." and middle.max() <= 12):
            self._order = "dmy"
            if short_year:
                self._reading.note(
                    f"read dates such as {shown(str(groups[0].texts[0]))} as day, month, year; "
                    f"if the year comes first, say {option('date_order', 'ymd')}"
                )
        elif middle.max() > 12:
            self._order = "mdy"
        elif (first != middle).any():
            message = (
                f"{shown(str(groups[0].texts[0]))} could have the day or the month first; "
                f"say {option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
            )
            raise CellError(int(groups[0].rows[0]), FormatError("ambiguous", message))

    def _days(self, group: "_Group") -> Integers:
        spans, words = group.spelling.spans, group.spelling.words
        if not group.spelling.dated:
            return group.number("days")
        fields = {"y": "year", "m": "month", "d": "day"}
        if "first" in spans:
            fields = dict(zip(self._order or "dmy", ("first", "middle", "last"), strict=True))
        year, month, day = (group.number(fields[part]) for part in "ymd")
        if len(words[fields["y"]]) <= 2:
            year += np.where(year < 69, 2000, 1900)
        if "month_name" in spans:
            month += MONTH_NUMBERS[words["month_name"]]
        months_spanned = 1
        if "day_of_year" in spans:
            month, day, months_spanned = month + 1, group.number("day_of_year"), 12
        months = (year - 1970) * 12 + month - 1
        days = _first_days(months) + day - 1
        real = (month >= 1) & (month <= 12) & (day >= 1)
        real &= (days < _first_days(months + months_spanned)) & (year >= FIRST_YEAR)
        group.require(real & (year <= LAST_YEAR), f"a real date from {FIRST_YEAR} to {LAST_YEAR}")
        return days

    def _zone_offset(self, group: "_Group") -> Integers | int | None:
        words = group.spelling.words
        if "sign" in words:
            hours, minutes = group.number("zone_hour"), group.number("zone_minute")
            group.require((hours < 24) & (minutes < 60), "a zone offset such as +01:00")
            east: Integers = (hours * 60 + minutes) * 60 * SECOND
            return east if words["sign"] == "+" else -east
        if words.get("zone") in ZONE_HOURS:
            return ZONE_HOURS[words["zone"]] * HOUR
        if "zone" in words and self._zone is None:
            message = (
                f"the zone of {shown(str(group.texts[0]))} is not certain from its letters; "
                f"name it, as in {option('time_zone', 'America/Chicago')}"
            )
            raise CellError(int(group.rows[0]), FormatError("ambiguous", message))
        return None

    def _read_by_pattern(self, texts: Texts, pattern: str) -> Integers:
        self.dated = True
        times, local = np.empty(len(texts), np.int64), np.empty(len(texts), bool)
        for row, text in enumerate(texts.tolist()):
            try:
                time = datetime.strptime(text.strip(), pattern)
                local[row] = time.tzinfo is None
                since = time - _EPOCH.replace(tzinfo=UTC if time.tzinfo else None)
                times[row] = since // timedelta(microseconds=1) * 1000
            except (ValueError, OverflowError, re.error):
                raise bad_time(row, text, f"a time that fits {shown(pattern)}") from None
        return self._to_utc(times, local)

    def _to_utc(self, times: Integers, local: Flags) -> Integers:
        if self._zone is not None and self.dated and local.any():
            times[local] = self.from_wall_clock(times[local])
        return times

    def from_wall_clock(self, wall: Integers) -> Integers:
        """Times in the user's zone as UTC."""
        if self._zone is None:
            return wall
        quarters, places = np.unique(wall // _QUARTER_HOUR, return_inverse=True)
        starts = [_EPOCH + timedelta(minutes=15 * quarter) for quarter in quarters.tolist()]
        east, east_later = (
            np.array([_seconds_east(self._zone, start, fold) for start in starts])[places]
            for fold in (0, 1)
        )
        # When the clocks go back an hour comes twice, and the second begins with a step back.
        repeated = east > east_later
        for row in np.flatnonzero(repeated):
            if row and not repeated[row - 1]:  # another year, or another sensor's series
                self._previous_repeated, self._second_pass = None, False
            step = 0 if self._previous_repeated is None else wall[row] - self._previous_repeated
            self._second_pass = abs(step) < DAY and (self._second_pass or step < -_QUARTER_HOUR)
            self._previous_repeated = int(wall[row])
            if self._second_pass:
                east[row] = east_later[row]
        if not repeated[-1]:
            self._previous_repeated, self._second_pass = None, False
        utc: Integers = wall - east * SECOND
        return utc


def _zone_in(name: str) -> tzinfo | None:
    """The zone that a column's name states, as in "Time, GMT-05:00" or "Time (Europe/Oslo)"."""
    if offset := _OFFSET_IN_NAME.search(name):
        east = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(east if offset["sign"] == "+" else -east)
    for place in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+", name[:200]):
        with suppress(LookupError, ValueError, OSError):
            return ZoneInfo(place)
    letters = [word.lower() for word in re.findall(r"(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])", name)]
    hours = {ZONE_HOURS[word] for word in letters if word in ZONE_HOURS}
    return timezone(timedelta(hours=hours.pop())) if len(hours) == 1 else None


class _Group:
    """The rows of a block that share one spelling."""

    def __init__(self, rows: Integers, texts: Texts, codes: NDArray[np.uint32]) -> None:
        spelling = spelling_of(str(texts[0]))
        if spelling is None:
            raise bad_time(int(rows[0]), str(texts[0]))
        self.spelling: Spelling = spelling
        self.rows = rows
        self.texts = texts
        self._codes = codes

    def number(self, field: str) -> Integers:
        """A field's digits as a number, of nanoseconds for a fraction; 0 if there is no field."""
        start, end = self.spelling.spans.get(field, (0, 0))
        end = min(end, start + 9)
        highest = 8 if field == "fraction" else end - start - 1
        weights = 10 ** np.arange(highest, highest - (end - start), -1, dtype=np.int64)
        number: Integers = (self._codes[:, start:end].astype(np.int64) - ord("0")) @ weights
        return number

    def require(self, holds: Flags, expected: str) -> None:
        if not holds.all():
            first = int(holds.argmin())
            raise bad_time(int(self.rows[first]), str(self.texts[first]), expected)


def _grouped_by_spelling(texts: Texts) -> Iterator[_Group]:
    texts = texts.astype(f"U{max(int(np.strings.str_len(texts).max()), 1)}")
    codes = texts.view(np.uint32).reshape(len(texts), -1)
    shapes = np.where((codes >= ord("0")) & (codes <= ord("9")), np.uint32(ord("0")), codes)
    if (shapes == shapes[0]).all():
        yield _Group(np.arange(len(texts)), texts, codes)
        return
    rows_by_shape: dict[str, list[int]] = {}
    for row, shape in enumerate(shapes.view(texts.dtype).ravel().tolist()):
        rows_by_shape.setdefault(shape, []).append(row)
    for rows in rows_by_shape.values():
        yield _Group(np.array(rows), texts[rows], codes[rows])


def _time_of_day(group: _Group) -> Integers:
    hour, minute, second = (group.number(field) for field in ("hour", "minute", "second"))
    real = (minute < 60) & (second <= 60)
    if half_day := group.spelling.words.get("half_day"):
        real &= hour <= 12
        hour = hour % 12 + (12 if half_day == "p" else 0)
    if group.spelling.dated:
        real &= (hour < 24) | ((hour == 24) & (minute + second == 0))
    group.require(real, "a real time of day")
    return ((hour * 60 + minute) * 60 + second) * SECOND + group.number("fraction")


def _first_days(months_since_1970: Integers) -> Integers:
    return months_since_1970.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _seconds_east(zone: tzinfo, wall: datetime, fold: int) -> int:
    return int((zone.utcoffset(wall.replace(fold=fold)) or timedelta()).total_seconds())
