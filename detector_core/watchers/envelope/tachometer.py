"""The shaft's speed at every row of a frame, from reports that may be few."""

from dataclasses import dataclass

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.snapshot.fields import Saved

_OVERDUE = 3  # empirical: times the longest wait for a report that it has learned


@dataclass
class Tachometer(Saved):
    """Ages are in rows. A value that is repeated is held from its first report."""

    last: float = np.nan
    changed: float = np.inf  # ago, within an unbroken run of rows
    heard: float = 0.0  # ago
    longest_wait: float = np.inf
    unchanged: int = 0  # frames in a row

    def skip(self) -> None:
        """Take note of a gap."""
        self.changed = np.inf

    def speeds(self, reports: Floats) -> Floats:
        """Move on by a frame. They are NaN if the last report is too old."""
        length, rows = len(reports), np.flatnonzero(np.isfinite(reports))
        values = np.clip(reports[rows], -1e12, 1e12)
        self.heard = float(length - rows[-1]) if len(rows) else self.heard + length
        is_new = np.diff(values, prepend=self.last) != 0
        self.unchanged = (self.unchanged + 1) * (not is_new.any())
        at, new = rows[is_new].astype(float), values[is_new]
        if not len(at) or (at[0] > 0 and self.changed <= 2 * length):
            at, new = np.r_[-min(self.changed, 2 * length), at], np.r_[self.last, new]
        self.last, self.changed = float(new[-1]), length - float(at[-1])
        if not len(rows) and self.heard > _OVERDUE * self.longest_wait:
            return np.full(length, np.nan)
        if len(at) > 1:  # a ramp goes on until the next report is due, and had begun before
            at = np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]]
            new = np.r_[2 * new[0] - new[1], new, 2 * new[-1] - new[-2]]
        return np.asarray(np.interp(np.arange(length), at, new))
