"""The leading eigenpair of a symmetric tridiagonal matrix, which both solvers end with.

The matrix has norm at most about one. Row i holds `diagonal[i]`, and `coupling[i]` ties it to row
i - 1, so `coupling[0]` is zero.
"""

from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import (
    LaneArray,
    Lanes,
    Mask,
    any_lane,
    maximum,
    sqrt,
    where,
)

ROUNDING = 1e-14  # anything smaller is noise, beside a matrix of norm one
_ACCURACY = 2e-8  # of the eigenvalue; each inverse iteration gains this over the relative gap
_SHORT_OF_ROOT = 1 - 1e-6  # keeps rounding from carrying a step past the eigenvalue
_MAX_STEPS = 400  # only a many-fold eigenvalue needs more than ten


@part()
def leading_eigenvalue(diagonal: LaneArray, coupling: LaneArray, size: int) -> Lanes:
    """A tight upper bound, by Laguerre's method, which descends on the largest root from above."""
    bound, below = abs(diagonal[0]), 0.0
    for row in range(size - 1, -1, -1):  # Gershgorin's discs
        bound = maximum(bound, diagonal[row] + abs(coupling[row]) + below)
        below = abs(coupling[row])
    bound = bound * (1 + _ACCURACY) + ROUNDING
    moving = bound > 0.0
    for _ in range(_MAX_STEPS):
        step, is_rough = _laguerre_step(diagonal, coupling, size, bound)
        bound = where(moving, bound - _SHORT_OF_ROOT * step, bound)
        moving = moving & is_rough & (step > _ACCURACY * bound + ROUNDING)
        if not any_lane(moving):
            break
    return bound + ROUNDING


@part()
def _laguerre_step(
    diagonal: LaneArray, coupling: LaneArray, size: int, point: Lanes
) -> tuple[Lanes, Mask]:
    """The step from `point` towards the root, and whether it may stop too far short."""
    # The characteristic polynomial, its slope and half its curvature, by the three-term recurrence.
    value, slope, bend = point - diagonal[0], 1.0, 0.0
    last_value, last_slope, last_bend = 1.0, 0.0, 0.0
    for row in range(1, size):
        gap, tie = point - diagonal[row], coupling[row] * coupling[row]
        bend, last_bend = gap * bend + (slope - tie * last_bend), bend
        slope, last_slope = gap * slope + (value - tie * last_slope), slope
        value, last_value = gap * value - tie * last_value, value
        if row % 8 == 0:  # only ratios matter, and a long product would underflow
            scale = 1.0 / last_value
            value, slope, bend = value * scale, slope * scale, bend * scale
            last_value, last_slope, last_bend = 1.0, last_slope * scale, last_bend * scale
    scatter = (size - 1) * ((size - 1) * slope * slope - 2 * size * value * bend)
    step = maximum(size * value / (slope + sqrt(maximum(scatter, 0.0))), 0.0)
    # Convergence is cubic: at most step**3 * (bend / slope)**2 remains.
    return step, step * (step * bend) * (step * bend) > _ACCURACY * point * slope * slope


@part()
def inverse_iteration(
    diagonal: LaneArray,
    coupling: LaneArray,
    size: int,
    bound: Lanes,
    vector: LaneArray,
    pivots: LaneArray,
    iterations: int,
) -> None:
    """Turn `vector` into the eigenvector just under `bound`, not normalised.

    `bound` less the matrix is positive definite, so elimination needs no row exchanges.
    """
    inverse = 0.0
    for row in range(size):
        pivot = bound - diagonal[row] - coupling[row] * coupling[row] * inverse
        inverse = 1.0 / maximum(pivot, 0.1 * ROUNDING)
        pivots[row] = inverse
    for _ in range(iterations):
        carried = 0.0
        for row in range(size):
            carried = vector[row] * pivots[row] + coupling[row] * pivots[row] * carried
            vector[row] = carried
        for row in range(size - 2, -1, -1):
            carried = vector[row] + coupling[row + 1] * pivots[row] * carried
            vector[row] = carried
