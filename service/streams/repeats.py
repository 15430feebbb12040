"""Whether readings whose rows have closed are repeats: the stored rows say."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from detector_core.numerics.arrays import Flags, Floats, Integers
from service.join.joiner import Joiner, Recalled
from service.join.lane import Lane, Reading
from service.join.setback import Novelty
from service.problems import ProblemError
from service.streams import history
from service.streams.loaded import LoadedStream

_MOST_VALUES = 2**21
_REACH = 1.5  # periods between a reading's time and its row's, at the most


def recall(stream: LoadedStream, joiner: Joiner, readings: list[Reading]) -> Recalled:
    """Blocks. Those are left out whose rows are not held, or cannot show a single reading."""
    overdue = defaultdict[str, list[Reading]](list)
    for each in readings:
        if each.time <= joiner.lanes[each.channel].last:
            overdue[each.channel].append(each)
    recalled: dict[tuple[int, str], Novelty] = {}
    if not overdue:
        return recalled
    for own in overdue.values():
        own.sort()
    reach = round(_REACH * 1e9 / joiner.rate)
    first = min(own[0].time for own in overdue.values()) - reach
    last = max(own[-1].time for own in overdue.values()) + reach
    with suppress(ProblemError):  # damaged rows say nothing
        row_times, rows = _rows_between(stream, first, last, len(joiner.lanes))
        for column, (name, lane) in enumerate(joiner.lanes.items()):
            if len(rows) and (own := overdue[name]):
                times, _, values, _ = map(np.array, zip(*own, strict=True))
                same, new = _compared(lane, times, values, row_times, rows[:, column])
                recalled |= {(time, name): "same" for time in times[same].tolist()}
                recalled |= {(time, name): "new" for time in times[new].tolist()}
    return recalled


def _rows_between(
    stream: LoadedStream, first: int, last: int, width: int
) -> tuple[Integers, Floats]:
    store, key, profile = stream.resources.store, stream.key, stream.profile
    held = profile.run_of_time(last, stream.next_offset)
    if held.stop == stream.next_offset and (rate := stream.detector.settings.sample_rate):
        # Gaps only bring a row nearer, so the search for a recent one stays short.
        back = int(1.01 * rate * ((stream.activity.last_time or first) - first) / 1e9) + 2
        held = held[-max(back, 1) :]
    start = history.first_from(store, key, held, first)
    stop = history.first_from(store, key, range(start, held.stop), last)
    parts = list(
        history.stretches(store, key, start, min(stop, start + _MOST_VALUES // width), profile)
    )
    values = [np.empty((0, width)), *(part.values for part in parts if part.values is not None)]
    return np.concatenate([np.empty(0, np.int64), *(p.times for p in parts)]), np.vstack(values)


def _compared(
    lane: Lane, times: Integers, values: Floats, row_times: Integers, stored: Floats
) -> tuple[Flags, Flags]:
    """Which readings a row near them holds, and which their own row surely does not."""
    places = np.searchsorted(row_times, times)[:, None] + np.arange(-2, 2)
    places = np.clip(places, 0, len(row_times) - 1)
    apart = np.abs(row_times[places] - times[:, None]) / lane.period
    near = np.where(apart <= _REACH, stored[places], np.nan)
    same = (near == values[:, None]).any(axis=1)
    own = near[np.arange(len(times)), apart.argmin(axis=1)]
    new = ~(same | np.isnan(own) | np.isnan(values) | lane.crowds) & (apart.min(axis=1) <= 0.5)
    # Two that are within a period of each other may have shared a row, which holds their mean.
    shared = np.diff(times) < lane.period
    if lane.is_phased:
        shared &= (near[1:] == (values[:-1] / 2 + values[1:] / 2)[:, None]).any(axis=1)
    return same, new & ~np.r_[shared, False] & ~np.r_[False, shared]
