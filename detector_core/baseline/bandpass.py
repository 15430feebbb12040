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

from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel
from detector_core.numerics.lanes import as_lanes, where
from detector_core.numerics.padding import GROUP, pad, padded
from detector_core.snapshot.fields import State, checked

_SECTIONS = 4
_PAST = 2 * _SECTIONS + 2  # two values into the filter, and two out of each section
_NOT_DENORMAL = 1e-100  # a filter that rings down into denormal numbers runs 100 times slower
_CERTAIN = 1e-6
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
        kept = _filter_band(block.values, block.uncertainty, self.terms, self.memory, first, stride)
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


@kernel()
def _filter_band(
    values: Floats, uncertainty: Floats, terms: Floats, memories: Floats, first: int, stride: int
) -> int:
    """Filter in place, move rows `first`, `first + stride`, ... to the front, and count them.

    `memories` has a padded row for each past value, and one for the uncertainty.
    """
    rows, row_uncertainty = as_lanes(values, GROUP), as_lanes(uncertainty, GROUP)
    memory, kept = as_lanes(memories, GROUP), 0
    gain, decay, a1, a2, b1, b2, c1, c2, d1, d2 = terms
    for g in range(rows.shape[1]):
        x1, x2, p1, p2 = memory[0, g], memory[1, g], memory[2, g], memory[3, g]
        q1, q2, r1, r2 = memory[4, g], memory[5, g], memory[6, g], memory[7, g]
        s1, s2, uncertain = memory[8, g], memory[9, g], memory[10, g]
        due, kept = first, 0
        for t in range(len(rows)):
            # Every section has its zeros at 0 Hz and at half the sample rate: x[t] - x[t - 2].
            x = gain * rows[t, g]
            p = x - (x2 + _NOT_DENORMAL + a2 * p2) - a1 * p1
            q = p - (p2 + _NOT_DENORMAL + b2 * q2) - b1 * q1
            r = q - (q2 + _NOT_DENORMAL + c2 * r2) - c1 * r1
            s = r - (r2 + _NOT_DENORMAL + d2 * s2) - d1 * s1
            x2, x1, p2, p1, q2, q1, r2, r1, s2, s1 = x1, x, p1, p, q1, q, r1, r, s1, s
            uncertain = decay * uncertain + (1.0 - decay) * row_uncertainty[t, g]
            if t == due:
                uncertain = where(uncertain > _CERTAIN * (1.0 - decay), uncertain, 0.0)
                rows[kept, g], row_uncertainty[kept, g] = s, uncertain
                due, kept = due + stride, kept + 1
        memory[0, g], memory[1, g], memory[2, g], memory[3, g] = x1, x2, p1, p2
        memory[4, g], memory[5, g], memory[6, g], memory[7, g] = q1, q2, r1, r2
        memory[8, g], memory[9, g], memory[10, g] = s1, s2, uncertain
    return kept
