"""A run of any length, shrunk to what a picture can show, with its peaks kept."""

import numpy as np

import detector_core
from detector_core.inputs.words import is_code
from detector_core.numerics.arrays import Floats
from service.streams.history import BAND_SPREADS

_MOST_BINS = 4096
_MOST_VALUES = 2**22


class Envelope:
    """The lowest and highest of each column in bins that widen as the run grows.

    The columns are the channels; the lower edges of their bands, and the upper; whether the stream
    is active; the statistic; and the threshold.
    """

    def __init__(self, channels: int) -> None:
        bins = 2 * max(min(_MOST_BINS, _MOST_VALUES // (3 * channels)) // 2, 16)
        self._low = np.full((bins, 3 * channels + 3), np.nan)
        self._high = self._low.copy()
        self.bin_size = 1
        self.samples = 0
        self.worded: set[int] = set()
        self._ranks: dict[float, int] = {}

    def add(self, values: Floats, update: "detector_core.Update") -> None:
        assert update.expected is not None
        assert update.spread is not None
        if (codes := is_code(values)).any():  # words are drawn in the order in which they came
            self.worded.update(np.flatnonzero(codes.any(axis=0)).tolist())
            values, ranks = values.copy(), self._ranks
            values[codes] = [
                ranks.setdefault(one, len(ranks) + 2) for one in values[codes].tolist()
            ]
        with np.errstate(all="ignore"):
            band = [update.expected + side * BAND_SPREADS * update.spread for side in (-1, 1)]
        columns = np.column_stack(
            [values, *band, update.active, update.statistic, update.threshold]
        )
        while self.samples + len(columns) > len(self._low) * self.bin_size:
            self._widen()
        bins = np.arange(self.samples, self.samples + len(columns)) // self.bin_size
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        for held, pick in ((self._low, np.fmin), (self._high, np.fmax)):
            held[bins[starts]] = pick(held[bins[starts]], pick.reduceat(columns, starts))
        self.samples += len(columns)

    def ranges(self) -> tuple[Floats, Floats]:
        """The lows and the highs, a row for each bin."""
        used = -(-self.samples // self.bin_size)
        return self._low[:used], self._high[:used]

    def _widen(self) -> None:
        half = len(self._low) // 2
        for held, pick in ((self._low, np.fmin), (self._high, np.fmax)):
            held[:half] = pick(held[0::2], held[1::2])
            held[half:] = np.nan
        self.bin_size *= 2
