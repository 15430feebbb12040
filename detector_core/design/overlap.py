"""How well a window of changed samples finds the direction of the change.

The overlap is the mean of (estimate . truth)^2, and the mean score after the change is exactly
1 + snr * overlap for each direction. Lemma 1 expands it for long windows, and goes negative for
short ones. The form here is the limit for many channels (Paul 2007),

    window * snr^2 / (dimension - rank) = (1 + snr * overlap) / (1 - overlap),

times two factors that tend to 1 as the window or the dimension grows. So it agrees with Lemma 1
for long windows, and falls to the overlap of a blind guess, rank / dimension, for short ones.
"""

import numpy as np
from numpy.typing import ArrayLike

from detector_core.numerics.arrays import Floats

# Regenerate with: python -m benchmarks.paper.fit_overlap
FINITE_SIZE = (2.06, 0.88, 8.52, 0.91, 0.51)

# The overlap on a scale from a blind guess, 0, to the truth, 1.
_SKILLS = 1 / (1 + np.exp(-np.linspace(-24, 24, 481)))


def overlap(
    dimension: int,
    window: ArrayLike,
    snr: float,
    rank: int = 1,
    finite_size: tuple[float, ...] = FINITE_SIZE,
) -> Floats:
    """The overlap for each window.

    >>> round(float(overlap(5, 20, 1.0)), 1)
    0.6
    """
    windows = np.asarray(window, dtype=np.float64)
    if rank >= dimension:
        return np.ones_like(windows)
    blind = rank / dimension
    lacking = 1 - _SKILLS
    missed = (1 - blind) * lacking
    limit = (dimension - rank) * (1 + snr * (1 - missed)) / (missed * snr**2)
    softness, softness_power, luck, luck_power, luck_snr_power = finite_size
    # With few channels there is no sharp window below which nothing is found, and
    head_start = (_SKILLS / (_SKILLS + softness * blind**softness_power * lacking)) ** 2
    # now and then a window holds less of the signal than of the noise.
    bad_luck = 1 + luck * blind**luck_power * (1 + snr) ** luck_snr_power * lacking
    needed = np.maximum.accumulate(limit * head_start * bad_luck)
    log_missed = np.interp(np.log(windows), np.log(needed), np.log(missed))
    return np.asarray(1 - np.exp(log_missed))
