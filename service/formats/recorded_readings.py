"""The joiner for files, bodies and pipes."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import is_code
from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option
from service.formats.readings import Readings, name_of
from service.join.joiner import Joiner, Tally
from service.join.outset import Outset
from service.join.rate import common_rate

_READINGS_AT_ONCE = 2**15
_VALUES_AT_ONCE = 2**17
_SECOND = 10**9


def join_whole(readings: Readings, context: DecodeContext) -> Iterator[Batch]:
    """Rows from all the readings that there are, so that none is late."""
    readings = _with_numbers_only(_with_named_words(readings, context), context)
    readings = _with_means_at_repeated_times(readings, context)
    names = _short_names(readings) if context.is_file else readings.names
    named = zip(names, readings.paths, strict=True)
    context.units |= {name: readings.units[path] for name, path in named if path in readings.units}
    context.limits.check_shape(1, len(set(names)))
    by_channel = np.argsort(readings.channels, kind="stable")
    places = np.split(by_channel, np.flatnonzero(np.diff(readings.channels[by_channel])) + 1)
    times, timed = readings.times.copy(), readings.times != NO_TIME
    if not timed.all():
        if timed.any():
            raise FormatError("bad_time", "expected a time on every reading, or on none")
        context.note("the readings have no times, so each sensor's are taken in turn")
        for own in places:
            times[own] = np.arange(len(own)) * _SECOND
    rate = common_rate([np.unique(times[own]) for own in places])
    if timed.any():
        at = f" at {context.sample_rate or rate:g} Hz" if context.sample_rate or rate else ""
        found = ", as their times suggest" if rate and not context.sample_rate else ""
        context.note(f"joined the separate readings of {listed(names)} into rows{at}{found}")
        rate = context.sample_rate or rate
    joiner, tally, order = Joiner(names, rate or 1.0), Tally(), np.argsort(times, kind="stable")
    for start in range(0, len(order), _READINGS_AT_ONCE):
        some = order[start : start + _READINGS_AT_ONCE]
        part = Readings(readings.paths, readings.channels[some], times[some], readings.values[some])
        tally += joiner.add(part.each(names, 0), 0, trusted=True)
        context.share_read = (start + len(some)) / len(order)
        # A row's readings may be as much as two periods after it.
        before = int(part.times[-1]) - round(3e9 / joiner.rate)
        for batch in _rows(joiner, 2**63 if context.share_read == 1 else before, context):
            batch.vocabulary = readings.vocabulary
            if not timed.any():
                yield replace(batch, times=None)
            elif readings.dated or batch.times is None:
                yield replace(batch, sample_rate=rate)
            else:
                seconds = batch.times.view(np.int64) / _SECOND
                yield replace(batch, times=None, elapsed=seconds, sample_rate=rate)
    _note_losses(tally, context)


def join_live(parts: Iterable[Readings], context: DecodeContext) -> Iterator[Batch]:
    """Rows from a pipe whose readings are being taken now."""
    outset, joiner, rate, lateness = Outset(), None, context.sample_rate, context.max_lateness
    for part in (_with_named_words(each, context) for each in parts):
        now = time.time_ns()
        names = [None if path in part.switches else name_of(path) for path in part.paths]
        readings = part.stamped(now).each(names, now)
        if joiner is None:
            outset.add(readings)
            rate = rate or outset.rate(now, lateness)[0]
            if rate is None or now < outset.all_heard_at(rate, lateness, 0):
                continue
            joiner, readings = Joiner(outset.names, rate, lateness), outset.readings
            context.note(f"joining the readings of {listed(outset.names)} at {rate:g} Hz")
        if strangers := sorted({each.channel for each in readings} - joiner.lanes.keys()):
            context.note(f"left out {listed(strangers)}, which began after the other channels")
        _note_losses(joiner.add([r for r in readings if r.channel in joiner.lanes], now), context)
        if joiner.turn_back(now) is not None:
            context.note("the sensors' clocks went back, and the rows follow them")
        joiner.expire(now)
        yield from (replace(rows, sample_rate=rate) for rows in _rows(joiner, NO_TIME, context))
        _note_losses(Tally(("wild", name) for name in joiner.drop_outrun()), context)
    if joiner is not None:
        yield from _rows(joiner, 2**63, context)
    elif outset:
        each = (((one.channel,), one.time, one.value) for one in outset.readings)
        yield from join_whole(Readings.of(each), context)


def _rows(joiner: Joiner, before: int, context: DecodeContext) -> Iterator[Batch]:
    most = max(_VALUES_AT_ONCE // len(joiner.lanes), 1)
    while len(batch := Batch.of(joiner.close(most, before=before))):
        context.admit(*batch.values.shape)
        batch.units = context.units
        yield batch


def _with_named_words(readings: Readings, context: DecodeContext) -> Readings:
    """A name may leave out the parts that every channel has."""
    worded = [set(name.split(".")) for name in context.worded or ()]
    named = [any(parts <= {*name.split(".")} for parts in worded) for name in readings.names]
    switches = readings.switches.difference(compress(readings.paths, named))
    return replace(readings.with_words_on(named), switches=switches)


def _with_numbers_only(readings: Readings, context: DecodeContext) -> Readings:
    counts = np.bincount(readings.channels[~np.isnan(readings.values)], None, len(readings.paths))
    kept = [
        path
        for path, count in zip(readings.paths, counts, strict=True)
        if count and path not in readings.switches
    ]
    if not kept:
        raise FormatError("no_channels", "expected readings with numbers, but none is left")
    if left_out := [name_of(path) for path in set(readings.paths).difference(kept)]:
        context.note(
            f"left out {listed(sorted(left_out))}, with no numbers; "
            f"to take true and false as 1 and 0, list the channel in {option('columns')}"
        )
    readings = readings.only(kept)
    readings.check_names()
    return readings


def _with_means_at_repeated_times(readings: Readings, context: DecodeContext) -> Readings:
    """As when times are cut to whole seconds. Of words, the last stands."""
    order = np.lexsort((readings.times, readings.channels))
    times, channels = readings.times[order], readings.channels[order]
    again = (times[1:] == times[:-1]) & (channels[1:] == channels[:-1]) & (times[1:] != NO_TIME)
    if not again.any():
        return readings
    values, starts = readings.values[order], np.flatnonzero(np.r_[True, ~again])
    present, sizes = ~np.isnan(values), np.diff(starts, append=len(values))
    counts = np.repeat(np.maximum(np.add.reduceat(present, starts, dtype=int), 1), sizes)
    means = np.add.reduceat(np.where(present, values, 0) / counts, starts)
    lowest, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    last = values[np.maximum.reduceat(np.where(present, np.arange(len(values)), 0), starts)]
    means = np.where(np.logical_or.reduceat(is_code(values), starts), last, means)
    if (differ := lowest < highest).any():
        names = [readings.names[place] for place in np.unique(channels[starts][differ])[:12]]
        context.note(f"took the mean where readings of {listed(names)} share a time")
    values = np.where(differ, means, lowest)
    return replace(readings, channels=channels[starts], times=times[starts], values=values)


def _short_names(readings: Readings) -> list[str]:
    """Without the parts that every channel has, such as the measurement and the site."""
    paths = readings.paths
    shared = Counter(part for path in paths for part in set(path))
    short = [[part for part in path if part and shared[part] < len(paths)] for path in paths]
    names = [
        ".".join(parts) or name_of(path[-1:] if path[-1] else path)
        for parts, path in zip(short, paths, strict=True)
    ]
    return names if len(set(names)) == len(names) else readings.names


def _note_losses(tally: Tally, context: DecodeContext) -> None:
    reasons = {
        "conflicting": "have the time of an earlier one but another value",
        "late": "came too late for their rows",
        "wild": "have times far from the others'",
    }
    for verdict, reason in reasons.items():
        if names := [name for kind, name in tally if kind == verdict]:
            context.note(f"left out readings of {listed(names)} that {reason}")
