"""Window, drift and delay of Subspace-CUSUM."""

import math
from functools import cache, lru_cache

import numpy as np

from detector_core.design.overlap import overlap
from detector_core.design.paper import lemma_energy
from detector_core.design.run_length import (
    LONGEST_RUN,
    average_run_length,
    drift_for,
    threshold_for,
)

LONGEST_WINDOW = 2**24
_LEMMA_TOLERANCE = 0.1  # an error in the signal's power that costs under 1% in delay
_WINDOW_STEP = 1.1


@lru_cache(maxsize=1024)  # asked again at every review of the calibration
def score_power(dimension: int, window: int, snr: float, rank: int) -> float:
    """Mean score after the change, for each direction."""
    return 1 + snr * float(overlap(dimension, window, snr, rank))


def best_drift(dimension: int, window: int, snr: float, rank: int, arl: float) -> float:
    """The paper's drift wherever Lemma 1 holds; elsewhere the same formula on the true power."""
    power, lemma = score_power(dimension, window, snr, rank), lemma_energy(dimension, window, snr)
    lemma_holds = rank == 1 and abs(lemma - power) <= _LEMMA_TOLERANCE * (power - 1)
    return drift_for(lemma if lemma_holds else power, rank, arl)


def expected_delay(
    dimension: int, window: int, snr: float, rank: int, drift: float, threshold: float, hop: int = 1
) -> float:
    """Mean samples from the change to the alarm, with the statistic at zero: the worst case."""
    found = float(overlap(dimension, window, snr, rank))
    gain = snr * found
    steady = average_run_length(threshold, drift, rank, 1 + gain)
    # The overlap varies from window to window, and its bad spells cost more than its good ones
    # save. The loss goes with the overlap's variance, and with the signal's share of a score.
    spread = found * (1 - found) * (1 - rank / dimension) / rank
    return min(window + hop + (steady - 1) * (1 + spread * gain / (1 + gain)), LONGEST_RUN)


@lru_cache(maxsize=4096)
def best_window(dimension: int, snr: float, rank: int, arl: float) -> int:
    """The window with the shortest expected delay."""

    @cache
    def delay(window: int) -> float:
        drift = drift_for(score_power(dimension, window, snr, rank), rank, arl)
        threshold = threshold_for(drift, rank, arl)
        return expected_delay(dimension, window, snr, rank, drift, threshold)

    window = _rough_window(dimension, snr, rank, arl)
    for step, rounded in ((_WINDOW_STEP, math.ceil), (1 / _WINDOW_STEP, math.floor)):
        while rank <= (other := rounded(window * step)) <= LONGEST_WINDOW:
            if delay(other) >= delay(window) * (1 - 1e-3):
                break
            window = other
    return window


def _rough_window(dimension: int, snr: float, rank: int, arl: float) -> int:
    """The best window by a diffusion's run lengths, which are cheap enough to try them all."""
    windows = np.geomspace(rank, max(rank, LONGEST_WINDOW), 400).round()
    gain = np.maximum(snr * overlap(dimension, windows, snr, rank), 1e-6)
    rise = rank * (gain - np.log1p(gain)) / 2
    fall = rank * (np.log1p(gain) - gain / (1 + gain)) / 2
    # The height in nats solves e^height - height - 1 = arl * fall; start above it for Newton.
    target = arl * fall
    height = np.log1p(target + np.sqrt(2 * target))
    for _ in range(4):
        height -= (np.expm1(height) - height - target) / np.expm1(height)
    return int(windows[np.argmin(windows + (height + np.expm1(-height)) / rise)])
