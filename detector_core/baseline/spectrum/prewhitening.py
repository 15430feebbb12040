"""The samples that the spectral method transforms: roughly white, with their lines left in.

The autoregression cuts a deep notch for each line, in which its growth would be lost. Moving the
filter's zeros away from the unit circle keeps its broad shape, and so loud frequencies from leaking
into quiet ones, without the notches. Speech coders know this as bandwidth expansion.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.autoregression.fitting import filter_response
from detector_core.baseline.kernels import prewhiten
from detector_core.baseline.protocol import Prewhitened
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Complexes, Floats

_EXPANSION = 0.9


def expanded(weights: Floats) -> Floats:
    """The autoregression's weights (depth, k), oldest first, without their notches."""
    return weights * _EXPANSION ** np.arange(len(weights), 0, -1)[:, None]


@dataclass
class Prewhitening(Stage):
    """The first three fields are the autoregression's. It passes the block on unchanged."""

    name = "prewhitening"
    running = ("past",)

    centre: Annotated[Floats, "k"]
    inverse_scale: Annotated[Floats, "k"]
    weights: Annotated[Floats, "depth k"]  # oldest first
    past: Annotated[Floats, "depth k"]

    def __post_init__(self) -> None:
        self._expanded = expanded(self.weights)

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if not training.settings.by_frequency or training.predictor is None:
            return None
        stage = cls(*training.predictor, np.zeros_like(training.predictor[2]))
        stage.run(block)
        return stage

    def run(self, block: Block) -> None:
        assert block.levels is not None
        values, missing = np.empty(block.levels.shape), np.empty(block.levels.shape, bool)
        own = self.centre, self.inverse_scale, self.weights, self._expanded, self.past
        prewhiten(block.levels, block.uncertainty, own, values, missing)
        block.prewhitened = Prewhitened(values, missing, block.first_kept)

    def in_units(self, pattern: Complexes, frequency: float) -> Complexes:
        """A pattern of the prewhitened channels in the user's units, up to a common factor."""
        scales, alive = self.inverse_scale, self.inverse_scale > 0
        units = scales[alive].min(initial=1e300) / np.where(alive, scales, np.inf)
        gains = filter_response(self._expanded.T, np.array([frequency]))[:, 0]
        undone: Complexes = pattern * units / gains
        return undone

    def gains(self, frequencies: Floats) -> Floats:
        """(frequencies, k): from a tone's size in the user's units to its prewhitened size."""
        return np.abs(filter_response(self._expanded.T, frequencies)).T * self.inverse_scale
