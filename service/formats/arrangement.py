"""From what a decoder gives to rows, oldest first: separate readings are joined on the way."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from service.formats.batch import ENOUGH_ROWS, Batch, join_batches
from service.formats.column_names import field_of, names_a_sensor
from service.formats.columns.sensors import channels_take_turns, readings_of, sensor_columns
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option
from service.formats.readings import Readings, gather_readings
from service.formats.words import refuse_other_words

Part = Batch | Readings


class Arrangement(NamedTuple):
    separate: bool = False
    # Columns that were empty at first, and have turned out to hold only words.
    remarks: frozenset[str] = frozenset()


def survey(parts: Iterable[Part], context: DecodeContext) -> Arrangement:
    """Reads on for as long as later rows could show that the first were one sensor's of several."""
    previous: Batch | None = None
    empty, worded = set[str](), set[str]()
    for part in parts:
        if isinstance(part, Readings) or _is_separate(previous, part, context):
            return Arrangement(separate=True)
        names = part.names or ()
        heard = {
            name
            for name, values in zip(names, part.values.T, strict=False)
            if not np.isnan(values).all()
        }
        empty = (set(names) if previous is None else empty) - heard
        worded |= part.labels.keys()
        if not (empty or _may_name_sensors(part)):
            break
        previous = part
    return Arrangement(remarks=frozenset(empty & worded))


def _may_name_sensors(batch: Batch) -> bool:
    names = batch.names or ()
    numbered = (names_a_sensor(name, numbered=True) or not field_of(name) for name in names)
    first = batch.values[:1]
    constant = (
        batch.times is not None and ((batch.values == first) & (first % 1 == 0)).all(axis=0).any()
    )
    return bool(batch.labels) or (len(names) > 1 and (any(numbered) or bool(constant)))


def _is_separate(previous: Batch | None, batch: Batch, context: DecodeContext) -> bool:
    if context.keeps_order:
        return False
    if previous is not None:
        batch = join_batches([previous, batch])
    # A body's sparse rows stay rows, as its sender counts on.
    turns = context.is_file and context.options.channel_column != ("none",)
    return bool(sensor_columns(batch, context)) or (turns and channels_take_turns(batch))


def all_readings(parts: Iterable[Part], context: DecodeContext) -> Readings:
    """Every value as a reading."""
    runs: list[list[Batch] | Readings] = []
    for part in parts:
        last = runs[-1] if runs else None
        if isinstance(part, Batch) and isinstance(last, list) and _is_alike(last[0], part):
            last.append(part)
        else:
            runs.append([part] if isinstance(part, Batch) else part)
    return gather_readings(
        [readings_of(join_batches(run), context) if isinstance(run, list) else run for run in runs]
    )


def _is_alike(one: Batch, other: Batch) -> bool:
    return one.names == other.names and (one.times is None, one.elapsed is None) == (
        other.times is None,
        other.elapsed is None,
    )


def as_rows(
    parts: Iterable[Part], context: DecodeContext, arrangement: Arrangement | None
) -> Iterator[Batch]:
    """The batches of a source that is not separate readings. A pipe has had no survey."""
    batches = (part for part in parts if isinstance(part, Batch))
    batches = batches if context.worded is None else (refuse_other_words(b) for b in batches)
    first = next(batches)
    rows: Iterable[Batch]
    rows = _watched(first, batches, context) if arrangement is None else chain([first], batches)
    if arrangement and arrangement.remarks:
        rows = (_without(arrangement.remarks, batch, context) for batch in rows)
    if not context.keeps_order and _is_newest_first(first):
        context.note("the newest sample comes first, so the order was reversed")
        rows = _reversed(rows) if context.is_file else [_turned(join_batches([*rows]))]
    yield from rows


def _watched(first: Batch, later: Iterator[Batch], context: DecodeContext) -> Iterator[Batch]:
    yield (recent := first)
    for batch in later:
        if _may_name_sensors(batch):
            recent = join_batches([recent.rows(slice(-max(len(batch), 64), None)), batch])
            if keys := sensor_columns(recent, context):
                raise FormatError(
                    "ambiguous",
                    f"{listed(keys)} turns out to say which sensor each row is from; "
                    f"say so with {option('channel_column', 'NAME')}",
                )
        yield batch


def _without(remarks: frozenset[str], batch: Batch, context: DecodeContext) -> Batch:
    names = batch.names or ()
    kept = [place for place, name in enumerate(names) if name not in remarks]
    context.notes[:] = [note for note in context.notes if not note.startswith("took the words")]
    context.note(f"left out the columns of remarks {listed(sorted(remarks))}")
    values = np.ascontiguousarray(batch.values[:, kept])
    labels = {} if context.is_file else batch.labels
    return replace(batch, values=values, names=tuple(names[p] for p in kept), labels=labels)


def _is_newest_first(batch: Batch) -> bool:
    clock = batch.elapsed if batch.times is None else batch.times.view(np.int64)
    if clock is None or len(clock) < ENOUGH_ROWS:
        return False
    falls = np.count_nonzero(clock[1:] < clock[:-1])
    # One step back is a clock being set.
    return bool(falls > 2 and (clock[1:] <= clock[:-1]).all())


def _turned(batch: Batch) -> Batch:
    turned = batch.rows(slice(None, None, -1))
    times = None if turned.times is None else turned.times.copy()
    return replace(turned, values=turned.values.copy(), times=times)


def _reversed(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The samples from last to first, by way of a temporary file."""
    with tempfile.SpooledTemporaryFile(32 * 2**20) as spool:
        places, vocabulary = [], frozenset[str]()
        for batch in batches:
            vocabulary |= batch.vocabulary
            clock = batch.elapsed if batch.times is None else batch.times
            places.append(spool.tell())
            for array in (batch.values, np.empty(0) if clock is None else clock):
                np.save(spool, np.ascontiguousarray(array[::-1]), allow_pickle=False)
        batch = replace(batch, labels={}, words={}, vocabulary=vocabulary)
        for place in reversed(places):
            spool.seek(place)
            values, clock = np.load(spool), np.load(spool)
            if batch.times is None:
                yield replace(batch, values=values, elapsed=clock)
            else:
                yield replace(batch, values=values, times=clock)
