"""A stream's mean deviation over its recent past, in a few dozen steps that widen as it ages."""

from typing import Any, TypedDict

import numpy as np

from detector_core.numerics.arrays import Floats
from service.store.batches import Timing
from service.store.event_fields import iso_time

_SECOND, _POINTS = 10**9, 32
_WIDEST = 2**15 * _SECOND  # nine hours, for twelve days in all


class Trend(TypedDict):
    """The last of the `means` is that of `count` samples in the step numbered `slot`."""

    step: int
    slot: int
    count: int
    means: list[float | None]


def extended(trend: Trend | None, timing: Timing, deviation: Floats, watched: Any) -> Trend | None:
    """By a batch, of which `watched` picks the samples that count."""
    values, last = deviation[watched], timing.at(len(deviation) - 1)
    if not len(values):
        return trend
    if trend and timing.first // trend["step"] == last // trend["step"] == trend["slot"]:
        total = (trend["means"][-1] or 0.0) * trend["count"] + float(values.sum())
        trend["count"] += len(values)
        trend["means"][-1] = total / trend["count"]
        return trend
    times, weights = timing.spelled_out(len(deviation))[watched], np.ones(len(values))
    newest, step = int(times[-1]), trend["step"] if trend else _SECOND
    if trend:
        means = np.array(trend["means"], float)
        slots = trend["slot"] + np.flatnonzero(known := ~np.isnan(means)) + 1 - len(means)
        times, values = np.r_[slots * step, times], np.r_[means[known], values]
        weights = np.r_[np.full(len(slots), max(trend["count"], 1)), weights]
    while newest // step - int(times.min()) // step >= _POINTS and step < _WIDEST:
        step *= 2
    ages = newest // step - times // step
    recent = (ages >= 0) & (ages < _POINTS)  # a clock that was set back leaves no future behind
    counts = np.bincount(ages[recent], weights[recent])[::-1]
    totals = np.bincount(ages[recent], (weights * values)[recent])[::-1]
    pairs = zip(totals.tolist(), counts.tolist(), strict=True)
    rounded = [float(f"{total / count:.3g}") if count else None for total, count in pairs]
    return Trend(step=step, slot=newest // step, count=int(counts[-1]), means=rounded)


def described(trend: Trend | None) -> dict[str, Any] | None:
    """As replies have it."""
    if trend is None:
        return None
    start, means = (trend["slot"] + 1 - len(trend["means"])) * trend["step"], trend["means"]
    return {
        "start": iso_time(start),
        "step_seconds": trend["step"] // _SECOND,
        "deviation": [mean and round(mean, 3) for mean in means],
    }
