"""Telling a sensor's column from a time, a row number or a remark."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats.batch import ENOUGH_ROWS
from service.formats.column_names import (
    hint_of,
    is_bare_id,
    names_a_date,
    names_a_sensor,
    unit_in_name,
    value_column,
    words_of,
)
from service.formats.columns.calendar import find_calendar
from service.formats.numbers import is_missing, is_number, is_word
from service.formats.times.column import epoch_unit
from service.formats.times.date_spellings import Spelling, spelling_of

_WITH_UNIT = re.compile(r"[<>~]? ?[-+]?\d*[.,]?\d+ ?[^\d\s]{0,8}")

CellsOf = Callable[[int], Sequence[Any]]
Role = Literal[
    "dated",  # a date with a time of day
    "date",
    "clock",  # a time of day alone
    "suffix",  # AM, PM or a zone, parted from its time by a space
    "calendar",  # year, month, day and so on, a column each
    "named time",  # a time by its name, whatever it holds
    "ramp",  # a time by its values
    "row number",
    "fraction",  # of a second
    "bookkeeping",  # of the program that wrote it
    "quality",
    "words",
    "blank",
    "excluded",
]


def may_be_stamp(name: str) -> bool:
    """As "minute_ts" and "updated_at" may say when something else happened."""
    return len(words := words_of(name)) > 1 and words[-1] in ("ts", "at") and not hint_of(name)


def rises_evenly(numbers: Floats, tolerance: float = 0.25) -> bool:
    """Whether nine steps in ten are about the same, and none goes back."""
    steps = np.diff(numbers)
    if not len(steps) or not (steps > 0).all():
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= tolerance * usual) >= 0.9)


class Survey:
    """Looks at the first cells of each column."""

    def __init__(self, names: list[str], cells_of: CellsOf, guess: bool, named: bool) -> None:
        self._names = names
        self._cells_of = cells_of
        self._guess = guess
        self._named = named
        self.calendar = find_calendar(names, cells_of if guess or named else None)
        # InfluxDB's queries number their results and tables.
        self._is_flux = "_time" in names and {"result", "table"} <= set(names[:3])
        self._has_date = False
        self._value = value_column(names)

    def role(self, place: int, leading: bool) -> Role | None:
        """What a column is, or None for a sensor. `leading`: no sensor stands before it."""
        name, cells = self._names[place], self._cells_of(place)
        first = next((cell for cell in cells if not is_missing(cell)), None)
        hint = hint_of(name)
        if self.calendar and place in (*self.calendar.places, *self.calendar.spare):
            return "calendar"
        if self._is_flux and name in ("result", "table"):
            return "bookkeeping"
        if place == self._value:
            return None
        if first is None and names_a_sensor(name):
            return "words" if self._value is not None else None
        if first is None:
            # A separator at the end of every line, as against a sensor that has not reported yet.
            edge = self._named or (place == len(self._names) - 1 and len(cells) >= 2)
            blank = not name and edge and all(cell == "" for cell in map(_stripped, cells))
            return "blank" if blank else ("named time" if hint == "time" else None)
        if not is_number(first):
            return self._role_of_text(name, first, cells, hint)
        numbers = self._numbers(place) if may_be_stamp(name) and self._value is None else None
        if numbers is not None and epoch_unit(numbers[0]) and not self._guess:
            return "bookkeeping"
        if names_a_sensor(name, numbered=True) and not all(map(is_number, cells)):
            return None if all(is_number(cell) or is_missing(cell) for cell in cells) else "words"
        # A serial number in quotes may have no letter by chance, and a tag is text by definition.
        nested_text = isinstance(first, str) and "." in name and not self._guess
        if nested_text and (name.startswith("tags.") or is_bare_id(name.rpartition(".")[2])):
            return "words"
        if self._value is not None and hint != "time" and self._tells_time(place, hint):
            return "ramp"
        if hint == "time":
            return self._role_of_named_time(name, str(first).strip())
        if hint is None and not (self._guess and (leading or self._begins_steadily(place))):
            return None
        return self._role_of_numbers(place, hint or ("unnamed" if not name else None), leading)

    def is_fraction(self, place: int) -> bool:
        name = self._names[place]
        return hint_of(name) is not None and unit_in_name(name) in ("ms", "us", "ns")

    def _role_of_named_time(self, name: str, first: str) -> Role:
        """A number such as 20240105 is a date, and 100000 after it a time of day."""
        if names_a_date(name) and len(first) == 8 and spelling_of(first):
            self._has_date = True
            return "date"
        return "clock" if self._has_date and first.isdigit() and len(first) == 6 else "named time"

    def _tells_time(self, place: int, hint: str | None) -> bool:
        """Beside one reading a row, in any order."""
        numbers = self._numbers(place)
        if numbers is None or names_a_sensor(self._names[place], numbered=True):
            return False
        return hint == "maybe time" or epoch_unit(float(np.median(numbers))) is not None

    def _begins_steadily(self, place: int) -> bool:
        """A cheap test that spares most sensors' columns a closer look."""
        cells = self._cells_of(place)[:ENOUGH_ROWS]
        try:
            numbers = [float(cell) for cell in cells]
        except ValueError:
            return False
        return len(cells) == ENOUGH_ROWS and sorted(set(numbers)) in (numbers, numbers[::-1])

    def _role_of_text(
        self, name: str, first: Any, cells: Sequence[Any], hint: str | None
    ) -> Role | None:
        if spelling := spelling_of(first) if isinstance(first, str) else None:
            return _role_of_spelling(spelling, cells)
        if hint == "time":
            return "named time"
        if str(first).upper() in ("AM", "PM", "UTC", "Z"):
            return "suffix"
        if hint == "row number" or names_a_sensor(name) or self._is_record_text(name, first):
            return "words"
        words = all(is_word(cell) or is_missing(cell) or type(cell) is bool for cell in cells)
        return "words" if words and (len(cells) >= ENOUGH_ROWS or self._value is not None) else None

    def _is_record_text(self, name: str, first: Any) -> bool:
        """A device's message has text and booleans among its numbers, and may be the only one."""
        if self._guess or not self._named or not name:
            return False
        # "12.5 V" is a reading that needs mending, not a remark.
        text = type(first) is bool or not _WITH_UNIT.fullmatch(str(first)[:80])
        return text and not any(map(is_number, self._cells_of(self._names.index(name))))

    def _role_of_numbers(self, place: int, hint: str | None, leading: bool) -> Role | None:
        numbers = self._numbers(place)
        if numbers is None:
            return None
        if len(numbers) >= ENOUGH_ROWS and numbers[0] > numbers[-1]:
            numbers = numbers[::-1]  # the newest may come first
        steps = np.diff(numbers)
        whole, enough = bool((numbers % 1 == 0).all()), len(numbers) >= ENOUGH_ROWS
        counts = whole and bool((steps == 1).all())
        rises = bool((steps >= 0).all() and (len(numbers) == 1 or steps.any()))
        is_epoch = epoch_unit(numbers[0]) is not None and np.ptp(numbers) < numbers[0] / 5
        # Separate readings may come in any order.
        is_epoch = is_epoch and (rises or (hint == "maybe time" and bool(steps.any())))
        first_place = leading and hint is not None
        if is_epoch and (hint == "maybe time" or (first_place and self._stands_out(place))):
            return "ramp"
        is_index = hint == "unnamed" and self._named and place == 0
        if whole and (hint == "row number" or is_index):
            return "row number"
        if hint in ("maybe time", "row number") or is_index:
            even = len(numbers) >= 3 and rises_evenly(numbers)
            return "ramp" if even or (enough and (steps > 0).all()) else None
        if hint == "maybe row number" and counts and len(numbers) >= 3:
            return "row number"
        at_an_edge = leading or (hint == "unnamed" and place == len(self._names) - 1)
        if not (enough and (at_an_edge or counts or is_epoch)):
            return None
        if not rises_evenly(numbers, 0.25 if first_place or is_epoch else 0.01):
            return None
        if not self._others_fluctuate(place):
            return None
        # An oscilloscope calls its time X.
        is_axis = hint == "unnamed" or words_of(self._names[place]) in (("x",), ("x", "axis"))
        return "ramp" if is_epoch or (is_axis and not counts) else "row number"

    def _numbers(self, place: int) -> Floats | None:
        cells = self._cells_of(place)
        try:
            numbers = np.array(
                [c if type(c) is float else float(str(c).replace(",", ".")) for c in cells]
            )
        except ValueError:
            return None
        return numbers if (np.abs(numbers) < 1e30).all() else None

    def _stands_out(self, place: int) -> bool:
        """Whether the next column is far smaller, as a reading beside an epoch time is."""
        if place + 1 == len(self._names):
            return False
        mine, others = self._numbers(place), self._numbers(place + 1)
        # A lone round number, such as 1e9, is a spike rather than an instant.
        if mine is None or (len(mine) == 1 and mine[0] == float(f"{mine[0]:.2e}")):
            return False
        return others is None or bool(np.abs(others).max() < mine[0] / 100)

    def _others_fluctuate(self, place: int) -> bool:
        for other in range(max(place - 4, 0), min(place + 9, len(self._names))):
            numbers = self._numbers(other)
            if (numbers is None and other > place) or (
                numbers is not None and np.diff(numbers).min() < 0 < np.diff(numbers).max()
            ):
                return True
        return False


def _role_of_spelling(spelling: Spelling, cells: Sequence[Any]) -> Role:
    if not spelling.dated:
        return "clock"
    # Some writers leave the time of day off at midnight.
    later = (spelling_of(cell) for cell in cells[:3] if isinstance(cell, str))
    return "dated" if any(each and each.clocked for each in (spelling, *later)) else "date"


def _stripped(cell: Any) -> Any:
    return cell.strip() if isinstance(cell, str) else cell
