"""The compiled loop: buffer samples, solve the windows that they complete, and score."""

import numpy as np

from detector_core.arrays import Floats, Integers
from detector_core.compiled import kernel
from detector_core.methods.subspace.group import PANEL, Group, slide_shared
from detector_core.methods.subspace.householder import householder_directions, householder_scratch
from detector_core.methods.subspace.lanczos import lanczos_directions, lanczos_scratch
from detector_core.methods.subspace.lanes import LANES, as_lanes, borrow

# Entries of the integer array that describes a stream. The last two change as it runs.
WINDOW, HOP, GROUP_SIZE, SHARED_COUNT, DIRECT, POSITION, OLDEST = range(7)


@kernel()
def score_samples(
    white: Floats, plan: Integers, recent: Floats, shared: Floats, latest: Floats, wear: Floats
) -> Floats:
    """One score for each row of `white`. The other arguments are the stream's state."""
    rank, dimension = latest.shape
    if white.shape[1] != dimension:
        raise ValueError("expected samples of the dimension that the method was built for")
    if plan[DIRECT]:
        solver = householder_scratch(dimension, (plan[GROUP_SIZE] - 1) * plan[HOP])
    else:
        solver = lanczos_scratch(recent.shape[1])
    scratch = np.empty((rank * dimension + max(solver, PANEL) + 1) * LANES)
    scores = np.empty(len(white))
    _score(white, plan, recent, shared, latest, wear, scratch, scores)
    return scores


@kernel()
def _score(
    white: Floats,
    plan: Integers,
    recent: Floats,
    shared: Floats,
    latest: Floats,
    wear: Floats,
    scratch: Floats,
    scores: Floats,
) -> None:
    recent, shared, scratch = borrow(recent), borrow(shared), borrow(scratch)
    window, hop, count = plan[WINDOW], plan[HOP], plan[SHARED_COUNT]
    rank, dimension = latest.shape
    lag, stride = window + hop - 1, plan[GROUP_SIZE] * hop
    scratch = scratch[(-np.int64(scratch.ctypes.data) // 8) % LANES :]  # whole cache lines
    solved = scratch[: rank * dimension * LANES].reshape((rank, dimension * LANES))
    directions, work = as_lanes(solved), as_lanes(scratch[rank * dimension * LANES :])
    done = 0
    while done < len(white):
        scored = plan[POSITION] - lag
        offset = scored % stride if scored >= 0 else scored  # from the group's first scored sample
        taken = min(len(white) - done, stride - offset if scored >= 0 else -scored)
        origin = _make_room(recent, plan, scored - offset, lag + stride)
        for row in range(taken):
            for channel in range(dimension):
                recent[origin + lag + offset + row, channel] = white[done + row, channel]
        if scored < 0:
            for row in range(taken):
                scores[done + row] = np.nan
        else:
            if offset == 0 and count:
                wear[0] = slide_shared(shared, recent[origin:], count, stride, wear[0], work)
            first, last = (offset + hop - 1) // hop, (offset + taken - 1) // hop
            if first <= last:
                group = Group(
                    recent[origin + hop :], shared, dimension, window, hop, stride - hop, count
                )
                if plan[DIRECT]:
                    householder_directions(group, directions, work)
                else:
                    lanczos_directions(
                        group, first, last, (scored - offset) * rank, directions, work
                    )
            lane = first
            for row in range(taken):
                if offset + row == lane * hop:
                    for order in range(rank):
                        for channel in range(dimension):
                            latest[order, channel] = solved[order, channel * LANES + lane]
                    lane += 1
                energy = 0.0
                for order in range(rank):
                    along = 0.0
                    for channel in range(dimension):
                        along += latest[order, channel] * recent[origin + offset + row, channel]
                    energy += along * along
                scores[done + row] = energy
        plan[POSITION] += taken
        done += taken


@kernel(inline=True)
def _make_room(recent: Floats, plan: Integers, start: int, length: int) -> int:
    """The row of `recent` for stream position `start`, with `length` rows and a block after it."""
    origin: int = start - plan[OLDEST]
    if origin + length + LANES <= len(recent):
        return origin
    lanes = as_lanes(recent)
    for row in range(plan[POSITION] - start):
        for block in range(lanes.shape[1]):
            lanes[row, block] = lanes[origin + row, block]
    plan[OLDEST] = start
    return 0
