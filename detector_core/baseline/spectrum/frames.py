"""The short-time Fourier transform: Hann frames that overlap by half, of several lengths."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers

SHORTEST = 16  # kept samples in a frame
LOWEST_BIN = 2  # a level leaks into those below
BANDWIDTH = 1.5  # of the window, in bins
# A bin's noise is a moving average from frame to frame. This coefficient gives it the correlation
# of overlapping frames, 1/6.
OVERLAP = 3 - math.sqrt(8)

_LONGEST = (1024, 16_384)  # and between those, a second
_MOST_ENTRIES = 1 << 20  # in the matrices of one frame length
_PARTS = 16  # of a frame; one that is missing altogether is an outage


def frame_lengths(width: int, kept_rate: float) -> list[int]:
    """In kept samples, each four times the one before. Wide arrays do without the long ones."""
    lengths, longest = [SHORTEST], min(max(kept_rate, _LONGEST[0]), _LONGEST[1])
    while 4 * lengths[-1] <= min(longest, 2 * _MOST_ENTRIES / width**2):
        lengths.append(4 * lengths[-1])
    return lengths


def bins_in(band: tuple[float, float] | None, length: int, margin: float = 0.0) -> range:
    """Those of a frame that lie in the band, which is in cycles a sample, or within the margin."""
    low, high = band or (0.0, 0.5)
    first = max(math.ceil((low - margin) * length), LOWEST_BIN)
    return range(first, max(min(math.floor((high + margin) * length) + 1, length // 2), first))


@lru_cache(maxsize=32)
def hann(length: int) -> Floats:
    """Scaled so that white noise of unit power has unit power in every bin."""
    window: Floats = np.sin(np.pi * np.arange(length) / length) ** 2 / math.sqrt(3 * length / 8)
    return window


def transform(rows: NDArray[np.float32], ends: Integers, length: int, bins: range) -> Complexes:
    """The spectra (frames, bins, k) of the frames that end before these rows."""
    frames = sliding_window_view(rows, length, axis=0)[ends - length] * hann(length)
    spectra = rfft(frames, overwrite_x=True)[:, :, bins.start : bins.stop]
    return np.ascontiguousarray(spectra.swapaxes(1, 2))


def mean_product(left: Complexes, right: Complexes) -> Complexes:
    """Each bin's mean of left rightᴴ over the frames: with both alike, the cross-spectrum."""
    return np.moveaxis(left, 0, -1) @ right.swapaxes(0, 1).conj() / len(left)


def absent(missing: Flags, ends: Integers, length: int) -> Floats:
    """For each of those frames, the share of each channel that is missing; 1 for an outage."""
    if not missing.any():
        return np.zeros((len(ends), missing.shape[1]))
    counts = np.vstack([np.zeros_like(missing[:1], int), np.cumsum(missing, axis=0)])
    # The window gives next to no weight to its first and last part.
    edges = ends[:, None] - length + length * np.arange(1, _PARTS) // _PARTS
    shares = np.diff(counts[edges], axis=1) / np.diff(edges)[..., None]
    is_long = counts[ends] - counts[ends - length] >= SHORTEST // 2
    return np.where((shares == 1).any(axis=1) & is_long, 1.0, shares.mean(axis=1))


def steady_level(bins: int) -> float:
    """The power, by the mean amplitude over so many bins, that steady noise seldom passes."""
    return 1 + 4.2 / math.sqrt(max(bins, 1))  # three standard errors


def tone_gain(distance: Floats) -> Floats:
    """What taking out the frames' overlap does to a tone's power, so many bins away; at most."""
    turn = np.cos(np.pi * np.minimum(distance, 1.0))
    return (1 + OVERLAP**2) / (1 + OVERLAP**2 + 2 * OVERLAP * turn)


def leakage(distance: Floats) -> Floats:
    """The share of a tone's power in a bin that lies so many bins away, with no nulls."""
    near, far = np.minimum(distance, 1.5) + 1e-9, np.maximum(distance, 1.5)
    lobe = np.where(distance < 1.5, np.sinc(near) / (1 - near**2), 1 / (np.pi * far * (far**2 - 1)))
    return lobe**2
