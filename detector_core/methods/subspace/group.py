"""A group of consecutive windows, one a lane, and the running covariance that they share.

    lane 0   hhhhhhhSSSSSSSSSSSSS             S: samples in every window, summed in `shared`
    lane 1    hhhhhhSSSSSSSSSSSSSt            h, t: the head and tail, which only some windows
    lane 7          SSSSSSSSSSSSSttttttt            hold, and which the solvers add for themselves

Groups sit at fixed positions in the stream, and the shared samples have all arrived once the
first window has, so a window's result does not depend on how many of its group are complete.
"""

from typing import NamedTuple

from detector_core.arrays import Floats
from detector_core.compiled import kernel
from detector_core.methods.subspace.lanes import LANES, LaneArray, as_lanes
from detector_core.methods.subspace.vectors import add_product

SMALLEST_TRACE = 1e-305  # whose reciprocal is still finite
PANEL = 128  # samples added to the covariance in one pass over it
_WEAR_LIMIT = 4096.0  # keeps the rounding error of the running sum near 1e-12 of its trace


class Group(NamedTuple):
    """Lane j's window is `samples[j * hop : j * hop + window]`."""

    samples: Floats  # padded with channels of zeros to whole lanes
    shared: Floats  # sum of outer products of samples[head : head + shared_count]
    dimension: int
    window: int
    hop: int
    head: int  # where the last lane's window starts
    shared_count: int  # zero when no covariance is kept


@kernel(inline=True)
def shared_trace(shared: Floats) -> float:
    """The energy of the shared samples."""
    total = 0.0
    for channel in range(len(shared)):
        total += shared[channel, channel]
    return total


@kernel()
def slide_shared(
    shared: Floats, samples: Floats, count: int, step: int, wear: float, scratch: LaneArray
) -> float:
    """Move the sum of outer products from `samples[:count]` to `samples[step : step + count]`.

    Each update leaves a rounding error in proportion to the trace at that time. `wear` adds those
    traces up, and is returned. Once it dwarfs the present trace, because a huge sample has left or
    simply with age, the sum is rebuilt. Infinite wear asks for that at once.
    """
    if 2 * step < count and wear < 1e308:
        _add_outer_products(shared, samples[count : count + step], 1.0, scratch)
        wear += shared_trace(shared)
        _add_outer_products(shared, samples[:step], -1.0, scratch)
        if wear / _WEAR_LIMIT <= shared_trace(shared):
            return wear
    for row in range(len(shared)):
        for column in range(len(shared)):
            shared[row, column] = 0.0
    for start in range(step, step + count, PANEL):
        _add_outer_products(shared, samples[start : min(start + PANEL, step + count)], 1.0, scratch)
    return 0.0


@kernel()
def _add_outer_products(shared: Floats, samples: Floats, sign: float, scratch: LaneArray) -> None:
    # Here the lanes run along the channels.
    shared_lanes, sample_lanes = as_lanes(shared), as_lanes(samples)
    for start in range(0, len(samples), PANEL):
        count = min(PANEL, len(samples) - start)
        for block in range(len(shared) // LANES):
            for row in range(count):
                scratch[row] = sign * sample_lanes[start + row, block]
            add_product(shared_lanes[:, block], samples[start : start + count].T, scratch[:count])
