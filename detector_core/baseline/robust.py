"""Statistics of columns that NaN, glitches and events must not spoil."""

import numpy as np
from scipy.ndimage import binary_propagation, label

from detector_core.numerics.arrays import Flags, Floats

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_BLOCK = 16
_FEWEST_BLOCKS = 8
_HABIT = 3
_TOO_LOUD_FOR_NOISE = 30.0
_LAG_WEIGHTS = (4, 3, 2, 1)


def column_quantile(values: Floats, fraction: float = 0.5) -> Floats:
    """The value at that fraction of each column's numbers; NaN for a column without any."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    ranks = np.minimum((fraction * counts).astype(np.int64), np.maximum(counts - 1, 0))
    quantiles: Floats = np.sort(values, axis=0)[ranks, np.arange(values.shape[1])]
    return quantiles


def column_mean(values: Floats) -> Floats:
    """The mean of each column's numbers; zero for a column without any."""
    present = ~np.isnan(values)
    means: Floats = np.where(present, values, 0.0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    return means


def column_spread(deviations: Floats) -> Floats:
    """A robust standard deviation. Zeros are left out, since a coarse sensor gives mostly those."""
    sizes = np.where(deviations == 0, np.nan, np.abs(deviations))
    return column_quantile(sizes) / _MEDIAN_OF_ABSOLUTE_NORMAL


def loud_stretches(energy: Floats) -> Flags:
    """The samples that belong to events, given each sample's mean energy (NaN where unknown).

    An event is a run of blocks above the usual, one of which has twice the median energy and is
    an outlier even by this noise's own variation from block to block.
    """
    blocks = len(energy) // _BLOCK
    if blocks < _FEWEST_BLOCKS:
        return np.zeros(len(energy), bool)
    means = column_mean(energy[: blocks * _BLOCK].reshape(blocks, _BLOCK).T)
    known = means > 0
    if known.sum() < _FEWEST_BLOCKS:
        return np.zeros(len(energy), bool)
    excess = np.log(np.where(known, means, 1.0) / np.median(means[known])) * known
    # Events only add energy, so the quiet half of the blocks shows the noise's own variation.
    variation = -np.quantile(excess[known], 0.25) / _MEDIAN_OF_ABSOLUTE_NORMAL
    loud = binary_propagation(excess > max(4 * variation, np.log(2)), mask=excess > variation)
    loud = np.convolve(loud, np.ones(3), "same") > 0
    samples: Flags = loud[np.minimum(np.arange(len(energy)) // _BLOCK, blocks - 1)]
    return samples


def habitual(loud: Flags, energy: Floats) -> Flags:
    """The loud stretches that are a habit of the noise: one or two are events, but more are not."""
    labels, count = label(loud)
    means = np.bincount(labels, energy, count + 1) / np.maximum(np.bincount(labels), 1)
    moderate = means < _TOO_LOUD_FOR_NOISE
    moderate[0] = False
    stretches: Flags = moderate[labels] & (moderate.sum() >= _HABIT)
    return stretches


def volatility_clustering(residuals: Floats) -> float:
    """How far the power of white residuals wanders, in standard errors of a steady noise's.

    The log power of successive blocks is tested for correlation, which neither heavy tails nor
    coarse steps produce, only a noise level that comes and goes. It is a portmanteau test in the
    manner of McLeod and Li (1983).
    """
    size = min(max(len(residuals) // 150, 8), 32)
    blocks = len(residuals) // size
    if blocks < 2 * _FEWEST_BLOCKS:
        return 0.0
    squares = residuals[: blocks * size].reshape(blocks, size, -1).swapaxes(0, 1) ** 2
    power = column_mean(squares.reshape(size, -1)).reshape(blocks, -1)
    levels = np.log(np.where(power > 0, power, np.nan))
    levels -= column_mean(levels)
    levels = np.nan_to_num(levels) / np.sqrt(np.maximum(column_mean(levels**2), 1e-12))
    alive = float((levels**2).sum() / blocks)
    # Taking out the mean leaves a correlation of -1 / blocks at every lag.
    total = sum(
        weight * ((levels[lag:] * levels[:-lag]).sum() + alive)
        for lag, weight in enumerate(_LAG_WEIGHTS, start=1)
    )
    # Channels that share their noise count as fewer, so the error is larger.
    scatter = levels.T @ levels if levels.shape[1] < blocks else levels @ levels.T
    shared = max(float((scatter**2).sum()) / blocks**2 - alive * (alive - 1) / blocks, alive, 1.0)
    return float(total / np.sqrt(blocks * shared * sum(weight**2 for weight in _LAG_WEIGHTS)))
