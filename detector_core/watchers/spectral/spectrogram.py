"""Raw rows as the bins see them: each frame's power over the baseline's."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from detector_core.baseline.autoregression.fitting import MAX_ORDER
from detector_core.baseline.protocol import Baseline
from detector_core.baseline.spectrum import frames
from detector_core.numerics.arrays import Floats, Integers
from detector_core.watchers.spectral.watcher import Spectral, rows_of

_FEWEST_FRAMES = 16


class Spectrogram(NamedTuple):
    """`power` (frames, frequencies) is the mean over the channels, and about 1 where all is normal.

    It is NaN for a frame that lacks every channel. `rows` are the frames' middles.
    """

    rows: Floats
    frequencies: Floats
    power: Floats

    def reduced(self, columns: int, frequencies: int) -> "Spectrogram":
        """With at most so many of each: the mean over frames, and the peak over frequencies."""
        if not self.power.size:
            return self
        count, width = self.power.shape
        frames = np.arange(0, count, -(-count // columns))
        bins, present = np.arange(0, width, -(-width // frequencies)), 1.0 - np.isnan(self.power)
        with np.errstate(invalid="ignore"):
            power = _means(np.nan_to_num(self.power), frames) / _means(present, frames)
        peaks = np.maximum.reduceat(power, bins, axis=1)
        return Spectrogram(_means(self.rows, frames), _means(self.frequencies, bins), peaks)


def _means(values: Floats, starts: Integers) -> Floats:
    return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T


def spectrogram(
    watcher: Spectral, baseline: Baseline, rows: Floats, times: Integers | None, position: int
) -> Spectrogram:
    """In the longest frames of which the rows hold enough. Frequencies are in cycles a row."""
    usable = [bins for bins in watcher.resolutions if bins.watched] or watcher.resolutions
    fitting = [bins for bins in usable if _FEWEST_FRAMES * bins.length // 2 <= len(rows)]
    bins = fitting[-1] if fitting else usable[0]
    ends = np.arange(bins.length + MAX_ORDER, len(rows) + 1, bins.length // 2)
    power = np.zeros((len(ends), len(bins.watched)))
    if power.size:
        baseline = deepcopy(baseline)
        baseline.skip(len(rows))
        values, missing, _ = rows_of(baseline.whiten(rows, times, position, 0.0, True))
        white = bins.white_frames(values.astype(np.float32), missing, ends)
        power = (np.abs(white) ** 2).mean(axis=2)
        power[(frames.absent(np.isnan(rows), ends, bins.length) == 1).all(axis=1)] = np.nan
    return Spectrogram(
        ends - np.float64(bins.length / 2), np.array(bins.watched) / bins.length, power
    )
