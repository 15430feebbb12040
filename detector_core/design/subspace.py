"""Window, drift and delay of Subspace-CUSUM."""

import math
from functools import lru_cache

import numpy as np

from detector_core.design.paper import information, lemma_energy
from detector_core.design.run_length import average_run_length, drift_for


def score_power(dimension: int, window: int, snr: float, rank: int) -> float:
    """Mean score after the change, for each direction."""
    ratio = (dimension - rank) / window
    square, linear = snr**2 + ratio * snr, snr**2 - ratio
    overlap = (linear + math.sqrt(linear**2 + 4 * square * ratio * rank / dimension)) / (2 * square)
    return 1 + snr * min(overlap, 1.0)


@lru_cache(maxsize=4096)
def best_window(dimension: int, snr: float, rank: int, arl: float) -> int:
    """The window with the shortest predicted delay."""

    def delay(window: int) -> float:
        gain = rank * information(score_power(dimension, window, snr, rank)) + 1e-300
        return window + min(arl, math.log1p(arl * gain) / gain)

    return min((int(window) for window in np.geomspace(rank, 2**24, 400).round()), key=delay)


def best_drift(dimension: int, window: int, snr: float, rank: int, arl: float) -> float:
    """The drift for this window."""
    power = 1 + 0.7 * (score_power(dimension, window, snr, rank) - 1)
    return drift_for(max(power, lemma_energy(dimension, window, snr)), rank, arl)


def expected_delay(
    dimension: int, window: int, snr: float, rank: int, drift: float, threshold: float, hop: int
) -> float:
    """Mean delay from a statistic of zero."""
    power = score_power(dimension, window, snr, rank)
    return window + hop - 1 + average_run_length(threshold, drift, rank, power)
