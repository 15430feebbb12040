"""A product of rows with a matrix that allows for missing values."""

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel, part
from detector_core.numerics.lanes import any_lane, as_lanes
from detector_core.numerics.padding import GROUP, pad, padded, unpad

LARGEST_WHITE = 1e30  # its fourth power is finite, and it fits single precision
_SWEEPS = 20


def in_slabs(matrix: Floats) -> Floats:
    """A matrix (k, dimension) as `mix` reads it: (groups, k, GROUP), a slab at a time."""
    return np.ascontiguousarray(pad(matrix).reshape(len(matrix), -1, GROUP).swapaxes(0, 1))


def mixed(rows: Floats, uncertainty: Floats, slabs: Floats, dimension: int) -> Floats:
    """`mix`, for arrays that are not padded."""
    white = np.empty((len(rows), padded(dimension)))
    mix(pad(rows), pad(uncertainty), slabs, white)
    return unpad(white, dimension)


def mix(rows: Floats, uncertainty: Floats, slabs: Floats, white: Floats) -> None:
    """Fill `white` with `rows @ matrix`, less what uncertain values explain. All are padded.

    Unlike a BLAS product, this rounds alike for any number of rows.
    """
    mix_with(rows, uncertainty, slabs, white, np.empty(slabs.shape[1]))


@kernel()
def mix_with(rows: Floats, uncertainty: Floats, slabs: Floats, white: Floats, room: Floats) -> None:
    """`mix`, given room for a row."""
    matrix, out = as_lanes(slabs, GROUP), as_lanes(white, GROUP)
    for g in range(len(slabs)):
        for t in range(len(white)):
            total = rows[t, 0] * matrix[g, 0, 0]
            for c in range(1, slabs.shape[1]):
                total += rows[t, c] * matrix[g, c, 0]
            out[t, g] = total
    for t in range(len(white)):
        if exceeds(uncertainty, t, 0.0):
            _discount(white[t], uncertainty[t], slabs, room)


@part()
def exceeds(uncertainty: Floats, t: int, limit: float) -> bool:
    """Whether any value in row `t` is over the limit."""
    lanes, found = as_lanes(uncertainty, GROUP), False
    for g in range(lanes.shape[1]):
        found |= any_lane(lanes[t, g] > limit)
    return found


@part()
def _discount(white: Floats, uncertainty: Floats, slabs: Floats, shifts: Floats) -> None:
    """Move each uncertain value to where the other channels say that it should be.

    Whitening cancels noise between channels, so a value that is merely left at zero would show
    up as a signal. This is ridge regression, with the uncertainties as prior variances, solved
    by Gauss-Seidel.
    """
    for c in range(len(shifts)):
        shifts[c] = 0.0
    for _ in range(_SWEEPS):
        gained = 0.0
        for c in range(slabs.shape[1]):
            if uncertainty[c] < 1e-12:
                continue
            slope, curvature = shifts[c] / uncertainty[c], 1.0 / uncertainty[c]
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
