"""The sample rate that a run of times implies."""

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats.batch import Batch
from service.join.rate import roundest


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
    rate = roundest(period, min(tolerance, 0.02))
    return rate if 1e-9 <= rate <= 1e9 else None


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
