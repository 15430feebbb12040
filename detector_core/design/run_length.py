"""Exact run lengths of a CUSUM whose scores are scaled chi-squared variables.

Before a change the scores of Subspace-CUSUM are independent and chi-squared with `rank` degrees of
freedom, whatever the channel count and the window. Its false-alarm rate is therefore that of a
scalar CUSUM, and needs no simulation.

A CUSUM is a chain of sequential tests, each of which starts at zero and ends below zero or above
the threshold, so its mean run is a test's mean length over its chance of ending above (Page 1954).
Each of the two solves an integral equation. Unlike the equation for the run length itself, both
stay well conditioned however rare the alarms are.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc, gammaincc, gammainccinv

from detector_core.numerics.arrays import Floats

SMALLEST_THRESHOLD = 1e-3
LONGEST_RUN = 1e300  # stands for anything longer too, so that a design holds no infinity
LOG_LONGEST_RUN = math.log(LONGEST_RUN)
# Both in standard deviations of a score. Past the first, the run length has its limiting form.
_SOLVED_HEIGHT = 50.0
_ELEMENT_WIDTH = 0.6
_FEWEST_ELEMENTS = 24
_SMALLEST_GAIN = 1e-5
_THINNEST_BAND = 1e-4
_LARGEST_TILTED_POWER = 1e3


def tail_exponent(drift: float, rank: int = 1, power: float = 1.0) -> float:
    """The paper's delta-infinity: the root, other than 0, of E exp(root * (score - drift)) = 1.

    It is negative when the scores, of mean `rank * power`, exceed the drift on average.
    """
    ratio = max(drift / (rank * power), 1e-100)
    if ratio > 40:
        return 0.5 / power
    if abs(ratio - 1) < 1e-6:
        return (ratio - 1) / power

    # With growth = -log(1 - 2 * root * power), the equation is growth = ratio * (1 - e^-growth).
    def excess(growth: float) -> float:
        return -math.expm1(-growth) / growth - 1 / ratio

    bracket = (1e-9, ratio + 1) if ratio > 1 else (2 * math.log(ratio) - 2, -1e-9)
    return -math.expm1(-brentq(excess, *bracket, xtol=1e-15)) / (2 * power)


def drift_for(power: float, rank: int, arl: float) -> float:
    """The best drift against scores that the change makes `power` times larger.

    It is the one of Proposition 1, which turns score - drift into a log-likelihood ratio, unless
    alarms are to be so frequent that this would leave no room for a positive threshold.
    """
    gain = max(power - 1, _SMALLEST_GAIN)
    alarm_score = 2 * float(gammainccinv(rank / 2, 1 / arl))
    return min(rank * (1 + gain) * math.log1p(gain) / gain, rank + 0.8 * (alarm_score - rank))


def average_run_length(threshold: float, drift: float, rank: int = 1, power: float = 1.0) -> float:
    """Mean number of scores to an alarm from zero, for scores `power` times chi-squared.

    >>> round(average_run_length(10, 1.46), 1)  # Knoth (2006), Table 1: 260.7369
    260.7
    """
    return math.exp(min(_log_run_length(threshold / power, drift / power, rank), LOG_LONGEST_RUN))


@lru_cache(maxsize=4096)
def threshold_for(drift: float, rank: int, arl: float) -> float:
    """The threshold at which noise alone raises an alarm every `arl` scores on average.

    A drift so high that any positive threshold is too quiet gets SMALLEST_THRESHOLD.

    >>> round(threshold_for(1.253343, 1, 1e4), 2)
    30.31
    """
    if drift <= rank:
        raise ValueError(f"drift must exceed the rank, {rank}; got {drift:g}")

    def excess(threshold: float) -> float:
        return _log_run_length(threshold, drift, rank) - math.log(arl)

    if excess(SMALLEST_THRESHOLD) >= 0:
        return SMALLEST_THRESHOLD
    # Lorden's bound, ARL >= exp(exponent * threshold), brackets the root.
    highest = math.log(arl) / tail_exponent(drift, rank) + 1
    return float(brentq(excess, SMALLEST_THRESHOLD, highest, rtol=1e-7))


def _log_run_length(threshold: float, drift: float, rank: int) -> float:
    # By Lorden's bound, and by the chance that a single score beats the drift.
    hopeless = tail_exponent(drift, rank) * threshold > LOG_LONGEST_RUN
    if hopeless or gammaincc(rank / 2, drift / 2) < 1e-200:
        return LOG_LONGEST_RUN
    if threshold < _THINNEST_BAND * max(drift, 1):
        # Too thin a band for the statistic ever to rest in: each score alarms, or is forgotten.
        return -math.log(gammaincc(rank / 2, (threshold + drift) / 2))
    height = _SOLVED_HEIGHT * math.sqrt(2 * rank)
    if threshold <= height:
        return _solve_log_run_length(threshold, drift, rank)
    return _log_diffusion_run(threshold + _boundary_shift(drift, rank), drift, rank)


@lru_cache(maxsize=256)
def _boundary_shift(drift: float, rank: int) -> float:
    """How much higher a diffusion's threshold must be for it to run as long as the CUSUM."""
    height = _SOLVED_HEIGHT * math.sqrt(2 * rank)
    solved = _solve_log_run_length(height, drift, rank)

    def excess(shift: float) -> float:
        return _log_diffusion_run(height + shift, drift, rank) - solved

    return float(brentq(excess, -height / 2, 1e3 * (height + drift)))


def _log_diffusion_run(height: float, drift: float, rank: int) -> float:
    """Log of (e^x - x - 1) / (exponent * (drift - rank)), where x = exponent * height."""
    exponent = tail_exponent(drift, rank)
    climb = exponent * height
    if abs(climb) < 1e-4:
        return 2 * math.log(height) - math.log(2 * rank) + climb / 3
    if climb < -40:
        return math.log(height - 1 / abs(exponent)) - math.log(rank - drift)
    log_shape = climb if climb > 40 else math.log(math.expm1(climb) - climb)
    return log_shape - math.log(exponent * (drift - rank))


def _solve_log_run_length(threshold: float, drift: float, rank: int) -> float:
    elements = max(_FEWEST_ELEMENTS, math.ceil(threshold / math.sqrt(2 * rank) / _ELEMENT_WIDTH))
    nodes = np.linspace(0, threshold, 2 * elements + 1)
    identity = np.eye(len(nodes))
    passing = gammaincc(rank / 2, (threshold + drift - nodes) / 2)
    step = _step_matrix(nodes, drift, rank, 1.0)
    length = np.linalg.solve(identity - step, np.ones(len(nodes)))[0]

    # The chance of ending above falls as exp(-tilt * distance). With that factor taken out, what
    # is left is flat enough for quadratics, and the scores look like those of a louder signal.
    tilt = min(max(tail_exponent(drift, rank), 0.0), (1 - 1 / _LARGEST_TILTED_POWER) / 2)
    if tilt > 0:
        power = 1 / (1 - 2 * tilt)
        weight = math.exp(rank / 2 * math.log(power) - tilt * drift)
        step = weight * _step_matrix(nodes, drift, rank, power)
    with np.errstate(divide="ignore"):
        tilted_passing = np.exp(np.log(passing) + tilt * (threshold - nodes))
    chance = np.linalg.solve(identity - step, tilted_passing)[0]
    if not chance > 0:
        return LOG_LONGEST_RUN
    return math.log(length) - math.log(chance) + tilt * threshold


def _step_matrix(nodes: Floats, drift: float, rank: int, power: float) -> Floats:
    """Maps a piecewise quadratic's values at the nodes to its mean one score later.

    The density is integrated exactly, since at rank 1 it is infinite at a score of zero.
    """
    count = len(nodes)
    spacing = nodes[1]
    # An element spans three nodes; its weights depend only on how far its middle is from the start.
    middles = drift + spacing * np.arange(1 - count, count)
    low, high = (np.maximum(middles + side, 0) / (2 * power) for side in (-spacing, spacing))

    def mass(shape: float) -> Floats:
        below = gammainc(shape, high) - gammainc(shape, low)
        above = gammaincc(shape, low) - gammaincc(shape, high)
        return np.asarray(np.where(low > shape, above, below))

    total = mass(rank / 2)
    mean = power * rank * mass(rank / 2 + 1)
    square = power**2 * rank * (rank + 2) * mass(rank / 2 + 2)
    first = (mean - middles * total) / spacing
    second = (square - 2 * middles * mean + middles**2 * total) / spacing**2

    distance = np.arange(1, count, 2) - np.arange(count)[:, None] + count - 1
    step = np.zeros((count, count))
    step[:, :-1:2] += ((second - first) / 2)[distance]
    step[:, 1::2] += (total - second)[distance]
    step[:, 2::2] += ((second + first) / 2)[distance]
    return step
