"""How loud an accepted example is, and so how loud its repeats may be."""

import numpy as np
from scipy.special import gammainccinv

from detector_core.numerics.arrays import Floats

MARGIN = 2.0  # in power, over the example's loudest stretch
_CHANCE = 0.01  # that noise alone earns any column an allowance


def running_means(values: Floats, length: int) -> Floats:
    """Each column's mean over every stretch of so many rows, or over all if there are fewer."""
    length = max(min(length, len(values)), 1)
    sums = np.cumsum(np.vstack([np.zeros((1, values.shape[1])), values]), axis=0)
    means: Floats = (sums[length:] - sums[:-length]) / length
    return means


def allowed_power(energy: Floats, shape: Floats | float, shortest: int) -> Floats:
    """For each column, the power to take for noise; zero where it never stands out.

    Noise has unit mean energy, and a gamma distribution of this shape.
    """
    allowed, length = np.zeros(energy.shape[1]), min(shortest, len(energy))
    while length:
        peaks = running_means(energy, length).max(axis=0)
        chance = gammainccinv(shape * length, _CHANCE * length / energy.size) / (shape * length)
        allowed = np.maximum(allowed, MARGIN * peaks * (peaks > chance))
        length = 0 if length == len(energy) else min(4 * length, len(energy))
    return allowed
