"""The envelope spectrum that a picture of a run shows: at its last alarm, or else at its end."""

from collections import deque
from contextlib import suppress

import numpy as np

import detector_core
from service.formats.batch import Batch

_ROWS_HELD = 2**17


class Impacts:
    def __init__(self, detector: "detector_core.Detector") -> None:
        self._detector, self._pieces = detector, deque[Batch]()
        self._spectrum: detector_core.EnvelopeSpectrum | None = None
        self.is_of_alarm = False

    def add(self, piece: Batch, events: "list[detector_core.Event]") -> None:
        """Take the samples that the detector has just had, and their events."""
        self._pieces.append(piece)
        while sum(map(len, self._pieces)) - len(self._pieces[0]) >= _ROWS_HELD:
            self._pieces.popleft()
        if alarms := [event for event in events if event.type == "alarm"]:
            self._take(self._detector.position - 1 - alarms[-1].index)
            self.is_of_alarm = self._spectrum is not None

    def spectrum(self) -> "detector_core.EnvelopeSpectrum | None":
        if not self.is_of_alarm:
            self._take(0)
        return self._spectrum

    def _take(self, rows_since: int) -> None:
        values = np.vstack([piece.values for piece in self._pieces])[: -rows_since or None]
        stamped = [piece.times for piece in self._pieces if piece.times is not None]
        is_timed = len(stamped) == len(self._pieces)
        with suppress(detector_core.DetectorError):
            times = np.concatenate(stamped)[: len(values)] if is_timed else None
            self._spectrum = self._detector.envelope_spectrum(values, times)
