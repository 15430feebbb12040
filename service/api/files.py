"""Samples, events and the audit record as files, written piece by piece. Every generator blocks."""

import csv
import io
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import orjson
from starlette.requests import Request
from starlette.responses import StreamingResponse

from service.formats.column_names import inert_in_spreadsheet
from service.store.batches import Stretch
from service.store.changes import StoredEvent
from service.streams.history import iso_times

Form = Literal["json", "csv", "npy"]
MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "npy": "application/x-npy"}
# Excel needs it to read names as UTF-8.
_BYTE_ORDER_MARK = "\ufeff"
_EVENT_COLUMNS = (
    *("id", "stream", "type", "time", "index", "onset_time", "onset_index", "alarm"),
    *("duration", "duration_seconds", "snr", "statistic", "threshold", "cause", "pattern"),
    *("frequency", "channels", "code", "message", "silenced", "acknowledged", "verdict", "note"),
    *("explanation", "labels", "acknowledged_by", "acknowledged_at", "notes", "order", "fault"),
)
_AUDIT_COLUMNS = ("id", "time", "user", "action", "stream", "subject", "before", "after")
_CHANNELS_LISTED = 5


class SamplesLostError(Exception):
    """Retention removed samples that a file's header had already promised."""


def form_wanted(request: Request, given: Form | None) -> Form:
    accepted = request.headers.get("accept", "")
    if given is not None or "json" in accepted:
        return given or "json"
    return "csv" if "text/csv" in accepted else "npy" if "x-npy" in accepted else "json"


def _as_floats(bits: Any) -> Any:
    return bits.view(float)


_FROM_BITS: dict[str, Any] = {"time": iso_times, "index": np.asarray, "active": np.bool_}


def samples_as_json(
    head: dict[str, Any], stretches: Iterable[Stretch], columns: Sequence[str]
) -> Iterator[bytes]:
    """One pass, since retention may not leave the same samples for a second.

    So the `columns` that follow the samples wait, compressed.
    """
    waiting: dict[str, list[bytes]] = {name: [] for name in columns}
    shapes: dict[str, tuple[int, ...]] = {}
    yield orjson.dumps(head)[:-1] + b',"samples":['
    for number, stretch in enumerate(stretches):
        comma = b"," * (number > 0)
        yield comma + _listed(stretch.values)
        for name, parts in waiting.items():
            column = {"index": stretch.indices, "time": stretch.times}.get(name)
            column = getattr(stretch, name) if column is None else column
            shapes[name] = column.shape[1:]
            # Differences of evenly spaced numbers compress to almost nothing.
            bits = column.view(np.int64) if column.itemsize == 8 else column.astype(np.int64)
            parts.append(zlib.compress(np.diff(bits.ravel(), prepend=0).tobytes(), 1))
    for name, parts in waiting.items():
        yield f'],"{name}":['.encode()
        for number, part in enumerate(parts):
            whole = np.cumsum(np.frombuffer(zlib.decompress(part), np.int64))
            values = _FROM_BITS.get(name, _as_floats)(whole.reshape(-1, *shapes[name]))
            yield b"," * (number > 0) + _listed(values)
    yield b"]}"


def _listed(values: Any) -> bytes:
    """JSON's items, without the outer brackets."""
    plain = np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values
    return orjson.dumps(plain, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]


def samples_as_csv(
    names: Sequence[str], stretches: Iterable[Stretch], words: Mapping[float, str], expected: bool
) -> Iterator[bytes]:
    """`words` are by their codes."""
    mark = "" if "".join([*names, *words.values()]).isascii() else _BYTE_ORDER_MARK
    more = [f"{name} {part}" for part in ("expected", "spread") * expected for name in names]
    yield (mark + _quoted([["index", "time", *names, *more]], csv.QUOTE_ALL)).encode()
    spelled = {
        orjson.dumps(code).decode(): _quoted([[word]], csv.QUOTE_ALL)[:-2]
        for code, word in words.items()
    }
    for stretch in stretches:
        parts: Any = (stretch.values, stretch.expected, stretch.spread)[: 3 if expected else 1]
        cells = _listed(np.hstack(parts))[1:-1].replace(b"null", b"").decode().split("],[")
        if spelled:
            cells = [",".join(spelled.get(cell, cell) for cell in row.split(",")) for row in cells]
        rows = zip(stretch.indices.tolist(), iso_times(stretch.times), cells, strict=True)
        yield "".join([f"{index},{time},{values}\r\n" for index, time, values in rows]).encode()


def samples_as_npy(shape: tuple[int, int], stretches: Iterable[Stretch]) -> Iterator[bytes]:
    header, left = io.BytesIO(), shape[0]
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    yield header.getvalue()
    for stretch in stretches:
        assert stretch.values is not None
        left -= len(stretch.values)
        yield stretch.values.tobytes()
    if left:
        raise SamplesLostError


def csv_response(name: str, pieces: Iterator[bytes]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(pieces, 200, headers, "text/csv")


def events_as_csv(pages: Iterable[list[StoredEvent]], zone: ZoneInfo | None) -> Iterator[bytes]:
    yield (_BYTE_ORDER_MARK + ",".join(_EVENT_COLUMNS) + "\r\n").encode()
    for page in pages:
        rows = []
        for event in (orjson.loads(each.body) for each in page):
            names = [each["name"] for each in event.get("channels", ()) if each["share"] >= 0.05]
            event["channels"] = ", ".join(
                (names or event.get("channel_names", []))[:_CHANNELS_LISTED]
            )
            event["labels"] = ", ".join(map("=".join, event.get("labels", {}).items()))
            event["notes"] = "\n".join(
                f"{note['author']}, {_in_zone(note['time'], zone)}: {note['text']}"
                if note["author"]
                else note["text"]
                for note in event.get("notes", ())
            )
            for column in ("time", "onset_time", "acknowledged_at"):
                event[column] = _in_zone(event.get(column), zone)
            rows.append([event.get(column) for column in _EVENT_COLUMNS])
        yield _quoted(rows, csv.QUOTE_NONNUMERIC).encode()


def audit_as_csv(pages: Iterable[list[str]], zone: ZoneInfo | None) -> Iterator[bytes]:
    yield (_BYTE_ORDER_MARK + ",".join(_AUDIT_COLUMNS) + "\r\n").encode()
    for page in pages:
        rows = []
        for entry in map(orjson.loads, page):
            entry["time"] = _in_zone(entry["time"], zone)
            for side in ("before", "after"):
                entry[side] = orjson.dumps(entry[side]).decode() if entry[side] else None
            rows.append([entry[column] for column in _AUDIT_COLUMNS])
        yield _quoted(rows, csv.QUOTE_NONNUMERIC).encode()


def _in_zone(time: str | None, zone: ZoneInfo | None) -> str | None:
    return datetime.fromisoformat(time).astimezone(zone).isoformat() if time and zone else time


def _quoted(rows: Iterable[Sequence[Any]], quoting: Any) -> str:
    """All text is quoted, because some locales split an unquoted cell at a semicolon."""
    file = io.StringIO()
    csv.writer(file, quoting=quoting).writerows(
        [inert_in_spreadsheet(cell) if isinstance(cell, str) else cell for cell in row]
        for row in rows
    )
    return file.getvalue()
