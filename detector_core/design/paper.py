"""The closed forms of Xie, Moustakides and Xie, in units of the noise power.

"First-order optimal sequential subspace change-point detection". They are limits for long windows
and rare alarms, and are kept here as printed, for comparison with the design in force.
"""

import math
from dataclasses import dataclass

from detector_core.design.run_length import tail_exponent


@dataclass(frozen=True)
class PaperValues:
    """What the paper's formulas give at rank 1; None where its window is too short for Lemma 1."""

    shortest_window: float
    window: int
    drift: float | None
    threshold: float | None
    expected_delay: float | None
    oracle_delay: float


def lemma_energy(dimension: int, window: float, snr: float) -> float:
    """Lemma 1: the mean score after the change."""
    return (1 + snr) * (1 - (dimension - 1) / (window * snr))


def shortest_window(dimension: int, snr: float) -> float:
    """The window above which Lemma 1 leaves room for a drift."""
    return (dimension - 1) * (1 + snr) / snr**2


def information(energy: float) -> float:
    """Kullback-Leibler information in one score of this mean."""
    return (energy - 1 - math.log1p(energy - 1)) / 2


def optimal_drift(energy: float) -> float:
    """Proposition 1: the drift that makes score - drift a multiple of the log-likelihood ratio."""
    return energy * math.log1p(energy - 1) / (energy - 1)


def optimal_window(dimension: int, snr: float, arl: float) -> float:
    """Proposition 1: the window that is best as the ARL grows without bound."""
    return math.sqrt(2 * (dimension - 1) * math.log(arl)) / (snr - math.log1p(snr))


def paper_values(dimension: int, snr: float, arl: float, window: int | None = None) -> PaperValues:
    """The paper's design, at its own best window unless one is given."""
    window = window or max(1, round(optimal_window(dimension, snr, arl)))
    energy = lemma_energy(dimension, window, snr)
    drift = threshold = delay = None
    if energy > 1 + 1e-7:
        drift = optimal_drift(energy)
        threshold = math.log(arl) / tail_exponent(drift)
        delay = math.log(arl) / information(energy) + window
    return PaperValues(
        shortest_window=shortest_window(dimension, snr),
        window=window,
        drift=drift,
        threshold=threshold,
        expected_delay=delay,
        oracle_delay=math.log(arl) / information(1 + snr),
    )
