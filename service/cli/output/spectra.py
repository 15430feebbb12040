"""The spectrogram of a run of any length, shrunk to what a picture can show."""

import numpy as np

import detector_core
from detector_core.numerics.arrays import Floats
from service.formats.batch import Batch

_FRAMES_AT_ONCE = 32  # lengths of the longest
_MOST_COLUMNS, _FREQUENCIES = 160, 256
_FEWEST_FRAMES = 2  # in a column, or noise alone would look like tones


class Spectra:
    """Mean power over the baseline, in columns of `step` samples that widen as the run grows."""

    def __init__(self, detector: "detector_core.Detector") -> None:
        self._detector, self._first = detector, detector.position
        self._waiting: list[Batch] = []
        self._sums = self._counts = self.frequencies = np.zeros(0)
        self.step = self._frame = 0.0

    def add(self, piece: Batch) -> None:
        """Take the samples that the detector has just had."""
        spectrum = self._detector.status()["spectrum"]
        if spectrum is None:
            self._waiting = []
            return
        self._frame = (self._detector.settings.sample_rate or 1.0) / spectrum["resolution"]
        self._waiting.append(piece)
        if sum(map(len, self._waiting)) >= _FRAMES_AT_ONCE * self._frame:
            self._transform()

    def power(self) -> Floats:
        """(columns, frequencies), with NaN where nothing was watched."""
        if self._waiting:
            self._transform()
        with np.errstate(invalid="ignore"):
            return self._sums / self._counts

    def _transform(self) -> None:
        values = np.vstack([piece.values for piece in self._waiting])
        stamped = [piece.times for piece in self._waiting if piece.times is not None]
        times = np.concatenate(stamped) if len(stamped) == len(self._waiting) else None
        found = self._detector.spectrogram(values, times).reduced(len(values), _FREQUENCIES)
        # The next call begins with the rows of the frames that this one could not finish.
        again = slice(-round(1.5 * self._frame) - 32, None)
        self._waiting = [self._waiting[-1].rows(again)]
        if not self.step and len(found.rows) > 1:
            self.step, self.frequencies = _FEWEST_FRAMES * np.diff(found.rows)[0], found.frequencies
            self._sums, self._counts = np.zeros((2, _MOST_COLUMNS, len(found.frequencies)))
        if not self.step or not np.array_equal(found.frequencies, self.frequencies):
            return
        end = self._detector.position - self._first
        while end > _MOST_COLUMNS * self.step:
            self.step *= 2
            for held in (self._sums, self._counts):
                held[:] = np.vstack([held[0::2] + held[1::2], 0 * held[1::2]])
        columns = ((end - len(values) + found.rows) / self.step).astype(int)
        np.add.at(self._sums, columns, np.nan_to_num(found.power))
        np.add.at(self._counts, columns, ~np.isnan(found.power))
