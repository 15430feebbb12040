"""Times as nanoseconds since 1970 in UTC, from whatever form a caller has them in."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from detector_core.errors import DetectorError
from detector_core.numerics.arrays import Integers

NO_TIME = -(2**63)  # NumPy's NaT
LATEST = 9_200_000_000 * 10**9  # in the year 2261, just short of what 64 bits hold
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NANOSECONDS = np.dtype("datetime64[ns]")


def to_datetime(nanoseconds: int) -> datetime | None:
    """The time to the nearest microsecond, or None for NO_TIME."""
    if nanoseconds == NO_TIME:
        return None
    return _EPOCH + timedelta(microseconds=(int(nanoseconds) + 500) // 1000)


def to_nanoseconds(times: Any) -> Integers:
    """A flat array from datetime64, datetimes, ISO 8601 text or epoch seconds; UTC if no zone."""
    try:
        given = np.asarray(times).reshape(-1)
    except ValueError:
        raise _unreadable(times) from None
    if given.dtype == _NANOSECONDS:
        return given.astype(np.int64)
    if given.dtype.kind == "M":
        _check_range(given.astype("datetime64[s]").astype(np.int64)[~np.isnat(given)])
        return given.astype(_NANOSECONDS).astype(np.int64)
    if given.dtype.kind in "fiu":
        seconds = given.astype(np.float64)
        known = ~np.isnan(seconds)
        _check_range(seconds[known])
        # A float holds a present-day time to a quarter of a microsecond; the rest is rounding.
        microseconds = np.rint(np.where(known, seconds, 0.0) * 1e6).astype(np.int64)
        return np.where(known, microseconds * 1000, NO_TIME)
    return np.array([_one_time(time) for time in given.tolist()], np.int64)


def _one_time(time: object) -> int:
    if time is None:
        return NO_TIME
    if isinstance(time, np.datetime64 | np.number):
        return int(to_nanoseconds(time)[0])
    if isinstance(time, int | float) and not isinstance(time, bool):
        return int(to_nanoseconds(float(min(max(time, -1e300), 1e300)))[0])
    try:
        moment = datetime.fromisoformat(time) if isinstance(time, str) else time
    except ValueError:
        raise _unreadable(time) from None
    if not isinstance(moment, datetime):
        raise _unreadable(time)
    elapsed = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
    nanoseconds = elapsed // timedelta(microseconds=1) * 1000
    if abs(nanoseconds) > LATEST:
        raise _out_of_range(moment.isoformat())
    return nanoseconds


def _check_range(seconds: Any) -> None:
    outside = seconds[np.abs(seconds) > LATEST // 10**9]
    if len(outside):
        raise _out_of_range(f"{outside[0]:g} seconds from 1970")


def _out_of_range(time: str) -> DetectorError:
    return DetectorError("bad_time", f"expected a time in the years 1679 to 2260, got {time}")


def _unreadable(time: object) -> DetectorError:
    return DetectorError(
        "bad_time",
        f"expected a datetime, ISO 8601 text or seconds since 1970 as a time, got {time!r:.60}",
    )
