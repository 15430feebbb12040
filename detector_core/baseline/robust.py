"""Statistics of columns that NaN, glitches and events must not spoil, and what counts as habit."""

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d
from scipy.special import chdtri

from detector_core.numerics.arrays import Flags, Floats

HABIT = 3  # times
BEYOND_HABIT = 2.0  # what lies this many times as far out as the habit is something new

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
BLOCK = 16
_FEWEST_BLOCKS = 8
_PARTS = 32  # of a warm-up; two times are separate if HABIT - 1 parts lie between them
_DRIFT_PARTS = 16
_VON_NEUMANN = 1.05  # the 1% point of the ratio, for so many parts
_WALK = 5.0  # how much further than in one quarter a random walk may go in the other three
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


def habit(values: Floats) -> Floats:
    """For each column, the height that it reaches at three separate times; -inf if it has none.

    That is the one test of what is normal: once or twice is an event, and more often is a habit.
    A stretch that stays high counts as one time, however long it is.
    """
    starts = np.unique(np.linspace(0, len(values), _PARTS, endpoint=False).astype(int))
    peaks = np.fmax(np.fmax.reduceat(values, starts), -np.inf)
    high = peaks > np.quantile(peaks, 0.5, axis=0, method="lower")
    stretches, columns = np.cumsum(~high, axis=0) * 2 + high, np.arange(peaks.shape[1])
    for _ in range(HABIT - 1):
        same = stretches == stretches[peaks.argmax(axis=0), columns]
        peaks[maximum_filter1d(same, 2 * HABIT - 1, axis=0)] = -np.inf
    heights: Floats = peaks.max(axis=0)
    return heights


def gaussian_habit(count: float, length: int = 1) -> float:
    """The habit to expect of so many RMS values, each of `length` standard normal samples."""
    return float(np.sqrt(chdtri(length, min(HABIT / count, 1 / HABIT)) / length))


def block_means(values: Floats, length: int) -> Floats:
    """The mean of each column's numbers in consecutive blocks of rows; NaN where it has none."""
    blocks = values[: len(values) // length * length].reshape(-1, length, values.shape[1])
    present = ~np.isnan(blocks)
    with np.errstate(invalid="ignore"):
        means: Floats = np.where(present, blocks, 0.0).sum(axis=1) / present.sum(axis=1)
    return means


def loud_stretches(energy: Floats) -> Flags:
    """The samples that belong to events, given each sample's mean energy (NaN where unknown).

    An event is a run of blocks above the usual. One of them has twice the median energy, and on a
    log scale lies twice as far above the median as is the noise's habit.
    """
    means = block_means(energy[:, None], BLOCK)[:, 0]
    known = means > 0
    if known.sum() < _FEWEST_BLOCKS:
        return np.zeros(len(energy), bool)
    excess = np.log(np.where(known, means, 1.0) / np.median(means[known])) * known
    usual = habit(excess[:, None])[0]
    loud = binary_propagation(excess > max(BEYOND_HABIT * usual, np.log(2)), mask=excess > usual)
    loud = np.convolve(loud, np.ones(3), "same") > 0
    return loud[np.minimum(np.arange(len(energy)) // BLOCK, len(means) - 1)]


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


def wanders(values: Floats) -> Flags:
    """For each column, whether its level wanders, by the ratio of von Neumann (1941)."""
    means = block_means(values, max(len(values) // _DRIFT_PARTS, 1))
    variance = column_mean((means - column_mean(means)) ** 2)
    return column_mean(np.diff(means, axis=0) ** 2) < _VON_NEUMANN * variance


def drifts(values: Floats) -> Flags:
    """For each column, whether its level must be expected to wander.

    If a quarter of the columns do, the plant itself drifts, and a warm-up cannot show that the
    others never will. Nor can one of a few hundred rows show that of any.
    """
    shown = wanders(values)
    everywhere = shown.sum() >= max(2, len(shown) / 4) or len(values) < _DRIFT_PARTS * _PARTS
    return shown | bool(everywhere)


def changed_for_good(values: Floats) -> Flags:
    """Whether some quarter's median lies far beyond all that the first or the last one does."""
    if len(values) < 4 * _FEWEST_BLOCKS:
        return np.zeros(values.shape[1], bool)
    quarters = np.array_split(values, 4)
    medians = np.array([column_quantile(quarter) for quarter in quarters])
    reach = np.array([np.fmax.reduce(np.abs(quarters[end] - medians[end])) for end in (0, -1)])
    reach *= BEYOND_HABIT * _WALK ** (sum(map(wanders, quarters)) > 1)  # a step shows in just one
    beyond = (np.abs(medians[:, None] - medians[[0, -1]]) > reach) & (reach > 1e-9)
    return np.asarray(beyond.any(axis=(0, 1)))
