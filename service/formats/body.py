"""Decode one whole body."""

import io
import json

import numpy as np

from service.formats.batch import Batch
from service.formats.errors import FormatError
from service.formats.options import DecodeLimits, ReadOptions


def decode_body(
    body: bytes,
    content_type: str | None = None,
    options: ReadOptions | None = None,
    limits: DecodeLimits | None = None,
) -> Batch:
    """The samples in a body."""
    limits = limits or DecodeLimits()
    limits.check_bytes(len(body))
    try:
        batch = _decode(body)
    except (ValueError, TypeError, KeyError, IndexError, EOFError) as error:
        raise FormatError("malformed", f"expected samples: {error}") from None
    if batch.values.ndim != 2 or not batch.values.size or np.isinf(batch.values).any():
        raise FormatError("bad_value", "expected rows of finite numbers")
    limits.check_shape(*batch.values.shape)
    return batch


def _times(texts: list[str]) -> np.ndarray:  # type: ignore[type-arg]
    return np.array([text.rstrip("Z") for text in texts], "datetime64[ns]")


def _decode(body: bytes) -> Batch:
    if body.startswith(b"\x93NUMPY"):
        array = np.load(io.BytesIO(body), allow_pickle=False)
        return Batch(np.ascontiguousarray(np.atleast_2d(array), float))
    text = body.decode().strip()
    if text[0] in "[{":
        try:
            found = json.loads(text)
        except ValueError:
            found = [json.loads(line) for line in text.splitlines()]
        outer = found if isinstance(found, dict) and "samples" in found else {"samples": found}
        rows, names = outer["samples"], None
        rows = [rows] if isinstance(rows, dict) else rows
        if isinstance(rows[0], dict):
            names = tuple(rows[0])
            rows = [[row.get(name) for name in names] for row in rows]
        return Batch(
            np.atleast_2d(np.array(rows, float)),
            names,
            _times(outer["times"]) if "times" in outer else None,
            _times([outer["start_time"]])[0] if "start_time" in outer else None,
            outer.get("offset"),
        )
    cells = [line.split(",") for line in text.splitlines()]
    head = cells.pop(0) if cells[0][0][:1].isalpha() else None
    skip = int(head is not None and head[0] == "time")
    return Batch(
        np.array([[cell or "nan" for cell in row[skip:]] for row in cells], float),
        None if head is None else tuple(head[skip:]),
        _times([row[0] for row in cells]) if skip else None,
    )
