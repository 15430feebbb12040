"""The threshold of a cell, whose scores on noise are independent sums of exponentials."""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc

STEPS = 2.5  # a frame adds at most the threshold over this: one instant lies in only two frames
_LONGEST_STEP = 25  # states of the chain
LOWEST = 0.01


def log_run_length(threshold: float, drift: float, bins: int) -> float:
    """Of the mean frames to an alarm, where a score is the mean energy of so many bins.

    The statistic is rounded to a Markov chain (Brook and Evans 1972), which is solved for one
    excursion from zero, since that stays well conditioned however rare the alarms are.
    """
    spacing, states = threshold / STEPS / _LONGEST_STEP, np.arange(math.ceil(STEPS * _LONGEST_STEP))
    # The chance of a step from each state to at least each state, the last of which is the alarm.
    steps = np.arange(1, len(states) + 1) - states[:, None]
    scores = np.maximum(drift + (steps - 0.5) * spacing, 0.0)
    reaching = gammaincc(bins, bins * scores) * (steps <= _LONGEST_STEP)
    moves = np.column_stack([np.zeros(len(states)), -np.diff(reaching)])
    outcomes = np.column_stack([np.ones(len(states)), reaching[:, -1]])
    length, chance = np.linalg.solve(np.eye(len(states)) - moves, outcomes)[0]
    return math.log(length) - math.log(max(chance, 1e-300))


@lru_cache(maxsize=1024)
def threshold_for(drift: float, bins: int, frames: float) -> float:
    """The one that noise reaches once in so many frames; or the lowest, if that is rarer still."""

    def excess(threshold: float) -> float:
        return log_run_length(threshold, drift, bins) - math.log(frames)

    if excess(LOWEST) >= 0:
        return LOWEST
    highest = (math.log(frames) + 1) * drift / (drift - 1) / bins  # by Lorden's bound
    return float(brentq(excess, LOWEST, highest, rtol=1e-4))
