"""Window, drift and delay of Subspace-CUSUM."""

import math
from functools import lru_cache

import numpy as np

from detector_core.design.paper import information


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
