"""Rows that are separate readings: how they are known, and which sensor each is from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from detector_core.inputs.timestamps import LATEST, NO_TIME
from detector_core.numerics.arrays import Floats, Integers
from service.formats.batch import ENOUGH_ROWS, Batch
from service.formats.column_names import (
    field_of,
    hint_of,
    is_annotation,
    is_bare_id,
    names_a_sensor,
    select,
    tidy_name,
    tidy_unit,
    value_column,
    words_of,
)
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option, shown
from service.formats.numbers import as_switch
from service.formats.quality import flag_named
from service.formats.readings import Path, Readings, gather_readings
from service.formats.words import coded

_LONGEST_ID = 24
# Runs follow each other, though each may start its clock anew.
_RUN_WORDS = {"run", "trial", "label", "experiment", "test", "batch", "cycle", "session"}
_SENDERS_KEPT = 256
_UNIT_WORDS = {"unit", "units", "uom"}


class _Column:
    """Cells that may name sensors, as a number for each distinct one."""

    def __init__(self, name: str, cells: Sequence[Any], numbered: bool) -> None:
        self.name, self.numbered = name, numbered
        self.is_named = names_a_sensor(name, numbered=numbered)
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        self.codes = np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))
        self.texts = ["" if cell is None else tidy_name(str(cell)) for cell in places]
        # An id that never recurs, or is too long for people, is the row's.
        unique = len(cells) >= ENOUGH_ROWS and len(places) == len(cells)
        self.is_sensor_id = is_bare_id(name) and not unique and len(self.texts[0]) < _LONGEST_ID


def _describes(name: str) -> bool:
    named = flag_named(name)
    return is_annotation(name) or (named is not None and named[0] != "q")


def _candidates(batch: Batch, named: Sequence[str] = ()) -> list[_Column]:
    columns = [
        _Column(name, cells, numbered=False)
        for name, cells in batch.labels.items()
        if name in named or not (_describes(name) or as_switch(cells) is not None)
    ]
    names, clock = batch.names or (), _clock(batch)
    if len(names) < 2:
        return columns
    # Whatever its name, a column of whole numbers may explain times that repeat or go back.
    tangled = clock is not None and len(clock) >= ENOUGH_ROWS and bool((np.diff(clock) <= 0).any())
    bare = any(not field_of(name) for name in names)
    for name, values in zip(names, batch.values.T, strict=True):
        possible = (tangled or bare) and field_of(name) and not hint_of(name)
        likely = name in named or names_a_sensor(name, numbered=True)
        if (likely or possible) and (values % 1 == 0).all():
            columns.append(_Column(name, list(map(int, values.tolist())), numbered=True))
    return columns


def sensor_columns(batch: Batch, context: DecodeContext, *, separately: bool = False) -> list[str]:
    """The columns that say which sensor each row is from.

    Where the rows are known to come `separately`, names are enough. Otherwise the cells must vary.
    """
    names = [*batch.labels, *(batch.names or ())]
    if (given := context.options.channel_column) is not None:
        none = [each.casefold() for each in given] == ["none"]
        return [] if none else [names[p] for p in select(given, names, True, by_position=False)]
    if not (columns := [c for c in _candidates(batch) if c.name not in (context.worded or ())]):
        return []
    ids = {each.name for each in columns if each.numbered and each.is_named}
    fields = [name for name in batch.names or () if name not in ids and not is_annotation(name)]
    bare = value_column(names) is not None or any(not field_of(name) for name in fields[:2])
    if context.has_sensor_name:
        keys = [each for each in columns if names_a_sensor(each.name, numbered=True)]
    elif separately:
        keys = [each for each in columns if each.is_named or each.is_sensor_id]
        if bare and not keys:
            keys = [each for each in columns if not each.numbered and "." not in each.name]
    else:
        keys = [each for each in columns if each.is_named and bare and len(each.texts) > 1]
    groups, clock = _combined(keys, len(batch)), _clock(batch)
    for column in sorted(columns, key=lambda each: (not each.is_named, len(each.texts))):
        if column in keys or not 1 < len(column.texts) <= len(batch) / 2:
            continue
        finer = _combined([*keys, column], len(batch))
        plausible = column.is_named or column.is_sensor_id or (len(fields) == 1) or bare
        may_measure = column.numbered and not column.is_named
        lone = bare or len(set(fields) - {column.name}) == 1
        found = False
        if clock is not None and (plausible or batch.times is not None):
            unique, unwound = _untangles(clock, groups, finer, may_measure)
            # A count within each second of a coarse clock would make its times unique too.
            if unique and may_measure and not (bare or (lone and "0" not in column.texts)):
                unique = _explains_jumps(batch, fields, groups, finer, column.name)
            found = (unique or unwound) and _RUN_WORDS.isdisjoint(words_of(column.name))
        if not found and not may_measure:
            found = _explains_jumps(batch, fields, groups, finer, column.name)
            found = found or (not keys and _is_interleaved(column, lone, batch))
        if found:
            keys, groups = [*keys, column], finer
    return [each.name for each in columns if each in keys]


def _combined(columns: Sequence[_Column], rows: int) -> Integers:
    groups = np.zeros(rows, np.int64)
    for column in columns:
        groups = np.unique(groups * len(column.texts) + column.codes, return_inverse=True)[1]
    return groups


def _clock(batch: Batch) -> Integers | None:
    if batch.times is not None or batch.elapsed is None:
        return batch.nanoseconds
    return np.rint(np.clip(batch.elapsed * 1e9, -LATEST, LATEST)).astype(np.int64)


def _untangles(
    clock: Integers, groups: Integers, finer: Integers, may_measure: bool
) -> tuple[bool, bool]:
    """Whether times that repeat in these groups, and that go back, do not in the finer ones."""

    def faults(groups: Integers) -> tuple[int, int]:
        by_time, by_row = np.lexsort((clock, groups)), np.argsort(groups, kind="stable")
        same = np.diff(groups[by_row]) == 0
        repeats = np.count_nonzero(same & (np.diff(clock[by_time]) == 0))
        steps = np.diff(clock[by_row])[same]
        return int(repeats), int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))

    (repeats, turns), (fewer_repeats, fewer_turns) = faults(groups), faults(finer)
    unique = repeats >= len(clock) / 4 and fewer_repeats <= repeats / 10
    count, unwound = int(finer.max()) + 1, fewer_turns == 0 < turns
    if unwound:  # a clock that is set goes back by far less than a series lasts
        first, last = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(first, finer, clock)
        np.maximum.at(last, finer, clock)
        unwound = bool(np.abs(np.diff(clock / 1.0)).max() >= (last - first).min() / 2)
    if may_measure:  # a sensor's counts also differ from row to row, but are far more
        unique &= count * (len(clock) - repeats) <= 1.5 * len(clock) * (int(groups.max()) + 1)
        unwound &= bool(np.count_nonzero(np.diff(finer)) + 1 == count <= 2 * turns)
    return unique, unwound


def _explains_jumps(
    batch: Batch, fields: list[str], groups: Integers, finer: Integers, column: str
) -> bool:
    """Whether a value leaps from row to row, but is calm within each of the finer groups."""
    values = batch.values[:, [name in fields and name != column for name in batch.names or ()]]
    if len(batch) < ENOUGH_ROWS or np.count_nonzero(np.diff(finer)) < len(batch) / 5:
        return False

    def steps(groups: Integers) -> Floats:
        order = np.argsort(groups, kind="stable")
        with np.errstate(all="ignore"):
            sizes = np.abs(np.diff(values[order], axis=0))[np.diff(groups[order]) == 0]
            return np.asarray(np.nansum(sizes, axis=0) / len(sizes))

    # Labels that only grade a value, such as "low" and "high", leave it no calmer than this.
    calmer = steps(finer) * 2 * (int(finer.max()) + 1) < steps(groups)
    return bool(2 * np.count_nonzero(calmer & (steps(finer) > 0)) >= len(calmer) > 0)


def _is_interleaved(column: _Column, lone: bool, batch: Batch) -> bool:
    """Whether a few names keep changing from row to row, beside a `lone` value or several."""
    changes, words = np.count_nonzero(np.diff(column.codes)), words_of(column.name)
    if column.is_sensor_id and not lone and column.texts[0].isdecimal():
        return False  # it may count packets
    if column.is_named or column.is_sensor_id:
        # A tag may be a remark, and a column called "sensor" a measurement that moves a little.
        plain = names_a_sensor(column.name, numbered=True) and words != ("tag",)
        share = 0.9 if column.numbered and len(words) == 1 else 0.3 if plain else 0.8
        return bool(changes >= max(len(column.texts), share * len(batch)))
    if len(batch) < ENOUGH_ROWS or changes <= 0.8 * len(batch) or "" in column.texts:
        return False
    if not lone and column.name not in batch.excluded:
        raise FormatError(
            "ambiguous",
            f"column {shown(column.name)} may say which sensor each row is from; if so, say "
            f"{option('channel_column', 'NAME')}, and if not, {option('channel_column', 'none')}",
        )
    return lone


def channels_take_turns(batch: Batch) -> bool:
    """Whether most channels have their values in other rows than the busiest one."""
    if batch.values.shape[1] < 2 or _clock(batch) is None or not np.isnan(batch.values).any():
        return False
    present = ~np.isnan(batch.values)
    counts = present.sum(axis=0)
    together = present[present[:, counts.argmax()]].sum(axis=0)
    apart = np.count_nonzero((counts >= 2) & (together < counts / 4))
    return bool(apart and 2 * apart >= np.count_nonzero(counts) - 1)


def readings_of(batch: Batch, context: DecodeContext) -> Readings:
    """Each value of the rows as a reading, named by its sensor's columns and its own."""
    keys = sensor_columns(batch, context, separately=True)
    candidates = _candidates(batch, keys)
    columns = [each for each in candidates if each.name in keys]
    if len(columns) < len(keys):
        raise FormatError("bad_value", f"expected names or whole numbers in {listed(keys)}")
    groups = _combined(columns, len(batch))
    firsts = np.unique(groups, return_index=True)[1]
    sensors = [tuple(column.texts[column.codes[row]] for column in columns) for row in firsts]
    if keys and (nameless := next((n for n, each in enumerate(sensors) if not any(each)), -1)) >= 0:
        raise FormatError("bad_value", f"reading {firsts[nameless]} has no {listed(keys)}")
    width = batch.values.shape[1]
    names = batch.names if batch.names is not None else [str(p) * (width > 1) for p in range(width)]
    fields = {name: batch.values[:, place] for place, name in enumerate(names) if name not in keys}
    others, vocabulary = batch.labels.keys() - {*keys, *batch.excluded}, batch.vocabulary
    switches = {name: as_switch(batch.labels[name]) for name in others}
    for name in (
        sorted({*others, *batch.words.keys() & fields.keys()}) if context.keeps_words else ()
    ):
        if switches.get(name) is None:
            cells = batch.words.get(name) or batch.labels[name]
            values, words = coded(cells, fields.get(name))
            vocabulary |= words
            (fields if name in fields else switches)[name] = values
    fields |= {name: values for name, values in sorted(switches.items()) if values is not None}
    of_units = [name for name in batch.labels if _UNIT_WORDS & {*words_of(name)}][:1]
    stated = batch.labels[of_units[0]] if of_units else None
    bare = (
        [*keys, *fields][place] if (place := value_column([*keys, *fields])) is not None else None
    )
    clock, parts = _clock(batch), []
    if batch.start_time is not None and batch.sample_rate:
        steps = np.rint(np.arange(len(batch)) * (1e9 / batch.sample_rate)).astype(np.int64)
        clock = batch.start_time.astype("datetime64[ns]").astype(np.int64) + steps
    times = np.full(len(batch), NO_TIME) if clock is None else clock
    for name, values in fields.items():
        if bare is not None and name != bare and _describes(name):
            continue
        field = "" if name == bare else field_of(name) if keys or len(fields) == 1 else name
        # An empty cell is no reading, unless it is the row's only one: then it says "missing".
        rows = np.flatnonzero(~np.isnan(values) | (name == bare))
        used, channels = np.unique(groups[rows], return_inverse=True)
        paths: list[Path] = [(*sensors[group], field) for group in used.tolist()]
        is_switch = frozenset(paths if field and name in switches else ())
        parts.append(Readings(tuple(paths), channels, times[rows], values[rows], is_switch))
        lasts = (
            dict(zip(channels.tolist(), rows.tolist(), strict=True)) if stated and not field else {}
        )
        for place, path in enumerate(paths):
            if unit := tidy_unit(
                stated[lasts[place]] if stated and lasts else batch.units.get(name)
            ):
                parts[-1].units[path] = unit
        context.limits.check_shape(1, sum(len(part.paths) for part in parts))
    readings = gather_readings(parts)
    readings.dated, readings.vocabulary = batch.elapsed is None, vocabulary
    readings.refusal = next(iter(batch.refusals.values()), None)
    if keys and not (context.separately or context.options.channel_column):
        context.note(
            f"took {listed(keys)} to say which sensor each row is from; "
            f"if not, say {option('channel_column', 'none')}"
        )
    if not keys and context.options.channel_column is None:
        texts = (
            batch.labels[each.name][-_SENDERS_KEPT:] for each in candidates if not each.numbered
        )
        readings.senders = tuple(map(str, zip(*texts, strict=True)))
    # Each sensor's channels stand together, in the order in which the sensors appear.
    rank = {sensors[group]: row for group, row in enumerate(firsts.tolist())}
    readings = readings.only(sorted(readings.paths, key=lambda path: rank[path[:-1]]))
    # It was noted as left out before the other rows showed what it is. The stream notes a switch.
    switches = {name: cells for name, cells in switches.items() if not flag_named(name)}
    used_up = [*keys, *of_units, *(switches if context.worded is None else ())]
    context.notes[:] = [
        note
        for note in context.notes
        if not any(note.startswith(f"left out column {shown(key)},") for key in used_up)
    ]
    return readings.chosen(context.options, by_columns=context.picks_sensors)
