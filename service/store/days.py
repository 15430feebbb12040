"""How long a stream was watched on each day in UTC, by its samples' own clock. Reports use it."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from detector_core.numerics.arrays import Floats
from service.store.batches import INACTIVE, Run
from service.store.database import Database, Session

DAY = 86400 * 10**9
_DAYS_KEPT = 3660


class Day(TypedDict):
    """Times are in nanoseconds."""

    day: int  # since 1970
    first_time: int
    watched: int
    inactive: int
    peak: int  # of the deviation, in hundredths


def tallied(today: Day | None, run: Run, deviation: Floats, step: float) -> list[Day]:
    """`today` and the days after it, with a run whose samples each stand for `step`."""
    days, timing, count = [today] if today else [], run.timing, len(deviation)
    parts: Any = [(slice(None), timing.first)]
    if timing.first // DAY != timing.at(count - 1) // DAY:
        times = timing.spelled_out(count)
        starts = [0, *(np.flatnonzero(np.diff(times // DAY)) + 1).tolist()]
        parts = [(slice(a, b), int(times[a])) for a, b in zip(starts, [*starts[1:], count])]  # noqa: B905
    for rows, first in parts:
        if not days or days[-1]["day"] != first // DAY:
            days.append(Day(day=first // DAY, first_time=first, watched=0, inactive=0, peak=0))
        day, threshold = days[-1], run.threshold[rows]
        watched = int(np.count_nonzero(threshold > 0))
        day["watched"] = min(day["watched"] + round(watched * step), DAY)
        if watched < len(threshold):
            idle = np.count_nonzero(threshold == INACTIVE) * step
            day["inactive"] = min(day["inactive"] + round(idle), DAY)
        highest = deviation[rows].item(deviation[rows].argmax())  # in a third of the time of max
        day["peak"] = max(day["peak"], int(min(1e12, 100 * highest)))
    return days


def write(session: Session, key: int, days: Sequence[Day]) -> None:
    """A day that comes again, after its clock was set back, keeps the higher of its figures."""
    higher = ", ".join(
        f"{name} = CASE WHEN excluded.{name} > days.{name}"
        f" THEN excluded.{name} ELSE days.{name} END"
        for name in ("watched", "inactive", "peak")
    )
    session.execute_many(
        "INSERT INTO days VALUES (?, ?, ?, ?, ?, ?)"
        f" ON CONFLICT (stream, day) DO UPDATE SET {higher}",
        [(key, *day.values()) for day in days],
    )
    session.execute(
        "DELETE FROM days WHERE stream = ? AND day < "
        "(SELECT day FROM days WHERE stream = ? ORDER BY day DESC LIMIT 1 OFFSET ?)",
        (key, key, _DAYS_KEPT),
    )


def read(
    database: Database, key: int, today: Day | None, days: range
) -> tuple[int | None, list[Day]]:
    """The time of the stream's first sample, and those of these days on which it had any."""
    ((first,),) = database.rows("SELECT min(first_time) FROM days WHERE stream = ?", (key,))
    query = "SELECT * FROM days WHERE stream = ? AND day >= ? AND day < ?"
    rows = database.rows(query, (key, days.start, days.stop))
    found: Any = {row[1]: dict(zip(Day.__annotations__, row[1:], strict=True)) for row in rows}
    if today and today["day"] in days:
        found[today["day"]] = today
    firsts = [time for time in (first, today and today["first_time"]) if time is not None]
    return min(firsts, default=None), list(found.values())
