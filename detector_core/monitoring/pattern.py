"""When an alarm's pattern began, where it points and how strong it is."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from detector_core.numerics.arrays import Floats


class Pattern(NamedTuple):
    """It fills the last `length` samples. Directions (rank, dimension) are strongest first."""

    length: int
    directions: Floats
    snrs: Floats


def find_pattern(
    recent: Floats, shortest: int, likely: int, rank: int, before: float, direction: Floats | None
) -> Pattern:
    """Maximum-likelihood onset and directions of a change near the end of `recent` white samples.

    The pattern is at least `shortest` samples long and about `likely`. `before` is the power
    that it rose from, and `direction` is given where it is known.
    """
    axis = leading(recent[-likely:], 1)[1][0] if direction is None else direction
    energies = np.cumsum((recent[::-1] @ axis) ** 2) / before
    lengths = np.arange(1, len(recent) + 1)
    ratios = np.maximum(energies / lengths, 1.0)
    evidence = lengths * (ratios - 1 - np.log(ratios))
    shortest = min(shortest, len(recent))
    length = shortest + int(np.argmax(evidence[shortest - 1 :]))
    if direction is not None:
        return Pattern(length, direction[None], np.array([before * ratios[length - 1] - 1]))
    powers, directions = leading(recent[-length:], rank)
    aspect = (recent.shape[1] - 1) / length
    return Pattern(length, directions, np.array([_snr(power, aspect) for power in powers]))


def leading(samples: Floats, rank: int) -> tuple[Floats, Floats]:
    """The largest powers and their directions."""
    count, dimension = samples.shape
    if count < dimension:
        _, sizes, directions = np.linalg.svd(samples, full_matrices=False)
        return sizes[:rank] ** 2 / count, directions[:rank]
    top = (dimension - rank, dimension - 1)
    powers, vectors = eigh(samples.T @ samples / count, subset_by_index=top, check_finite=False)
    return powers[::-1], vectors.T[::-1]


def _snr(power: float, aspect: float) -> float:
    """Noise inflates a sample eigenvalue to (1 + snr)(1 + aspect / snr); this inverts that."""
    half = max(power - 1 - aspect, 0.0) / 2
    return half + math.sqrt(max(half * half - aspect, 0.0))
