"""The kernel of the adaptive bank, and the table that it keeps."""

import math

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel, part
from detector_core.numerics.lanes import (
    LaneArray,
    Lanes,
    as_lanes,
    exp,
    lane_maximum,
    lane_sum,
    log,
    maximum,
    sqrt,
)

Table = NDArray[np.float32]

# The strengths of change that the members stand for, each with the same prior weight.
MEMBER_SNRS = (0.45, 0.8, 1.2, 2.2, 5.0, 10.0, 20.0, 40.0)
WIDTH = len(MEMBER_SNRS)

# The bank is one table with a column for each member. Its rows:
SNR = 0
LONGEST_MEMORY = 1  # in samples
ODDS = 2  # that this member's change has begun by the next sample
KEPT = 3  # the share of the scatter that the next sample leaves
TRACE = 4  # of the scatter
ALONG = 5  # predicted power along the direction
ACROSS = 6  # and in every other direction
DIRECTION = 7  # a row a channel, followed by the lower triangle of the scatter matrix

# Limits that keep single precision in range, and away from denormal numbers, which are slow.
HIGHEST_CEILING = 70.0
_LARGEST_VALUE = 1e100
_LARGEST_ENERGY = 1e8
_TINY_VALUE = 1e-6
_TINY_PRODUCT = 1e-15


@kernel()
def advance(
    white: Floats, table: Table, most_odds: float, sample: Table, scratch: Table, scores: Floats
) -> None:
    """Score each sample, then learn from it. `sample` and `scratch` are working space."""
    bank, product = as_lanes(table, WIDTH).reshape(-1), as_lanes(scratch, WIDTH).reshape(-1)
    for row in range(len(white)):
        energy, excess = _take_sample(white, row, sample)
        kept_before = bank[KEPT]
        score = _reweigh(bank, _exponents(bank, sample, energy), most_odds)
        # By Jensen's inequality this is at most the score of the sample at its full size.
        scores[row] = score * excess
        trace = kept_before * bank[TRACE] + energy
        bank[TRACE] = trace
        _add_and_multiply(bank, sample, kept_before, product)
        # One power step can fall short of the eigenvalue, which is at least the sample's energy.
        eigenvalue = maximum(_turn_direction(bank, product, trace), energy)
        _predict(bank, len(sample), eigenvalue, trace)


@part()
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


@part()
def _exponents(bank: LaneArray, sample: Table, energy: float) -> Lanes:
    """Each member's likelihood ratio is the exponential of this, over the root of its ALONG."""
    projection = 0.0
    for channel in range(len(sample)):
        projection += bank[DIRECTION + channel] * sample[channel]
    along, across = bank[ALONG], bank[ACROSS]
    gain_along, gain_across = (along - 1) / along, (across - 1) / across
    fit = projection * projection * (gain_along - gain_across) + energy * gain_across
    return 0.5 * (fit - (len(sample) - 1) * log(across))


@part()
def _reweigh(bank: LaneArray, exponents: Lanes, most_odds: float) -> float:
    """Take each member's Shiryaev-Roberts step, and return the score of their mixture."""
    before = bank[ODDS]
    best = np.float64(lane_maximum(exponents))
    after = before * exp(maximum(exponents - best, -80.0)) / sqrt(bank[ALONG])
    total = np.float64(lane_sum(after))
    odds = after * min(math.exp(min(best, 80.0)), most_odds / total)
    # The chance that the change came before this moment rather than at it is also the share of
    # the past that is worth keeping, so a member forgets as soon as its story stops fitting.
    with_new_change = odds + 1 / WIDTH
    kept = odds / with_new_change * (1 - 1 / bank[LONGEST_MEMORY])
    bank[ODDS] = with_new_change
    bank[KEPT] = maximum(kept, _TINY_VALUE)
    return float(best + math.log(total / lane_sum(before)))


@part()
def _add_and_multiply(bank: LaneArray, sample: Table, kept: Lanes, product: LaneArray) -> None:
    """In one pass, add the sample to the fading scatter and multiply that by the direction."""
    cell = DIRECTION + len(sample)
    for row in range(len(sample)):
        value = sample[row]
        direction = bank[DIRECTION + row]
        total = 0.0
        for column in range(row):
            scatter = kept * bank[cell] + value * sample[column]
            bank[cell] = scatter
            total += scatter * bank[DIRECTION + column]
            product[column] += scatter * direction
            cell += 1
        scatter = kept * bank[cell] + value * value
        bank[cell] = scatter
        product[row] = scatter * direction + total
        cell += 1


@part()
def _turn_direction(bank: LaneArray, product: LaneArray, trace: Lanes) -> Lanes:
    """Finish one step of power iteration, and return its estimate of the largest eigenvalue."""
    # Half the mean eigenvalue is the largest shift that can never favour the smallest one.
    shift = trace * (0.5 / len(product))
    squared_length = 0.0
    for channel in range(len(product)):
        shifted = product[channel] - shift * bank[DIRECTION + channel]
        shifted = shifted + _TINY_PRODUCT
        product[channel] = shifted
        squared_length += shifted * shifted
    length = sqrt(maximum(squared_length, _TINY_PRODUCT**2))
    inverse = 1 / length
    for channel in range(len(product)):
        bank[DIRECTION + channel] = product[channel] * inverse
    return length + shift


@part()
def _predict(bank: LaneArray, dimension: int, eigenvalue: Lanes, trace: Lanes) -> None:
    """Share each member's signal power between its direction and the others.

    Given the scatter, the true direction has close to a Watson distribution about the estimate.
    The share q along it solves concentration = (dimension * q - 1) / (q * (1 - q)).
    """
    snr = bank[SNR]
    gap = maximum(dimension * eigenvalue - trace, 0.0) * (1 / max(dimension - 1, 1))
    concentration = gap * bank[KEPT] * snr / (1 + snr)
    surplus = concentration - dimension
    root = sqrt(surplus * surplus + 4 * concentration)
    across = 2 * snr / (concentration + dimension + root)
    bank[ACROSS] = 1 + across
    bank[ALONG] = 1 + snr - (dimension - 1) * across
