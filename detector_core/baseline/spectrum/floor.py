"""Parts the channels' cross-spectrum into a smooth floor and the lines that stand on it.

One bin has too few frames to give a matrix that is true to a few per cent, which the false-alarm
rate needs. So the floor starts flat, and takes on detail at ever finer scales of frequency only as
far as that stands out from chance, by the shrinkage of James and Stein (1961).
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import binary_dilation, median_filter, uniform_filter1d

from detector_core.numerics.arrays import Complexes, Floats

Array = TypeVar("Array", Floats, Complexes)

_FINEST = 4  # bins on either side, over which the floor is always smooth
_BINS_PER_INDEPENDENT = 35 / 18  # the window makes neighbours alike
_PEAK = 2.0  # times its neighbours' median power, for a bin to be kept out of the floor
_SURE = 2.8  # standard errors of an eigenvalue beyond its edge: about one bin in 100,000


class Parts(NamedTuple):
    """Matrices (bins, k, k) that add up to the cross-spectrum."""

    floor: Complexes
    lines: Complexes
    variance: Floats  # of the floor's relative error, in any one direction


def faintest_line(dimension: int, frames: float) -> float:
    """The power over the floor from which so many frames show a line in an unknown direction."""
    return (1 + (math.sqrt(dimension) + _SURE) / math.sqrt(frames)) ** 2


def adjoint(matrices: Complexes) -> Complexes:
    """The conjugate transpose of each."""
    return matrices.conj().swapaxes(-1, -2)


def split(cross: Complexes, frames: float) -> Parts:
    """`cross` is the mean over so many independent frames, and must be positive definite."""
    count, dimension = cross.shape[:2]
    sizes = np.einsum("fcc->f", cross).real[:, None, None]
    root = np.linalg.cholesky((cross / sizes).mean(axis=0) * np.median(sizes))
    weights = np.ones(count)
    for power in (sizes.ravel(), np.einsum("fcc->f", _whitened(cross, root)).real):
        usual = median_filter(power, max(count // 8, 4 * _FINEST) | 1, mode="mirror")
        peaks = power > usual * max(_PEAK, faintest_line(1, frames * dimension))
        weights[binary_dilation(peaks)] = 1e-30
    roots = np.broadcast_to(np.eye(dimension) * np.sqrt(np.median(sizes) / dimension), cross.shape)
    # The first steps all span every bin, since one cannot take a power down by more than tenfold.
    variance, reach = np.zeros(count), 8 * max(count, _FINEST)
    while reach >= _FINEST:
        change, error = _detail(_whitened(cross, roots), weights, reach, frames)
        roots, reach = roots @ np.linalg.cholesky(np.eye(dimension) + change), reach // 2
        variance += error
    powers, vectors = np.linalg.eigh(_whitened(cross, roots))
    excess = np.where(powers > faintest_line(dimension, frames), powers - 1, 0.0)
    vectors = roots @ vectors
    return Parts(roots @ adjoint(roots), vectors * excess[:, None] @ adjoint(vectors), variance)


def _whitened(cross: Complexes, roots: Complexes) -> Complexes:
    inverse = np.linalg.inv(roots)
    return inverse @ cross @ adjoint(inverse)


def _detail(
    white: Complexes, weights: Floats, reach: int, frames: float
) -> tuple[Complexes, Floats]:
    """How far the matrices depart from the identity at this scale, and the variance of that."""
    dimension, identity = white.shape[1], np.eye(white.shape[1])
    total, whole = np.maximum(_smooth(weights, reach), 1e-9), _smooth(np.ones(len(white)), reach)
    departure = _smooth((white - identity) * (weights == 1)[:, None, None], reach)
    departure /= total[:, None, None]
    # The triangular window averages as well as a flat one of three quarters of its base.
    bins = np.minimum(1.5 * (reach | 1) * total, weights.sum())
    error = _BINS_PER_INDEPENDENT / np.maximum(bins * frames, 1e-9)
    diagonal = departure * identity
    common = diagonal.sum(axis=(1, 2), keepdims=True) / dimension * identity
    # The level, the channels' own shapes and their coherence are each worth following or not.
    parts = (
        (common, 1),
        (diagonal - common, dimension - 1),
        (departure - diagonal, dimension**2 - dimension),
    )
    change, variance = np.zeros_like(white), np.zeros(len(white))
    for part, freedom in parts[: 3 if dimension > 1 else 1]:
        seen = _smooth((np.abs(part) ** 2).sum(axis=(1, 2)) / error, reach) / freedom
        seen /= whole
        kept = np.maximum(1 - (1 + 2 / math.sqrt(freedom)) / np.maximum(seen, 1e-9), 0.0)
        change += kept[:, None, None] * part
        # Among peaks the floor takes on no detail, and so no error.
        variance += kept * error * np.minimum(2 * total / whole, 1.0) * freedom / dimension**2
    # Parts that are shrunk unequally can add up to a negative power.
    lowest = np.linalg.eigvalsh(change)[:, 0]
    return change * (0.9 / np.maximum(-lowest, 0.9))[:, None, None], variance


def _smooth(values: Array, reach: int) -> Array:
    """With a triangular window that reaches so many bins to either side, and zeros beyond."""
    for _ in range(2):
        values = uniform_filter1d(values, reach | 1, axis=0, mode="constant")
    return values
