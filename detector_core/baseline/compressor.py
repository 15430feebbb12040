"""Brings each channel's habitual peaks down to the size that Gaussian noise would give them.

These are normal scores (van der Waerden 1952) of the innovations' sizes, with two differences.
They only ever shrink a value, so that a coarse sensor's ties need no random ranks. And beyond the
channel's habit they grow with the value, so that what is new still stands out.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.special import erf, erfinv

from detector_core import empirical
from detector_core.baseline import robust
from detector_core.baseline.kernels import compress
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats

_KNOTS = 5
_POINTS = 32  # of the grids on which the response to Gaussian noise is worked out


@dataclass
class Compressor(Stage):
    """A channel's output is the sum of its input clipped at each of `knots`, times `weights`."""

    name = "compressor"
    allows_for_habits = True

    knots: Annotated[Floats, "5 k"]
    weights: Annotated[Floats, "6 k"]  # the last is for the value itself

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if training.keeps_patterns:
            return None
        quiet = training.sound(block) & ~training.loud[:, None]
        sizes = np.where(quiet, np.abs(block.values[:, : block.width]), np.nan)
        scores = np.linspace(0, robust.gaussian_habit(len(sizes)), _KNOTS + 1)[1:, None]
        quantiles = [robust.column_quantile(sizes, erf(each / 2**0.5)) for each in scores[:-1, 0]]
        highest = robust.habit(sizes)
        # How many times a Gaussian's each quantile is. A band leaves the noise at no set power.
        ratios = np.fmin([*quantiles, highest], highest) / scores
        usual = np.fmax(ratios[1], 1e-9) if training.band else np.ones(block.width)
        excess = np.maximum.accumulate(np.fmax(ratios / usual / empirical.GAUSSIAN_TOLERANCE, 1.0))
        if not (awkward := excess[-1] > 1).any():
            return None
        scores = scores * usual * empirical.GAUSSIAN_TOLERANCE
        knots = excess * scores
        slopes = np.diff(scores, axis=0, prepend=0) / np.diff(knots, axis=0, prepend=0)
        # A channel with heavy tails will pass its habit, so it must go further to be as surprising.
        slopes = np.vstack([slopes, 1 / excess[-1] / np.minimum(excess[-1], robust.BEYOND_HABIT)])
        stage = cls(knots, -np.diff(slopes, axis=0, append=0))
        stage.run(block)
        if not training.band:
            power = robust.column_mean(np.where(quiet, block.values[:, : block.width], np.nan) ** 2)
            training.unused_power = np.maximum(training.unused_power, awkward * (1 - power))
        return stage

    def run(self, block: Block) -> None:
        if block.wants_linear and block.linear is None:
            block.linear = block.values.copy()
        compress(block.values, self.knots, self.weights)

    def rms_needed(self, rms: Floats) -> Floats:
        """What raises the power of the output that much, if it is Gaussian."""
        spreads = np.geomspace(1, np.maximum(self.knots[-1], 1) * _POINTS, _POINTS)
        spreads = np.vstack([spreads, 1e9 * spreads[-1]])
        outputs = np.sqrt(2) * erfinv((np.arange(_POINTS) + 0.5) / _POINTS)[:, None, None] * spreads
        compress(outputs.reshape(-1, len(rms)), self.knots, self.weights)
        curves = zip(rms**2, (outputs**2).mean(axis=0).T, spreads.T**2 - 1, strict=True)
        return np.sqrt([np.interp(power[0] + more, power, added) for more, power, added in curves])
