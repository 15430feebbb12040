"""Automatic gain control: each white coordinate is scaled to keep the power of the warm-up.

A slow rise is thus left to the watcher of drift. Steps are clipped, so that a burst hardly
counts. A lull is not made up for, since the return to normal would then be an alarm.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core.baseline.kernels import GAIN_CLIP, TRUSTED, follow_gains
from detector_core.baseline.robust import column_mean
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.padding import GROUP, pad
from detector_core.snapshot.fields import State, checked

_LEAST_USUAL = 0.1  # a white coordinate with less power than this belongs to no live channel
_NO_ROWS = np.zeros((0, GROUP))


@dataclass
class GainControl(Stage):
    """See `follow_gains` for the fields."""

    name = "gain"
    required = True
    allows_for_habits = True
    running = ("gains",)

    dimension: int
    gains: Floats
    own: bool

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self:
        dimension, width = block.width, len(training.modelled)
        white, own = block.values[:, :dimension], dimension == width
        uncertainty = np.where(training.quiet[:, None], block.uncertainty[:, :width], 1.0)
        trusted = (uncertainty if own else uncertainty.max(axis=1, keepdims=True)) <= TRUSTED
        usual = column_mean(np.where(trusted, np.minimum(white**2, GAIN_CLIP), np.nan))
        inverse = np.divide(1, usual, out=np.zeros(dimension), where=usual > _LEAST_USUAL)
        gains = pad(np.stack([np.ones(dimension), inverse]))
        follow_gains(block.values, pad(uncertainty), gains, block.rate, own, _NO_ROWS)
        return cls(dimension, gains, own)

    def run(self, block: Block) -> None:
        rate = 0.0 if block.in_episode else block.rate
        linear = _NO_ROWS if block.linear is None else block.linear
        follow_gains(block.values, block.uncertainty, self.gains, rate, self.own, linear)

    def rms_needed(self, rms: Floats) -> Floats:
        return rms / self.factors

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return patterns / self.factors, noise / self.factors

    @property
    def factors(self) -> Floats:
        """By which it now multiplies each coordinate."""
        return self.gains[0, : self.dimension]

    def state(self) -> State:
        return {"gains": self.gains[:, : self.dimension]}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        return cls(dimension, pad(checked(state, "gains", 2, dimension)), dimension == width)
