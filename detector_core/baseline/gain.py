"""Automatic gain control: each white coordinate is scaled to keep the power of the warm-up.

A slow rise of the noise is thus left to the watcher of drift. Steps are clipped, so that a burst hardly
counts. A lull is not made up for, since the return to normal would then be an alarm.

Each coordinate also has a fixed weight. It turns down one whose bursts outdo those of its fellows,
so that the threshold of the whole array need not allow for them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.mixing import exceeds
from detector_core.baseline.robust import block_means, column_mean, gaussian_habit, habit
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel
from detector_core.numerics.lanes import as_lanes, minimum, where
from detector_core.numerics.padding import GROUP, pad
from detector_core.snapshot.fields import State, checked

_CLIP = 3.0**2
_TRUSTED = 0.1  # the uncertainty below which a value may move a gain
_LOWEST_GAIN, _HIGHEST_GAIN = 1e-3, 1.05  # the second is as far as steady noise takes it by chance
_LEAST_USUAL = 0.1  # a white coordinate with less power than this belongs to no live channel
_TOLERANCE = 1.3  # the habits of two Gaussian coordinates seldom differ by more
_FEWEST_BLOCKS = 32
_NO_ROWS = np.zeros((0, GROUP))


@dataclass
class GainControl(Stage):
    """See `_follow_gains` for the fields."""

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
        trusted = (uncertainty if own else uncertainty.max(axis=1, keepdims=True)) <= _TRUSTED
        usual = column_mean(np.where(trusted, np.minimum(white**2, _CLIP), np.nan))
        inverse = np.divide(1, usual, out=np.zeros(dimension), where=usual > _LEAST_USUAL)
        gains = pad(np.stack([np.ones(dimension), inverse, np.ones(dimension)]))
        _follow_gains(block.values, pad(uncertainty), gains, block.rate, own, _NO_ROWS)
        training.weights = (
            _weights(np.where(trusted, white, 0.0)[training.quiet]) ** empirical.WEIGHTS
        )
        white *= training.weights
        gains[2, :dimension] = training.weights
        return cls(dimension, gains, own)

    def run(self, block: Block) -> None:
        _follow_gains(
            block.values,
            block.uncertainty,
            self.gains,
            0.0 if block.in_episode else block.rate,
            self.own,
            _NO_ROWS if block.linear is None else block.linear,
        )

    def rms_needed(self, rms: Floats) -> Floats:
        """A coordinate that is turned down must first be filled up to unit power."""
        gains, _, weights = self.gains[:, : self.dimension]
        needed: Floats = np.sqrt(rms**2 + 1 - weights**2) / (gains * weights)
        return needed

    def forward(self, patterns: Floats) -> Floats:
        weighted: Floats = patterns * self.gains[2, : self.dimension]
        return weighted

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return patterns / self.factors, noise / self.factors

    @property
    def factors(self) -> Floats:
        """By which it now multiplies each coordinate."""
        factors: Floats = self.gains[0, : self.dimension] * self.gains[2, : self.dimension]
        return factors

    def state(self) -> State:
        gains, inverse_power, weights = self.gains[:, : self.dimension]
        return {"gains": gains, "inverse_power": inverse_power, "weights": weights}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        rows = [checked(state, name, dimension) for name in ("gains", "inverse_power", "weights")]
        return cls(dimension, pad(np.stack(rows)), dimension == width)


def _weights(white: Floats) -> Floats:
    """From each coordinate's habitual energy over 4, 16, ... samples, against a Gaussian's."""
    energy, excess, length = white**2, np.ones(white.shape[1]), 4
    while len(white) >= _FEWEST_BLOCKS * length:
        gaussian = gaussian_habit(len(white) / length, length) ** 2
        excess = np.fmax(excess, habit(block_means(energy, length)) / gaussian)
        length *= 4
    usual = _TOLERANCE * np.quantile(excess, 0.5, method="lower")
    weights: Floats = np.sqrt(np.minimum(usual / excess, 1))
    return weights


@kernel()
def _follow_gains(
    white: Floats, uncertainty: Floats, gains: Floats, rate: float, own: bool, also: Floats
) -> None:
    """Scale `white` in place, nudging each gain so that the clipped power stays at its usual.

    `gains` is (3, padded dimension): the gains; the inverse of the usual power, which is zero for a
    coordinate without noise; and the weights. With `own`, each coordinate stands for one channel.
    `also` is scaled alike, if it has rows.
    """
    rows, row_uncertainty, table = (
        as_lanes(white, GROUP),
        as_lanes(uncertainty, GROUP),
        as_lanes(gains, GROUP),
    )
    others = as_lanes(also, GROUP)
    for g in range(rows.shape[1]):
        gain, usual_inverse, weight = table[0, g], table[1, g], table[2, g]
        pull = 0.5 * rate * usual_inverse
        for t in range(len(rows)):
            value = rows[t, g] * gain
            rows[t, g] = value * weight
            if len(also):
                others[t, g] = others[t, g] * gain * weight
            if not own and exceeds(uncertainty, t, _TRUSTED):
                continue
            sound = (usual_inverse > 0.0) & (row_uncertainty[t, g] <= _TRUSTED)
            up = where(sound & (gain <= _HIGHEST_GAIN), 1.0 + 0.5 * rate, 1.0)
            down = where(sound & (gain > _LOWEST_GAIN), pull, 0.0)
            gain = gain * up - gain * down * minimum(value * value, _CLIP)
        table[0, g] = gain
