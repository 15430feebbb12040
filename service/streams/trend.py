"""A stream's mean deviation over its recent past, in a few dozen steps that widen as it ages."""

from typing import Any, TypedDict

import numpy as np

from detector_core.numerics.arrays import Floats, Integers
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
    if trend and (slot := timing.first // trend["step"]) == last // trend["step"]:
        ahead, shown = slot - trend["slot"], trend["means"]
        if 0 <= ahead <= _POINTS - len(shown):
            if ahead:
                shown[-1] = shown[-1] and _rounded(shown[-1])
                shown += [None] * ahead
                trend["slot"], trend["count"] = slot, 0
            total = (shown[-1] or 0.0) * trend["count"] + float(np.add.reduce(values))
            trend["count"] += len(values)
            shown[-1] = total / trend["count"]
            return trend
    return _rebinned(trend, timing.spelled_out(len(deviation))[watched], values)


def _rounded(mean: float) -> float:
    """The trend is stored with every batch, so it is kept short."""
    return float(f"{mean:.3g}")


def _rebinned(trend: Trend | None, times: Integers, values: Floats) -> Trend:
    newest, step = int(times[-1]), trend["step"] if trend else _SECOND
    weights = np.ones(len(values))
    if trend:
        means = np.array(trend["means"], float)
        slots = trend["slot"] + np.flatnonzero(known := ~np.isnan(means)) + 1 - len(means)
        times = np.concatenate([slots * step, times])
        values = np.concatenate([means[known], values])
        weights = np.concatenate([np.full(len(slots), max(trend["count"], 1)), weights])
    while newest // step - int(times.min()) // step >= _POINTS and step < _WIDEST:
        step *= 2
    ages = newest // step - times // step
    recent = (ages >= 0) & (ages < _POINTS)  # a clock that was set back leaves no future behind
    counts = np.bincount(ages[recent], weights[recent])[::-1]
    totals = np.bincount(ages[recent], (weights * values)[recent])[::-1]
    pairs = zip(totals.tolist(), counts.tolist(), strict=True)
    rounded = [_rounded(total / count) if count else None for total, count in pairs]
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
