"""Fits each channel's centre, scale and autoregression to the warm-up.

The weights come from Burg's method (1975), and their number from the BIC (Schwarz 1978).
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from detector_core import empirical
from detector_core.baseline import robust
from detector_core.baseline.autoregression.channel import CHANNEL, LARGEST_VALUE, STEP_SIZE
from detector_core.baseline.robust import BEYOND_HABIT, column_mean, column_quantile, column_spread
from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers, Records

MAX_ORDER = 32
_ENOUGH_VALUES = 50
_FEWEST_RUNS = 5
_BLIPS = 0.05  # a channel that leaves its one value for less of the time than this is constant
_ROWS_PER_WEIGHT = 20
_OUTLIER = 6.0
_MOST_FITS = 4  # more than two only while outliers have had most of the say
_DICKEY_FULLER = 3.43  # the 1% point, with a constant
_WEAK_PULL = 0.1
_WILD_GAIN = 10.0
_WATER_LEVEL, _LOW_WATER_LEVEL = 1.0, 0.01  # of the band's mean density
_FLOOR = 0.5  # of the innovations' standard deviation
_SHORTEST_FLAT, _NEVER_FLAT = 16, 2**62
_LEAST_INNOVATION = 1e-6  # of the spread: a noiseless tone is predictable only to rounding


def fit_channels(
    rows: Floats,
    expected: Floats | float,
    ignored: Flags,
    known: Floats | None,
    band: tuple[float, float] | None,
    hides_bursts: bool,
    on_change: bool = False,
) -> tuple[Records, Floats, Floats]:
    """The channel records and weights that `screen` takes, fitted to the rows not ignored,
    and the share of each channel's unit power that its residuals do not use.

    With `known` (vectors, k; possibly none), all channels share one filter, which is the only way
    to keep a pattern across channels intact, and it is fitted to what lies outside those vectors.
    With `hides_bursts`, it does not lift the parts of the spectrum that are weaker than the band.
    With `on_change`, a value that stays the same is a measurement for however long.
    """
    channels = np.zeros(rows.shape[1], CHANNEL)
    halves = np.where(ignored[:, None], np.nan, rows / 2)  # so that differences cannot overflow
    usual = column_quantile(halves)
    step = _mask_flat_runs(halves, channels, on_change)
    halves -= expected / 2
    centre = np.nan_to_num(column_quantile(halves))
    with np.errstate(over="ignore"):
        spread = np.clip(np.nan_to_num(column_spread(halves - centre), nan=1.0), 1e-295, 1e300)
        seen = np.clip((halves - centre) / spread, -LARGEST_VALUE, LARGEST_VALUE)
        step = np.minimum(step / spread, LARGEST_VALUE)
    # A state that recurs is fitted, however far off it lies. Lone spikes are no state.
    states = robust.habit(np.minimum(np.abs(seen[1:]), np.abs(seen[:-1])))
    values = np.where(np.abs(seen) > BEYOND_HABIT * np.maximum(states, _OUTLIER), np.nan, seen)
    enough = min(_ENOUGH_VALUES, len(rows) // 4)
    values[:, np.count_nonzero(~np.isnan(values), axis=0) < enough] = np.nan
    outside = None if known is None else known / spread
    water_level = _WATER_LEVEL if hides_bursts else _LOW_WATER_LEVEL
    for refits in range(_MOST_FITS):
        mean = column_mean(values)
        weights, residuals = _fit_tame(values - mean, outside, band, water_level)
        outliers = np.abs(residuals) > _OUTLIER * np.fmax(column_spread(residuals), step / 2)
        if not outliers.any():
            break
        spoiled = column_mean(residuals**2 * outliers) > column_mean(residuals**2) / 2
        # Part of such a burst has no residual to be judged by, since it follows a gap.
        near = maximum_filter1d(outliers, 2 * MAX_ORDER + 1, axis=0)
        outliers |= spoiled & np.isnan(residuals) & (np.abs(values) > _OUTLIER) & near
        values[outliers] = residuals[outliers] = np.nan
        if refits and not spoiled.any():
            break
    variance = column_mean((values - mean) ** 2)
    fitted = np.maximum(np.sqrt(column_mean(residuals**2)), _LEAST_INNOVATION)
    for column in (c for c in np.flatnonzero(step == 0) if np.isnan(values[:, c]).any()):
        # A lone spike that has the very same value each time is a code, and no habit of the plant.
        spikes = np.isnan(values[:, column]) & ~np.isnan(seen[:, column])
        if len(np.unique(seen[spikes, column])) == 1:
            seen[spikes, column] = np.nan
    surprises = robust.habit(np.abs(_residuals(seen - mean, weights))) / _OUTLIER
    # Straight lines between stored points have no noise but rounding, and kinks far beyond that.
    bends = column_quantile(np.abs(np.diff(seen, 2, axis=0))) if len(seen) > 2 else np.inf
    drawn = (bends < column_quantile(np.abs(np.diff(seen, axis=0))) / 10) & (band is None)
    scale = np.max([fitted, step / STEP_SIZE, drawn * empirical.KINK * np.sqrt(variance)], axis=0)
    modelled = (variance > 0) | (step > 0) & ~np.isnan(values).all(axis=0)
    precision = np.sqrt(np.isfinite(residuals).sum(axis=0) * variance) / fitted
    walks = _allow_wandering(weights, precision, known)
    with np.errstate(over="ignore"):
        channels["centre"] = np.nan_to_num(2 * np.where(modelled, centre + mean * spread, usual))
    channels["inverse_scale"] = modelled * 0.5 / spread / scale
    channels["order"] = np.count_nonzero(np.cumsum(weights != 0, axis=1), axis=1)
    channels["variance"] = np.maximum(variance / scale**2, 1.0)
    furthest = np.fmax.reduce(np.abs(values - mean), initial=0.0) / np.fmax(variance**0.5, scale)
    channels["range"] = np.where(modelled, furthest, empirical.OTHER_VALUE)
    channels["magnitude"] = np.fmax.reduce(np.where(np.isnan(values), 0.0, np.abs(rows)))
    surprises *= BEYOND_HABIT
    channels["least_surprise"] = np.maximum(np.maximum(step / 2, surprises) / scale, 1.0) ** 2
    channels["dead"], channels["drifts"] = ~modelled, robust.drifts(values) | walks
    channels["noise_gain"] = np.sqrt(_response(weights, band or (0.0, 0.5)).mean(axis=1))
    channels["last_raw"] = np.nan
    channels["settling"] = weights.shape[1] + 1
    return channels, weights, 1 - (fitted / scale) ** 2


def _allow_wandering(weights: Floats, precision: Floats, known: Floats | None) -> Flags:
    """Make a random walk of each channel that has not shown a pull back to its centre.

    A fit always finds some pull, and would then take the channel's later wandering for a change.
    The test is Dickey and Fuller's; `precision` is one over the pull's standard error.
    """
    pull = 1 - weights.sum(axis=1)
    wanders: Flags = (pull * precision < _DICKEY_FULLER) & (pull < _WEAK_PULL)
    if known is None or wanders[precision > 0].all():
        weights[:, -1] += pull * (wanders | (known is not None))
    return wanders & (precision > 0)


def _mask_flat_runs(values: Floats, channels: Records, on_change: bool) -> Floats:
    """Learn how long each channel normally repeats a value, and blank the longer runs.

    Returns the usual step of each channel that mostly repeats, and zero for the others.
    """
    steps = np.zeros(values.shape[1])
    shortest = _NEVER_FLAT if on_change else _SHORTEST_FLAT
    channels["repeat_limit"], channels["flat_limit"] = 2, shortest
    for c, column in enumerate(values.T):
        present = np.flatnonzero(~np.isnan(column))
        changes = np.diff(column[present])
        starts = np.flatnonzero(np.concatenate([[True], changes != 0]))
        lengths = np.diff(starts, append=len(present))
        if len(starts) < _FEWEST_RUNS and _is_constant(column[present]):
            channels["constant"][c] = len(present) > len(column) / 2
            column[:] = np.nan
            continue
        usual = _usual_longest_run(lengths)
        # A coarse sensor repeats for longer at some levels than at others, so it gets more room.
        coarse, flat = usual > 2, max(shortest, 8 * usual)
        channels["flat_limit"][c] = flat
        channels["repeat_limit"][c] = flat - 1 if coarse or on_change else 2 * usual
        column[present[np.repeat(lengths >= flat, lengths)]] = np.nan
        if coarse:
            steps[c] = np.quantile(np.abs(changes[changes != 0]), 0.5, method="lower")
    return steps


def _is_constant(values: Floats) -> bool:
    return not len(values) or bool((values != np.median(values)).mean() <= _BLIPS)


def _usual_longest_run(lengths: Integers) -> int:
    """The run that 99% stay within, unless the channel has a habit of far longer holds."""
    ordered = np.sort(lengths)
    if len(lengths) < _FEWEST_RUNS:
        return int(ordered[-1])
    # The two longest never count, as they may be faults.
    usual, held = ordered[min(math.ceil(0.99 * len(lengths)), len(lengths) - 2) - 1], ordered[-3]
    return int(held if held >= _SHORTEST_FLAT else usual)


def _fit_tame(
    values: Floats, known: Floats | None, band: tuple[float, float] | None, water_level: float
) -> tuple[Floats, Floats]:
    """Weights and residuals, of a filter that does not dig into the spectrum's empty parts.

    Undoing an anti-alias filter takes huge weights, which turn any slip into a burst. A little
    added white noise fills such holes and leaves the rest of the spectrum alone.
    """
    weights = _fit_weights(values, known)
    residuals = _residuals(values, weights)
    wild = (weights**2).sum(axis=1) > _WILD_GAIN
    floor = _FLOOR * wild
    if band is not None:
        density = (1 / np.maximum(_response(weights, band), 1e-24)).mean(axis=1)  # in the band
        floor = np.maximum(floor, np.sqrt(water_level * density))
    if floor.any() and weights.any():
        floor = floor * np.nan_to_num(column_spread(residuals))
        dither = np.random.default_rng(0).standard_normal(values.shape)
        weights = _fit_weights(values + floor * dither, known)
        residuals = _residuals(values, weights)
    return weights, residuals


def _response(weights: Floats, band: tuple[float, float]) -> Floats:
    """Each channel's gain in power from values to innovations, across the band."""
    return np.abs(filter_response(weights, np.linspace(*band, 64))) ** 2


def filter_response(weights: Floats, frequencies: Floats) -> Complexes:
    """Each channel's complex gain from values to prediction errors, at so many cycles a sample."""
    lags = np.arange(weights.shape[1], 0, -1)
    return np.asarray(1 - weights @ np.exp(-2j * np.pi * np.outer(lags, frequencies)), complex)


def _fit_weights(values: Floats, known: Floats | None) -> Floats:
    """Weights (k, depth), oldest first: shared by all channels unless BIC prefers one each."""
    width = values.shape[1]
    if known is not None and len(known):
        basis = np.linalg.qr((known / np.abs(known).max(axis=1, keepdims=True)).T)[0]
        values = values - np.nan_to_num(values) @ basis @ basis.T
    reflections, costs = _burg(values, shared=True)
    # The BIC has charged each order once, but a gain that channels share was counted many times.
    surcharge = math.log(values.size) * (width / _independent_channels(values) - 1)
    orders = np.full(width, np.argmin(costs.sum(axis=1) + surcharge * np.arange(len(costs))))
    if known is None and width > 1:
        own_reflections, own_costs = _burg(values, shared=False)
        if own_costs.min(axis=0).sum() < costs.sum(axis=1).min():
            reflections, orders = own_reflections, np.argmin(own_costs, axis=0)
    weights = np.zeros((max(1, int(orders.max())), width))
    for lag in range(orders.max()):
        reflection = reflections[lag] * (lag < orders)
        weights[:lag] -= reflection * weights[:lag][::-1]
        weights[lag] = reflection
    return np.ascontiguousarray(weights[::-1].T)


def _burg(values: Floats, shared: bool) -> tuple[Floats, Floats]:
    """Burg's reflection coefficients (orders, k) and the BIC of each order from zero up.

    NaN spreads through the lattice, so each order is fitted to the stretches that are whole.
    """
    width = values.shape[1]
    forward = backward = np.ascontiguousarray(values.T)
    counts = np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)
    penalty = np.log(counts.sum()) / width if shared else np.log(counts)
    reflections, costs, useless = [], [np.zeros(width)], 0
    for order in range(1, min(MAX_ORDER, len(values) // _ROWS_PER_WEIGHT) + 1):
        forward, backward = forward[:, 1:], backward[:, :-1]
        whole, products, power = _sums_of_pairs(forward, backward)
        power = np.maximum(power / np.maximum(whole, 1), 1e-300)
        enough = whole >= _ROWS_PER_WEIGHT * order
        own = 2 * products / np.maximum(whole, 1) / power
        own *= (power > _LEAST_INNOVATION**2) * enough
        reflection = np.full(width, own @ whole / max(whole.sum(), 1)) if shared else own
        reflection = np.clip(reflection, -1 + 1e-9, 1 - 1e-9)
        kept = np.maximum(1 - 2 * reflection * own + reflection**2, 1e-12)
        gain = -whole * np.log(kept) - penalty
        if shared and (~enough & (counts > 1)).any():
            break
        reflections.append(reflection)
        costs.append(costs[-1] - gain)
        useless = 0 if (gain.sum() if shared else gain.max()) > 0 else useless + 1
        if useless > 8:
            break
        turn = reflection[:, None]
        forward, backward = forward - turn * backward, backward - turn * forward
    return np.array(reflections), np.array(costs)


def _sums_of_pairs(ahead: Floats, behind: Floats) -> tuple[Integers, Floats, Floats]:
    """For each row, of the pairs that are whole: their number, products and power."""
    whole = ~(np.isnan(ahead) | np.isnan(behind))
    if not whole.all():
        ahead, behind = np.where(whole, ahead, 0.0), np.where(whole, behind, 0.0)
    power = np.vecdot(ahead, ahead) + np.vecdot(behind, behind)
    return np.count_nonzero(whole, axis=1), np.vecdot(ahead, behind), power


def _independent_channels(values: Floats) -> float:
    """How many the channels are worth. Those that share their noise also share its accidents."""
    steps = np.nan_to_num(np.diff(values, axis=0))
    steps /= np.maximum(np.linalg.norm(steps, axis=0), 1e-150)
    count, width = steps.shape
    products = steps.T @ steps if width < count else steps @ steps.T
    # Independent channels have squared correlations of 1.5 / count, as their steps overlap.
    shared = float((products**2).sum()) - 1.5 * width * (width - 1) / count
    return int(width) / max(shared / max(float(np.trace(products)), 1.0), 1.0)


def _residuals(values: Floats, weights: Floats) -> Floats:
    residuals = np.full(values.shape, np.nan)
    for c, own in enumerate(weights):
        taps = np.r_[1.0, -np.trim_zeros(own, "f")[::-1]]
        residuals[len(taps) - 1 :, c] = np.convolve(values[:, c], taps, "valid")
    return residuals
