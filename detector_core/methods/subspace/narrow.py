"""The path for few channels: sixteen consecutive windows, one a lane, each solved directly.

Each window's covariance is the last one's plus the sample that enters, less the one that leaves,
so the lanes hold a running sum on top of `covariance`, which is that of the window in lane
`plan[ANCHOR]`. Lane -1 is the last window of the group before.
"""

import numpy as np

from detector_core.methods.subspace.buffer import (
    ANCHOR,
    EIGENVALUE,
    POSITION,
    RANK,
    WINDOW,
    take_samples,
    to_cache_line,
)
from detector_core.methods.subspace.householder import WORK_ROWS, leading_eigenpair
from detector_core.methods.subspace.vectors import SMALLEST_TRACE, dot, orthonormalise
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel, part
from detector_core.numerics.lanes import (
    LaneArray,
    Lanes,
    any_lane,
    as_lanes,
    in_lane,
    lane_numbers,
    maximum,
    running_sum,
    where,
)

LANES = 16  # more than one register, so that one half works while the other waits for a division
_WEAR_LIMIT = 65536.0  # keeps the running sum's rounding error under 1e-11 of its trace


def room_needed(dimension: int, rank: int) -> int:
    """The length of `scratch`."""
    return (2 * dimension + rank + 3 + WORK_ROWS) * dimension * LANES + 8


@kernel()
def score_narrow(
    white: Floats,
    scores: Floats,
    plan: Integers,
    channels: Floats,
    covariance: Floats,
    wear: Floats,
    scratch: Floats,
) -> None:
    """Give each row of `white` a score. `channels` buffers the samples, a row a channel."""
    if white.shape[1] != len(channels):
        raise ValueError("expected samples of the dimension that the method was built for")
    rows = as_lanes(scratch[to_cache_line(scratch) :], LANES).reshape((-1, len(channels)))
    done = 0
    while done < len(white):
        origin, first, count = take_samples(white, done, channels.T, plan)
        if first < 0:
            for row in range(count):
                scores[done + row] = np.nan
        else:
            result, stop = _score_group(
                channels, origin, first + count, plan, covariance, wear, rows
            )
            count = stop - first
            for row in range(count):
                scores[done + row] = in_lane(result, first + row)
        plan[POSITION] += count
        done += count


@part()
def _score_group(
    channels: Floats,
    origin: int,
    stop: int,
    plan: Integers,
    covariance: Floats,
    wear: Floats,
    scratch: LaneArray,
) -> tuple[Lanes, int]:
    """Scores, and the lane before which they hold: `stop`, unless a rebuild comes first."""
    size, window = len(channels), plan[WINDOW]
    scored, entering, leaving, sums = scratch[0], scratch[1], scratch[2], scratch[3 : 3 + size]
    lanes = lane_numbers(scored[0])
    later = lanes > plan[ANCHOR]
    for channel in range(size):
        scored[channel] = as_lanes(channels[channel][origin:], LANES)[0]
        arriving = as_lanes(channels[channel][origin + window :], LANES)[0]
        entering[channel] = where(later, arriving, 0.0)
        leaving[channel] = where(later, scored[channel], 0.0)
    trace = _slide(covariance, entering, leaving, sums)
    result = _solve(sums, trace, scored, plan, scratch[3 + size :])

    # Each update leaves a rounding error in proportion to the trace at that time. Once those dwarf
    # the present trace, because a huge sample has left or simply with age, the sum is rebuilt.
    wears = wear[0] + running_sum(abs(trace))
    worn = later & ~(wears <= _WEAR_LIMIT * trace) & (lanes <= stop - 1)
    if any_lane(worn):
        while any_lane(worn & (lanes <= stop - 1)):
            stop -= 1
        _rebuild(covariance, channels, origin + stop + 1, window)
        plan[ANCHOR], wear[0] = stop, 0.0
    elif stop == LANES:
        for row in range(size):
            for column in range(row + 1):
                covariance[row, column] = in_lane(sums[row, column], LANES - 1)
        plan[ANCHOR], wear[0] = -1, in_lane(wears, LANES - 1)
    return result, stop


@part()
def _slide(covariance: Floats, entering: LaneArray, leaving: LaneArray, sums: LaneArray) -> Lanes:
    """Fill the lower triangle of `sums` with each window's covariance, and return its trace."""
    trace = 0.0
    for row in range(len(sums)):
        enters, leaves = entering[row], leaving[row]
        for column in range(row + 1):
            change = enters * entering[column] - leaves * leaving[column]
            sums[row, column] = covariance[row, column] + running_sum(change)
        trace += sums[row, row]
    return trace


@part()
def _rebuild(covariance: Floats, channels: Floats, start: int, window: int) -> None:
    for row in range(len(channels)):
        for column in range(row + 1):
            left, right, total = channels[row][start:], channels[column][start:], 0.0
            for index in range(window):
                total += left[index] * right[index]
            covariance[row, column] = total


@part()
def _solve(
    sums: LaneArray, trace: Lanes, scored: LaneArray, plan: Integers, scratch: LaneArray
) -> Lanes:
    """Each lane's score."""
    size, rank = len(sums), plan[RANK]
    matrix, directions, work = scratch[:size], scratch[size : size + rank], scratch[size + rank :]
    scale, energy = 1.0 / maximum(trace, SMALLEST_TRACE), 0.0
    for order in range(rank):
        for row in range(size):
            for column in range(row + 1):
                matrix[row, column] = scale * sums[row, column]
        for found in range(order):  # sink the directions already found below all the others
            for row in range(size):
                for column in range(row + 1):
                    matrix[row, column] -= 2.0 * directions[found, row] * directions[found, column]
        eigenvalue = leading_eigenpair(matrix, directions[order], work)
        if plan[EIGENVALUE]:
            return eigenvalue * trace
        orthonormalise(directions, order, size)
        along = dot(directions[order], scored, size)
        energy += along * along
    return energy
