"""Gathers quiet scores for the calibration: their count, their sum and their highest excursion.

An excursion is the statistic's path from one zero to the next. Scores are gathered in blocks, and
a block counts only once the next has passed without an alarm too, so that the beginning of an
event is never taken for noise.
"""

from typing import Any

import numpy as np

from detector_core.calibration.peaks import BLOCKS
from detector_core.methods.protocol import Rule
from detector_core.methods.recursion import CHART, STATISTIC, add_step_and_age
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import kernel, part

QUIET = np.dtype(
    [
        ("excursion", "f8"),  # the height so far of the one under way
        # The block in hand. A negative count is a number of scores to pass over first.
        ("block_count", "i8"),
        ("block_sum", "f8"),
        ("block_peak", "f8"),
        # The block before.
        ("waiting_count", "i8"),
        ("waiting_sum", "f8"),
        ("waiting_peak", "f8"),
        # The blocks that have been accepted.
        ("quiet_count", "i8"),
        ("quiet_sum", "f8"),
        ("quiet_peak", "f8"),
    ]
)


@part()
def gather(quiet: Any, statistic: Any, rule: int, score: float, block: int) -> bool:
    """Take in a score that raised no alarm. Returns whether it has completed a block."""
    quiet["block_count"] += 1
    if quiet["block_count"] <= 0:
        return False
    quiet["block_sum"] += score
    # An excursion counts once, when it is over, however many blocks it has spanned.
    quiet["excursion"] = max(quiet["excursion"], statistic["value"])
    over = (statistic["age"] == 0) | (rule == CHART)
    quiet["block_peak"] = max(quiet["block_peak"], quiet["excursion"] * over)
    quiet["excursion"] *= not over
    if quiet["block_count"] < block:
        return False
    quiet["quiet_count"] += quiet["waiting_count"]
    quiet["quiet_sum"] += quiet["waiting_sum"]
    quiet["quiet_peak"] = max(quiet["quiet_peak"], quiet["waiting_peak"])
    quiet["waiting_count"], quiet["block_count"] = quiet["block_count"], 0
    quiet["waiting_sum"], quiet["block_sum"] = quiet["block_sum"], 0.0
    quiet["waiting_peak"], quiet["block_peak"] = quiet["block_peak"], 0.0
    return True


def take_accepted(quiet: np.void) -> tuple[int, float, float]:
    """Remove the accepted blocks, and return their count, sum and peak."""
    accepted = int(quiet["quiet_count"]), float(quiet["quiet_sum"]), float(quiet["quiet_peak"])
    quiet["quiet_count"] = quiet["quiet_sum"] = quiet["quiet_peak"] = 0
    return accepted


def discard_pending(quiet: np.void, block: int) -> None:
    """Keep the blocks on both sides of this moment out of the calibration."""
    for name in QUIET.names or ():
        if not name.startswith("quiet_"):
            quiet[name] = 0
    quiet["block_count"] = -block


def highest_excursions(scores: Floats, rule: Rule, drift: float) -> list[float]:
    """The highest excursion that ends in each block of a training."""
    statistic, quiet, peaks = np.zeros(1, STATISTIC), np.zeros(1, QUIET), []
    for block in filter(len, np.array_split(scores, BLOCKS)):
        _gather_all(block, statistic, quiet, int(rule), float(drift))
        peaks.append(float(quiet["waiting_peak"][0]))
    if peaks:
        peaks[-1] = max(peaks[-1], float(quiet["excursion"][0]))
    return peaks


@kernel()
def _gather_all(
    scores: Floats, statistic: Records, quiet: Records, rule: int, drift: float
) -> None:
    """Run the statistic without a threshold, and gather the scores as one block."""
    for score in scores:
        add_step_and_age(statistic[0], rule, score - drift)
        gather(quiet[0], statistic[0], rule, score, len(scores))
