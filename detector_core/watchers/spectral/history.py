"""The latest prewhitened rows, from which frames are cut and events are described."""

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.protocol import Prewhitened
from detector_core.numerics.arrays import Flags
from detector_core.snapshot.fields import State, checked, fields_of, fill_fields

MOST_AT_ONCE = 4096
# Rows and kept samples so far, and the row before which no frame may begin.
_CLOCK = np.dtype([("rows", "i8"), ("kept", "i8"), ("start", "i8")])


class History:
    """A ring with room for one more call's rows, so that resetting `clock` takes a call back."""

    def __init__(self, length: int, width: int) -> None:
        self.length, self.clock = length, np.zeros(1, _CLOCK)
        self._values = np.zeros((length + MOST_AT_ONCE, width), np.float32)
        self._missing = np.zeros(self._values.shape, bool)

    @property
    def whole(self) -> int:
        """How many of the latest rows have come since the last break. It may be negative."""
        return int(self.clock[0]["rows"] - self.clock[0]["start"])

    def add(self, rows: Prewhitened) -> None:
        """Append at most `MOST_AT_ONCE` rows."""
        count = len(rows.values)
        self.clock[0]["rows"] += count
        slots = self._slots(count)
        self._values[slots], self._missing[slots] = rows.values, rows.missing

    def cut(self, settling: int = 0) -> None:
        """No frame may reach back across this moment, or into so many rows after it."""
        clock = self.clock[0]
        clock["start"] = max(clock["start"], clock["rows"] + settling)

    def latest(self, count: int) -> tuple[NDArray[np.float32], Flags]:
        """The values of so many rows, oldest first, and where they were missing."""
        slots = self._slots(count)
        return self._values[slots], self._missing[slots]

    def _slots(self, count: int) -> slice | NDArray[np.int64]:
        first = (int(self.clock[0]["rows"]) - count) % len(self._values)
        if first + count <= len(self._values):
            return slice(first, first + count)
        return np.arange(first, first + count) % len(self._values)

    def state(self) -> State:
        values, missing = self.latest(min(int(self.clock[0]["rows"]), self.length))
        return {
            "clock": fields_of(self.clock[0]),
            "values": values,
            "missing": np.packbits(missing),
        }

    def load(self, state: State) -> None:
        """Carry on from a saved `state`."""
        fill_fields(self.clock[0], state["clock"])
        count = min(int(self.clock[0]["rows"]), self.length)
        values, slots = checked(state, "values", count, self._values.shape[1]), self._slots(count)
        missing = np.unpackbits(checked(state, "missing", -1), count=values.size)
        self._values[slots], self._missing[slots] = values, missing.reshape(values.shape)
