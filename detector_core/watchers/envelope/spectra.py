"""What one frame of vibration shows. All powers are (rows, bins), with a channel's rows together.

The squared envelope spectrum (Randall and Antoni 2011) is taken in a bank of overlapping bands.
Given the shaft's speed, it and the signal are first resampled by angle, which is computed order
tracking (Fyfe and Munck 1997). The bands are cut before that, so a resonance stays in its own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from detector_core.numerics.arrays import Floats

IMPACTS, ORDERS, LEVELS = range(3)  # the views of a frame; ORDERS needs the speed
# Empirical. Each band is a sixteenth of the sample rate wide, and they end at 15/32 of it.
WIDTH, BANDS = 16, 13
LOWEST_BIN = 8  # below it, the window leaks the mean
_FLOOR_BINS = 96  # that share a median
_TAPER = 1 / 16  # of a frame at each end, so that its edges ring in no band
_MOST_MISSING = 1 / 50


class Frame(NamedTuple):
    """Bin j is j / 2 cycles in the frame. `ratios` are by view, and NaN for an unsound channel."""

    ratios: list[Floats]  # of a spectrum to its floor; the LEVELS are plain powers
    power: Floats  # that of the ORDERS
    speed: float  # the mean, in rpm; 1 if there is none
    sweep: float  # how far it strays from that, as a share


def bins_of(length: int, has_speed: bool) -> list[int]:
    """In each view of a frame. An envelope's spectrum fades out towards the width of its band."""
    return [length // WIDTH * 3 // 2, length // 2 * has_speed, 1]


def analyse(values: Floats, speeds: Floats | None) -> Frame:
    """`values` are (length, channels), of about unit size; the length is a multiple of 2 WIDTH."""
    length, missing = len(values), np.isnan(values.T)
    signal = np.where(missing, 0, values.T).astype(np.float32)
    signal -= signal.sum(axis=1, keepdims=True) / np.maximum((~missing).sum(axis=1), 1)[:, None]
    signal[missing] = 0.0
    sound = (missing.mean(axis=1) <= _MOST_MISSING) & (np.ptp(signal, axis=1) > 0)
    edge = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) / length / _TAPER, 1)
    spectrum = fft.rfft(signal * (np.sin(np.pi / 2 * edge) ** 2).astype(np.float32))
    width = length // WIDTH
    bands = spectrum[:, width // 2 * np.arange(1, BANDS + 1)[:, None] + np.arange(width)]
    envelopes: Any = np.abs(fft.ifft(bands, 2 * width)) ** 2
    levels = np.column_stack([signal.var(axis=1), envelopes.mean(axis=2)]).reshape(-1, 1)
    counts, orders = bins_of(length, speeds is not None), np.zeros((len(signal), 0))
    impacts = _power(envelopes.reshape(-1, 2 * width), speeds, counts[IMPACTS])
    if speeds is not None:  # the upper half of the frequencies would alias as the speed sweeps
        orders = _power(fft.irfft(spectrum[:, : length // 4], length), speeds, counts[ORDERS])
    ratios = [_over_floor(impacts), _over_floor(orders), levels.astype(float)]
    for each in (*ratios, orders):
        each[np.repeat(~sound, len(each) // len(sound))] = np.nan
    if speeds is None:
        return Frame(ratios, orders, 1.0, 0.0)
    return Frame(
        ratios, orders, float(speeds.mean()), float(np.abs(speeds / speeds.mean() - 1).max())
    )


def _power(series: Any, speeds: Floats | None, bins: int) -> Floats:
    count = series.shape[1]
    if speeds is not None and np.ptp(speeds):
        angle = np.r_[0.0, np.cumsum(speeds)]
        places = np.interp(
            np.arange(count) / count, angle / angle[-1], np.linspace(0, count, len(angle))
        )
        series = np.array(
            [ndimage.map_coordinates(row, [places], mode="nearest") for row in series]
        )
    window = np.hanning(count).astype(np.float32)
    centred = series - (series * window).sum(axis=1, keepdims=True) / window.sum()
    return np.asarray(np.abs(fft.rfft(centred * window, 2 * count)[:, :bins]).astype(float) ** 2)


def _over_floor(power: Floats) -> Floats:
    """The floor is a running median, so noise of any level or colour has ratios of mean 1.

    A tone's beat with the noise of its band ends in a step. So the floor is the greater of the
    medians on either side, as in greatest-of CFAR (Hansen and Sawyers 1980).
    """
    if not (bins := power.shape[1]):
        return power
    size = min(_FLOOR_BINS, bins)
    starts = np.linspace(0, bins - size, 2 * (bins // size)).astype(int)
    medians = np.median(power[:, starts[:, None] + np.arange(size)], axis=2) / np.log(2)
    logs = np.log(np.maximum(medians, 1e-12 * power.max(axis=1, keepdims=True) + 1e-60))
    sides = np.arange(bins) + np.array([[-size / 2], [size / 2]])
    power = power / np.exp([np.interp(sides, starts + size / 2, row).max(axis=0) for row in logs])
    power[:, :LOWEST_BIN] = 0.0
    return power


def widened(values: Floats, share: float) -> Floats:
    """Each bin as the highest within a line's own width, and this share of its frequency."""
    wide, start, bins = values.copy(), 0, values.shape[-1]
    while start < bins:
        stop = min(max(start * 3 // 2, 128), bins)
        reach = 2 + int(share * stop)
        first = max(start - reach, 0)
        highest = ndimage.maximum_filter1d(values[..., first : stop + reach], 2 * reach + 1)
        wide[..., start:stop], start = highest[..., start - first : stop - first], stop
    return wide
