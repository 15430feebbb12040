"""Reads stored samples and statistics back. Every function blocks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

import detector_core
from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import code_of, is_code
from service.problems import ProblemError
from service.store.batches import Stretch, join_rows
from service.store.database import CorruptError
from service.store.store import Store, StreamRow
from service.streams.record import Profile, read_record

# One read stays small however the samples were batched, and however wide they are.
_PAGE_SAMPLES = 20_000
_PAGE_VALUES = 2**21
MAX_TRACE_VALUES = 2**25
BAND_SPREADS = 3.0  # on either side of the expected value, in charts


def stretches(
    store: Store, key: int, start: int, stop: int, values_of: Profile | None = None
) -> Iterator[Stretch]:
    """What is still held of samples start to stop; given the stream's profile, their values too."""
    for stretch in _as_stored(store, key, start, stop, values_of):
        yield _in_present_order(stretch, values_of) if values_of else stretch


def explained(store: Store, key: int, start: int, stop: int, profile: Profile) -> Iterator[Stretch]:
    """The same, with what the baseline that was in force then expected of each value."""
    from detector_core.monitoring.band import Band  # which needs Numba

    while start < stop:
        (holds, saved), band = store.band_at(key, start), None
        with suppress(detector_core.SnapshotError):
            band = Band(saved, holds.start) if saved else None
        first, last = max(start - (band.lead if band else 0), holds.start), min(stop, holds.stop)
        for stretch in _as_stored(store, key, first, last, profile):
            assert stretch.values is not None
            both, watched = np.full((2, *stretch.values.shape), np.nan), stretch.threshold > 0
            times = np.where(stretch.timed, stretch.times, NO_TIME)
            seams = (np.flatnonzero(np.diff(stretch.indices) > 1) + 1).tolist()
            for rows in (slice(*ends) for ends in pairwise([0, *seams, len(times)])):
                if band and watched[rows].any():
                    at = int(stretch.indices[rows.start])
                    both[:, rows] = band.around(
                        stretch.values[rows], times[rows], at, watched[rows]
                    )
            wanted = stretch._replace(expected=both[0], spread=both[1]).part(
                stretch.indices >= start
            )
            if len(wanted.indices):
                yield _in_present_order(wanted, profile)
        start = last


def _as_stored(
    store: Store, key: int, start: int, stop: int, values_of: Profile | None
) -> Iterator[Stretch]:
    width = (values_of and values_of.channel_count) or 1
    page = min(_PAGE_SAMPLES, max(1, _PAGE_VALUES // width))
    # Rows on either side of a change of channels may differ in width.
    moves = [until for until, _ in values_of.layouts if start < until < stop] if values_of else []
    first = start
    while first < stop:
        last = min(first + page, stop, *(move for move in moves if move > first))
        try:
            rows = store.batches(key, first, last, samples=values_of is not None)
            for row in rows if values_of is not None else ():
                row.verify()
        except CorruptError as error:
            raise ProblemError("stream_damaged", f"{error}; only a backup has them") from error
        if rows:
            yield join_rows(rows, first, last)
        elif last < stop:  # months may lie between the samples that alarms have kept
            later = store.next_batch(key, last)
            last = stop if later is None else max(last, later.first_index)
        first = last


def _in_present_order(stretch: Stretch, profile: Profile) -> Stretch:
    """With each channel's values in the column that it has now, and NaN from before it came."""
    layouts = (columns for until, columns in profile.layouts if stretch.indices[0] < until)
    if stretch.values is None or (columns := next(layouts, None)) is None:
        return stretch
    moved: dict[str, Any] = {}
    for name in ("values", "expected", "spread"):
        if (own := getattr(stretch, name)) is not None:
            moved[name] = own[:, [column or 0 for column in columns]]
            moved[name][:, [column is None for column in columns]] = np.nan
    return stretch._replace(**moved)


def position_at(store: Store, row: StreamRow, time: int) -> int:
    """Of the first held sample at or after this time."""
    return first_from(store, row.key, read_record(row)[0].run_of_time(time, row.next_offset), time)


def first_from(store: Store, key: int, among: range, time: int) -> int:
    """The same by bisection, among positions whose times rise."""
    low, high = among.start, among.stop
    while low < high:
        middle = (low + high) // 2
        if (batch := store.next_batch(key, middle)) is None or batch.first_index >= high:
            high = middle
            continue
        earlier = int((batch.timing().spelled_out(batch.length) < time).sum())
        if earlier == batch.length:
            low = batch.first_index + batch.length
        elif earlier:
            return max(batch.first_index + earlier, among.start)
        else:
            high = middle
    return min(low, among.stop)


def trace(
    store: Store,
    row: StreamRow,
    span: range,
    points: int,
    channels: dict[str, int] | None,
    expected: bool,
) -> dict[str, Any]:
    """The `peaks` of stored samples."""
    profile = read_record(row)[0]

    def read(start: int, stop: int) -> Iterator[Stretch]:
        if channels and expected:
            return explained(store, row.key, start, stop, profile)
        return stretches(store, row.key, start, stop, profile if channels else None)

    found = peaks(read, span, points, channels, profile.words)
    return {"stream": row.name, "next_offset": row.next_offset, **found}


def peaks(
    read: Callable[[int, int], Iterable[Stretch]],
    span: range,
    points: int,
    channels: dict[str, int] | None,
    words: Sequence[str],
) -> dict[str, Any]:
    """At most `points` buckets, each given by its peak, so that no alarm is averaged away.

    `channels` gives the place of each channel whose values are wanted. `words` count from 2.
    """
    start, stop = span.start, span.stop
    places = list(channels.values()) if channels else []
    # Buckets lie on multiples of their size, so that a chart does not shimmer as it scrolls.
    size = max(1, -(-(stop - start) // points))
    first_bucket = max(start // size, -(-stop // size) - points)
    start, count = max(start, first_bucket * size), max(0, -(-stop // size) - first_bucket)
    index, times = np.full(count, -1), np.zeros(count, np.int64)
    statistic, threshold = np.full(count, -np.inf), np.full(count, np.nan)
    active, ranges = np.zeros(count, bool), dict[str, Any]()
    ranks = {code_of(word): rank for rank, word in enumerate(words, 2)}
    for stretch in read(start, stop):
        buckets = stretch.indices // size - first_bucket
        edges = np.flatnonzero(np.diff(buckets, prepend=-1))
        touched = buckets[edges]
        heights = np.where(np.isnan(stretch.statistic), -np.inf, stretch.statistic)
        tops = np.lexsort((-heights, buckets))[edges]
        higher = (heights[tops] > statistic[touched]) | (index[touched] < 0)
        bucket, peak = touched[higher], tops[higher]
        index[bucket], times[bucket] = stretch.indices[peak], stretch.times[peak]
        statistic[bucket], threshold[bucket] = heights[peak], stretch.threshold[peak]
        active[touched] |= np.logical_or.reduceat(stretch.active, edges)
        for name, (pick, values) in _ends(stretch, places, ranks).items():
            own = ranges.setdefault(name, np.full((count, len(places)), np.nan))
            own[touched] = pick(own[touched], pick.reduceat(values, edges))
    held = index >= 0
    result = {
        "samples_per_point": size,
        "index": index[held],
        "time": iso_times(times[held]),
        "statistic": statistic[held],
        "threshold": threshold[held],
        "active": active[held],
    }
    if channels is not None:
        is_word = ranges.pop("word", np.zeros((count, len(places)))) > 0
        ranges = ranges or dict.fromkeys(("min", "max"), np.empty((count, len(places))))
        result["channels"] = [
            {"name": name, "words": list(words) if is_word[:, place].any() else None}
            | {end: values[held, place] for end, values in ranges.items()}
            for place, name in enumerate(channels)
        ]
    return result


def _ends(stretch: Stretch, places: list[int], ranks: dict[float, int]) -> dict[str, Any]:
    """For each figure of a bucket: how it is picked, and from what."""
    if stretch.values is None:
        return {}
    values, ends = stretch.values[:, places], dict[str, Any]()
    if ranks and (codes := is_code(values)).any():
        known, which = np.unique(values[codes], return_inverse=True)
        values[codes] = np.array([ranks.get(code, np.nan) for code in known.tolist()])[which]
        ends["word"] = np.fmax, codes * 1.0
    ends |= {"min": (np.fmin, values), "max": (np.fmax, values)}
    if stretch.expected is not None and stretch.spread is not None:
        with np.errstate(all="ignore"):
            expected, reach = stretch.expected[:, places], BAND_SPREADS * stretch.spread[:, places]
            ends |= {"low": (np.fmin, expected - reach), "high": (np.fmax, expected + reach)}
    return ends


def excerpt(store: Store, key: int, start: int, stop: int, profile: Profile) -> Stretch:
    """What is still held of samples start to stop, in one piece."""
    nothing, width = np.empty(0, np.int64), profile.channel_count or 0
    levels, flags = (np.empty(0), np.empty(0)), (nothing > 0, nothing > 0)
    parts = [Stretch(nothing, nothing, *levels, np.empty((0, width)), *flags)]
    parts += stretches(store, key, start, stop, profile)
    columns = zip(*parts, strict=True)
    return Stretch._make(None if each[0] is None else np.concatenate(each) for each in columns)


def iso_times(nanoseconds: Any) -> list[str]:
    microseconds = nanoseconds // 1000 + (nanoseconds % 1000 >= 500)
    unit: Any = "us" if (microseconds % 1000).any() else "ms"
    moments = microseconds.astype("datetime64[us]")
    return list(np.datetime_as_string(moments, unit=unit, timezone="UTC").tolist())
