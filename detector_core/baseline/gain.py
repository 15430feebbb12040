"""Automatic gain control: each white coordinate is scaled to keep the power of the warm-up.

Slow drift of the noise level is thus no change. Steps are clipped, so that a burst hardly counts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core.baseline.mixing import exceeds
from detector_core.baseline.robust import column_mean
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel
from detector_core.numerics.lanes import as_lanes, minimum, where
from detector_core.numerics.padding import GROUP, pad
from detector_core.snapshot.fields import State, checked

_CLIP = 3.0**2
_TRUSTED = 0.1  # the uncertainty below which a value may move a gain
_GAIN_RANGE = 1e3
_LEAST_USUAL = 0.1  # a white coordinate with less power than this belongs to no live channel


@dataclass
class GainControl(Stage):
    """See `_follow_gains` for the fields."""

    name = "gain"
    required = True
    running = ("gains",)

    dimension: int
    gains: Floats
    own: bool

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self:
        dimension, width = block.width, len(training.modelled)
        white, own = block.values[:, :dimension], dimension == width
        uncertainty = np.where(training.quiet[:, None], block.uncertainty[:, :width], 1.0)
        trusted = (uncertainty if own else uncertainty.max(axis=1, keepdims=True)) <= _TRUSTED
        usual = column_mean(np.where(trusted, np.minimum(white**2, _CLIP), np.nan))
        inverse = np.divide(1, usual, out=np.zeros(dimension), where=usual > _LEAST_USUAL)
        stage = cls(dimension, pad(np.stack([np.ones(dimension), inverse])), own)
        _follow_gains(block.values, pad(uncertainty), stage.gains, block.rate, own)
        return stage

    def run(self, block: Block) -> None:
        _follow_gains(block.values, block.uncertainty, self.gains, block.rate, self.own)

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        gains = self.gains[0, : self.dimension]
        return patterns / gains, noise / gains

    def state(self) -> State:
        gains, inverse_power = self.gains[:, : self.dimension]
        return {"gains": gains, "inverse_power": inverse_power}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        rows = [checked(state, name, dimension) for name in ("gains", "inverse_power")]
        return cls(dimension, pad(np.stack(rows)), dimension == width)


@kernel()
def _follow_gains(
    white: Floats, uncertainty: Floats, gains: Floats, rate: float, own: bool
) -> None:
    """Scale `white` in place, nudging each gain so that the clipped power stays at its usual.

    `gains` is (2, padded dimension): the gains, and the inverse of the usual power, which is zero
    for a coordinate without noise. With `own`, each coordinate stands for one channel.
    """
    rows, row_uncertainty, table = (
        as_lanes(white, GROUP),
        as_lanes(uncertainty, GROUP),
        as_lanes(gains, GROUP),
    )
    for g in range(rows.shape[1]):
        gain, usual_inverse = table[0, g], table[1, g]
        pull = 0.5 * rate * usual_inverse
        for t in range(len(rows)):
            value = rows[t, g] * gain
            rows[t, g] = value
            if not own and exceeds(uncertainty, t, _TRUSTED):
                continue
            sound = (usual_inverse > 0.0) & (row_uncertainty[t, g] <= _TRUSTED)
            up = where(sound & (gain <= _GAIN_RANGE), 1.0 + 0.5 * rate, 1.0)
            down = where(sound & (gain > 1 / _GAIN_RANGE), pull, 0.0)
            gain = gain * up - gain * down * minimum(value * value, _CLIP)
        table[0, g] = gain
