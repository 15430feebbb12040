"""The design for a set of settings."""

import math
from functools import lru_cache
from typing import NamedTuple

from detector_core.design import adaptive, largest_eigenvalue, subspace
from detector_core.design.paper import paper_values
from detector_core.design.run_length import (
    average_run_length,
    drift_for,
    tail_exponent,
    threshold_for,
)
from detector_core.design.values import Design
from detector_core.settings import Settings


class _Request(NamedTuple):
    """The settings that a design depends on, so that streams with other names share one."""

    dimension: int
    snr: float
    arl: float
    rank: int
    hop: int
    window: int | None
    drift: float | None
    threshold: float | None


def design_for(settings: Settings, dimension: int) -> Design:
    """The design for white samples of this size, with the settings' overrides in force.

    >>> design = design_for(Settings(snr=1, arl=1e4, window=20), 5)
    >>> round(design.drift, 4), round(design.threshold, 2)
    (1.2533, 30.31)
    """
    if dimension < settings.rank:
        raise ValueError(f"expected a dimension of at least {settings.rank}, got {dimension}")
    chosen = (getattr(settings, name) for name in _Request._fields[1:])
    return _design(settings.method, _Request(int(dimension), *chosen))


def window_for(settings: Settings, dimension: int) -> int:
    """The window of a method that has one, without the rest of its design."""
    if settings.window is not None:
        return settings.window
    if settings.method == "largest-eigenvalue":
        return largest_eigenvalue.best_window(dimension, settings.snr, settings.arl)
    return subspace.best_window(dimension, settings.snr, settings.rank, settings.arl)


@lru_cache(maxsize=1024)
def _design(method: str, request: _Request) -> Design:
    return {
        "subspace": _subspace,
        "adaptive": _adaptive,
        "exact": _exact,
        "largest-eigenvalue": _largest_eigenvalue,
    }[method](request)


def _subspace(request: _Request) -> Design:
    dimension, snr, asked_arl, rank, hop = request[:5]
    window = request.window or subspace.best_window(dimension, snr, rank, asked_arl)
    drift = request.drift or subspace.best_drift(dimension, window, snr, rank, asked_arl)
    threshold, arl = _cusum_threshold_and_arl(request, drift)
    return Design(
        method="subspace",
        dimension=dimension,
        snr=snr,
        window=window,
        drift=drift,
        threshold=threshold,
        arl=arl,
        expected_delay=subspace.expected_delay(dimension, window, snr, rank, drift, threshold, hop),
        rank=rank,
        hop=hop,
        tail_exponent=tail_exponent(drift, rank),
        changed_score=rank * subspace.score_power(dimension, window, snr, rank),
        oracle_delay=_oracle_delay(snr, rank, arl),
        paper=paper_values(dimension, snr, arl, request.window) if rank == 1 else None,
    )


def _exact(request: _Request) -> Design:
    power = 1 + request.snr
    drift = request.drift or drift_for(power, 1, request.arl)
    threshold, arl = _cusum_threshold_and_arl(request, drift)
    return Design(
        method="exact",
        dimension=request.dimension,
        snr=request.snr,
        window=None,
        drift=drift,
        threshold=threshold,
        arl=arl,
        expected_delay=average_run_length(threshold, drift, 1, power),
        tail_exponent=tail_exponent(drift),
        changed_score=power,
        oracle_delay=_oracle_delay(request.snr, 1, arl),
    )


def _adaptive(request: _Request) -> Design:
    dimension, snr, arl = request[:3]
    if request.threshold is None:
        threshold = adaptive.threshold_for(dimension, arl)
    else:
        threshold, arl = request.threshold, adaptive.run_length(dimension, request.threshold)
    return Design(
        method="adaptive",
        dimension=dimension,
        snr=snr,
        window=None,
        drift=0.0,
        threshold=threshold,
        arl=arl,
        expected_delay=min(adaptive.expected_delay(dimension, threshold, snr), arl),
        oracle_delay=_oracle_delay(snr, 1, arl),
    )


def _largest_eigenvalue(request: _Request) -> Design:
    dimension, snr, arl = request[:3]
    window = request.window or largest_eigenvalue.best_window(dimension, snr, arl)
    if request.threshold is None:
        threshold, arl = largest_eigenvalue.threshold_and_arl(dimension, window, arl)
    else:
        threshold = request.threshold
        arl = largest_eigenvalue.run_length(dimension, window, threshold)
    return Design(
        method="largest-eigenvalue",
        dimension=dimension,
        snr=snr,
        window=window,
        drift=0.0,
        threshold=threshold,
        arl=arl,
        expected_delay=largest_eigenvalue.expected_delay(dimension, window, threshold, snr, arl),
        oracle_delay=_oracle_delay(snr, 1, arl),
    )


def _cusum_threshold_and_arl(request: _Request, drift: float) -> tuple[float, float]:
    threshold = request.threshold or threshold_for(drift, request.rank, request.arl)
    arl = average_run_length(threshold, drift, request.rank)
    return threshold, request.arl if math.isclose(arl, request.arl, rel_tol=1e-4) else arl


def _oracle_delay(snr: float, rank: int, arl: float) -> float | None:
    """None for an ARL that no setting could ask for, which only an override gives."""
    if not 10 <= arl <= 1e15:
        return None
    drift = drift_for(1 + snr, rank, arl)
    return average_run_length(threshold_for(drift, rank, arl), drift, rank, 1 + snr)
