"""Rows from a source that reports on change: a zero-order hold.

A row has each channel's last value at or before the row's time. The source says up to when it has
told of every change, so no rhythm needs guessing and no clock is read. Times are in nanoseconds.
"""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from heapq import heappop, heappush
from typing import Any, Self

from detector_core.inputs.timestamps import NO_TIME
from service.join.grid import LONGEST_FILL
from service.join.joiner import LEAST_LATENESS, Tally, saved_readings
from service.join.lane import Reading, as_number
from service.join.rows import Rows

# As a reading's value: the channel is missing after this time, and after all that it has reported.
# NO_TIME stands for the time up to which the source last vouched for it.
LOST = -math.inf
USUAL_RATE = 1.0  # in Hz, where none is given, since changes show none
_SAVED = ("floor", "until", "_behind_since", "_is_blank")


@dataclass(slots=True)
class _Channel:
    value: float = math.nan
    taken: int = NO_TIME  # the time of that value
    newest: int = NO_TIME  # and of the last change, which may still wait
    overdue: float | None = None  # its last reading, if that was too old to be taken
    # When it last went missing, and came back. Apart from that, it has all up to `taken`.
    lost: int = NO_TIME
    found: int = NO_TIME


class Hold:
    """Rows lie on whole periods since 1970, from `floor` on.

    Of a run of rows without any value only the first is given, so that history can fill the rest.
    """

    def __init__(
        self, names: Iterable[str], rate: float, lateness: int | None = None, floor: int = NO_TIME
    ) -> None:
        self.lanes: dict[str, _Channel] = {}
        self.floor, self.until = floor, NO_TIME
        self._changes: dict[tuple[int, str], float] = {}
        self._order: list[tuple[int, str]] = []
        self._behind_since, self._is_blank = 0, True
        self.retune(dict.fromkeys(names), rate, lateness)

    def __len__(self) -> int:
        """How many readings wait."""
        return len(self._changes)

    def retune(self, former: dict[str, str | None], rate: float, lateness: int | None) -> None:
        """Have these channels, each with the readings of the one that was called so before."""
        self.rate, self.lateness = rate, LEAST_LATENESS if lateness is None else lateness
        self.lanes = {name: self.lanes.get(was or "", _Channel()) for name, was in former.items()}
        now_called = {was: name for name, was in former.items()}
        self._wait((t, now_called[n], v) for (t, n), v in self._changes.items() if n in now_called)

    def _wait(self, changes: Iterable[tuple[int, str, float]]) -> None:
        self._changes = {(time, name): value for time, name, value in changes}
        self._order = sorted(self._changes)

    def with_losses_timed(self, readings: list[Reading]) -> list[Reading]:
        """As `add` takes them. A loss that is told again does not undo what came after it."""
        timed, following = [], dict[str, int]()
        for each in reversed(readings):
            if each.value == LOST:
                since = self.until if each.time == NO_TIME else each.time
                time = max(since, self.lanes[each.channel].newest) + 1
                if time > following.get(each.channel, time):
                    continue
                each = each._replace(time=time, value=math.nan)
            following[each.channel] = each.time
            timed.append(each)
        return timed[::-1]

    def add(self, readings: list[Reading], now: int, until: int) -> Tally:
        """Of two values for one time the later stands. A late one holds from the next row on."""
        tally = Tally()
        for time, name, value, _ in readings:
            lane, key = self.lanes[name], (time, name)
            known = self._changes.get(key, lane.value if time == lane.taken else None)
            if known is not None and (known == value or (math.isnan(known) and math.isnan(value))):
                tally["repeated", name] += 1
                continue
            if time < lane.taken and not lane.lost <= time < lane.found:
                tally["repeated", name] += 1
            else:
                is_late = time < self.floor and not math.isnan(value)
                tally["late" if is_late else "accepted", name] += 1
            lane.overdue = value if time < lane.taken else None
            if time >= lane.taken:
                if key not in self._changes:
                    heappush(self._order, key)
                self._changes[key], lane.newest = value, max(time, lane.newest)
        if until != NO_TIME:
            self.until = until
            self._behind_since = (self._behind_since or now) if until < self.floor - 1 else 0
        return tally

    def turn_back(self, now: int) -> bool:
        """Begin again from the source's time, once that has stayed behind the rows for a while."""
        if not self._behind_since or now - self._behind_since < LEAST_LATENESS:
            return False
        self._take(math.inf)
        values = {
            name: lane.value if lane.overdue is None else lane.overdue
            for name, lane in self.lanes.items()
        }
        self.lanes = {name: _Channel(newest=self.until) for name in values}
        self._wait((self.until, name, value) for name, value in values.items())
        self.floor, self._behind_since, self._is_blank = self.until, 0, True
        return True

    @property
    def newest(self) -> int:
        return max(lane.newest for lane in self.lanes.values())

    def close(self, most: int, *, before: int = NO_TIME) -> Rows:
        """At most so many rows that have waited for `lateness`, or lie `before` a time."""
        period = max(round(1e9 / self.rate), 1)
        last = max(self.until - self.lateness, min(before, max(self.until, self.newest + period)))
        times: list[int] = []
        rows: list[list[float]] = []
        while len(rows) < most:
            time, change = self.floor, self._order[0][0] if self._order else last + 1
            # Beyond the longest lull, it is more likely that the clock has leapt.
            if self._is_blank or min(change, last) - time > LONGEST_FILL * period:
                time = max(time, change if self._is_blank else min(change, last - period + 1))
            if (time := -(-time // period) * period) > last:
                break
            self._take(time)
            row = [lane.value for lane in self.lanes.values()]
            was_blank, self._is_blank = self._is_blank, all(map(math.isnan, row))
            if not (was_blank and self._is_blank):
                times.append(time)
                rows.append(row)
                self.floor = time + 1
        return Rows.of(rows, self.lanes, times)

    def _take(self, until: float) -> None:
        while self._order and self._order[0][0] <= until:
            time, name = key = heappop(self._order)
            lane, value = self.lanes[name], self._changes.pop(key)
            if math.isnan(lane.value) and not math.isnan(value):
                lane.lost, lane.found = lane.taken, time
            lane.value, lane.taken = value, time

    def state(self) -> dict[str, Any]:
        return {
            "rate": self.rate,
            "lateness": self.lateness,
            "lanes": [(name, *astuple(lane)) for name, lane in self.lanes.items()],
            "changes": [(*key, value, 0) for key, value in self._changes.items()],
            **{name: getattr(self, name) for name in _SAVED},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        hold = cls((), state["rate"], state["lateness"])
        hold.lanes = {name: _Channel(as_number(v), *rest) for name, v, *rest in state["lanes"]}
        hold._wait(each[:3] for each in saved_readings(state["changes"]))
        for name in _SAVED:
            setattr(hold, name, state[name])
        return hold
