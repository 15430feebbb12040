"""Samples on their way through a detector."""

from typing import NamedTuple

from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Flags, Floats, Integers


class Span(NamedTuple):
    """Consecutive samples of a stream, and the arrays that their results go to."""

    position: int
    rows: Floats
    stamps: Integers | None
    statistic: Floats
    threshold: Floats
    deviation: Floats
    explanation: Floats | None = None  # (2, n, k): the expected values and their spread, if wanted
    active: Flags | None = None  # None if all are

    def stamp(self, row: int) -> int:
        """The time of a row, or NO_TIME."""
        return NO_TIME if self.stamps is None else int(self.stamps[row])

    def part(self, start: int, stop: int) -> "Span":
        """Some of its rows. Their results still go to this span's arrays."""
        rows = slice(start, stop)
        stamps = None if self.stamps is None else self.stamps[rows]
        results = self.statistic[rows], self.threshold[rows], self.deviation[rows]
        explanation = None if self.explanation is None else self.explanation[:, rows]
        active = None if self.active is None else self.active[rows]
        return Span(self.position + start, self.rows[rows], stamps, *results, explanation, active)
