"""Broadband power that has been accepted is allowed for only in the frames that have it."""

import math

import numpy as np
from scipy.ndimage import median_filter

from detector_core.baseline.accepted.allowance import MARGIN
from detector_core.numerics.arrays import Floats

_NEIGHBOURS = 21
_RAISED = 2.0  # noise takes the floor of so many bins this high in about one frame of 50


def floor_of(scores: Floats) -> Floats:
    """The power to allow around each bin of each frame, by the median, which no tone moves."""
    level: Floats = median_filter(scores, (1, _NEIGHBOURS), mode="mirror") / math.log(2)
    return MARGIN * level * (level > _RAISED)


def above_floor(scores: Floats, highest: Floats) -> Floats:
    """The scores over their floors, as far as those stay within each bin's `highest`."""
    return scores / np.maximum(np.minimum(floor_of(scores), highest), 1.0)
