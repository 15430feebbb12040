"""Reads stored samples and statistics back. Every function blocks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from service.problems import ProblemError
from service.store.batches import Stretch, join_rows
from service.store.database import CorruptError
from service.store.store import Store, StreamRow

# One read stays small however the samples were batched, and however wide they are.
_PAGE_SAMPLES = 20_000
_PAGE_VALUES = 2**21
MAX_TRACE_VALUES = 2**25


class Chosen(NamedTuple):
    """Some of a stream's `width` channels: the place of each, by name."""

    places: dict[str, int]
    width: int


def stretches(
    store: Store, key: int, start: int, stop: int, *, width: int | None
) -> Iterator[Stretch]:
    """What is still held of samples start to stop; their values too if `width` is given."""
    page = min(_PAGE_SAMPLES, max(1, _PAGE_VALUES // (width or 1)))
    for first in range(start, stop, page):
        last = min(first + page, stop)
        try:
            rows = store.batches(key, first, last, samples=width is not None)
            for row in rows if width is not None else ():
                row.verify()
        except CorruptError as error:
            raise ProblemError("stream_damaged", f"{error}; only a backup has them") from error
        if rows:
            yield join_rows(rows, first, last)


def trace(
    store: Store, row: StreamRow, span: range, points: int, channels: Chosen | None
) -> dict[str, Any]:
    """At most `points` buckets, each given by its peak, so that no alarm is averaged away."""
    start, stop = span.start, span.stop
    places = list(channels.places.values()) if channels else []
    # Buckets lie on multiples of their size, so that a chart does not shimmer as it scrolls.
    size = max(1, -(-(stop - start) // points))
    first_bucket = max(start // size, -(-stop // size) - points)
    start, count = max(start, first_bucket * size), max(0, -(-stop // size) - first_bucket)
    index, times = np.full(count, -1), np.zeros(count, np.int64)
    statistic, threshold = np.full(count, -np.inf), np.full(count, np.nan)
    low, high = (np.full((count, len(places)), np.nan) for _ in range(2))
    for stretch in stretches(
        store, row.key, start, stop, width=channels.width if channels else None
    ):
        buckets = stretch.indices // size - first_bucket
        edges = np.flatnonzero(np.diff(buckets, prepend=-1))
        touched = buckets[edges]
        heights = np.where(np.isnan(stretch.statistic), -np.inf, stretch.statistic)
        peaks = np.lexsort((-heights, buckets))[edges]
        higher = (heights[peaks] > statistic[touched]) | (index[touched] < 0)
        bucket, peak = touched[higher], peaks[higher]
        index[bucket], times[bucket] = stretch.indices[peak], stretch.times[peak]
        statistic[bucket], threshold[bucket] = heights[peak], stretch.threshold[peak]
        if stretch.values is not None:
            values = stretch.values[:, places]
            low[touched] = np.fmin(low[touched], np.fmin.reduceat(values, edges))
            high[touched] = np.fmax(high[touched], np.fmax.reduceat(values, edges))
    held = index >= 0
    result = {
        "stream": row.name,
        "next_offset": row.next_offset,
        "samples_per_point": size,
        "index": index[held],
        "time": iso_times(times[held]),
        "statistic": statistic[held],
        "threshold": threshold[held],
    }
    if channels is not None:
        result["channels"] = [
            {"name": name, "min": low[held, place], "max": high[held, place]}
            for place, name in enumerate(channels.places)
        ]
    return result


def excerpt(store: Store, key: int, start: int, stop: int, width: int) -> Stretch:
    """What is still held of samples start to stop, in one piece."""
    nothing = np.empty(0, np.int64)
    empty = Stretch(nothing, nothing, np.empty(0), np.empty(0), np.empty((0, width)))
    parts = [empty, *stretches(store, key, start, stop, width=width)]
    return Stretch(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def iso_times(nanoseconds: Any) -> list[str]:
    microseconds = nanoseconds // 1000 + (nanoseconds % 1000 >= 500)
    unit: Any = "us" if (microseconds % 1000).any() else "ms"
    moments = microseconds.astype("datetime64[us]")
    return list(np.datetime_as_string(moments, unit=unit, timezone="UTC").tolist())
