"""The design for a set of settings."""

from functools import lru_cache

from detector_core.design import paper, subspace
from detector_core.design.run_length import average_run_length, tail_exponent, threshold_for
from detector_core.design.values import Design
from detector_core.settings import Settings


def design_for(settings: Settings, dimension: int) -> Design:
    """The design for white samples of this size, with the settings' overrides in force."""
    s = settings
    return _design(s.method, dimension, s.snr, s.arl, s.rank, s.hop, s.window, s.drift, s.threshold)


@lru_cache(maxsize=1024)
def _design(method, dimension, snr, arl, rank, hop, window, drift, threshold):
    power, lag = 1 + snr, 0
    if method == "subspace":
        window = window or subspace.best_window(dimension, snr, rank, arl)
        power, lag = subspace.score_power(dimension, window, snr, rank), window + hop - 1
    drift = drift or rank * paper.optimal_drift(power)
    if threshold is None:
        threshold = threshold_for(drift, rank, arl)
    else:
        arl = average_run_length(threshold, drift, rank)
    delay = lag + average_run_length(threshold, drift, rank, power)
    return Design(
        method,
        dimension,
        snr,
        window,
        drift,
        threshold,
        arl,
        delay,
        rank,
        hop,
        tail_exponent(drift, rank),
        rank * power,
        None,
        paper.paper_values(dimension, snr, arl),
    )
