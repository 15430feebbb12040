"""The adaptive method's false-alarm rate, measured without waiting for a false alarm.

With R the Shiryaev-Roberts statistic and T the alarm, 1 / ARL is the mean of 1 / R at T when a
change drawn from the bank's own predictions strikes at a typical moment of a run on noise. That
change is found within a delay, not an ARL, so an ARL of 1e15 costs little more than one of 1e3.
"""

import math

import numba
import numpy as np

from benchmarks.paper.simulation import Estimate
from detector_core.arrays import Floats
from detector_core.methods.adaptive import ACROSS, ALONG, DIRECTION, AdaptiveBank, Table, advance
from detector_core.methods.adaptive_lanes import WIDTH


def rate_factor(
    dimension: int, threshold: float, rounds: int, random: np.random.Generator
) -> Estimate:
    """exp(threshold) / ARL under restarts. Each round draws one change from each member."""
    quiet = AdaptiveBank(dimension).state()["bank"]
    return Estimate.of(_simulate(quiet, dimension, threshold, rounds, random).mean(axis=1))


# Not cached on disk: the cache would outlive changes to the kernel that this calls.
@numba.njit
def _simulate(
    quiet: Table, dimension: int, threshold: float, rounds: int, random: np.random.Generator
) -> Floats:
    sample, product = np.empty(dimension, np.float32), np.empty((dimension, WIDTH), np.float32)
    white, score, ceiling = np.empty((1, dimension)), np.empty(1), math.exp(threshold)

    def step(bank: Table, statistic: float, member: int) -> float:
        """Draw a sample as this member predicts it, or noise for -1, and take it."""
        projection = 0.0
        for channel in range(dimension):
            white[0, channel] = random.standard_normal()
            projection += white[0, channel] * bank[DIRECTION + channel, member]
        if member >= 0:
            across = math.sqrt(bank[ACROSS, member])
            extra = (math.sqrt(bank[ALONG, member]) - across) * projection
            for channel in range(dimension):
                white[0, channel] *= across
                white[0, channel] += extra * bank[DIRECTION + channel, member]
        advance(white, bank, ceiling, sample, product, score)
        return np.logaddexp(statistic, 0.0) + score[0]

    factors = np.empty((rounds, WIDTH))
    level = -np.inf
    for run in range(-4, rounds):
        for member in range(WIDTH):
            for _ in range(random.integers(1, 20 + dimension)):
                level = step(quiet, level, -1)
                if level >= threshold:
                    level = -np.inf
            if run >= 0:
                bank, statistic = quiet.copy(), level
                while statistic < threshold:
                    statistic = step(bank, statistic, member)
                factors[run, member] = math.exp(threshold - statistic)
    return factors
