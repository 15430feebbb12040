"""Window, threshold and delay of the largest-eigenvalue chart.

The chart's windows overlap, so its run length has no exact form. A seeded simulation of bounded
cost measures it where alarms are frequent, and the known shape of the eigenvalue's tail carries it
on to where they are rare. Where even that simulation would be too dear, a small chart stands in.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammainc, ndtr, roots_hermitenorm

from detector_core.design.run_length import LOG_LONGEST_RUN
from detector_core.design.subspace import LONGEST_WINDOW
from detector_core.methods.largest_eigenvalue.chart import LargestEigenvalue
from detector_core.numerics.arrays import Floats

_SEED = 2018
_BUDGET_MICROSECONDS = 6e5
_MOST_SAMPLES = 2_000_000
_FEWEST_ALARMS = 400  # at the highest simulated level, for a standard error near 7%
_STAND_IN = 5, 40  # the largest dimension and window of the chart that stands in for a dear one
_TRIALS_A_WINDOW = 2.5  # independent chances to alarm that a sliding window gives in its length
_NORMAL_NODES, _NORMAL_WEIGHTS = roots_hermitenorm(7)


@lru_cache(maxsize=1024)
def best_window(dimension: int, snr: float, arl: float) -> int:
    """The window with the shortest predicted delay. It simulates nothing."""

    def delay(window: int) -> float:
        levels, log_waits = _tail_curve(dimension, window)
        level = float(np.interp(_log_wait(window, arl), log_waits, levels))
        return expected_delay(dimension, window, level, snr, math.inf)

    longest = min(arl / 4, LONGEST_WINDOW)
    count = math.ceil(12 * math.log(longest))
    windows: set[int] = {round(window) for window in np.geomspace(1, longest, count)}
    return min(sorted(windows), key=delay)


def threshold_and_arl(dimension: int, window: int, arl: float) -> tuple[float, float]:
    """The threshold for this ARL, and the ARL itself, which is longer if it was out of reach."""
    levels, log_waits = _run_length_curve(dimension, window)
    threshold = float(np.interp(_log_wait(window, arl), log_waits, levels))
    return threshold, max(arl, window - 1 + math.exp(log_waits[0]))


def run_length(dimension: int, window: int, threshold: float) -> float:
    """Mean number of noise samples to an alarm, from an empty window."""
    levels, log_waits = _run_length_curve(dimension, window)
    log_wait = min(float(np.interp(threshold, levels, log_waits)), LOG_LONGEST_RUN)
    return window - 1 + math.exp(log_wait)


def expected_delay(dimension: int, window: int, threshold: float, snr: float, arl: float) -> float:
    """Roughly, the wait until the energy along the true direction fills the window far enough."""
    rows, columns = window - 0.5, dimension - 0.5
    spike = max(_spike_at(dimension, window, threshold), 1e-9)
    # The noise in the other directions moves the eigenvalue too, as if it moved the threshold.
    slope = max(1 - columns / (rows * spike**2), 0.5)
    jitter = math.sqrt(2 * (dimension - 1)) * (1 + 1 / spike) / slope
    needed = np.maximum(rows * (1 + spike) + jitter * _NORMAL_NODES[:, None], 0)
    changed = np.linspace(0, window, min(window, 64) + 1)
    mean, half_variance = window + snr * changed, window + snr * (2 + snr) * changed
    # The chance of still lying below, from the gamma law with the energy's mean and variance.
    shape, rate = mean**2 / half_variance / 2, mean / half_variance / 2
    below = _NORMAL_WEIGHTS @ gammainc(shape, rate * needed) / _NORMAL_WEIGHTS.sum()
    filling = float(np.trapezoid(below, changed)) + 0.5
    last = min(max(float(below[-1]), 1e-300), 1 - 1e-16)
    trial = max(window / _TRIALS_A_WINDOW, 1.0)
    return min(max(filling + last * trial / -math.log(last), 1.0), arl)


def _log_wait(window: int, arl: float) -> float:
    """Log of the scores in a run, since the first comes only when the window is full."""
    return math.log(max(arl - window + 1, 1.0))


def _spike_at(dimension: int, window: int, level: float) -> float:
    """The SNR whose sample eigenvalue settles at this level (Baik and Silverstein 2006)."""
    ratio = (dimension - 0.5) / (window - 0.5)
    middle = (level * window / (window - 0.5) - 1 - ratio) / 2
    return max(middle + math.sqrt(max(middle * middle - ratio, 0.0)), 0.0)


def _tail_curve(dimension: int, window: int) -> tuple[Floats, Floats]:
    """Levels above the bulk of the eigenvalues, and the log of the mean wait for each.

    The rate of alarms is the chance of lying above a level, times the share of such moments that
    open a new excursion. The first is the large-deviation tail of a Wishart matrix, the second
    Siegmund's approximation for a random walk. Levels are indexed by their `_spike_at`.
    """
    rows, columns = window - 0.5, dimension - 0.5
    edge = math.sqrt(columns / rows)
    width = edge * min(rows, columns) ** (-1 / 3) + 1 / rows
    spike = edge + width * np.geomspace(0.05, 2000, 400)
    eigenvalue = (1 + spike) * (rows + columns / spike)
    decay = (rows * spike - columns / spike) / (2 * eigenvalue)

    def twice_exponent(at: Floats) -> Floats:
        bend = (rows - columns) * np.log((rows * at + columns) / (1 + at))
        return rows * at - columns / at - (rows + columns) * np.log(at) + bend

    exponent = (twice_exponent(spike) - twice_exponent(np.array([edge]))) / 2
    prefactor = (rows * columns) ** 0.25 / (4 * math.sqrt(math.pi) * eigenvalue * decay**1.5)
    tilt = 2 * decay * (1 + columns / (rows * spike))
    half_step = tilt / np.sqrt(1 - tilt) / 2
    normal = ndtr(half_step)
    density = np.exp(-(half_step**2) / 2) / math.sqrt(2 * math.pi)
    new_share = 2 * half_step * (normal - 0.5) / (half_step * normal + density)
    log_waits = exponent - np.log(prefactor * new_share)
    in_tail = exponent >= 1
    return eigenvalue[in_tail] / window, log_waits[in_tail]


@lru_cache(maxsize=64)
def _run_length_curve(dimension: int, window: int) -> tuple[Floats, Floats]:
    """The simulated curve, continued by the tail."""
    levels, log_waits = _tail_curve(dimension, window)
    microseconds = 0.1 + dimension / 60 + dimension**2 / 450
    samples = min(_MOST_SAMPLES, int(_BUDGET_MICROSECONDS / microseconds))
    longest = math.log(max(samples - window, 1) / _FEWEST_ALARMS)
    if longest >= log_waits[0]:
        low_levels, low_waits = _simulate_curve(dimension, window, samples, longest)
        log_waits = log_waits + low_waits[-1] - np.interp(low_levels[-1], levels, log_waits)
    else:
        low_levels, low_waits = _borrow_curve(dimension, window)
    beyond = levels > low_levels[-1]
    return (
        np.concatenate([low_levels, levels[beyond]]),
        np.concatenate([low_waits, np.maximum(log_waits[beyond], low_waits[-1])]),
    )


def _borrow_curve(dimension: int, window: int) -> tuple[Floats, Floats]:
    """The curve below the tail, from a small chart: near its edge every spectrum moves alike."""

    def landmarks(dimension: int, window: int) -> tuple[float, float, float]:
        levels, log_waits = _tail_curve(dimension, window)
        edge = (math.sqrt(window - 0.5) + math.sqrt(dimension - 0.5)) ** 2 / window
        return edge, levels[0] - edge, log_waits[0]

    small = min(dimension, _STAND_IN[0]), min(window, _STAND_IN[1])
    levels, log_waits = _run_length_curve(*small)
    small_edge, small_reach, small_wait = landmarks(*small)
    edge, reach, log_wait = landmarks(dimension, window)
    heights = (levels - small_edge) / small_reach
    below = heights < 1
    return edge + reach * heights[below], np.maximum(log_waits[below] + log_wait - small_wait, 0)


def _simulate_curve(
    dimension: int, window: int, samples: int, longest: float
) -> tuple[Floats, Floats]:
    chart, random = LargestEigenvalue(dimension, window), np.random.default_rng(_SEED)
    block = 2**18 // dimension
    blocks = (random.standard_normal((min(block, n), dimension)) for n in range(samples, 0, -block))
    scores = np.concatenate([chart.score(noise) for noise in blocks])[window - 1 :]
    levels, log_waits = [], []
    for level in np.quantile(scores, 1 - np.geomspace(0.9, 1e-4, 48)):
        # Every moment is a fair start for a run, so a gap of g samples holds waits of 1 to g.
        above = np.flatnonzero(scores >= level)
        gaps = np.diff(above, append=above[0] + len(scores)).astype(float)
        levels.append(level)
        log_waits.append(math.log(gaps @ (gaps + 1) / 2 / len(scores)))
        if log_waits[-1] >= longest:
            break
    return np.array(levels), np.array(log_waits)
