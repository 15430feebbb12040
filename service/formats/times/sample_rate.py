"""The sample rate that a run of times implies."""

from collections.abc import Sequence

import numpy as np

from detector_core.numerics.arrays import Floats, Integers
from service.formats.batch import Batch

_IRREGULAR = 0.3


def infer_sample_rate(batch: Batch) -> float | None:
    """The roundest rate that the times allow, gaps aside; None if they give none."""
    if batch.sample_rate is not None:
        return batch.sample_rate
    steps: Floats
    if batch.times is not None:
        steps = np.diff(batch.times) / np.timedelta64(1, "s")
    elif batch.elapsed is not None:
        steps = np.diff(batch.elapsed)
    else:
        return None
    steps = _regular_steps(steps)
    if not len(steps):
        return None
    period = float(steps.mean())
    # Rounding and jitter move the two ends of the run, and do not add up along it.
    tolerance = max(2 * float(np.ptp(steps)) / float(steps.sum()), 1e-7)
    rate = _roundest(period, min(tolerance, 0.02))
    return rate if 1e-9 <= rate <= 1e9 else None


def common_rate(series: Sequence[Integers]) -> float | None:
    """The rate of the middle sensor, from each one's distinct times in order, in nanoseconds.

    Sensors that report on change count only where none is regular.
    """
    rhythms = [
        _period_of(np.diff(times.view(np.uint64)).astype(float))
        for times in series
        if len(times) > 1
    ]
    rhythms = sorted([each for each in rhythms if each[1] < _IRREGULAR] or rhythms)
    if not rhythms:
        return None
    middle = rhythms[(len(rhythms) - 1) // 2][0]
    periods, errors = zip(*(each for each in rhythms if 0.8 < each[0] / middle < 1.25), strict=True)
    tolerance = max(float(np.median(errors)), float(np.ptp(periods)) / middle / 2, 1e-7)
    return min(max(_roundest(float(np.median(periods)) / 1e9, tolerance), 1e-9), 1e9)


def _period_of(steps: Floats) -> tuple[float, float]:
    """A sensor's period, lost readings aside, and its relative error."""
    usual = float(np.quantile(steps, 0.5, method="lower"))
    single = steps[(steps > 0.3 * usual) & (steps < 1.7 * usual)]
    if len(single) < 0.7 * len(steps):
        return usual, _IRREGULAR
    # Jitter moves the two ends of each unbroken run, and does not add up along it.
    runs = 1 + len(steps) - len(single)
    error = 2 * float(np.ptp(single)) * runs**0.5 / float(single.sum(dtype=float))
    return float(single.mean()), min(error, _IRREGULAR / 2)


def _regular_steps(steps: Floats) -> Floats:
    forward = np.flatnonzero(steps > 0)
    if not len(forward):
        return steps[:0]
    usual = np.median(steps[forward])
    if np.mean(steps == 0) > 0.1:
        # The stamps are coarser than the samples: count samples from tick to tick.
        ticks = steps[forward[0] + 1 : forward[-1] + 1]
        return ticks[(ticks >= 0) & (ticks < 2.5 * usual)]
    # A few double steps are dropped samples. Many are stamps rounded to about one period.
    doubles = np.mean((steps > 1.5 * usual) & (steps < 2.5 * usual))
    longest = 2.5 * usual if doubles > 0.15 else 1.55 * usual
    return steps[(steps > 0) & (steps < longest)]


def _roundest(period: float, tolerance: float) -> float:
    for digits in range(9):
        for rate in (float(f"{1 / period:.{digits}e}"), 1 / float(f"{period:.{digits}e}")):
            if abs(rate * period - 1) <= tolerance:
                return rate
    return 1 / period
