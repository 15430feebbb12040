"""Kernels that mix channels into white coordinates, and follow each coordinate's gain."""

import numpy as np

from detector_core.arrays import Floats
from detector_core.baseline.screen import GROUP, minimum, padded
from detector_core.compiled import kernel
from detector_core.lanes import any_lane, as_lanes, lane_function, where

GAIN_CLIP = 3.0**2
TRUSTED = 0.1  # the doubt below which a value may move a gain
LARGEST_WHITE = 1e30  # its fourth power is finite, and it fits single precision
_SWEEPS = 20
_GAIN_RANGE = 1e3


def widen(columns: Floats) -> Floats:
    """A copy with columns of zeros added, up to whole groups."""
    wide = np.zeros((*columns.shape[:-1], padded(columns.shape[-1])))
    wide[..., : columns.shape[-1]] = columns
    return wide


def in_slabs(matrix: Floats) -> Floats:
    """A matrix (k, dimension) as `mix` reads it: (groups, k, GROUP), a slab at a time."""
    return np.ascontiguousarray(widen(matrix).reshape(len(matrix), -1, GROUP).swapaxes(0, 1))


def mixed(rows: Floats, doubts: Floats, slabs: Floats, dimension: int) -> Floats:
    """`mix`, for arrays that are not padded."""
    white = np.empty((len(rows), padded(dimension)))
    mix(widen(rows), widen(doubts), slabs, white)
    return np.ascontiguousarray(white[:, :dimension])


@kernel()
def mix(rows: Floats, doubts: Floats, slabs: Floats, white: Floats) -> None:
    """Fill `white` with `rows @ matrix`, less what doubtful values explain. All are padded.

    Unlike a BLAS product, this rounds alike for any number of rows.
    """
    matrix, out = as_lanes(slabs, GROUP), as_lanes(white, GROUP)
    for g in range(len(slabs)):
        for t in range(len(white)):
            total = rows[t, 0] * matrix[g, 0, 0]
            for c in range(1, slabs.shape[1]):
                total += rows[t, c] * matrix[g, c, 0]
            out[t, g] = total
    for t in range(len(white)):
        if _exceeds(doubts, t, 0.0):
            _discount(white[t], doubts[t], slabs)


@lane_function
def _exceeds(doubts: Floats, t: int, limit: float) -> bool:
    lanes, found = as_lanes(doubts, GROUP), False
    for g in range(lanes.shape[1]):
        found |= any_lane(lanes[t, g] > limit)
    return found


@kernel()
def _discount(white: Floats, doubts: Floats, slabs: Floats) -> None:
    """Move each doubtful value to where the other channels say that it should be.

    Whitening cancels noise between channels, so a value that is merely left at zero would show
    up as a signal. This is ridge regression, with the doubts as prior variances, by Gauss-Seidel.
    """
    shifts = np.zeros(len(doubts))
    for _ in range(_SWEEPS):
        gained = 0.0
        for c in range(slabs.shape[1]):
            if doubts[c] < 1e-12:
                continue
            slope, curvature = shifts[c] / doubts[c], 1.0 / doubts[c]
            for d in range(len(white)):
                entry = slabs[d // GROUP, c, d % GROUP]
                slope += entry * white[d]
                curvature += entry * entry
            step = -slope / curvature
            shifts[c] += step
            gained += step * step * curvature
            for d in range(len(white)):
                white[d] += step * slabs[d // GROUP, c, d % GROUP]
        if gained < 1e-3:
            return


@kernel()
def follow_gains(white: Floats, doubts: Floats, gains: Floats, rate: float, own: bool) -> None:
    """Scale `white` in place, nudging each gain so that the clipped power stays at its usual.

    `gains` is (2, padded dimension): the gains, and the inverse of the usual power, which is zero
    for a coordinate without noise. With `own`, each coordinate stands for one channel.
    """
    rows, row_doubts, table = (
        as_lanes(white, GROUP),
        as_lanes(doubts, GROUP),
        as_lanes(gains, GROUP),
    )
    for g in range(rows.shape[1]):
        gain, usual_inverse = table[0, g], table[1, g]
        pull = 0.5 * rate * usual_inverse
        for t in range(len(rows)):
            value = rows[t, g] * gain
            rows[t, g] = value
            if not own and _exceeds(doubts, t, TRUSTED):
                continue
            sound = (usual_inverse > 0.0) & (row_doubts[t, g] <= TRUSTED)
            up = where(sound & (gain <= _GAIN_RANGE), 1.0 + 0.5 * rate, 1.0)
            down = where(sound & (gain > 1 / _GAIN_RANGE), pull, 0.0)
            gain = gain * up - gain * down * minimum(value * value, GAIN_CLIP)
        table[0, g] = gain
