"""Raw values to innovations: the errors of each channel's one-step prediction, at unit power.

Correlated samples would count as the same evidence several times, and innovations are not
correlated. Units and offsets drop out here too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.autoregression import channel
from detector_core.baseline.autoregression.fitting import filter_response, fit_channels
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Complexes, Floats, Records
from detector_core.numerics.padding import padded, unpad

_RELEASE = 0.25


@dataclass
class Autoregression(Stage):
    """See `screen` for the fields."""

    name = "autoregression"
    required = True
    running = ("channels", "predictors")

    channels: Annotated[Records, "k", channel.CHANNEL]
    predictors: Annotated[Floats, "3 k *"]
    release: float

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self:
        known, band, rows = training.known, training.band, block.values
        # Where bursts are screened, nothing needs hiding in the spectrum's weaker parts.
        hides_bursts = bool(band) and training.settings.min_sensors == 1
        shared = known if training.keeps_patterns or hides_bursts else None
        expected = 0.0 if block.expected is None else block.expected
        loud = training.loud_rows(block)[:, 0]
        channels, weights, unused = fit_channels(
            rows, expected, loud, shared, band, hides_bursts, bool(training.settings.on_change)
        )
        predictors = np.zeros((3, *weights.shape))
        predictors[0], predictors[2] = weights, channel.UNKNOWN_PAST * channels["variance"][:, None]
        # A step that one channel gave back late would leak out of the known subspace.
        stage = cls(channels, predictors, 0.0 if len(known) else _RELEASE)
        # The fitted centre already suits the whole warm-up, so it is not followed.
        stage._run(block, 0.0, np.flatnonzero(training.after_gap).tolist())
        training.modelled = channels["inverse_scale"] > 0
        training.constant = channels["constant"] > 0
        training.inverse_spread = channels["inverse_scale"] / np.sqrt(channels["variance"])
        training.unused_power = np.where(training.modelled, unused, 1.0)
        scaling = channels["centre"].copy(), channels["inverse_scale"].copy()
        training.predictor = *scaling, weights.T.copy()
        return stage

    def run(self, block: Block) -> None:
        self._run(block, block.rate / block.stride, ())

    def _run(self, block: Block, rate: float, gaps: Sequence[int]) -> None:
        rows, start = block.values, 0
        # In one piece: the allocator then keeps the memory, and spares each call its page faults.
        out = np.zeros((3, len(rows), padded(block.width)))
        block.values, block.uncertainty = out[0], out[1]
        block.levels = levels = rows if block.expected is None else rows - block.expected
        rates = 0.0 if block.in_episode else rate, rate, self.release
        for stop in (*gaps, len(rows)):
            if start:
                self.skip(len(rows))
            part = rows[:stop], levels, start
            faults = channel.screen(part, self.channels, self.predictors, rates, out)
            if faults is not None:
                block.faults = np.vstack([block.faults, faults])
            start = stop
        block.residuals = unpad(out[2], len(self.channels))

    def skip(self, count: int) -> None:
        channel.skip(count, self.channels, *self.predictors)

    def forget(self, channels: list[int]) -> None:
        self.channels[["inverse_scale", "dead", "constant"]][channels] = 0
        self.channels[["retired", "settling"]][channels] = 1

    def response(self, frequencies: Floats) -> Complexes:
        gains = filter_response(self.predictors[0], frequencies).T
        return np.asarray(gains * self.channels["inverse_scale"])

    def forward(self, patterns: Floats) -> Floats:
        inverse_scale = self.channels["inverse_scale"]
        scaled: Floats = patterns * (inverse_scale / max(inverse_scale.max(), np.finfo(float).tiny))
        return scaled

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        inverse_scale = self.channels["inverse_scale"]
        alive = (inverse_scale > 0) & (noise > 0)
        coarsest = inverse_scale[alive].min(initial=np.inf)
        units = np.divide(coarsest, inverse_scale, out=np.zeros(len(alive)), where=alive)
        units[self.channels["constant"] > 0] = 1.0  # it has no scale of its own
        return patterns * units, noise * units

    def rms_needed(self, rms: Floats) -> Floats:
        channels = self.channels
        in_any_band = np.sqrt(1 + (self.predictors[0] ** 2).sum(axis=1))
        gain = np.where(channels["noise_gain"] > 0, channels["noise_gain"], in_any_band)
        return np.where(channels["constant"], 0.0, rms / gain / channels["inverse_scale"])
