"""The shapes that samples take in JSON."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice, repeat
from typing import Any

import numpy as np

from service.formats.batch import Batch, join_batches
from service.formats.column_names import hint_of
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, shown
from service.formats.json.parser import LongArray, parse_values
from service.formats.json.rows import SAMPLE_KEYS, JsonRows
from service.formats.json.senml import SenmlPacks, is_senml
from service.formats.numbers import CellError
from service.formats.readings import Readings
from service.formats.times.column import TimeColumn
from service.formats.times.date_spellings import spelling_of

_ENVELOPE_KEYS = ("samples", "offset", "times", "start_time", "channels", "sample_rate")
_MAX_OFFSET = 2**62
_ROWS_AT_ONCE = 4096
_VALUES_AT_ONCE = 2**18


def read_json(texts: Iterable[str], context: DecodeContext) -> Iterator[Batch | Readings]:
    """Batches from one JSON value, or from one after another."""
    rows = JsonRows(context)
    turned: list[Any] = []
    enveloped = started = False
    senml, count = None, 0
    for values in parse_values(map(str.encode, texts), context):
        is_envelope = [isinstance(value, dict) and "samples" in value for value in values]
        if enveloped or (any(is_envelope) and (started or len(values) > 1)):
            raise FormatError("malformed", 'an object with "samples" must be the only JSON value')
        senml = senml or (SenmlPacks(context) if not started and is_senml(values[0]) else None)
        started = True
        if senml is not None:
            yield from map(senml.read, values)
        elif is_envelope[0]:
            enveloped = context.keeps_order = True
            yield read_envelope(values[0], context)
        elif context.options.transpose:
            turned += chain.from_iterable(map(_rows_in, values))
        elif context.separately:
            # Each sensor's records have keys of their own, and some may have no time.
            for run in _timed_and_untimed([*chain.from_iterable(map(_rows_in, values))]):
                while block := list(islice(run, _ROWS_AT_ONCE)):
                    yield JsonRows(context, count=count).read(block)
                    count += len(block)
        else:
            yield from _in_blocks(rows, chain.from_iterable(map(_rows_in, values)))
    if turned:
        yield from _in_blocks(rows, _transposed(turned))


def read_envelope(envelope: dict[str, Any], context: DecodeContext) -> Batch:
    """The batch in an object that has "samples" and facts about them."""
    unknown = [key for key in envelope if key not in _ENVELOPE_KEYS]
    if unknown:
        raise FormatError(
            "malformed",
            f'expected only {listed(list(_ENVELOPE_KEYS[1:]))} beside "samples", '
            f"got {listed(unknown)}",
        )
    samples, names = envelope["samples"], envelope.get("channels")
    if not isinstance(samples, list | dict | LongArray):
        raise FormatError("malformed", f'expected an array for "samples", got {shown(samples)}')
    if names is not None and not (type(names) is list and set(map(type, names)) == {str}):
        raise FormatError("malformed", f'expected names for "channels", got {shown(names)}')
    parts: Iterable[Iterable[Any]] = []
    if samples:
        parts = samples if isinstance(samples, LongArray) else [_rows_in(samples)]
    if samples and context.options.transpose:
        parts = [_transposed(list(chain.from_iterable(parts)))]
    reader = JsonRows(context, names)
    batches = [batch for rows in parts for batch in _in_blocks(reader, rows)]
    if not batches:
        raise FormatError("no_samples", 'expected at least one sample in "samples"')
    batch = join_batches(batches)
    add_envelope_facts(batch, envelope, context)
    return batch


def add_envelope_facts(batch: Batch, envelope: dict[str, Any], context: DecodeContext) -> None:
    """Give a batch the offset, rate and times that stand beside its samples."""
    batch.offset = _offset(envelope.get("offset"))
    batch.sample_rate = _sample_rate(envelope.get("sample_rate"))
    _add_times(batch, envelope.get("times"), envelope.get("start_time"), context)


def _in_blocks(reader: JsonRows, rows: Iterable[Any]) -> Iterator[Batch]:
    rows = iter(rows)
    for first in rows:
        width = len(first) if isinstance(first, list | dict) else 1
        more = min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // max(width, 1))
        yield reader.read([first, *islice(rows, more)])


def _timed_and_untimed(records: list[Any]) -> Iterator[Iterator[Any]]:
    """Runs of records that all have a time, or that have none."""
    if set(map(type, records)) == {dict}:
        clocks = [key for key in set().union(*records) if hint_of(key) == "time"]
        if len(clocks) == 1 and None not in map(dict.get, records, repeat(clocks[0])):
            yield iter(records)
            return
    for _, run in groupby(records, _has_time):
        yield map(_without_null_time, run)


def _has_time(record: Any) -> bool:
    items = record.items() if type(record) is dict else ()
    return any(value is not None and hint_of(key) == "time" for key, value in items)


def _without_null_time(record: Any) -> Any:
    if type(record) is not dict or None not in record.values():
        return record
    return {key: each for key, each in record.items() if each is not None or hint_of(key) != "time"}


def _offset(given: Any) -> int | None:
    if given is None:
        return None
    if type(given) not in (int, float) or not 0 <= given <= _MAX_OFFSET or given % 1:
        raise FormatError(
            "bad_value", f'expected a whole number from 0 for "offset", got {shown(given)}'
        )
    return int(given)


def _sample_rate(given: Any) -> float | None:
    if given is None:
        return None
    if type(given) not in (int, float) or not 1e-9 <= given <= 1e9:
        raise FormatError(
            "bad_value", f'expected a positive number for "sample_rate", got {shown(given)}'
        )
    return float(given)


def _add_times(batch: Batch, times: Any, start_time: Any, context: DecodeContext) -> None:
    if times is None and start_time is None:
        return
    if batch.times is not None or (times is not None and start_time is not None):
        raise FormatError(
            "bad_time", 'expected just one of "times", "start_time" and a time in each sample'
        )
    key, cells = ("start_time", start_time) if times is None else ("times", times)
    cells = cells if key == "times" and isinstance(cells, list) else [cells]
    if key == "times" and len(cells) != len(batch):
        raise FormatError(
            "bad_time", f'expected {len(batch)} "times", one for each sample, got {len(cells)}'
        )
    clock = TimeColumn(context, always_epoch=True)
    parts = []
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        try:
            part = clock.read(cells[start : start + _ROWS_AT_ONCE]).times
        except CellError as fault:
            where = f"times[{start + fault.row}]" if key == "times" else key
            raise fault.error.at(where) from None
        if part is None:
            raise FormatError("bad_time", f'expected a date in "{key}", got {shown(cells[0])}')
        parts.append(part)
    if key == "times":
        batch.times = np.concatenate(parts)
    else:
        batch.start_time = parts[0][0]


def _rows_in(value: list[Any] | dict[str, Any]) -> Iterable[Any]:
    """The samples in one value, each an array or an object."""
    if isinstance(value, list):
        if all(type(part) is list and part and type(part[0]) is dict for part in value):
            return chain.from_iterable(value)  # each sensor's history after the last's
        return value if isinstance(value[0], list | dict) else [value]
    kinds = set(map(type, value.values()))
    if list not in kinds and dict not in kinds:
        return [value]
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return _split_frame(value)
    tables = [
        part
        for part in value.values()
        if type(part) is list and part and type(part[0]) in (list, dict)
    ]
    if tables:
        # Samples wrapped in a reply, as in {"status": "ok", "data": [...]}.
        arrays = sum(type(part) is list for part in value.values())
        if arrays > 1 or not value.keys().isdisjoint(_ENVELOPE_KEYS):
            raise FormatError(
                "malformed", f'expected the samples under "samples", got {listed(list(value))}'
            )
        return tables[0]
    if kinds == {list} and not (len(value) == 1 and value.keys() <= set(SAMPLE_KEYS)):
        return (dict(zip(value, row, strict=True)) for row in _transposed(list(value.values())))
    series = {key: part for key, part in value.items() if type(part) is list}
    if any(hint_of(key) == "time" for key in series):  # columns, beside facts about them all
        columns = _transposed(list(series.values()))
        facts = {key: part for key, part in value.items() if type(part) is str}
        return (facts | dict(zip(series, row, strict=True)) for row in columns)
    if kinds == {dict}:
        return _indexed_frame(value) or [value]
    return [value]


def _transposed(columns: list[Any]) -> Iterator[Any]:
    if set(map(type, columns)) != {list} or len(set(map(len, columns))) != 1:
        raise FormatError("wrong_width", "expected an array of the same length for each channel")
    if not columns[0]:
        raise FormatError("no_samples", "expected at least one sample, got empty channels")
    return map(list, zip(*columns, strict=True))


def _split_frame(frame: dict[str, Any]) -> list[Any]:
    """What pandas writes with orient="split"."""
    names, rows, index = list(map(str, frame["columns"])), frame["data"], frame.get("index")
    if len(set(names)) < len(names):
        raise FormatError("ambiguous", f'expected distinct "columns", got {listed(names)}')
    if any(type(row) is not list or len(row) != len(names) for row in rows):
        raise FormatError("wrong_width", f'expected {len(names)} values in each row of "data"')
    records = [dict(zip(names, row, strict=True)) for row in rows]
    if type(index) is list and len(index) == len(rows):
        return [_with_label(*pair) for pair in zip(index, records, strict=True)]
    return records


def _indexed_frame(frame: dict[str, Any]) -> list[Any] | None:
    """What pandas writes by default, an object for each column, or with orient="index"."""
    labels = dict.fromkeys(chain.from_iterable(frame.values()))
    if labels and all(map(_is_row_label, labels)):
        if any(len(column) != len(labels) for column in frame.values()):
            raise FormatError("wrong_width", "expected the same rows in each channel's object")
        return [
            _with_label(label, {name: column[label] for name, column in frame.items()})
            for label in labels
        ]
    if all(map(_is_row_label, frame)):
        return [_with_label(label, record) for label, record in frame.items()]
    return None


def _is_row_label(key: str) -> bool:
    return key.isdecimal() or spelling_of(key) is not None


def _with_label(label: Any, record: dict[str, Any]) -> dict[str, Any]:
    """A record with its row's label, if that is a time and it has no other."""
    is_time = len(str(label)) >= 10 and not any(hint_of(name) == "time" for name in record)
    return {"time": label, **record} if is_time else record
