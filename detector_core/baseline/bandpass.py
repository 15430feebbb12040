"""A causal Butterworth band-pass that keeps only as many samples as the band has room for.

A band of width B holds 2B independent samples a second. Keeping no more than that leaves white
input nearly white, which is what the methods assume, and spares them the other samples.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import scipy

from detector_core.baseline.kernels import filter_band
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.padding import pad, padded
from detector_core.snapshot.fields import State, checked

_SECTIONS = 4
_PAST = 2 * _SECTIONS + 2  # two values into the filter, and two out of each section
_MOST_FOLDED = 0.1


@lru_cache(maxsize=64)
def best_stride(band: tuple[float, float] | None, sample_rate: float | None) -> int:
    """The longest stride at which the band barely folds onto itself, so little is lost."""
    if band is None or sample_rate is None:
        return 1
    low, high = band[0] / sample_rate, band[1] / sample_rate
    longest = min(math.floor(0.55 / (high - low)), 2**20)
    for stride in range(longest, 1, -1):
        # Folds lie at the multiples of half the kept rate.
        fold = math.ceil(2 * stride * low) / (2 * stride)
        if min(fold - low, high - fold) <= _MOST_FOLDED * (high - low):
            return stride
    return 1


@dataclass
class BandPass(Stage):
    """Filters the innovations, and drops all but the rows that the baseline keeps."""

    name = "band"
    running = ("memory",)

    width: int
    terms: Floats
    memory: Floats

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if training.band is None:
            return None
        memory = np.zeros((_PAST + 1, padded(block.width)))
        stage = cls(block.width, _design_filter(training.band), memory)
        stage.run(block)
        return stage

    def run(self, block: Block) -> None:
        first, stride = block.first_kept, block.stride
        kept = filter_band(block.values, block.uncertainty, self.terms, self.memory, first, stride)
        if stride > 1:
            block.values, block.uncertainty = block.values[:kept], block.uncertainty[:kept]
            block.times = None if block.times is None else block.times[first::stride]
        known = block.uncertainty[:, : self.width] < 0.5  # a level lies outside every band
        block.residuals = np.where(known, block.values[:, : self.width], np.nan)

    def state(self) -> State:
        return {"terms": self.terms, "memory": self.memory[:, : self.width]}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        memory = pad(checked(state, "memory", _PAST + 1, width))
        return cls(width, checked(state, "terms", 2 + 2 * _SECTIONS), memory)


def _design_filter(band: tuple[float, float]) -> Floats:
    """Gain for unit output power, decay of the ringing, and each section's two feedback terms."""
    _, poles, gain = scipy.signal.butter(_SECTIONS, band, "bandpass", fs=1.0, output="zpk")
    upper = poles[np.argsort(poles.imag)][_SECTIONS:]
    feedback = np.column_stack([-2 * upper.real, np.abs(upper) ** 2])
    passed = 2 * (band[1] - band[0])
    decay = min(float(feedback[:, 1].max()), 1 - 1e-9)
    return np.array([gain / math.sqrt(passed), decay, *feedback.ravel()])
