"""The calibrator: from the peaks that a statistic has reached, its limit for a rate of alarms.

Peaks are declustered: each is the top of an excursion or of a block of time. The limit is the
extreme quantile of Weissman (1978), which extrapolates from the few highest by a Pareto tail. Those
say next to nothing of that tail's shape, so the shape is a prior.
"""

import math
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import part

BLOCKS = 16  # into which a training is cut
RANKS = 4  # peaks that are kept: one that may have been an event, and three that make a habit
_PASSES = (1.5 * 2.5 * 3.5) ** (1 / 3)  # the peak of rank j is passed about j - 1/2 times
# The fields of a record that is calibrated. It has `seen` so many samples, and wants one false
# alarm in its `horizon`.
PEAKS = [("highest", "f8", RANKS), ("seen", "f8"), ("horizon", "f8"), ("shape", "f8")]


def highest_of(peaks: Any, least: float = 1e-9) -> Floats:
    """As a record keeps them: the highest first."""
    return np.sort(np.r_[np.fmax(peaks, least), np.full(RANKS, least)])[: -RANKS - 1 : -1]


@part()
def note(record: Any, peak: float) -> None:
    """Take in a peak that raised no alarm."""
    for rank in range(RANKS):
        if peak > record["highest"][rank]:
            record["highest"][rank], peak = peak, record["highest"][rank]


@part()
def return_level(record: Any, elapsed: float) -> float:
    """The height that is passed once in the horizon, now that so many more samples have been seen.

    Peaks fade, so that they never stand for more than half a horizon: alarms hide those above.
    """
    highest, seen, logs = record["highest"], record["seen"] + elapsed, 0.0
    record["seen"] = min(seen, max(record["seen"], record["horizon"] / 2))
    for rank in range(RANKS):
        highest[rank] *= (record["seen"] / seen) ** record["shape"]
        logs += math.log(highest[rank]) * (rank > 0) / (RANKS - 1)
    rarer = max(_PASSES * record["horizon"] / record["seen"], 1.0)
    return math.exp(min(logs + record["shape"] * math.log(rarer), 99.0))
