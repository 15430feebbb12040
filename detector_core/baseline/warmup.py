"""Collects the samples that a baseline is learned from."""

import math

import numpy as np

from detector_core.arrays import Floats
from detector_core.baseline.bandpass import best_stride
from detector_core.design.choice import window_for
from detector_core.settings import Settings
from detector_core.tuning import FEWEST_WINDOWS

_SHORTEST_DEFAULT = 1000
_ROWS_PER_CHANNEL = 100
_DEFAULT_VALUES = 1 << 22  # 32 MB, beyond which a default warm-up makes do with fewer rows
_FEWEST_KEPT = 200


def plan_warmup(settings: Settings, width: int) -> tuple[int, int]:
    """The warm-up's length, and the stride that leaves it enough samples to learn from."""
    stride = best_stride(settings.band, settings.sample_rate)
    if settings.warmup is not None:
        return settings.warmup, min(stride, max(1, settings.warmup // _FEWEST_KEPT))
    wanted = max(_SHORTEST_DEFAULT, _ROWS_PER_CHANNEL * width)
    if settings.method in ("subspace", "largest-eigenvalue"):
        window = window_for(settings, width - len(settings.known_subspace or ()))
        kept = window / (stride if settings.window else 1)
        wanted = max(wanted, 100 * math.ceil(kept * FEWEST_WINDOWS / 100))
    length = min(wanted * stride, max(_DEFAULT_VALUES // width, 2 * width))
    return length, min(stride, max(1, length // _FEWEST_KEPT))


class Warmup:
    """A buffer that grows as samples come, so that an idle stream holds next to nothing."""

    def __init__(self, rows: Floats) -> None:
        self._buffer = rows
        self.seen = len(rows)

    @property
    def rows(self) -> Floats:
        """The samples so far."""
        return self._buffer[: self.seen]

    def add(self, rows: Floats, needed: int, after_gap: bool) -> None:
        """Append samples. The first after a gap is blanked, so that no fit reaches across it."""
        end = self.seen + len(rows)
        if end > len(self._buffer):
            grown = np.empty((max(end, min(2 * end, needed)), rows.shape[1]))
            grown[: self.seen] = self.rows
            self._buffer = grown
        self._buffer[self.seen : end] = rows
        if after_gap:
            self._buffer[self.seen] = np.nan
        self.seen = end
