"""Up to eight windows, one a lane, as one operator that multiplies by all their covariances.

    lane 0   hhhhhhhSSSSSSSSSSSSS          S: samples in every window, whose covariance is kept
    lane 1    hhhhhhSSSSSSSSSSSSSt         h, t: head and tail samples, applied one by one to
    lane 7          SSSSSSSSSSSSSttttttt         the lanes that hold them

The shared samples have all arrived once the first window has, so a window's result does not
depend on how many others of its group are complete.
"""

from typing import NamedTuple

from detector_core.methods.subspace.panels import (
    LANES,
    add_product,
    row_product,
    set_block_product,
    set_symmetric_product,
    symmetric_trace,
)
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import (
    LaneArray,
    Lanes,
    Mask,
    lane_numbers,
    where,
)


class Group(NamedTuple):
    """Lane j's window is `samples[j * hop : j * hop + window]`."""

    samples: Floats  # padded with channels of zeros to a multiple of LANES
    shared: Floats  # the covariance of samples[head : head + shared_count], in panels
    window: int
    hop: int
    head: int
    shared_count: int  # zero when no covariance is kept
    first: int  # the first and last lane to be solved now
    last: int


@part()
def multiply(group: Group, vector: LaneArray, product: LaneArray, work: LaneArray) -> None:
    """Each window's covariance times its lane of `vector`."""
    if group.shared_count:
        set_symmetric_product(product, group.shared, vector)
    else:
        for channel in range(len(product)):
            product[channel] = 0.0
    for start, stop in _own_spans(group):
        for row in range(start, stop, LANES):
            block, count = group.samples[row : row + LANES], min(LANES, stop - row)
            set_block_product(work, block, vector)
            for offset in range(count):
                work[offset] = where(_holds(group, row + offset, work[0]), work[offset], 0.0)
            add_product(product, block.T, work[:count], len(product))


@part()
def traces(group: Group, like: Lanes) -> Lanes:
    """The energy in each window."""
    trace = symmetric_trace(group.shared, group.samples.shape[1]) if group.shared_count else 0.0
    for start, stop in _own_spans(group):
        for row in range(start, stop):
            energy = row_product(group.samples[row], group.samples[row])
            trace += where(_holds(group, row, like), energy, 0.0)
    return trace


@part()
def _own_spans(group: Group) -> tuple[tuple[int, int], tuple[int, int]]:
    """The samples of the lanes to be solved that come before and after the shared ones."""
    start, stop = group.first * group.hop, group.last * group.hop + group.window
    if group.shared_count:
        return (start, group.head), (group.head + group.shared_count, stop)
    return (start, stop), (stop, stop)


@part()
def _holds(group: Group, row: int, like: Lanes) -> Mask:
    starts = lane_numbers(like) * group.hop
    return (starts <= row) & (starts + group.window > row)
