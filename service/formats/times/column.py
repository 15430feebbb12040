"""A time column of any kind: written dates, epoch numbers, spreadsheet days or elapsed time."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from detector_core.inputs.timestamps import LATEST
from detector_core.numerics.arrays import Floats, Integers
from service.formats.batch import Times
from service.formats.column_names import names_a_date, unit_in_name
from service.formats.context import DecodeContext
from service.formats.errors import option, shown
from service.formats.numbers import is_number
from service.formats.times.date_spellings import LONGEST_TIME
from service.formats.times.dates import FIRST_YEAR, LAST_YEAR, SECOND, DateReader, bad_time

_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
# 1980 to 2100. No two units overlap there, and few stopwatches reach it.
_EPOCH_SECONDS = (3.15e8, 4.1e9)
_FURTHEST_SECONDS = LATEST / 1e9
# 1970 and 2100 as a spreadsheet counts days.
_SHEET_DAYS = (25569, 73051)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?P<clock>\d{6}(?:\.\d+)?)?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d:[0-5]\d)")
_UTC_EPOCH = datetime.fromisoformat("1970-01-01T00:00:00Z")
_MICROSECOND = timedelta(microseconds=1)


class Stamps(NamedTuple):
    """Either instants, or seconds on a clock that gives no date."""

    times: Times | None = None
    elapsed: Floats | None = None


def epoch_unit(number: float) -> str | None:
    """The unit in which a number is a plausible count since 1970, if there is one."""
    low, high = _EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= number * _SECONDS_IN[unit] <= high), None)


class TimeColumn:
    """Reads one time column block by block. The first block settles what kind it is."""

    def __init__(self, context: DecodeContext, name: str = "", always_epoch: bool = False) -> None:
        self._reading = context
        self._name = name
        self._dates = DateReader(context, name)
        self._written: bool | None = None
        self._unit: str | None = None
        self._since_1970 = always_epoch
        self._last_elapsed: int | None = None

    def read(self, cells: Sequence[Any]) -> Stamps:
        """Raises CellError."""
        if self._written is None:
            self._written = self._is_written(cells[0])
        return self._read_written(cells) if self._written else self._read_numbers(cells)

    def _is_written(self, cell: Any) -> bool:
        if self._reading.options.time_format or not is_number(cell):
            return True
        compact = _COMPACT_DATE.fullmatch(str(cell).strip())
        if compact is None or self._reading.options.time_unit:
            return False
        return bool(compact["clock"]) or names_a_date(self._name)

    def _read_written(self, cells: Sequence[Any]) -> Stamps:
        texts = list(map(str, cells))
        if len(texts) <= 32 and (times := self._read_few_iso(texts)) is not None:
            return Stamps(times)
        if max(map(len, texts)) > LONGEST_TIME:
            row = next(row for row, text in enumerate(texts) if len(text) > LONGEST_TIME)
            raise bad_time(row, cells[row])
        nanoseconds = self._dates.read(np.array(texts))
        if self._dates.dated:
            return Stamps(nanoseconds.view("datetime64[ns]"))
        return Stamps(elapsed=self._unwrapped(nanoseconds) / SECOND)

    def _read_few_iso(self, texts: list[str]) -> Times | None:
        """A short cut for the small batches of a live feed, where array work costs more."""
        if self._reading.options.time_format or self._dates.dated is False:
            return None
        if not all(map(_PLAIN_ISO.fullmatch, texts)):
            return None
        try:
            times = list(map(datetime.fromisoformat, texts))
        except ValueError:
            return None
        if not all(FIRST_YEAR <= time.year <= LAST_YEAR for time in times):
            return None
        self._dates.dated = True
        return np.array([(time - _UTC_EPOCH) // _MICROSECOND * 1000 for time in times], "M8[ns]")

    def _unwrapped(self, nanoseconds: Integers) -> Integers:
        """Times of day carried on past midnight."""
        first = nanoseconds[0] if self._last_elapsed is None else self._last_elapsed
        cycle = self._dates.cycle
        if nanoseconds.max() <= cycle:
            steps = np.diff(nanoseconds, prepend=first)
            nanoseconds = nanoseconds - np.cumsum(np.round(steps / cycle).astype(np.int64)) * cycle
        self._last_elapsed = int(nanoseconds[-1])
        return nanoseconds

    def _read_numbers(self, cells: Sequence[Any]) -> Stamps:
        numbers = _as_numbers(cells)
        if self._unit is None:
            self._unit = self._settle_unit(numbers)
        if self._unit == "excel":
            return self._read_sheet_days(numbers)
        seconds = numbers * _SECONDS_IN[self._unit]
        _require_within(seconds, _FURTHEST_SECONDS, cells)
        if not self._since_1970:
            return Stamps(elapsed=seconds)
        # A double holds today's epoch time to a quarter of a microsecond, so finer is noise.
        microseconds = np.round(numbers * (_SECONDS_IN[self._unit] * 1e6)).astype(np.int64)
        return Stamps((microseconds * 1000).view("datetime64[ns]"))

    def _settle_unit(self, numbers: Floats) -> str:
        first = float(numbers[0])
        unit = self._reading.options.time_unit or unit_in_name(self._name) or epoch_unit(first)
        if unit is None and not self._since_1970 and self._are_sheet_days(numbers):
            self._reading.note(
                f"read the times, such as {first}, as a spreadsheet's days; "
                f"if they are not, set {option('time_unit')}"
            )
            return "excel"
        if unit is None and not self._since_1970 and len(numbers) > 1:
            self._reading.note(
                f"took the times in column {shown(self._name)} as seconds; "
                f"if they are not, set {option('time_unit')}"
            )
        unit = unit or "s"
        self._since_1970 |= unit != "excel" and epoch_unit(first * _SECONDS_IN[unit]) == "s"
        return unit

    def _are_sheet_days(self, numbers: Floats) -> bool:
        if not _SHEET_DAYS[0] <= numbers.min() <= numbers.max() <= _SHEET_DAYS[1]:
            return False
        if names_a_date(self._name):
            return True
        # Seconds are written to a few places. A day's fraction is endless, but whole milliseconds.
        milliseconds = numbers * 86_400_000
        endless = np.abs(numbers - numbers.round(6)).max() > 1e-9
        return bool(endless and np.abs(milliseconds - milliseconds.round()).max() < 0.45)

    def _read_sheet_days(self, days: Floats) -> Stamps:
        seconds = (days - _SHEET_DAYS[0]) * 86400
        _require_within(seconds, _FURTHEST_SECONDS, days.tolist())
        # A spreadsheet keeps milliseconds, on the local clock.
        wall = np.round(seconds * 1000).astype(np.int64) * 10**6
        return Stamps(self._dates.from_wall_clock(wall).view("datetime64[ns]"))


def _as_numbers(cells: Sequence[Any]) -> Floats:
    plain = {float, int}.issuperset(map(type, cells))
    numbers = np.fromiter(cells if plain else starmap(_as_number, enumerate(cells)), np.float64)
    _require_within(numbers, 1e30, cells)
    return numbers


def _as_number(row: int, cell: Any) -> float:
    try:
        if isinstance(cell, bool):
            raise TypeError
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (ValueError, TypeError):
        raise bad_time(row, cell, "a time that is a number, like the first") from None


def _require_within(numbers: Floats, bound: float, cells: Sequence[Any]) -> None:
    within = np.abs(numbers) < bound
    if not within.all():
        row = int(within.argmin())
        raise bad_time(row, cells[row], f"a time from {FIRST_YEAR} to {LAST_YEAR}")
