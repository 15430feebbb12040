"""Checks the samples that a caller hands in."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from detector_core.errors import DetectorError
from detector_core.inputs.words import code_of
from detector_core.numerics.arrays import Floats

PIECE_VALUES = 1 << 16  # a piece of this many values and its scratch arrays stay in the cache
FLOAT = np.dtype(np.float64)


def as_rows(x: ArrayLike, width: int | None, worded: Callable[[int], list[int]]) -> NDArray[Any]:
    """`x` as a numeric array (n, k), without copying an array that already is one.

    `worded` gives, for a width, the columns that may hold words.
    """
    rows = x if type(x) is np.ndarray and x.dtype.kind in "fiub" else _as_numbers(x, worded)
    if rows.ndim == 1:
        rows = rows[None] if len(rows) else rows.reshape(0, width or 0)
    if rows.ndim != 2 or (len(rows) and not rows.shape[1]):
        raise DetectorError(
            "wrong_shape", f"expected one sample (k,) or a batch (n, k), got shape {rows.shape}"
        )
    if width is not None and rows.shape[1] != width and rows.shape != (0, 0):
        turned = len(rows) == width
        raise DetectorError(
            "wrong_width",
            f"expected {width} values a sample, got {rows.shape[1]}"
            + ("; a batch has a row for each sample, so transpose it" if turned else ""),
        )
    return rows


def as_floats(rows: NDArray[Any]) -> Floats:
    """The one kind of array that the kernels are compiled for."""
    if rows.dtype is FLOAT and rows.flags.carray:
        return rows
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(rows, FLOAT, order="C")


def has_missing(rows: NDArray[Any]) -> bool:
    """Whether any value is NaN. Raises DetectorError on infinity."""
    step, found = max(1, PIECE_VALUES // max(rows.shape[1], 1)), False
    for start in range(0, len(rows), step):
        piece = as_floats(rows[start : start + step])
        if np.count_nonzero(np.isfinite(piece)) == piece.size:
            continue
        found = True
        if (infinite := np.isinf(piece)).any():
            row, column = np.argwhere(infinite)[0]
            raise DetectorError(
                "infinite_value",
                "expected a finite number, or NaN for a missing one, got infinity in sample "
                f"{start + row}, channel {column} of the batch",
            )
    return found


def _of_text(text: str) -> float:
    try:
        return float(text.strip() or "nan")
    except ValueError:
        return code_of(text)


def _as_numbers(x: ArrayLike, worded: Callable[[int], list[int]]) -> NDArray[Any]:
    try:
        values = np.asarray(x)
    except ValueError:
        raise DetectorError(
            "wrong_shape", "expected samples of one length, got rows of several lengths"
        ) from None
    if values.dtype.kind not in "fiub":
        cells = np.array(x, object)
        for column in worded(cells.shape[-1]) if cells.ndim in (1, 2) else ():
            own = np.atleast_2d(cells)[:, column]
            own[:] = [_of_text(cell) if isinstance(cell, str) else cell for cell in own]
            values = cells
        for value in cells.flat:
            if value is not None and not isinstance(value, Real | np.bool_):
                raise DetectorError(
                    "not_a_number", f"expected numbers, or None for missing, got {value!r:.60}"
                )
        if values.dtype.kind != "O":
            raise DetectorError("not_a_number", f"expected numbers, got {values.dtype}")
        try:
            values = values.astype(FLOAT)
        except OverflowError:
            raise DetectorError(
                "infinite_value", "expected finite numbers, got one beyond 1.8e308"
            ) from None
    if isinstance(x, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(x), np.nan, values)
    return values
