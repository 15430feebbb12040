"""The first readings of a feed, which wait until they show its channels and its sample rate."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from service.join.joiner import Tally, default_lateness, saved_readings
from service.join.lane import Reading, verdict_on_repeat
from service.join.rate import common_rate

# With jitter, fewer intervals than this give a rate that would slip every few rows.
_INTERVALS_FOR_RATE = 32
_EVEN_INTERVALS = 3


class Outset:
    def __init__(self) -> None:
        self._readings: dict[str, dict[int, Reading]] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        self._first_arrival = self._last_arrival = 0
        # The furthest that a sensor has come in behind the others.
        self._lag = 0

    def __len__(self) -> int:
        return sum(map(len, self._readings.values()))

    @property
    def names(self) -> tuple[str, ...]:
        """Sorted, so that the order of arrival does not matter. Of numbers, 9 is before 10."""
        return tuple(sorted(self._readings, key=lambda name: (name.isdecimal() * len(name), name)))

    @property
    def readings(self) -> list[Reading]:
        return [each for series in self._readings.values() for each in series.values()]

    def add(self, readings: Sequence[Reading]) -> Tally:
        tally = Tally()
        reach = max((newest for _, newest in self._spans.values()), default=NO_TIME)
        for each in readings:
            series = self._readings.setdefault(each.channel, {})
            if (held := series.setdefault(each.time, each)) is not each:
                tally[verdict_on_repeat(held.value, each.value), each.channel] += 1
            else:
                tally["accepted", each.channel] += 1
                oldest, newest = self._spans.get(each.channel, (each.time, each.time))
                self._spans[each.channel] = min(oldest, each.time), max(newest, each.time)
                self._lag = min(max(self._lag, reach - each.time), 2**62)
                self._first_arrival = self._first_arrival or each.arrival
                self._last_arrival = each.arrival
        return tally

    def rate(self, now: int, lateness: int | None) -> tuple[float | None, int | None]:
        """The sample rate, once the readings show it well; or else when to make do with less."""
        series = [np.sort(np.fromiter(times, np.int64)) for times in self._readings.values()]
        if (rate := common_rate(series)) is None:
            return None, None
        steps = np.diff(max(series, key=len))
        even = len(steps) >= _EVEN_INTERVALS and np.ptp(steps) <= 1e-3 * steps.min()
        given_up = self._last_arrival + max(lateness or default_lateness(rate), round(3e9 / rate))
        if even or len(steps) >= _INTERVALS_FOR_RATE or now >= given_up:
            return rate, None
        return None, given_up

    def all_heard_at(self, rate: float | None, lateness: int | None, since: int) -> int:
        """When every sensor will have had its chance; 0 if the readings' own times say so."""
        lateness = default_lateness(rate) if lateness is None else lateness
        # However prompt it is, a sensor cannot be heard before its first period is over.
        wait = max(lateness, round(1e9 / rate) if rate else 0)
        spans = sorted(newest - oldest for oldest, newest in self._spans.values())
        if len(spans) > 1 and self._lag <= wait < spans[(len(spans) - 1) // 2]:
            return 0
        return max(self._first_arrival, since) + wait

    def in_step_from(self, lateness: int) -> int:
        """See `Joiner.expire`."""
        return self._last_arrival + lateness if self._lag > lateness else 0

    def state(self) -> dict[str, Any]:
        return {"readings": list(map(tuple, self.readings)), "lag": self._lag}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        outset = cls()
        outset.add(sorted(saved_readings(state["readings"]), key=lambda each: each.arrival))
        outset._lag = state["lag"]
        return outset
