"""The sample rate that separate sensors' times imply."""

from collections.abc import Sequence

import numpy as np

from detector_core.numerics.arrays import Floats, Integers

_IRREGULAR = 0.3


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
    return min(max(roundest(float(np.median(periods)) / 1e9, tolerance), 1e-9), 1e9)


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


def roundest(period: float, tolerance: float) -> float:
    for digits in range(9):
        for rate in (float(f"{1 / period:.{digits}e}"), 1 / float(f"{period:.{digits}e}")):
            if abs(rate * period - 1) <= tolerance:
                return rate
    return 1 / period
