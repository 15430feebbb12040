"""Where in its cycle each sample lies."""

from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Floats, Integers

_QUARTER_HOUR = 900 * 10**9  # clocks are only ever set on one


def times_or_positions(
    times: Integers | None, position: int, count: int, sample_rate: float | None
) -> Integers:
    """The samples' times. One without gets the time since the stream began, by the sample rate."""
    if times is not None and (times != NO_TIME).all():
        return times
    elapsed = np.fmod((position + np.arange(count)) * (1e9 / (sample_rate or 1.0)), 2.0**62)
    counted = elapsed.astype(np.int64)
    return counted if times is None else np.where(times == NO_TIME, counted, times)


def phases(times: Integers, periods: Integers, zone: str) -> Floats:
    """For each time and period, both in nanoseconds: from 0 to 1, by the clock of the zone."""
    if zone != "UTC":
        quarters, which = np.unique(times // _QUARTER_HOUR, return_inverse=True)
        times = times + np.array([_offset(zone, quarter) for quarter in quarters.tolist()])[which]
    return times[:, None] % periods / periods


@lru_cache(maxsize=4096)
def _offset(zone: str, quarter: int) -> int:
    moment = datetime.fromtimestamp(quarter * _QUARTER_HOUR // 10**9, UTC)
    offset = moment.astimezone(ZoneInfo(zone)).utcoffset()
    return round(offset.total_seconds()) * 10**9 if offset else 0
