"""The adaptive method's false-alarm rate, measured without waiting for a false alarm.

With R the Shiryaev-Roberts statistic and T the alarm, 1 / ARL is the mean of 1 / R at T when a
change drawn from the bank's own predictions strikes at a typical moment of a run on noise. That
change is found within a delay, not an ARL, so an ARL of 1e15 costs little more than one of 1e3.
"""

import math

import numba
import numpy as np

from benchmarks.paper.simulation import Estimate
from detector_core.methods.adaptive.bank import AdaptiveBank
from detector_core.methods.adaptive.table import (
    ACROSS,
    ALONG,
    DIRECTION,
    ODDS,
    WIDTH,
    Table,
    advance,
)
from detector_core.numerics.arrays import Floats

_SETTLING_RUNS = 32  # of noise alone, before the first change


def rate_factor(
    dimension: int, threshold: float, runs: int, random: np.random.Generator
) -> Estimate:
    """exp(threshold) / ARL under restarts."""
    quiet = AdaptiveBank(dimension).table
    return Estimate.of(_simulate(quiet, dimension, threshold, runs, random))


# Not cached on disk: the cache would outlive changes to the kernel that this calls.
@numba.njit
def _simulate(
    quiet: Table, dimension: int, threshold: float, runs: int, random: np.random.Generator
) -> Floats:
    sample, product = np.empty(dimension, np.float32), np.empty((dimension, WIDTH), np.float32)
    white, score, ceiling = np.empty((1, dimension)), np.empty(1), math.exp(threshold)

    def step(bank: Table, statistic: float, changed: bool) -> float:
        """Draw a sample of noise, or one as the bank predicts it, and take it."""
        for channel in range(dimension):
            white[0, channel] = random.standard_normal()
        if changed:
            member, pick = 0, random.random() * bank[ODDS].sum() - bank[ODDS, 0]
            while pick > 0 and member < WIDTH - 1:
                member += 1
                pick -= bank[ODDS, member]
            direction = bank[DIRECTION : DIRECTION + dimension, member]
            across = math.sqrt(bank[ACROSS, member])
            extra = (math.sqrt(bank[ALONG, member]) - across) * (white[0] * direction).sum()
            white[0] = across * white[0] + extra * direction
        advance(white, bank, ceiling, sample, product, score)
        return np.logaddexp(statistic, 0.0) + score[0]

    factors, level = np.empty(runs), -np.inf
    for run in range(-_SETTLING_RUNS, runs):
        for _ in range(random.integers(1, 20 + dimension)):
            level = step(quiet, level, False)
            if level >= threshold:
                level = -np.inf
        if run >= 0:
            bank, statistic = quiet.copy(), level
            while statistic < threshold:
                statistic = step(bank, statistic, True)
            factors[run] = math.exp(threshold - statistic)
    return factors
