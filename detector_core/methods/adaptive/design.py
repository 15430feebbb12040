"""Threshold and delay of the adaptive method.

Its ARL is at least exp(threshold) whatever the bank predicts. It is longer by the factor by which
the statistic overshoots, and that factor is all that has to be measured.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from detector_core.design.overlap import overlap
from detector_core.design.run_length import LOG_LONGEST_RUN

# Regenerate both with: python -m benchmarks.paper.fit_adaptive
OVERSHOOT = (0.335, 0.545, 0.103, 0.238, 1.875, 1.16)
CLIMB = (0.73, -1.618)

_MARGIN = 1.03  # about the error of the fit, which is best spent on fewer false alarms


def rate_factor(
    dimension: int, threshold: float, constants: tuple[float, ...] = OVERSHOOT
) -> float:
    """The false-alarm rate over its bound, exp(-threshold).

    A bank that knows the direction takes large steps and overshoots most, which gives the least
    factor. Two kinds of ignorance shorten the steps. While the channels are many for the height of
    the climb, the direction is still vague at the alarm. And while the ARL is short next to the
    time that learning takes, the odds merely count samples, and hardly overshoot at all.
    """
    informed, vague_weight, vague_scale, counting_weight, learning, learning_power = constants
    vagueness = vague_scale * math.sqrt((dimension - 1) / max(threshold, 1))
    counting = expit(learning + learning_power * math.log(dimension) - threshold)
    factor = informed + vague_weight * vagueness / (1 + vagueness) + counting_weight * counting
    return min(float(factor), 1.0)


def run_length(dimension: int, threshold: float) -> float:
    """The ARL. The statistic starts at zero, which counts as odds of 1 already gathered."""
    bound = math.exp(min(threshold, LOG_LONGEST_RUN))
    return max(bound / rate_factor(dimension, threshold) / _MARGIN - 1, 1.0)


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
