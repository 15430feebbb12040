"""An angle is watched by how far it lies from a reference, the short way round the circle.

The reference is the first of these from which the warm-up neither wanders nor strays by a quarter
of a turn: the angle's mean direction; that of the angles which turn with it, as vanes on one mast
do; or its own exponentially weighted past, at the slowest rate that keeps up.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.kernels import subtract_references
from detector_core.baseline.robust import column_mean, wanders
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.inputs.words import is_code
from detector_core.numerics.arrays import Flags, Floats, Integers

_RATES = (1 / 32, 1 / 8, 1 / 2, 1.0)
_STRAYS = 0.01  # the share of values that may be glitches


@dataclass
class Angles(Stage):
    """A reference is `centres`, which follow at `rates`; plus the mean turn of any `partners`."""

    name = "angles"
    running = ("centres",)

    columns: Annotated[Integers, "m"]
    periods: Annotated[Floats, "m"]
    centres: Annotated[Floats, "m"]
    rates: Annotated[Floats, "m"]
    partners: Annotated[Floats, "m m"]  # each one's usual lead over this angle in turns, or NaN

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        own = training.settings.of_channels(block.width)
        periods = np.array([each.get("wraps_at", 0.0) for each in own])
        columns = np.flatnonzero((periods > 0) & ~is_code(block.values).any(axis=0))
        if not (count := len(columns)):
            return None
        turns = block.values[:, columns] / periods[columns] % 1
        centres, rates, partners = _direction(turns), np.zeros(count), np.empty((count, count))
        loose = ~_is_steady(turns - centres)
        loose &= ~np.isin(columns, training.settings.context_columns())
        for i in range(count):
            leads = _direction(apart := turns - turns[:, [i]])
            together = _is_steady(apart - leads) & ~np.isnan(apart).all(axis=0) & loose & loose[i]
            partners[i] = np.where(together & (np.arange(count) != i), leads, np.nan)
        stage = cls(columns, periods[columns], centres * periods[columns], rates, partners)
        alone = loose & np.isnan(partners).all(axis=1)
        for rate in _RATES if alone.any() else ():
            rates[alone], stage.centres[alone] = rate, np.nan
            alone &= ~_stays_near(stage._turned(block.values)[:, columns] / stage.periods)
        stage.skip(1)
        stage.run(block)
        return stage

    def _turned(self, rows: Floats) -> Floats:
        own, turned = (self.periods, self.centres, self.rates, self.partners), rows.copy()
        subtract_references(rows, self.columns, own, turned)
        return turned

    def run(self, block: Block) -> None:
        rows, block.values = block.values, self._turned(block.values)
        block.previous = np.zeros_like(rows)
        block.previous[:, self.columns] = (rows - block.values)[:, self.columns]

    def skip(self, count: int) -> None:
        self.centres[self.rates > 0] = np.nan

    def time_constant(self) -> int:
        return round(1 / _RATES[0])


def _direction(turns: Floats) -> Floats:
    """Each column's circular mean."""
    angles = 2 * np.pi * turns
    return np.arctan2(column_mean(np.sin(angles)), column_mean(np.cos(angles))) / (2 * np.pi)


def _stays_near(turns: Floats) -> Flags:
    return np.asarray(column_mean((np.abs(turns - np.rint(turns)) > 1 / 4) + 0 * turns) <= _STRAYS)


def _is_steady(turns: Floats) -> Flags:
    return _stays_near(turns) & ~wanders(turns - np.rint(turns))
