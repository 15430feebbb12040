"""The samples that wait for their windows, and the counters that both paths keep."""

from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import part

# Entries of a stream's `plan`. The first six are fixed; the others change as it runs.
WINDOW, HOP, RANK, STRIDE, SHARED_COUNT, EIGENVALUE, POSITION, OLDEST, ANCHOR = range(9)
OVERHANG = 8  # rows past the last sample that a kernel may read, and ignores


@part()
def take_samples(white: Floats, done: int, recent: Floats, plan: Integers) -> tuple[int, int, int]:
    """Copy `white[done:]` into `recent`, a row a sample, as far as the end of the present group.

    A group scores `plan[STRIDE]` samples, from a fixed position in the stream. Returns the row of
    its first, how many of them are already scored, and how many more now can be. Before the first
    window is full, the second number is negative. The caller moves the position on.
    """
    lag, stride = plan[WINDOW] + plan[HOP] - 1, plan[STRIDE]
    scored = plan[POSITION] - lag
    offset = scored % stride if scored >= 0 else scored
    count = min(len(white) - done, stride - offset if scored >= 0 else -scored)
    origin = scored - offset - plan[OLDEST]
    if origin + lag + stride + OVERHANG > len(recent):
        _copy_rows(recent[origin:], recent, lag + offset)
        plan[OLDEST] += origin
        origin = 0
    _copy_rows(white[done:], recent[origin + lag + offset :], count)
    return origin, offset, count


@part()
def _copy_rows(source: Floats, target: Floats, count: int) -> None:
    if target.strides[0] < target.strides[1]:  # write in the order of the target's memory
        for channel in range(source.shape[1]):
            for row in range(count):
                target[row, channel] = source[row, channel]
    else:
        for row in range(count):
            for channel in range(source.shape[1]):
                target[row, channel] = source[row, channel]


@part()
def to_cache_line(scratch: Floats) -> int:
    """How many floats to skip, at most seven, so that no vector straddles two cache lines."""
    return (8 - int(scratch.ctypes.data // 8 % 8)) % 8
