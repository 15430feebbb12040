"""One channel's waiting readings, and what its earlier ones have shown of its rhythm."""

import math
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from enum import Enum
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import is_code

Verdict = Literal["accepted", "repeated", "conflicting", "late"]

# A jump in time is believed on the word of one sensor after so many rows.
ROWS_OF_PROOF = 8
_MEMORY = 32  # readings over which the rhythm and the phase are followed
_FIRST_PHASE = 4  # readings that the array's common phase counts for, since one may be far out
_HOLES_KEPT = 64
# After so many readings, the rhythm owes nothing to those before.
RHYTHM_READINGS = _MEMORY + _MEMORY // 2
_SAVED = ("last", "held", "count", "phase", "phased", "heard", "runs_ahead")


class Reading(NamedTuple):
    time: int
    channel: str
    value: float
    arrival: int


class Rhythm(Enum):
    UNKNOWN = "it has reported once at most"
    STEADY = "once a row"
    FAST = "several times a row"
    SLOW = "once in several rows"
    ON_CHANGE = "at no regular interval"


class Lane:
    """Times are in nanoseconds. Readings are `taken` in order of time, each by one row."""

    def __init__(self, period: float) -> None:
        self.period = period
        self._times, self._values, self._head = array("q"), array("d"), 0
        self.last, self.held, self.count = NO_TIME, math.nan, 0
        # How long after a row's time its reading is usually taken, and from how many that is known.
        self.phase, self.phased = 0.0, 0
        # By the server's clock: its last reading that was accepted, the last that was at worst a
        # little late, and how far each delivery took it.
        self.heard = self.trailed = 0
        self.latest = NO_TIME  # the time of the reading that came last, repeats aside
        self.marks: deque[tuple[int, int]] = deque()
        self.runs_ahead = False
        self._intervals: deque[int] = deque(maxlen=_MEMORY)
        self._holes: deque[tuple[int, int]] = deque(maxlen=_HOLES_KEPT)
        self.judge_rhythm()

    def __len__(self) -> int:
        return len(self._times) - self._head

    @property
    def oldest(self) -> int:
        """The time of the first waiting reading, which there must be."""
        return self._times[self._head]

    @property
    def newest(self) -> int:
        return self._times[-1] if len(self) else self.last

    @property
    def is_phased(self) -> bool:
        return self.rhythm is Rhythm.STEADY or self.rhythm is Rhythm.UNKNOWN

    @property
    def keeps_time(self) -> bool:
        """Whether it has long reported once a period, to within a fifth of that."""
        return (
            self.rhythm is Rhythm.STEADY
            and not self.crowds
            and min(self.phased, self.count) > _MEMORY
            and 0.8 * self.period < min(self._intervals)
            and max(self._intervals) < 1.2 * self.period
        )

    def waiting_times(self, count: int) -> Sequence[int]:
        return self._times[self._head : self._head + count]

    def extend(self, times: list[int], values: list[float]) -> None:
        """With readings in order, which are later than any so far and in time for their rows."""
        self._times.fromlist(times)
        self._values.fromlist(values)

    def add(self, time: int, value: float, closed_until: int) -> Verdict:
        if time <= self.last or time < closed_until + round(self.phase):
            return self._judge_overdue(time, value, closed_until)
        times = self._times
        place = bisect_left(times, time, self._head)
        if place < len(times) and times[place] == time:
            held = self._values[place]
            if math.isnan(held):
                self._values[place] = value
            return verdict_on_repeat(held, value)
        times.insert(place, time)
        self._values.insert(place, value)
        self.latest = time
        return "accepted"

    def drop_outrun(self, due: int, leap: int) -> bool:
        """Drop what has waited in vain from a clock that ran ahead, once that has come back."""
        if self.latest == NO_TIME or self.newest - self.latest <= leap or not len(self):
            return False
        if self.newest <= due + leap or (self.marks and self.marks[-1][1] >= self.newest):
            return False
        place = bisect_left(self._times, self.latest + 1, self._head)
        del self._times[place:], self._values[place:]
        self.runs_ahead = False
        return True

    def lacks(self, time: int) -> bool:
        """Whether it is sure that no row has taken a reading of this time."""
        return time > self.last or any(start < time < stop for start, stop in self._holes)

    def _judge_overdue(self, time: int, value: float, closed_until: int) -> Verdict:
        if time <= self.last:
            forgotten = len(self._holes) == _HOLES_KEPT and time < self._holes[0][0]
            return "late" if forgotten or self.lacks(time) else "repeated"
        # One more for the row just closed: until now, nothing showed that the sensor is so fast.
        surplus = self.last >= closed_until + round(self.phase - self.period)
        # Its row is gone, but it is the sensor's state from now on.
        self._note(time)
        self.held, self.latest = value, time
        return "repeated" if surplus else "late"

    def is_ready(self, end: int) -> bool:
        """Whether it has nothing more to give to a row that ends here."""
        times, rhythm = self._times, self.rhythm
        stop = bisect_left(times, end + round(self.phase), self._head)
        if stop > self._head and not self.crowds:
            return True
        if rhythm is Rhythm.SLOW and end + round(self.phase) < self.last + self._soonest:
            return True
        if stop == len(times):
            return False
        if rhythm is Rhythm.ON_CHANGE or rhythm is Rhythm.UNKNOWN:
            return stop > self._head
        # A later reading settles it, if there is no room for another before that.
        longest = self.interval * (1.75 if self.crowds else 1.25)
        run = pairwise([self.last, *times[self._head : stop + 1]])
        return all(after - before < longest for before, after in run)

    def take(self, time: int, end: int) -> float:
        """Its value in the row at this time, which ends here."""
        times, start = self._times, self._head
        stop = self._head = bisect_left(times, end + round(self.phase), start)
        if stop == start:
            in_time = self.rhythm is Rhythm.SLOW and time - self.last < 1.5 * self.interval
            holds = in_time or self.rhythm in (Rhythm.ON_CHANGE, Rhythm.UNKNOWN)
            return self.held if holds else math.nan
        value = self.held = self._values[stop - 1]
        if stop - start > 1:
            present = [each for each in self._values[start:stop] if not math.isnan(each)]
            value = sum(each / len(present) for each in present) if present else math.nan
            value = present[-1] if math.isinf(value) or any(map(is_code, present)) else value
        elif self.is_phased:
            self.phased += 1
            weight = min(self.phased + _FIRST_PHASE, _MEMORY)
            self.phase += (times[start] - time - self.phase) / weight
        for place in range(start, stop):
            self._note(times[place])
        if stop > 1024 and 2 * stop > len(times):
            del times[:stop], self._values[:stop]
            self._head = 0
        return value

    def take_one_each(self, offsets: list[int]) -> Sequence[float]:
        """As `take` while it `keeps_time`, for rows that its readings follow by these offsets."""
        start, stop, phase = self._head, self._head + len(offsets), self.phase
        for offset in offsets:
            phase += (offset - phase) / _MEMORY
        self.phase, self.phased = phase, self.phased + len(offsets)
        if (unnoted := len(offsets) - RHYTHM_READINGS) > 0:
            self.last, self.count = self._times[start + unnoted - 1], self.count + unnoted
        for time in self._times[start:stop][-RHYTHM_READINGS:]:
            self._note(time)
        self._head, self.held = stop, self._values[stop - 1]
        return self._values[start:stop]

    def begin_phase(self, common: float, first_row: int | None) -> None:
        """From the array's common phase, or better from an unbroken run of its own readings."""
        self.phase, self.phased = common, 0
        times = self._times[self._head : self._head + _MEMORY] if first_row is not None else []
        offsets = [time - (first_row or 0) - n * self.period for n, time in enumerate(times)]
        if len(offsets) >= _FIRST_PHASE and max(offsets) - min(offsets) < 0.9 * self.period:
            self.phase, self.phased = (max(offsets) + min(offsets)) / 2, len(offsets)

    def begins_before(self, end: int) -> bool:
        return len(self._times) > self._head and self.oldest < end + round(self.phase)

    def _note(self, time: int) -> None:
        interval = time - self.last
        if interval > 1.5 * self.period:
            self._holes.append((self.last, time))
        if self.count:
            self._intervals.append(min(interval, 2**62))
        self.last = time
        self.count += 1
        if self.count <= _MEMORY or not self.count % (_MEMORY // 2):
            self.judge_rhythm()

    def judge_rhythm(self) -> None:
        intervals = sorted(self._intervals) or [0]
        usual = self.interval = intervals[(len(intervals) - 1) // 2]
        alike = [each for each in intervals if 0.4 * usual < each < 1.6 * usual]
        # A sensor that loses a reading now and then is regular; one that loses a third is not.
        regular = len(alike) >= 0.7 * len(intervals)
        self.crowds = 0 < intervals[len(intervals) // 4] < 0.6 * self.period
        self._soonest = 0.0
        if regular and usual < 1.3 * self.period:
            self.rhythm = Rhythm.FAST if usual < 0.7 * self.period else Rhythm.STEADY
        elif len(intervals) < 3:
            self.rhythm = Rhythm.UNKNOWN
        elif regular and alike[-1] - alike[0] < usual / 2:
            self.rhythm = Rhythm.SLOW
            self._soonest = intervals[0] - (alike[-1] - alike[0]) / 2
        else:
            self.rhythm = Rhythm.ON_CHANGE

    def state(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _SAVED},
            "clock": [self.trailed, self.latest],
            "times": self._times[self._head :].tolist(),
            "values": self._values[self._head :].tolist(),
            "marks": list(self.marks),
            "intervals": list(self._intervals),
            "holes": list(self._holes),
            "rhythm": [self.rhythm.name, self.interval, self.crowds, self._soonest],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], period: float) -> Self:
        lane = cls(period)
        for name in _SAVED:
            setattr(lane, name, as_number(state[name]))
        lane.trailed, lane.latest = state.get("clock", (lane.heard, NO_TIME))
        lane._times.extend(state["times"])
        lane._values.extend(map(as_number, state["values"]))
        lane.marks.extend(map(tuple, state["marks"]))
        lane._intervals.extend(state["intervals"])
        lane._holes.extend(map(tuple, state["holes"]))
        rhythm, lane.interval, lane.crowds, lane._soonest = state["rhythm"]
        lane.rhythm = Rhythm[rhythm]
        return lane


def verdict_on_repeat(held: float, value: float) -> Verdict:
    return "conflicting" if abs(held - value) > 0 else "repeated"


def as_number(saved: float | None) -> float:
    """JSON saves NaN as null."""
    return math.nan if saved is None else saved
