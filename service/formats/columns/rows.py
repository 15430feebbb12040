"""Cells to batches, for every format that has rows and columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats.batch import Batch
from service.formats.column_names import calendar_columns
from service.formats.columns.roles import CellsOf
from service.formats.columns.selection import Origin, plan_columns
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import CellError, NumberReader, is_number
from service.formats.times.column import Stamps, TimeColumn

# How many rows of the first block decide what each column is.
SURVEYED_ROWS = 500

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
        self._reading = context
        self._labels = list(map(shown, names)) if names else list(map(str, range(width)))
        self._by_calendar = self.plan.time == calendar_columns(
            [each.strip() for each in names or ()]
        )

    def read(self, cells_of: CellsOf, locate: Locate) -> Batch:
        """A block, from the cells of each column. `locate` says where one of its rows stands."""
        columns = [cells_of(place) for place in self.plan.channels]
        self._reading.admit(len(columns[0]), len(columns))
        self.numbers.settle_mark(columns)
        for place in self.plan.blank:
            for row, cell in enumerate(cells_of(place)):
                if is_number(cell):
                    raise FormatError(
                        "ambiguous",
                        f"{locate(row)}: column {place} has no name and was empty until "
                        f"{shown(cell)}; list it in {option('columns')} or {option('exclude')}",
                    )
        values = np.empty((len(columns[0]), len(columns)))
        for channel, (place, cells) in enumerate(zip(self.plan.channels, columns, strict=True)):
            try:
                values[:, channel] = self.numbers.read(cells)
            except CellError as fault:
                raise fault.error.at(f"{locate(fault.row)}, column {self._labels[place]}") from None
        try:
            return self.stamped(values, cells_of)
        except CellError as fault:
            raise fault.error.at(locate(fault.row)) from None

    def stamped(self, values: Floats, cells_of: CellsOf) -> Batch:
        """Values with the times in their block's time columns. Raises CellError."""
        parts = [cells_of(place) for place in self.plan.time]
        stamps = Stamps()
        if len(parts) == 1:
            stamps = self._clock.read(parts[0])
        elif parts:
            join = _calendar_text if self._by_calendar else _joined_text
            stamps = self._clock.read([join(row) for row in zip(*parts, strict=True)])
        return Batch(values, self.plan.names, stamps.times, elapsed=stamps.elapsed)


def _joined_text(parts: Sequence[Any]) -> str:
    return " ".join(str(part).strip() for part in parts)


def _calendar_text(parts: Sequence[Any]) -> str:
    texts = [str(part).strip().removesuffix(".0") for part in parts]
    return "{}-{}-{} {}:{}:{}".format(*texts, *["0"] * 6)
