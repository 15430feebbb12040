"""The loops over samples of the stages that read the context."""

import math
from typing import Any

import numpy as np

from detector_core.inputs.words import HIGHEST_CODE, LOWEST_CODE
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel

_FURTHEST = 1e6  # ranges of a context channel


@kernel(allocates=True)
def take_context(rows: Floats, columns: Integers, own: Any, quantities: Floats) -> Floats:
    """A word among numbers is a missing value."""
    (words, low, span, last, age), ages = own, np.empty((len(rows), len(columns)))
    for t in range(len(rows)):
        for i, c in enumerate(columns):
            value = rows[t, c]
            if math.isnan(words[i]):
                value = (
                    np.nan if LOWEST_CODE < value <= HIGHEST_CODE else (value - low[i]) / span[i]
                )
            elif not math.isnan(value):
                value = 1.0 * (value == words[i])
            if not math.isnan(value):
                last[i] = min(max(value, -_FURTHEST), _FURTHEST)
            ages[t, i] = age[i] = (age[i] + 1) * math.isnan(value)
            quantities[t, i] = last[i]
        for c in columns:
            rows[t, c] = np.nan
    return ages


@kernel()
def shrink(
    rows: tuple[Floats, ...], log_sizes: Floats, scales: Floats, moves: Floats, settling: float
) -> None:
    """`log_sizes` become the factors. NumPy's exponential may round by the number of rows."""
    values, uncertainty, residuals, expected, errors = rows
    for t in range(len(log_sizes)):
        for c in range(expected.shape[1]):
            move = min(abs(expected[t, c] - moves[0, c]) * scales[1, c], 1.0) * scales[2, c]
            moves[0, c], moves[1, c] = expected[t, c], max(move, settling * moves[1, c], 1e-30)
            known = 1 / math.hypot(1.0, errors[t, c] * scales[0, c]) if errors[t, c] else 1.0
            residuals[t, c] *= known * math.exp(-max(log_sizes[t, expected.shape[1] + c], 0.0))
            size = math.exp(log_sizes[t, c])
            known *= min(size / moves[1, c], 1.0)
            log_sizes[t, c] = known / size
            values[t, c] *= log_sizes[t, c]
            uncertainty[t, c] += (1 - uncertainty[t, c]) * (1 - known * known)
