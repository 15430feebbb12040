"""The adaptive method: a bank of predictors that needs no SNR, no window and no future samples.

Each member of the bank assumes that a change of its own strength has already happened, estimates
the direction from past samples alone, and predicts the next sample's covariance. The score is the
log of their weighted likelihood ratio against noise. docs/method.md derives the guarantee.

A member keeps the odds R that its change has begun, and the scatter of the samples since. It
predicts a Gaussian with part of the change's power along the scatter's leading direction and the
rest spread evenly, multiplies its odds by that prediction's likelihood ratio, and takes one step of
power iteration. It then scales the scatter by the chance that the change began before now. That
replaces a window: a member whose predictions fail soon forgets.

The guarantee needs only that each prediction is a density, given the past. So it survives a cold
start, an unconverged iteration, and the cap on the odds that lets a member forget an ended event.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.methods.adaptive.table import (
    ACROSS,
    ALONG,
    DIRECTION,
    HIGHEST_CEILING,
    KEPT,
    LONGEST_MEMORY,
    MEMBER_SNRS,
    ODDS,
    SNR,
    TRACE,
    WIDTH,
    Table,
    advance,
)
from detector_core.methods.protocol import Rule
from detector_core.numerics.arrays import Floats, aligned_zeros
from detector_core.snapshot.fields import checked


class AdaptiveBank:
    """Scores each sample as it arrives, for changes of unknown direction and strength.

    `ceiling` caps the log odds that the bank keeps inside, and so how long it clings to an event
    that has ended. No choice of it weakens the false-alarm guarantee.

    >>> bank = AdaptiveBank(3)
    >>> (bank.score(np.array([[0.1, -0.5, 0.3], [9.0, 9.0, 0.0]])) > 0).tolist()
    [False, True]
    """

    rule = Rule.SHIRYAEV_ROBERTS
    lag = 0

    def __init__(self, dimension: int, ceiling: float = 25.0) -> None:
        self._dimension = dimension
        self._most_odds = math.exp(min(max(ceiling, 0.0), HIGHEST_CEILING))
        self.table = aligned_zeros((_row_count(dimension), WIDTH), np.float32)
        self._product = aligned_zeros((dimension, WIDTH), np.float32)
        self._sample = np.empty(dimension, np.float32)
        snr = np.array(MEMBER_SNRS)
        self.table[SNR] = snr
        # Far longer than the member needs to find its direction, yet finite in an endless event.
        self.table[LONGEST_MEMORY] = 40 * (dimension + 10) * (1 + snr) / snr**2
        self.table[ODDS] = 1 / WIDTH
        self.table[ALONG] = self.table[ACROSS] = 1 + snr / dimension
        self.table[DIRECTION : DIRECTION + dimension] = dimension**-0.5

    def score(self, white: Floats) -> Floats:
        """The log-likelihood ratio of each sample, given those before it."""
        if white.shape[1] != self._dimension:
            raise ValueError(f"expected {self._dimension} channels, got {white.shape[1]}")
        scores = np.empty(len(white))
        advance(white, self.table, self._most_odds, self._sample, self._product, scores)
        return scores

    def state(self) -> dict[str, NDArray[Any]]:
        """Each member's strength, odds, direction and fading scatter, a column a member."""
        return self._by_name(self.table.copy())

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from the state of a bank of the same dimension."""
        own = self._by_name(self.table)
        saved = {name: checked(state, name, *rows.shape) for name, rows in own.items()}
        if not all(np.isfinite(rows).all() for rows in saved.values()):
            raise ValueError("expected the adaptive bank's values to be finite")
        for name, rows in own.items():
            rows[:] = saved[name]

    def _by_name(self, table: Table) -> dict[str, NDArray[Any]]:
        scatter = DIRECTION + self._dimension
        return {
            "snr": table[SNR],
            "memory": table[LONGEST_MEMORY],
            "odds": table[ODDS],
            "retained": table[KEPT],
            "trace": table[TRACE],
            "along": table[ALONG],
            "across": table[ACROSS],
            "directions": table[DIRECTION:scatter],
            "scatter": table[scatter:],
        }


def memory_needed(dimension: int) -> int:
    """Bytes that a bank holds."""
    return 4 * (WIDTH * (_row_count(dimension) + dimension + 4) + dimension)


def _row_count(dimension: int) -> int:
    return DIRECTION + dimension + dimension * (dimension + 1) // 2
