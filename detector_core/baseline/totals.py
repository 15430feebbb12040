"""A rising total, such as a meter's, is watched by its increments. Its resets are no change."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.robust import column_quantile
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Integers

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
        steps = _increments(block.values, np.full(block.width, np.nan))
        rises = (steps > 0).sum(axis=0)
        resets = (np.diff(block.values / 2, axis=0) < 0).sum(axis=0)
        columns = np.flatnonzero(rises >= _FEWEST_RISES * np.maximum(resets, 1))
        if not len(columns):
            return None
        stage = cls(columns, column_quantile(steps[:, columns]), np.full(len(columns), np.nan))
        stage.run(block)
        return stage

    def run(self, block: Block) -> None:
        totals, block.values = block.values[:, self.columns], block.values.copy()
        steps = _increments(totals, self.last)
        steps = np.where(np.abs(steps - self.usual) <= _ROUNDING * self.usual, self.usual, steps)
        block.values[:, self.columns] = steps
        block.previous = np.zeros_like(block.values) if block.previous is None else block.previous
        block.previous[:, self.columns] += totals - steps
        if len(totals):
            self.last[:] = totals[-1]

    def skip(self, count: int) -> None:
        self.last[:] = np.nan

    def rms_needed(self, rms: Floats) -> Floats:
        rms[self.columns] /= np.sqrt(2)
        return rms


def _increments(totals: Floats, last: Floats) -> Floats:
    """An increment is missing across a missing value or a reset, which is a fall by over half."""
    before = np.concatenate([last[None], totals])[:-1]
    with np.errstate(over="ignore"):
        steps = totals - before
    return np.where((steps < -np.abs(before) / 2) | np.isinf(steps), np.nan, steps)
