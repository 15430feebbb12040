"""Samples as a program gives them, and as a request's body."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from detector_core.inputs.timestamps import NO_TIME, to_nanoseconds
from subspace_cusum.errors import ClientError


class Rows(NamedTuple):
    values: NDArray[np.float64]
    names: tuple[str, ...] | None = None
    times: NDArray[np.datetime64] | None = None
    words: NDArray[np.object_] | None = None  # of the same shape, with None for a number

    @classmethod
    def of(cls, samples: Any, times: Any, names: Sequence[str] | None) -> Self:
        """From an array, or from a DataFrame with its times in the index or in one column."""
        names = None if names is None else list(names)
        if hasattr(samples, "select_dtypes"):
            samples, own_names, own_times = _from_frame(samples)
            names, times = names or own_names, own_times if times is None else times
        elif hasattr(samples, "to_frame"):
            raise ClientError("a Series may be a row or a channel; give .to_frame() or .to_numpy()")
        try:
            if np.iscomplexobj(samples):
                raise TypeError("they are complex")
            samples, words = _without_words(samples)
            values: NDArray[np.float64] = np.ma.filled(np.ma.asarray(samples, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise ClientError(f"expected numbers in rows of equal length: {error}") from None
        values = values.reshape(min(len(values), 1), len(values)) if values.ndim == 1 else values
        if values.ndim != 2:
            raise ClientError(
                f"expected one sample (k,) or a batch (n, k), got shape {values.shape}"
            )
        if np.isinf(values).any():
            row = np.argwhere(np.isinf(values))[0, 0]
            raise ClientError(
                f"expected a finite number, or NaN for a missing one, got infinity in sample {row}"
            )
        if names is not None and len(values) and len(names) != values.shape[1]:
            raise ClientError(f"expected {values.shape[1]} channel names, got {len(names)}")
        return cls(
            values,
            tuple(names) if names else None,
            None if times is None else _checked(times, len(values)),
            None if words is None else words.reshape(values.shape),
        )

    def part(self, start: int, stop: int) -> "Rows":
        times = None if self.times is None else self.times[start:stop]
        words = None if self.words is None else self.words[start:stop]
        return Rows(self.values[start:stop], self.names, times, words)

    @property
    def is_bare(self) -> bool:
        return self.names is None and self.times is None and self.words is None

    @property
    def fits_arrays(self) -> bool:
        # NumPy would make text of a number, and drop a final NUL.
        names = self.names or ()
        return self.words is None and all(isinstance(n, str) and "\0" not in n for n in names)

    def arrays(self) -> bytes:
        """A .npy of the values, then one of any times, and one of any names."""
        file = io.BytesIO()
        np.save(file, np.ascontiguousarray(self.values))
        for field, cells in (("time", self.times), ("channel", self.names)):
            if cells is not None:
                column = np.array(cells)
                np.save(file, column.view([(field, column.dtype)]))
        return file.getvalue()

    def body(self) -> bytes:
        """What every server takes, on every route."""
        if self.is_bare:
            return self.arrays()
        values = np.ascontiguousarray(self.values)
        times = (
            None
            if self.times is None
            else np.datetime_as_string(self.times, timezone="UTC").tolist()
        )
        cells = (
            values
            if self.words is None
            else np.where(self.words.astype(bool), self.words, values).tolist()
        )
        envelope = {"channels": self.names, "times": times, "samples": cells}
        return orjson.dumps(envelope, option=orjson.OPT_SERIALIZE_NUMPY)


def _is_word(cell: Any) -> bool:
    if not isinstance(cell, str):
        return False
    try:
        float(cell)
    except ValueError:
        return bool(cell.strip())
    return False


def _without_words(samples: Any) -> tuple[Any, NDArray[np.object_] | None]:
    """Words are sent as they are. The server takes them on channels of context or active_when."""
    if np.asarray(samples).dtype.kind not in "OU":
        return samples, None
    cells = np.array(samples, object)
    worded = np.vectorize(_is_word, [bool])(cells)
    if not worded.any():
        return samples, None
    none = np.array(None)
    return np.where(worded | (cells == ""), none, cells), np.where(worded, cells, none)


def _from_frame(frame: Any) -> tuple[Any, list[str] | None, Any]:
    clocks, times = frame.select_dtypes(["datetime", "datetimetz"]).columns, None
    if len(clocks) == 1:
        times, frame = frame[clocks[0]], frame.drop(columns=clocks[0])
    elif frame.index.dtype.kind == "M":
        times = frame.index
    for name, kind in frame.dtypes.items():
        if kind.kind not in "fiub" and not all(map(_is_word, frame[name].dropna())):
            raise ClientError(
                f"expected numbers in the column {name!r:.60}, got {kind}; convert or drop it"
            )
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    names = None if numbered else [str(name) for name in frame.columns]
    if any(kind.kind not in "fiub" for kind in frame.dtypes):
        frame = frame.astype(object)
        return frame.where(frame.notna(), None).to_numpy(), names, times
    return frame.astype("float64").to_numpy(), names, times


def _checked(times: Any, count: int) -> NDArray[np.datetime64]:
    if hasattr(times, "to_numpy") and times.dtype.kind == "M":  # in UTC, if they have a zone
        times = times.to_numpy(dtype="datetime64[ns]")
    try:
        stamps = to_nanoseconds(times)
    except ValueError as error:
        raise ClientError(str(error)) from None
    if len(stamps) != count or (stamps == NO_TIME).any():
        raise ClientError(
            f"expected a time for each of {count} samples, got {(stamps != NO_TIME).sum()}"
        )
    return stamps.view("datetime64[ns]")
