"""Which changes matter, by each channel's `watch` and `ignore_below`.

The statistics know nothing of these. An episode whose change does not matter runs its course
untold, and is judged again after every block of rows.
"""

from collections.abc import Sequence

import numpy as np

from detector_core import empirical
from detector_core.inputs.per_channel import ChannelSettings
from detector_core.monitoring.comparison import Reading
from detector_core.numerics.arrays import Flags, Floats

_SIDES = {"rise": 1.0, "fall": -1.0, "both": 0.0}


class Relevance:
    """It is false if every change matters."""

    def __init__(self, channels: Sequence[ChannelSettings]) -> None:
        self._side = np.array([_SIDES[own.get("watch", "both")] for own in channels])
        self._least = np.array([own.get("ignore_below", 0.0) for own in channels])
        self._has_rules = bool(self._side.any() or self._least.any())

    def __bool__(self) -> bool:
        return self._has_rules

    def matters(self, reading: Reading, shares: Floats) -> bool:
        """Whether a change that has just been found is one to tell of."""
        return bool(shares[~self.excused(reading)].sum() > empirical.RELEVANT_SHARE)

    def excused(self, reading: Reading, factor: float = 1.0) -> Flags:
        """Those that have changed only on the other side, or by under `factor` of the least."""
        level, noise, size = self._judged(reading, factor)
        small = np.fmax(size, reading.noise_change) < factor * self._least
        return np.asarray(~level & ~noise & (reading.is_level | small))

    def plain(self, reading: Reading) -> Flags:
        """The channels with a change that matters, and that needs no statistic to be seen."""
        level, noise, _ = self._judged(reading, 1.0)
        return (level & reading.is_far) | noise

    def _judged(self, reading: Reading, factor: float) -> tuple[Flags, Flags, Floats]:
        """Whether its level matters, and its noise. A move back to the expected is no change."""
        least, shift, jump = factor * self._least, reading.shift, reading.jump
        size = np.minimum(np.abs(shift), np.abs(jump))
        watched = (self._side * np.sign(shift) >= 0) & (self._side * np.sign(jump) >= 0)
        level = reading.is_level & watched & (size >= least)
        return level, reading.is_noisier & (reading.noise_change >= least), size
