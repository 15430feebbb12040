"""A rising total, such as a meter's, is watched by its increments. Its resets are no change."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.robust import column_quantile
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel

_FEWEST_RISES = 20  # noise rises this often without a fall once in a million
_ROUNDING = 1e-6  # increments that agree this closely differ only by rounding


@dataclass
class Totals(Stage):
    """`columns` are the totals, with the `usual` increment and the `last` value of each."""

    name = "totals"
    running = ("last",)

    columns: Annotated[Integers, "m"]
    usual: Annotated[Floats, "m"]
    last: Annotated[Floats, "m"]

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if training.keeps_patterns or training.band:
            return None
        count, steps = block.width, block.values.copy()
        _take_increments(steps, np.arange(count), np.zeros(count), np.full(count, np.nan))
        rises = (steps > 0).sum(axis=0)
        resets = (np.diff(block.values / 2, axis=0) < 0).sum(axis=0)
        columns = np.flatnonzero(rises >= _FEWEST_RISES * np.maximum(resets, 1))
        if not len(columns):
            return None
        stage = cls(columns, column_quantile(steps[:, columns]), np.full(len(columns), np.nan))
        stage.run(block)
        return stage

    def run(self, block: Block) -> None:
        rows = block.values
        block.values = rows.copy()
        block.previous = np.zeros_like(rows) if block.previous is None else block.previous
        _take_increments(block.values, self.columns, self.usual, self.last)
        block.previous[:, self.columns] += (rows - block.values)[:, self.columns]

    def skip(self, count: int) -> None:
        self.last[:] = np.nan

    def rms_needed(self, rms: Floats) -> Floats:
        rms[self.columns] /= np.sqrt(2)
        return rms


@kernel()
def _take_increments(rows: Floats, columns: Integers, usual: Floats, last: Floats) -> None:
    """In place. An increment is missing across a missing value or a reset, a fall by over half."""
    for t in range(len(rows)):
        for i, c in enumerate(columns):
            step = rows[t, c] - last[i]
            if step < -abs(last[i]) / 2 or abs(step) == np.inf:
                step = np.nan
            elif abs(step - usual[i]) <= _ROUNDING * usual[i]:
                step = usual[i]
            last[i], rows[t, c] = rows[t, c], step
