"""The path for many channels, or with a hop: up to eight windows share each Lanczos step."""

import numpy as np

from detector_core.methods.subspace.buffer import (
    EIGENVALUE,
    HOP,
    POSITION,
    SHARED_COUNT,
    STRIDE,
    WINDOW,
    take_samples,
    to_cache_line,
)
from detector_core.methods.subspace.group import Group
from detector_core.methods.subspace.lanczos import lanczos_scratch, leading_eigenvectors
from detector_core.methods.subspace.panels import LANES, add_outer_products, symmetric_trace
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel, part
from detector_core.numerics.lanes import LaneArray, as_lanes, in_lane

_WEAR_LIMIT = 4096.0  # keeps the running sum's rounding error under 1e-12 of its trace


@kernel(allocates=True)
def score_wide(
    white: Floats,
    scores: Floats,
    plan: Integers,
    recent: Floats,
    shared: Floats,
    wear: Floats,
    latest: Floats,
) -> None:
    """Give each row of `white` a score. `latest` holds the directions now in force."""
    if white.shape[1] != latest.shape[1]:
        raise ValueError("expected samples of the dimension that the method was built for")
    scratch = np.empty((latest.size + lanczos_scratch(recent.shape[1]) + 1) * LANES)
    # A call of its own, so that `scratch` outlives the views of it.
    _score(white, scores, plan, recent, shared, wear, latest, scratch)


@part()
def _score(
    white: Floats,
    scores: Floats,
    plan: Integers,
    recent: Floats,
    shared: Floats,
    wear: Floats,
    latest: Floats,
    scratch: Floats,
) -> None:
    window, hop, stride, shared_count = plan[WINDOW], plan[HOP], plan[STRIDE], plan[SHARED_COUNT]
    rank, size = latest.shape
    space = as_lanes(scratch[to_cache_line(scratch) :], LANES)
    directions, work = space[: latest.size].reshape((rank, size)), space[latest.size :]
    done, eigenvalues = 0, work[0]
    while done < len(white):
        origin, offset, count = take_samples(white, done, recent, plan)
        if offset == 0 and shared_count:
            wear[0] = _slide(shared, recent[origin:], shared_count, stride, wear[0], work)
        lane, last = (offset + hop - 1) // hop, (offset + count - 1) // hop
        if offset >= 0 and lane <= last:
            samples, head = recent[origin + hop :], stride - hop
            group = Group(samples, shared, window, hop, head, shared_count, lane, last)
            seed = (plan[POSITION] - offset) * rank
            eigenvalues = leading_eigenvectors(group, seed, directions, work)
        for row in range(count):
            if offset < 0:
                scores[done + row] = np.nan
            elif plan[EIGENVALUE]:
                scores[done + row] = in_lane(eigenvalues, offset + row)
            else:
                if offset + row == lane * hop:
                    for order in range(rank):
                        for channel in range(size):
                            latest[order, channel] = in_lane(directions[order, channel], lane)
                    lane += 1
                scores[done + row] = _energy(latest, recent[origin + offset + row])
        plan[POSITION] += count
        done += count


@part()
def _energy(directions: Floats, sample: Floats) -> float:
    energy = 0.0
    for order in range(len(directions)):
        along = 0.0
        for channel in range(directions.shape[1]):
            along += directions[order, channel] * sample[channel]
        energy += along * along
    return energy


@part()
def _slide(
    shared: Floats, samples: Floats, count: int, step: int, wear: float, work: LaneArray
) -> float:
    """Move the covariance from `samples[:count]` to `samples[step : step + count]`.

    Each update leaves a rounding error in proportion to the trace at that time. `wear` adds those
    traces up, and is returned. Once it dwarfs the present trace, because a huge sample has left or
    simply with age, the sum is rebuilt. Infinite wear asks for that at once.
    """
    width = samples.shape[1]
    if 2 * step < count and wear < np.inf:
        add_outer_products(shared, samples[count : count + step], 1.0, work)
        wear += symmetric_trace(shared, width)
        add_outer_products(shared, samples[:step], -1.0, work)
        if wear / _WEAR_LIMIT <= symmetric_trace(shared, width):
            return wear
    for row in range(len(shared)):
        for column in range(LANES):
            shared[row, column] = 0.0
    add_outer_products(shared, samples[step : step + count], 1.0, work)
    return 0.0
