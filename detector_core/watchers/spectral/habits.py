"""How far the warm-up's frames and their scores depart from those of steady Gaussian noise.

Each cell is made less sensitive by what they show: more power in some direction than chance
explains, recurring peaks, and a level that wanders between the parts of the warm-up.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import fdtri, gammainccinv

from detector_core.baseline.robust import HABIT, block_means, habit
from detector_core.baseline.spectrum.frames import mean_product
from detector_core.numerics.arrays import Complexes, Floats

PARTS = 12  # of the warm-up, between which a level may wander
FEWEST_FRAMES = 8 * PARTS  # with fewer, only a wide wander can be told from chance
_FEWEST_BLOCKS = 8
_NEIGHBOURS = 9
_SELDOM = 0.1  # as many times as noise passes a level that it reaches thrice once in 6,000 warm-ups
_CHANCE = 1e-5


def misfit(white: Complexes) -> Floats:
    """Each bin's power in its loudest direction, where that is more than chance would give.

    Chance also inflates a true power p to p (1 + aspect / (p - 1)), which is undone.
    """
    aspect = white.shape[2] / len(white)
    half = (np.linalg.eigvalsh(mean_product(white, white))[:, -1] - 1 - aspect) / 2
    return np.where(half > math.sqrt(aspect), 1 + half + np.sqrt(np.abs(half**2 - aspect)), 1.0)


def burstiness(energy: Floats, bins: int) -> Floats:
    """Each cell's habit over a Gaussian's, at worst. Its energy is the mean of so many bins."""
    excess, length = np.ones(energy.shape[1]), 1
    while len(energy) >= _FEWEST_BLOCKS * length:
        heights, count = habit(block_means(energy, length)), len(energy) // length
        chances = np.array([HABIT / 2, _SELDOM]) / count
        usual, seldom = gammainccinv(bins * length, chances) / (bins * length)
        excess = np.fmax(excess, heights / seldom)
        if len(excess) >= _NEIGHBOURS:  # together they show an excess that none shows alone
            excess = np.fmax(excess, median_filter(heights, _NEIGHBOURS, mode="mirror") / usual)
        length *= 4
    return maximum_filter1d(excess, 3)


def wander(scores: Floats) -> Floats:
    """The standard deviation of each bin's log power between the parts, beyond chance.

    It is an analysis of variance, of the bin alone and with ever more of its neighbours. Cube roots
    make the powers nearly Gaussian (Wilson and Hilferty 1931).
    """
    length, spread, width = len(scores) // PARTS, np.zeros(scores.shape[1]), 1
    while length > 1 and width <= 2 * scores.shape[1]:
        pooled = uniform_filter1d(scores, width, axis=1, mode="mirror")[: length * PARTS]
        parts = np.cbrt(pooled).reshape(PARTS, length, -1)
        means, chance = parts.mean(axis=1), parts.var(axis=1, ddof=1).mean(axis=0) / length
        by_chance = chance * fdtri(PARTS - 1, PARTS * (length - 1), 1 - _CHANCE)
        sure = means.var(axis=0, ddof=1) > by_chance
        # Only the louder half matters, and the baseline allows for a line that comes and goes.
        usual = np.maximum(np.median(means, axis=0), 1 - 1 / (9 * max(width / 2, 1)))
        seen = 2 * (np.maximum(means - usual, 0.0) ** 2).mean(axis=0)
        beyond = np.log1p(np.sqrt(np.maximum(seen - chance, 0.0)) / usual) * sure
        spread = np.maximum(spread, maximum_filter1d(3 * beyond, width + 2))
        width *= 4
    return spread
