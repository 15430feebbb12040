"""A stream's own time: which time each sample has, and where that time misbehaves."""

from typing import Any, NamedTuple

import numpy as np

from detector_core.errors import DetectorError
from detector_core.inputs.faults import CALM
from detector_core.inputs.rhythm import CODES, RHYTHM, find_faults
from detector_core.inputs.timestamps import LATEST, NO_TIME, to_nanoseconds
from detector_core.numerics.arrays import Integers
from detector_core.snapshot.fields import State, fields_of, fill_fields


class TimeFault(NamedTuple):
    """A fault just before the batch's sample `row`: a step of `seconds`, `missed` samples long."""

    row: int
    code: str
    seconds: float
    missed: int


class Clock:
    """Keeps the latest time, and the usual step between samples."""

    def __init__(self) -> None:
        self.anchor: tuple[int, int] | None = None  # a position and its time
        self.used = False
        self._rhythm = np.zeros(1, RHYTHM)
        self._rhythm["last"] = NO_TIME
        self._rhythm["since_repeat"] = self._rhythm["since_backward"] = CALM

    def read(
        self, position: int, count: int, rate: float | None, times: Any, start_time: Any
    ) -> tuple[Integers | None, tuple[int, int] | None]:
        """A batch's times, if it has any, and the anchor after it. Changes nothing."""
        anchor = self.anchor
        if times is not None:
            if start_time is not None:
                raise DetectorError("bad_time", "got both times and start_time; give only one")
            stamps = to_nanoseconds(times)
            if len(stamps) != count:
                raise DetectorError(
                    "bad_time", f"expected a time for each of {count} samples, got {len(stamps)}"
                )
            if count and rate and stamps[-1] != NO_TIME:
                anchor = position + count - 1, int(stamps[-1])
            return stamps, anchor
        if start_time is not None:
            start = to_nanoseconds(start_time)
            if len(start) != 1 or start[0] == NO_TIME:
                raise DetectorError("bad_time", "expected one time as start_time")
            if rate is None and count > 1:
                raise DetectorError(
                    "bad_time", "start_time needs the sample_rate setting; set it, or give times"
                )
            if rate is None:
                return start[:count], None
            anchor = position, int(start[0])
        if anchor is None or rate is None:
            return (np.full(count, NO_TIME) if self.used else None), None
        return _ticks(anchor[1], position - anchor[0], count, 1e9 / rate), anchor

    def set_anchor(self, anchor: tuple[int, int] | None) -> None:
        """Count on from the anchor that `read` returned."""
        self.anchor = anchor
        self.used |= anchor is not None

    def check(self, stamps: Integers, rate: float | None) -> list[TimeFault]:
        """Take in a batch's times. Of a run of repeats or backward steps, the first is reported."""
        self.used = True
        faults = np.empty((len(stamps) + 1, 4))
        found = find_faults(stamps, self._rhythm, 1e9 / rate if rate else 0.0, faults)
        return [
            TimeFault(int(row), CODES[int(kind)], step / 1e9, int(missed))
            for row, kind, step, missed in faults[:found].tolist()
        ]

    @property
    def last(self) -> int:
        """The latest time given."""
        return int(self._rhythm["last"][0])

    def change_rate(self, position: int) -> None:
        """Count on from the latest sample, and learn the step afresh."""
        self.anchor = None if self.last == NO_TIME else (position - 1, self.last)
        self._rhythm["steps"] = 0

    def state(self) -> State:
        """The anchor and the learned rhythm, for a snapshot."""
        return {"used": self.used, "anchor": self.anchor, "rhythm": fields_of(self._rhythm[0])}

    def load(self, state: State) -> None:
        """Carry on from a saved `state`."""
        self.used = state["used"]
        self.anchor = state["anchor"] and tuple(state["anchor"])
        fill_fields(self._rhythm[0], state["rhythm"])


def _ticks(start: int, first: int, count: int, period: float) -> Integers:
    elapsed = np.rint(np.arange(first, first + count) * period)
    known = elapsed.searchsorted(float(LATEST - max(start, 0)))
    stamps = np.full(count, NO_TIME)
    stamps[:known] = elapsed[:known].astype(np.int64) + start
    return stamps
