"""Which row each waiting reading goes to. When a row closes is the joiner's matter."""

from collections.abc import Sequence
from statistics import median_low
from typing import Any

import numpy as np

from service.join.lane import RHYTHM_READINGS, Lane, Rhythm

# In periods. A sensor's phase wraps at this distance from the others', which slips it by a row.
_WRAP = 0.75
_RECENTRE = 0.4
_FIRST_ROW = 0.9
_NEAR = 0.3
_ROWS_BETWEEN_CHECKS = 16
# Rows of a silence: so many are filled for sensors that report on change; after so many, any
# sensor may have come back at another phase.
LONGEST_FILL = 10_000
_OUTAGE = 100
# In periods. Readings whose offsets stay within such a range, and so near their rows, change no
# rhythm, slip no row and move no grid.
_EVEN_RANGE, _EVEN_OFFSET = 0.18, 0.37
_EVEN_ROWS = 1024  # looked at in one go
_SHORTEST_EVEN_PERIOD = 1000  # nanoseconds; at less, rounding would count
_SAVED = ("origin", "slot", "began", "anchored", "floor")


class Grid:
    """Rows a period apart, laid where the readings are, so that jitter has room on both sides."""

    def __init__(self, period: float, floor: int) -> None:
        self.period, self.floor = period, floor
        self.origin = self.slot = self.began = 0
        self.anchored = False

    @property
    def time(self) -> int:
        """Of the next row."""
        return self.origin + round(self.slot * self.period)

    @property
    def end(self) -> int:
        """Of the next row; a hair early, so that rounding does not decide a reading halfway."""
        return self.origin + round((self.slot + 0.499) * self.period)

    @property
    def closed_until(self) -> int:
        return self.end - round(self.period) if self.anchored else self.floor

    def lift(self) -> None:
        """Lay the next row afresh, wherever the next readings are."""
        self.floor, self.anchored = self.closed_until, False

    def lay(self, lanes: Sequence[Lane]) -> bool:
        """Put the next row amid the oldest readings; on a round time, if that lies among them.

        Returns whether those are too close together to belong to two rows.
        """
        first, period = min(lane.oldest for lane in lanes if lane), self.period
        firsts = [lane.oldest - first for lane in lanes if lane]
        spread = max(each for each in firsts if each < _FIRST_ROW * period)
        middle = first + spread // 2
        past_round = (middle + round(period / 2)) % max(round(period), 1) - round(period / 2)
        self.origin = (
            middle - past_round if abs(past_round) <= min(spread, _NEAR * period) else middle
        )
        self.slot, self.began = 0, first
        for lane in lanes:
            in_first_row = lane and lane.oldest <= first + spread
            lane.begin_phase(middle - self.origin, self.origin if in_first_row else None)
        return spread < period / 2

    def is_gap(self, lanes: Sequence[Lane]) -> bool:
        """Whether the next row is part of an outage, and not of a lull between changes."""
        end = self.end
        if any(lane.begins_before(end) for lane in lanes):
            return False
        rhythms = {lane.rhythm for lane in lanes}
        lull = Rhythm.ON_CHANGE in rhythms and rhythms.isdisjoint((Rhythm.STEADY, Rhythm.FAST))
        return not lull or self._rows_to_next(lanes) > LONGEST_FILL

    def jump(self, lanes: Sequence[Lane]) -> None:
        """To the next row that has a reading."""
        if (rows := self._rows_to_next(lanes)) > _OUTAGE:
            self.lay(lanes)
        else:
            self.slot += rows

    def _rows_to_next(self, lanes: Sequence[Lane]) -> int:
        following = min(lane.oldest - round(lane.phase) for lane in lanes if lane)
        return int((following - self.end) // self.period) + 1

    def take(self, lanes: Sequence[Lane]) -> list[float]:
        """The next row's values."""
        time, end = self.time, self.end
        row = [lane.take(time, end) for lane in lanes]
        self.slot += 1
        self.anchored = True
        if not self.slot % _ROWS_BETWEEN_CHECKS:
            self._follow_clocks(lanes)
        return row

    def take_even(
        self, lanes: Sequence[Lane], most: int
    ) -> tuple[list[int], list[Sequence[float]]]:
        """The times and values of the next rows that plainly have one reading of each sensor.

        It does what `take` would, and far faster. It may find none, even if there are some.
        """
        period = self.period
        if not self.anchored or self.slot % _ROWS_BETWEEN_CHECKS or period < _SHORTEST_EVEN_PERIOD:
            return [], []
        count = min(most + 1, _EVEN_ROWS, *map(len, lanes))
        in_range = abs(self.origin) + (self.slot + count) * period < 2**63
        if count < RHYTHM_READINGS or not (in_range and all(lane.keeps_time for lane in lanes)):
            return [], []
        times = self.origin + np.rint((self.slot + np.arange(count)) * period).astype(np.int64)
        offsets = np.array([lane.waiting_times(count) for lane in lanes]) - times
        # A phase is a mean of offsets, so it stays within their range.
        before = [(lane.phase, lane.last - self.time + period) for lane in lanes]
        seen = np.hstack([before, offsets]) / period
        low, high = np.minimum.accumulate(seen, axis=1), np.maximum.accumulate(seen, axis=1)
        even = (high - low < _EVEN_RANGE) & (np.abs(seen) < _EVEN_OFFSET)
        # The last of them only shows that the row before it has no second reading.
        if (count := int(np.logical_and.accumulate(even.all(axis=0)).sum()) - 3) <= 0:
            return [], []
        self.slot += count
        columns = map(Lane.take_one_each, lanes, offsets[:, :count].tolist())
        return times[:count].tolist(), list(zip(*columns, strict=True))

    def _follow_clocks(self, lanes: Sequence[Lane]) -> None:
        """The grid drifts with most of the sensors, and one that drifts from it slips a row."""
        period, steady = self.period, [lane for lane in lanes if lane.rhythm is Rhythm.STEADY]
        centre = median_low([lane.phase for lane in steady] or [0.0])
        for lane in lanes:
            if abs(lane.phase - centre) > _WRAP * period:
                lane.phase -= period if lane.phase > centre else -period
        if abs(centre) > _RECENTRE * period:
            shift = round(period / 4 if centre > 0 else -period / 4)
            self.origin += shift
            for lane in lanes:
                lane.phase = lane.phase - shift if lane.rhythm is Rhythm.STEADY else centre - shift

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED}

    def load(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name])
