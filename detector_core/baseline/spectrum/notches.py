"""Takes the ranges of strong lines out of the innovations, and leaves them to the frequency bins.

The autoregression cancels a line only at the pitch that it had, so one that wandered would be a
broadband alarm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import scipy

from detector_core.baseline.autoregression.fitting import MAX_ORDER, filter_response
from detector_core.baseline.protocol import Line
from detector_core.baseline.spectrum.fitting import WANDER, fit_spectrum
from detector_core.baseline.spectrum.prewhitening import expanded
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Complexes, Floats

_SETTLING = 3 * MAX_ORDER  # rows, for which the filters ring after a gap
_RINGING = [2 / _SETTLING], [1, 2 / _SETTLING - 1]
_HARMLESS = 0.3  # the SNR of a tone that is too weak for a broadband alarm
_MOST_SECTIONS = 10  # for one line
_MOST_STOPPED = 0.2  # cycles a sample, in all


@dataclass
class Notches(Stage):
    """Butterworth band-stops, as second-order sections. Its fit learns the whole spectrum."""

    name = "notches"
    running = ("memory", "outage")

    sections: Annotated[Floats, "m 6"]
    memory: Annotated[Floats, "m 2 k"]
    outage: Annotated[Floats, "1 k"]  # how much of late was missing, after which the filters ring

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if block.prewhitened is None:
            return None
        breaks = training.after_gap.copy()
        breaks[0] = True
        settling = np.convolve(breaks, np.ones(_SETTLING))[: len(breaks)] > 0
        training.unusable = training.loud_rows(block)[:, 0] | settling
        training.resolutions, training.lines = fit_spectrum(
            block.prewhitened, training.unusable, block.stride, training
        )
        assert training.predictor is not None
        lines = [_wandered(line, training.predictor[2]) for line in training.lines]
        if not len(sections := _sections(lines)):
            return None
        stage = cls(sections, np.zeros((len(sections), 2, block.width)), np.zeros((1, block.width)))
        stage.run(block)
        return stage

    def run(self, block: Block) -> None:
        """A value that is missing stays at zero. The offset keeps denormal numbers away."""
        rows, unknown = block.values[:, : block.width], block.uncertainty[:, : block.width]
        signal: Any = scipy.signal  # whose stubs lack the filters' states
        passed, self.memory[:] = signal.sosfilt(self.sections, rows + 1e-100, 0, self.memory)
        rows[:] = np.where((unknown <= 0.999) & (np.abs(passed) > 1e-90), passed, 0.0)
        lately, self.outage[:] = signal.lfilter(*_RINGING, unknown + 1e-100, 0, self.outage)
        np.maximum(unknown, np.minimum(lately, 0.99), out=unknown, where=lately > 0.2)

    def response(self, frequencies: Floats) -> Complexes:
        return scipy.signal.sosfreqz(self.sections, frequencies, fs=1.0)[1][:, None]


def _wandered(line: Line, weights: Floats) -> Line:
    """With the SNR that it would have in the innovations, once it had moved as far as it may."""
    moved = filter_response(weights.T, line.frequency * np.array([1, 1 - WANDER, 1 + WANDER]))
    floor = filter_response(expanded(weights).T, np.array([line.frequency]))
    gains = (np.abs((moved[:, 1:] - moved[:, :1]) / floor) ** 2).mean(axis=0)
    return line._replace(snr=line.snr * float(gains.max()))


def _sections(lines: Sequence[Line]) -> Floats:
    """A stop band is twice its line's range, so each section takes the line down by 6 dB."""
    sections, stopped = [np.zeros((0, 6))], 0.0
    for _, low, high, snr in lines:
        edges = max(low - (high - low) / 2, low / 2), min(high + (high - low) / 2, (high + 0.5) / 2)
        if snr > _HARMLESS and stopped + edges[1] - edges[0] <= _MOST_STOPPED:
            order = min(math.ceil(math.log(snr / _HARMLESS, 4)), _MOST_SECTIONS)
            stop = np.minimum(edges, 0.4999)
            sections.append(scipy.signal.butter(order, stop, "stop", fs=1, output="sos"))
            stopped += edges[1] - edges[0]
    return np.vstack(sections)
