"""Brings each channel's habitual peaks down to the size that Gaussian noise would give them.

These are normal scores (van der Waerden 1952) of the innovations' sizes, with two differences.
They only ever shrink a value, so that a coarse sensor's ties need no random ranks. And beyond the
channel's habit they grow with the value, so that what is new still stands out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erf, erfinv

from detector_core import empirical
from detector_core.baseline.robust import (
    BEYOND_HABIT,
    column_mean,
    column_quantile,
    gaussian_habit,
    habit,
)
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel
from detector_core.numerics.lanes import as_lanes, maximum, minimum
from detector_core.numerics.padding import GROUP, pad
from detector_core.snapshot.fields import State, checked

_KNOTS = 5
_POINTS = 32  # of the grids on which the response to Gaussian noise is worked out
_TOLERANCE = 1.15  # the quantiles of Gaussian noise exceed their expected values by about this


@dataclass
class Compressor(Stage):
    """A channel's output is the sum of its input clipped at each of `knots`, times `weights`."""

    name = "compressor"
    allows_for_habits = True

    width: int
    knots: Floats
    weights: Floats

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if training.keeps_patterns or not empirical.COMPRESS:
            return None
        quiet = training.sound(block) & ~training.loud[:, None]
        sizes = np.where(quiet, np.abs(block.values[:, : block.width]), np.nan)
        scores = np.linspace(0, gaussian_habit(len(sizes)), _KNOTS + 1)[1:, None]
        quantiles = [column_quantile(sizes, erf(score / np.sqrt(2))) for score in scores[:-1, 0]]
        highest = habit(sizes)
        # How many times a Gaussian's each quantile is. A band leaves the noise at no set power.
        ratios = np.fmin([*quantiles, highest], highest) / scores
        usual = np.fmax(ratios[1], 1e-9) if training.band else np.ones(block.width)
        excess = np.maximum.accumulate(np.fmax(ratios / usual / _TOLERANCE, 1.0))
        if not (awkward := excess[-1] > 1).any():
            return None
        scores = scores * usual * _TOLERANCE
        knots = excess * scores
        slopes = np.diff(scores, axis=0, prepend=0) / np.diff(knots, axis=0, prepend=0)
        # A channel with heavy tails will pass its habit, so it must go further to be as surprising.
        slopes = np.vstack([slopes, 1 / excess[-1] / np.minimum(excess[-1], BEYOND_HABIT)])
        stage = cls(block.width, pad(knots), pad(-np.diff(slopes, axis=0, append=0)))
        stage.run(block)
        if not training.band:
            power = column_mean(np.where(quiet, block.values[:, : block.width] ** 2, np.nan))
            training.unused_power = np.maximum(training.unused_power, awkward * (1 - power))
        return stage

    def run(self, block: Block) -> None:
        if block.wants_linear and block.linear is None:
            block.linear = block.values.copy()
        _compress(block.values, self.knots, self.weights)

    def rms_needed(self, rms: Floats) -> Floats:
        """What raises the power of the output that much, if it is Gaussian."""
        spreads, powers = self._response
        needed = [
            np.interp(power[0] + wanted**2, power, spread**2 - 1)
            for wanted, spread, power in zip(rms, spreads.T, powers.T, strict=True)
        ]
        return np.sqrt(needed)

    @cached_property
    def _response(self) -> tuple[Floats, Floats]:
        """For each channel, rising RMS values of a Gaussian input, and the output's power."""
        spreads = np.geomspace(1, np.maximum(self.knots[-1], 1) * _POINTS, _POINTS)
        spreads = np.vstack([spreads, 1e9 * spreads[-1]])
        sizes = np.sqrt(2) * erfinv((np.arange(_POINTS) + 0.5) / _POINTS)
        outputs = np.vstack([size * spreads for size in sizes])
        _compress(outputs, self.knots, self.weights)
        powers = (outputs**2).reshape(_POINTS, *spreads.shape).mean(axis=0)
        return spreads[:, : self.width], powers[:, : self.width]

    def state(self) -> State:
        return {"knots": self.knots[:, : self.width], "weights": self.weights[:, : self.width]}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        knots = checked(state, "knots", -1, width)
        return cls(width, pad(knots), pad(checked(state, "weights", len(knots) + 1, width)))


@kernel()
def _compress(values: Floats, knots: Floats, weights: Floats) -> None:
    """In place. The last row of `weights` is for the value itself."""
    rows, limits, factors = (
        as_lanes(values, GROUP),
        as_lanes(knots, GROUP),
        as_lanes(weights, GROUP),
    )
    for t in range(len(rows)):
        for g in range(rows.shape[1]):
            value = rows[t, g]
            total = factors[len(limits), g] * value
            for i in range(len(limits)):
                total += factors[i, g] * maximum(minimum(value, limits[i, g]), 0.0 - limits[i, g])
            rows[t, g] = total
