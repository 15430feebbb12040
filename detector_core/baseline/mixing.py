"""Kernels that mix channels into white coordinates, and follow each coordinate's gain."""

import numpy as np

from detector_core.arrays import Floats
from detector_core.compiled import kernel

GAIN_CLIP = 3.0**2
LARGEST_WHITE = 1e30  # its fourth power is finite, and it fits single precision
_TILE = 16  # samples that share one pass over the matrix, which may not fit the cache
_SWEEPS = 20
_TRUSTED = 0.1
_GAIN_RANGE = 1e3


@kernel()
def mix(rows: Floats, doubts: Floats, matrix: Floats) -> Floats:
    """`rows @ matrix`, rounded alike for any number of rows, less what doubtful values explain."""
    count, (width, dimension) = len(rows), matrix.shape
    white = np.zeros((count, dimension))
    for start in range(0, count, _TILE):
        for c in range(width):
            for t in range(start, min(start + _TILE, count)):
                value = rows[t, c]
                for d in range(dimension):
                    white[t, d] += value * matrix[c, d]
    for t in range(count):
        if _largest(doubts, t) > 0.0:
            _discount(white[t], doubts[t], matrix)
    return white


@kernel(inline=True)
def _largest(doubts: Floats, t: int) -> float:
    largest = 0.0
    for c in range(doubts.shape[1]):
        largest = max(largest, doubts[t, c])
    return largest


@kernel()
def _discount(white: Floats, doubts: Floats, matrix: Floats) -> None:
    """Move each doubtful value to where the other channels say that it should be.

    Whitening cancels noise between channels, so a value that is merely left at zero would show
    up as a signal. This is ridge regression, with the doubts as prior variances, by Gauss-Seidel.
    """
    shifts = np.zeros(len(doubts))
    for _ in range(_SWEEPS):
        gained = 0.0
        for c in range(len(doubts)):
            if doubts[c] == 0.0:
                continue
            slope, curvature = shifts[c] / doubts[c], 1.0 / doubts[c]
            for d in range(len(white)):
                slope += matrix[c, d] * white[d]
                curvature += matrix[c, d] * matrix[c, d]
            step = -slope / curvature
            shifts[c] += step
            gained += step * step * curvature
            for d in range(len(white)):
                white[d] += step * matrix[c, d]
        if gained < 1e-3:
            return


@kernel()
def follow_gains(
    white: Floats, doubts: Floats, gains: Floats, usual_inverse: Floats, rate: float
) -> None:
    """Scale `white` in place, nudging each gain so that the clipped power stays at its usual.

    A coordinate whose `usual_inverse` is zero carries no noise and keeps its gain.
    """
    own_channel = white.shape[1] == doubts.shape[1]
    for t in range(len(white)):
        shared_doubt = 0.0 if own_channel else _largest(doubts, t)
        for d in range(len(gains)):
            value = white[t, d] * gains[d]
            white[t, d] = value
            if usual_inverse[d] and (doubts[t, d] if own_channel else shared_doubt) < _TRUSTED:
                excess = min(value * value, GAIN_CLIP) * usual_inverse[d] - 1.0
                gain = gains[d] * (1.0 - 0.5 * rate * excess)
                gains[d] = min(max(gain, 1 / _GAIN_RANGE), _GAIN_RANGE)
