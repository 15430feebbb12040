"""Scores without a wait, for a change so strong that a few samples show its direction.

The direction comes from the samples before the scored one, by the rule of Oja (1982). So on white
noise the scores have the same law as those of Subspace-CUSUM, which takes the samples after it.
"""

import math

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel, part

MEMORY = 16.0  # samples
# Times the method's drift. At the same threshold, that leaves next to no false alarms to this.
QUICK_DRIFT = 3.0
_NOT_DENORMAL = 1e-30


@part()
def quick_score(white: Floats, row: int, direction: Floats, memory: float) -> float:
    """The row's energy along `direction`, which then turns towards the row."""
    along = length = 0.0
    for d in range(len(direction)):
        along += white[row, d] * direction[d]
        length += direction[d] * direction[d]
    along /= math.sqrt(length)
    for d in range(len(direction)):
        direction[d] += along * white[row, d] - direction[d] / memory + _NOT_DENORMAL
    return along * along


def quick_scores(white: Floats) -> Floats:
    """Those of a whole stretch of samples."""
    _score_all(white, np.ones(white.shape[1]), scores := np.empty(len(white)))
    return scores


@kernel()
def _score_all(white: Floats, direction: Floats, scores: Floats) -> None:
    for row in range(len(white)):
        scores[row] = quick_score(white, row, direction, MEMORY)
