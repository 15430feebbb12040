"""Which values are valid, and in which rows the plant is active."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detector_core.baseline.context.phases import times_or_positions
from detector_core.inputs.per_channel import SLOWEST_RPM, Condition, resolved, valid_range
from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import code_of, is_code
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Settings, parse_duration


@dataclass
class Operation:
    """How the plant stood at the latest row. It outlasts a retune, and is saved by its fields."""

    running: bool = True  # until the channel says otherwise, so that a dead tag hides nothing
    turning: bool = True  # the same for `speed`
    started: int = NO_TIME
    active: bool = True
    idle_row: Floats | None = None  # the latest row, if that was inactive


class Gate:
    """Applies `valid`, `active_when`, `speed` and `settle` to rows in the caller's order."""

    def __init__(self, settings: Settings, names: Sequence[str]) -> None:
        ranges = [valid_range(own) for own in resolved(settings.per_channel, names)]
        self._low, self._high = np.transpose(ranges)
        self._condition, self._rate = settings.active_when, settings.sample_rate
        self._column = names.index(self._condition["channel"]) if self._condition else 0
        self._speed = names.index(settings.speed) if settings.speed else None
        self._settle = parse_duration(settings.settle) * 1e9 if settings.settle else 0.0

    @classmethod
    def needed_by(cls, settings: Settings, names: Sequence[str]) -> "Gate | None":
        """None where every row passes as it is."""
        limits = any("valid" in own for own in (settings.per_channel or {}).values())
        return cls(settings, names) if limits or settings.active_when or settings.speed else None

    def valid(self, rows: Floats) -> Floats:
        """A copy in which other values are missing. So is a word that is compared with a limit."""
        words = is_code(rows)
        invalid = ((rows < self._low) | (rows > self._high)) & ~words
        if self._condition and "equals" not in self._condition:
            invalid[:, self._column] |= words[:, self._column]
        return np.where(invalid, np.nan, rows)

    def active(
        self, rows: Floats, stamps: Integers | None, position: int, operation: Operation
    ) -> Flags | None:
        """For one or more `valid` rows; None if all are. A missing value changes nothing."""
        if self._condition is None and self._speed is None:
            return None
        running = np.ones(len(rows), bool)
        if self._condition:
            values = rows[:, self._column]
            running = _carried(
                _holds(self._condition, values), ~np.isnan(values), operation.running
            )
        active = running.copy()
        if self._speed is not None:
            speeds = np.abs(rows[:, self._speed])
            active &= (
                turning := _carried(speeds >= SLOWEST_RPM, ~np.isnan(speeds), operation.turning)
            )
            operation.turning = bool(turning[-1])
        if self._settle and (stamps is not None or self._rate):
            times = times_or_positions(stamps, position, len(rows), self._rate)
            starts = running & ~np.r_[operation.running, running[:-1]]
            started = _carried(times, starts, operation.started)
            # A clock that was far ahead at the start must not leave the stream settling for ever.
            active &= (started == NO_TIME) | (times < started) | (times - started >= self._settle)
            operation.started = int(started[-1])
        operation.running, operation.active = bool(running[-1]), bool(active[-1])
        operation.idle_row = None if operation.active else rows[-1].copy()
        return None if active.all() else active


def _holds(condition: Condition, values: Floats) -> Flags:
    if "equals" in condition:
        wanted = [code_of(one) if isinstance(one, str) else one for one in condition["equals"]]
        return np.isin(values, wanted)
    above, below = condition.get("above", -math.inf), condition.get("below", math.inf)
    return (values > above) & (values < below)


def _carried(values: np.ndarray, given: Flags, before: int) -> np.ndarray:
    """Each value where it is `given`, and elsewhere the last that was."""
    latest = np.maximum.accumulate(np.where(given, np.arange(len(values)), -1))
    return np.where(latest < 0, before, values[latest])
