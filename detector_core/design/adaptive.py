"""Threshold and delay of the adaptive method.

Its ARL is at least exp(threshold) whatever the bank predicts. It is longer by the factor by which
the statistic overshoots, and that factor is all that has to be measured.
"""

import math

import numpy as np
from scipy.optimize import brentq

from detector_core.design.overlap import overlap
from detector_core.design.run_length import LOG_LONGEST_RUN

# Regenerate both with: python -m benchmarks.paper.fit_adaptive
OVERSHOOT = (0.362, 0.884, 0.6, 1.462, 2.262)
CLIMB = (0.791, -1.742)


def rate_factor(
    dimension: int, threshold: float, constants: tuple[float, ...] = OVERSHOOT
) -> float:
    """The false-alarm rate over its bound, exp(-threshold).

    It falls from 1, while the bank knows nothing of the direction and so takes small steps, to the
    constant of a bank that knows it. Few channels and a long climb both bring it nearer to that.
    """
    informed, scale, dimension_power, height_power, low_height = constants
    ignorance = scale * (dimension - 0.9) ** dimension_power
    knowledge = math.hypot(min(threshold, LOG_LONGEST_RUN), low_height) ** height_power
    return float(informed + (1 - informed) * ignorance / (ignorance + knowledge))


def run_length(dimension: int, threshold: float) -> float:
    """The ARL. The statistic starts at zero, which counts as odds of 1 already gathered."""
    bound = math.exp(min(threshold, LOG_LONGEST_RUN))
    return max(bound / rate_factor(dimension, threshold) - 1, 1.0)


def threshold_for(dimension: int, arl: float) -> float:
    """The threshold for this ARL."""

    def excess(threshold: float) -> float:
        return math.log(run_length(dimension, threshold) / arl)

    return float(brentq(excess, 0, math.log(arl) + 1))


def expected_delay(
    dimension: int, threshold: float, snr: float, constants: tuple[float, ...] = CLIMB
) -> float:
    """Mean delay after a long stretch of noise, for a change as strong as some member.

    Each sample adds the information of a prediction that has the overlap reached by then. The sum
    over all the moments at which the change may have begun adds log(delay).
    """
    efficiency, offset = constants
    ages = np.geomspace(1, 1e12, 600)
    found = overlap(dimension, efficiency * ages, snr)
    others = max(dimension - 1, 1)
    information = (snr - np.log1p(snr * found) - others * np.log1p(snr * (1 - found) / others)) / 2
    climb = np.cumsum(information * np.diff(ages, prepend=0)) + np.log(ages) + offset
    return float(np.interp(threshold, climb, ages))
