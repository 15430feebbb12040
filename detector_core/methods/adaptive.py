"""The adaptive method: a bank of predictors that needs no SNR, no window and no future samples.

Each member of the bank assumes that a change of its own strength has already happened, estimates
the direction from past samples alone, and predicts the next sample's covariance. The score is the
log of their weighted likelihood ratio against noise. docs/methods.md derives the guarantee.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats
from detector_core.compiled import kernel
from detector_core.design.adaptive import MEMBER_SNRS
from detector_core.methods import adaptive_lanes as lanes
from detector_core.methods.adaptive_lanes import WIDTH, Lanes
from detector_core.methods.protocol import Rule

Table = NDArray[np.float32]

# The bank is one table with a column for each member. These rows come first, then a row for each
# channel of the direction, then the lower triangle of the scatter matrix.
SNR, LONGEST_MEMORY, ODDS, KEPT, TRACE, ALONG, ACROSS, DIRECTION = range(8)

# Limits that keep single precision in range, and away from denormal numbers, which are slow.
_HIGHEST_CEILING = 70.0
_LARGEST_VALUE = 1e100
_LARGEST_ENERGY = 1e8
_TINY_VALUE = 1e-6
_TINY_PRODUCT = 1e-15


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
        self._most_odds = math.exp(min(max(ceiling, 0.0), _HIGHEST_CEILING))
        self._bank = _aligned_table(_row_count(dimension))
        self._product = _aligned_table(dimension)
        self._sample = np.empty(dimension, np.float32)
        snr = np.array(MEMBER_SNRS)
        self._bank[SNR] = snr
        # Far longer than the member needs to find its direction, yet finite in an endless event.
        self._bank[LONGEST_MEMORY] = 40 * (dimension + 10) * (1 + snr) / snr**2
        self._bank[ODDS] = 1 / WIDTH
        self._bank[ALONG] = self._bank[ACROSS] = 1 + snr / dimension
        self._bank[DIRECTION : DIRECTION + dimension] = dimension**-0.5

    def score(self, white: Floats) -> Floats:
        """The log-likelihood ratio of each sample, given those before it."""
        if white.shape[1] != self._dimension:
            raise ValueError(f"expected {self._dimension} channels, got {white.shape[1]}")
        scores = np.empty(len(white))
        advance(white, self._bank, self._most_odds, self._sample, self._product, scores)
        return scores

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of the bank."""
        return {"bank": self._bank.copy()}

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over another bank of the same dimension."""
        bank = state.get("bank")
        if bank is None or bank.shape != self._bank.shape or not np.isfinite(bank).all():
            raise ValueError(f"expected a finite adaptive bank of shape {self._bank.shape}")
        self._bank[:] = bank


def memory_needed(dimension: int) -> int:
    """Bytes that a bank holds."""
    return 4 * (WIDTH * (_row_count(dimension) + dimension + 4) + dimension)


def _row_count(dimension: int) -> int:
    return DIRECTION + dimension + dimension * (dimension + 1) // 2


def _aligned_table(rows: int) -> Table:
    """Zeros whose rows never straddle a cache line."""
    padded = np.zeros((rows + 2) * WIDTH, np.float32)
    start = -padded.ctypes.data % 64 // 4
    return padded[start : start + rows * WIDTH].reshape(rows, WIDTH)


@kernel()
def advance(
    white: Floats, bank: Table, most_odds: float, sample: Table, product: Table, scores: Floats
) -> None:
    """Score each sample, then learn from it. `sample` and `product` are scratch space."""
    for row in range(len(white)):
        energy, excess = _take_sample(white, row, sample)
        kept_before = lanes.load(bank, KEPT)
        score = _reweigh(bank, _log_ratios(bank, sample, energy), most_odds)
        # By Jensen's inequality this is at most the score of the sample at its full size.
        scores[row] = score * excess
        trace = lanes.multiply_add(kept_before, lanes.load(bank, TRACE), energy)
        lanes.store(bank, TRACE, trace)
        _add_and_multiply(bank, sample, kept_before, product)
        # One power step can fall short of the eigenvalue, which is at least the sample's energy.
        eigenvalue = lanes.larger(_turn_direction(bank, product, trace), energy)
        _predict(bank, len(sample), eigenvalue, trace)


@kernel(inline=True)
def _take_sample(white: Floats, row: int, sample: Table) -> tuple[float, float]:
    """Copy a sample, shrunk if huge; return its new energy and the factor that it shrank by."""
    energy = 0.0
    for channel in range(len(sample)):
        energy += white[row, channel] ** 2
    scale, excess = 1.0, 1.0
    if energy > _LARGEST_ENERGY:
        largest = 0.0
        for channel in range(len(sample)):
            largest = max(largest, abs(white[row, channel]))
        energy = 0.0
        for channel in range(len(sample)):
            energy += (white[row, channel] / largest) ** 2
        scale = math.sqrt(_LARGEST_ENERGY / energy) / largest
        excess = min(1 / scale, _LARGEST_VALUE) ** 2
        energy = _LARGEST_ENERGY
    for channel in range(len(sample)):
        value = white[row, channel] * scale
        sample[channel] = value if abs(value) > _TINY_VALUE else _TINY_VALUE
    return energy, excess


@kernel(inline=True)
def _log_ratios(bank: Table, sample: Table, energy: float) -> Lanes:
    """Each member's log-likelihood ratio, for its powers along and across its direction."""
    projection = lanes.spread(0.0)
    for channel in range(len(sample)):
        direction = lanes.load(bank, DIRECTION + channel)
        projection = lanes.multiply_add(direction, sample[channel], projection)
    along, across = lanes.load(bank, ALONG), lanes.load(bank, ACROSS)
    gain_along, gain_across = (along - 1) / along, (across - 1) / across
    fit = projection * projection * (gain_along - gain_across) + energy * gain_across
    return 0.5 * (fit - lanes.log(along) - (len(sample) - 1) * lanes.log(across))


@kernel(inline=True)
def _reweigh(bank: Table, log_ratios: Lanes, most_odds: float) -> float:
    """Take each member's Shiryaev-Roberts step, and return the score of their mixture."""
    before = lanes.load(bank, ODDS)
    best = lanes.largest(log_ratios)
    after = before * lanes.exp(lanes.larger(log_ratios - best, -80.0))
    total = lanes.total(after)
    odds = after * min(math.exp(min(best, 80.0)), most_odds / total)
    # The chance that the change came before this moment rather than at it is also the share of
    # the past that is worth keeping, so a member forgets as soon as its story stops fitting.
    with_new_change = odds + 1 / WIDTH
    kept = odds / with_new_change * (1 - 1 / lanes.load(bank, LONGEST_MEMORY))
    lanes.store(bank, ODDS, with_new_change)
    lanes.store(bank, KEPT, lanes.larger(kept, _TINY_VALUE))
    return float(best + math.log(total / lanes.total(before)))


@kernel(inline=True)
def _add_and_multiply(bank: Table, sample: Table, kept: Lanes, product: Table) -> None:
    """In one pass, add the sample to the fading scatter and multiply that by the direction."""
    cell = DIRECTION + len(sample)
    for row in range(len(sample)):
        value = lanes.spread(sample[row])
        direction = lanes.load(bank, DIRECTION + row)
        total = lanes.spread(0.0)
        for column in range(row):
            scatter = lanes.multiply_add(kept, lanes.load(bank, cell), value * sample[column])
            lanes.store(bank, cell, scatter)
            total = lanes.multiply_add(scatter, lanes.load(bank, DIRECTION + column), total)
            mirrored = lanes.multiply_add(scatter, direction, lanes.load(product, column))
            lanes.store(product, column, mirrored)
            cell += 1
        scatter = lanes.multiply_add(kept, lanes.load(bank, cell), value * value)
        lanes.store(bank, cell, scatter)
        lanes.store(product, row, lanes.multiply_add(scatter, direction, total))
        cell += 1


@kernel(inline=True)
def _turn_direction(bank: Table, product: Table, trace: Lanes) -> Lanes:
    """Finish one step of power iteration, and return its estimate of the largest eigenvalue."""
    # Half the mean eigenvalue is the largest shift that can never favour the smallest one.
    shift = trace * (0.5 / len(product))
    squared_length = lanes.spread(0.0)
    for channel in range(len(product)):
        shifted = lanes.load(product, channel) - shift * lanes.load(bank, DIRECTION + channel)
        shifted = shifted + _TINY_PRODUCT
        lanes.store(product, channel, shifted)
        squared_length = lanes.multiply_add(shifted, shifted, squared_length)
    length = lanes.sqrt(lanes.larger(squared_length, _TINY_PRODUCT**2))
    inverse = 1 / length
    for channel in range(len(product)):
        lanes.store(bank, DIRECTION + channel, lanes.load(product, channel) * inverse)
    return length + shift


@kernel(inline=True)
def _predict(bank: Table, dimension: int, eigenvalue: Lanes, trace: Lanes) -> None:
    """Share each member's signal power between its direction and the others.

    Given the scatter, the true direction has close to a Watson distribution about the estimate.
    The share q along it solves concentration = (dimension * q - 1) / (q * (1 - q)).
    """
    snr = lanes.load(bank, SNR)
    gap = lanes.larger(dimension * eigenvalue - trace, 0.0) * (1 / max(dimension - 1, 1))
    concentration = gap * lanes.load(bank, KEPT) * snr / (1 + snr)
    surplus = concentration - dimension
    root = lanes.sqrt(surplus * surplus + 4 * concentration)
    across = 2 * snr / (concentration + dimension + root)
    lanes.store(bank, ACROSS, 1 + across)
    lanes.store(bank, ALONG, 1 + snr - (dimension - 1) * across)
