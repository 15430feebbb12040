"""The learned baseline at work: screen, band-pass, spatial whitening and gain, in that order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core.arrays import Floats, Integers, Records
from detector_core.baseline.bandpass import MEMORY, filter_band
from detector_core.baseline.channel import CHANNEL, skip
from detector_core.baseline.mixing import follow_gains, mix, mixed
from detector_core.baseline.screen import GROUP, padded, screen
from detector_core.compiled import kernel
from detector_core.snapshot import State, columns_of, expect_shape, records_from

_CHUNK = 128  # rows that go through every stage while they are in the fastest cache


@dataclass
class Conditioner:
    """Turns raw samples into white ones, keeping one in `stride`. See the kernels for shapes."""

    channels: Records
    predictors: Floats
    repay: float
    band_terms: Floats  # empty without a band
    band_memory: Floats
    stride: int
    until_kept: int
    slabs: Floats
    patterns: Floats  # (dimension, k): from white coordinates back to the channels
    gains: Floats

    def whiten(self, rows: Floats, rate: float) -> tuple[Floats, Integers]:
        """White samples and faults. Level and gain follow the noise at `rate` a kept sample."""
        first, stride = self.until_kept, self.stride
        self.until_kept = (first - len(rows)) % stride
        white = np.empty(((len(rows) - first + stride - 1) // stride, len(self.patterns)))
        faults = _condition(
            rows,
            self.channels,
            self.predictors,
            self.band_terms,
            self.band_memory,
            self.slabs,
            self.gains,
            (rate, self.repay, first, stride),
            white,
        )
        return white, faults

    def skip(self, count: int) -> None:
        """Take note of a gap of about `count` samples."""
        skip(count, self.channels, *self.predictors)

    def to_white(self, direction: Floats) -> Floats:
        """A pattern in the user's units, in white coordinates."""
        pattern = in_noise_units(direction[None], self.channels)
        white: Floats = mixed(pattern, np.zeros_like(pattern), self.slabs, len(self.patterns))[0]
        return white

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        """White directions (m, dimension) in the user's units, and relative to the noise."""
        patterns = self.patterns / self.gains[0, : len(self.patterns), None]
        pattern, noise = white @ patterns, np.linalg.norm(patterns, axis=0)
        inverse_scale = self.channels["inverse_scale"]
        alive = (inverse_scale > 0) & (noise > 0)
        finest = inverse_scale[alive].min(initial=np.inf)
        units = np.divide(finest, inverse_scale, out=np.zeros(len(alive)), where=alive)
        return pattern * units, np.divide(pattern, noise, out=np.zeros_like(pattern), where=alive)

    def copy(self) -> Self:
        """A conditioner that runs on without touching this one; the fitted arrays are shared."""
        running = {
            name: getattr(self, name).copy() for name in ("predictors", "band_memory", "gains")
        }
        # As bytes, since NumPy copies records one field at a time.
        channels = np.frombuffer(bytearray(self.channels.tobytes()), CHANNEL)
        fields: State = vars(self) | running | {"channels": channels}
        return type(self)(**fields)

    def state(self) -> State:
        """All that `from_state` needs."""
        return vars(self) | {"channels": columns_of(self.channels)}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        """The inverse of `state`."""
        expect_shape(state["channels"]["centre"], width)
        expect_shape(state["predictors"], 3, state["predictors"].shape[1], padded(width))
        expect_shape(state["band_memory"], MEMORY if len(state["band_terms"]) else 0, padded(width))
        expect_shape(state["slabs"], padded(dimension) // GROUP, width, GROUP)
        expect_shape(state["patterns"], dimension, width)
        expect_shape(state["gains"], 2, padded(dimension))
        fields: State = state | {"channels": records_from(state["channels"], CHANNEL)}
        return cls(**fields)


def in_noise_units(vectors: Floats, channels: Records) -> Floats:
    """Patterns in the user's units as patterns of innovations, up to a common factor."""
    inverse_scale = channels["inverse_scale"]
    scaled: Floats = vectors * (inverse_scale / max(inverse_scale.max(), np.finfo(float).tiny))
    return scaled


@kernel()
def _condition(
    rows: Floats,
    channels: Records,
    predictors: Floats,
    band_terms: Floats,
    band_memory: Floats,
    slabs: Floats,
    gains: Floats,
    plan: tuple[float, float, int, int],
    white: Floats,
) -> Integers:
    rate, repay, first, stride = plan
    longest, dimension = min(len(rows), _CHUNK), white.shape[1]
    innovations, doubts = (
        np.empty((longest, predictors.shape[2])),
        np.empty((longest, predictors.shape[2])),
    )
    wide = np.empty((longest, gains.shape[1]))
    faults, found, done = np.empty((longest * len(channels), 3), np.int64), 0, 0
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        if len(faults) - found < chunk.size:
            faults = _doubled(faults)
        new = screen(
            chunk, channels, predictors, rate / stride, repay, innovations, doubts, faults[found:]
        )
        for fault in range(found, found + new):
            faults[fault, 0] += start
        found, kept = found + new, len(chunk)
        if len(band_terms):
            kept = filter_band(innovations[:kept], doubts, band_terms, band_memory, first, stride)
            first = (first - len(chunk)) % stride
        mix(innovations, doubts, slabs, wide[:kept])
        follow_gains(wide[:kept], doubts, gains, rate, dimension == len(channels))
        for t in range(kept):
            for d in range(dimension):
                white[done + t, d] = wide[t, d]
        done += kept
    return faults[:found]


@kernel(inline=True)
def _doubled(faults: Integers) -> Integers:
    longer = np.empty((2 * len(faults), 3), np.int64)
    for row in range(len(faults)):
        for column in range(3):
            longer[row, column] = faults[row, column]
    return longer
