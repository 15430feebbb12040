"""Cells to batches, for every format that has rows and columns."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats.batch import ENOUGH_ROWS, Batch, join_batches
from service.formats.columns.roles import CellsOf
from service.formats.columns.selection import Origin, plan_columns
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import (
    PLAIN_TYPES,
    CellError,
    NumberReader,
    is_missing,
    is_number,
    is_state,
    is_word,
    switch_value,
)
from service.formats.times.column import Stamps, TimeColumn

# How many rows of the first block decide what each column is.
SURVEYED_ROWS = 500
_LATE_NUMBERS = 4

Locate = Callable[[int], str]


class RowReader:
    """Plans the columns from the first rows, then reads block after block by that plan."""

    def __init__(
        self,
        names: Sequence[str] | None,
        width: int,
        first_cells: CellsOf,
        context: DecodeContext,
        origin: Origin = "program",
        delimiter: str | None = None,
    ) -> None:
        self.plan = plan_columns(names, width, first_cells, context, origin)
        context.limits.check_shape(1, len(self.plan.channels))
        self.numbers = NumberReader(context.options, delimiter)
        self._clock = TimeColumn(context, self.plan.time_name)
        self._own_clocks = {
            place: TimeColumn(context, names[place] if names else "")
            for place in self.plan.own_times.values()
        }
        self._reading = context
        self._is_table, self._count = origin == "table", 0
        # The channels that have had no number yet.
        self._empty = set(self.plan.channels if self._is_table and names else ())
        self._labels = list(map(shown, names)) if names else list(map(str, range(width)))
        self._column_of = {place: column for column, place in enumerate(self.plan.channels)}

    def read(self, cells_of: CellsOf, locate: Locate) -> Batch:
        """A block, from the cells of each column. `locate` says where one of its rows stands."""
        if self.plan.own_times:
            return self._read_series(cells_of, locate)
        remarks: dict[str, Sequence[Any]] = {}
        columns = [self._numeric(place, cells_of(place), remarks) for place in self.plan.channels]
        count = len(cells_of(0))
        self._reading.admit(count, len(columns))
        self.numbers.settle_mark(columns)
        for place in self.plan.blank:
            for row, cell in enumerate(cells_of(place)):
                if is_number(cell):
                    raise FormatError(
                        "ambiguous",
                        f"{locate(row)}: column {place} has no name and was empty until "
                        f"{shown(cell)}; list it in {option('columns')} or {option('exclude')}",
                    )
        values = np.empty((count, len(columns)))
        words = {str(place): cells_of(place) for place in self.plan.nameless_words}
        refusals, worded = {}, self._reading.worded
        for channel, (place, cells) in enumerate(zip(self.plan.channels, columns, strict=True)):
            name = self.plan.names[channel] if self.plan.names else str(place)
            is_value = place == self.plan.value and self._reading.keeps_words
            try:
                values[:, channel] = self.numbers.read(cells)
            except CellError as fault:
                error = fault.error.at(f"{locate(fault.row)}, column {self._labels[place]}")
                if not (is_value or worded is None or name in worded):
                    raise error from None
                try:
                    values[:, channel] = self.numbers.read(_without_states(cells))
                except CellError:
                    raise error from None
                refusals[name] = error
            if name in refusals or (is_value and _has_words(cells_of(place))):
                words[name] = cells_of(place)
        try:
            batch = self.stamped(values, cells_of)
        except CellError as fault:
            raise fault.error.at(locate(fault.row)) from None
        batch.labels |= remarks
        batch.words, batch.refusals = words, refusals
        return batch

    def _numeric(
        self, place: int, cells: Sequence[Any], remarks: dict[str, Sequence[Any]]
    ) -> Sequence[Any]:
        """A channel's cells, with the booleans and words that it may hold as numbers or missing."""
        plan, is_value = self.plan, place == self.plan.value
        may_switch = place in plan.named or (is_value and not self._is_table)
        if may_switch and not PLAIN_TYPES.issuperset(map(type, cells)):
            cells = [cell if (on := switch_value(cell)) is None else on for cell in cells]
        if not self._is_table or not (is_value or place in self._empty):
            return cells
        # A historian writes "Bad" for a value, and a logger's remarks may begin late in its file.
        first = next((row for row, cell in enumerate(cells) if is_word(cell)), None)
        late = first is not None and self._count + first >= ENOUGH_ROWS
        if first is None or not (is_value or (late and not any(map(is_number, cells)))):
            return cells
        if not is_value and plan.names:
            remarks[plan.names[plan.channels.index(place)]] = cells
        if not self._reading.worded:
            unknown = is_value and self._reading.worded is None
            self._reading.note(
                f"took the words in column {self._labels[place]} as missing values"
                + ", except on channels that context or active_when names" * unknown
            )
        return [None if is_word(cell) else cell for cell in cells]

    def _read_series(self, cells_of: CellsOf, locate: Locate) -> Batch:
        """Channels that each have their own times, as one reading a row."""
        parts = []
        self.numbers.settle_mark(map(cells_of, self.plan.channels))
        for name, (place, clock) in zip(
            self.plan.names or (), self.plan.own_times.items(), strict=False
        ):
            values, times = cells_of(place), cells_of(clock)
            for flag in (each for each in self.plan.flags if place in each.governed):
                bad = set(flag.bad_rows(cells_of(flag.place)))
                values = [None if row in bad else cell for row, cell in enumerate(values)]
            rows = [row for row, time in enumerate(times) if not is_missing(time)]
            self._reading.admit(len(rows), 1)
            try:
                if rows:
                    stamps = self._own_clocks[clock].read([times[row] for row in rows])
                    numbers = self.numbers.read([values[row] for row in rows])[:, None]
                    parts.append(Batch(numbers, ("value",), stamps.times, elapsed=stamps.elapsed))
                    parts[-1].labels["channel"] = [name] * len(rows)
            except CellError as fault:
                raise fault.error.at(locate(rows[fault.row])) from None
        if not parts:
            raise FormatError("bad_time", f"{locate(0)}: expected a time beside the values")
        return join_batches(parts)

    def stamped(self, values: Floats, cells_of: CellsOf) -> Batch:
        """Values with the times in their block's time columns. Raises CellError."""
        parts = [cells_of(place) for place in self.plan.time]
        stamps = Stamps()
        if len(parts) == 1:
            stamps = self._clock.read(parts[0])
        elif parts:
            join = self.plan.calendar.text if self.plan.calendar else _joined_text
            stamps = self._clock.read([join(row) for row in zip(*parts, strict=True)])
        for flag in self.plan.flags:
            columns = [self._column_of[each] for each in flag.governed if each in self._column_of]
            values[np.ix_(flag.bad_rows(cells_of(flag.place)), columns)] = np.nan
        for place in self.plan.remarks if self._count + len(values) > SURVEYED_ROWS else ():
            self._refuse_late_numbers(place, cells_of(place))
        batch = Batch(values, self.plan.names, stamps.times, elapsed=stamps.elapsed)
        batch.labels = {name: cells_of(place) for name, place in self.plan.labels.items()}
        batch.excluded = self.plan.excluded
        self._count += len(values)
        if self._empty:
            heard = np.count_nonzero(~np.isnan(values), axis=0).tolist()
            self._empty -= set(compress(self.plan.channels, heard))
        return batch

    def _refuse_late_numbers(self, place: int, cells: Sequence[Any]) -> None:
        """A sensor that was dead at the top of its file must not pass for remarks."""
        some = cells[:: max(len(cells) // 64, 1)]
        numbers = [cell for cell in some if is_number(cell) and not cell.strip(" -").isdigit()]
        if len(numbers) >= _LATE_NUMBERS and not self._reading.worded:
            raise FormatError(
                "ambiguous",
                f"column {self._labels[place]} begins with words, and later has numbers such as "
                f"{shown(numbers[0])}; name the words in {option('missing')}, or the column in "
                f"{option('exclude')}",
            )


def _has_words(cells: Sequence[Any]) -> bool:
    return str in map(type, cells) and any(map(is_word, cells))


def _without_states(cells: Sequence[Any]) -> list[Any]:
    return [None if is_state(cell) else cell for cell in cells]


def _joined_text(parts: Sequence[Any]) -> str:
    return " ".join(str(part).strip() for part in parts)
