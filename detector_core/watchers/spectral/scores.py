"""The kernels from a frame's spectrum to each bin's energy along its own complex direction."""

import math

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.spectrum.frames import OVERLAP
from detector_core.numerics.arrays import Complexes, Floats
from detector_core.numerics.compiled import kernel, part

_SHORTEST_MEMORY = 8  # frames, of a direction
_LOUDEST = 100.0
_MEAN_AMPLITUDE = math.sqrt(math.pi) / 2  # of complex noise with unit power
_AMPLITUDES_TRACKED = 1024
_LOWEST_AMPLITUDE, _AMPLITUDE_TOLERANCE = 1 / 1.1, 1.02


@kernel(vector_math=True, allocates=True)
def whiten(
    spectra: Complexes, absent: Floats, matrices: NDArray[np.complex64], white: Complexes
) -> None:
    """Fill `white`, less what the missing share of each channel could explain."""
    axes = np.empty((spectra.shape[2], white.shape[2]), np.complex128)
    for t in range(len(spectra)):
        for f in range(spectra.shape[1]):
            for d in range(white.shape[2]):
                total = 0j
                for c in range(spectra.shape[2]):
                    total += matrices[f, d, c] * spectra[t, f, c]
                white[t, f, d] = total
            for c in range(spectra.shape[2]):
                if 0.0 < absent[t, c] < 1.0:
                    _discount(matrices[f], c, absent[t, c], white[t, f])
            found = 0
            for c in range(spectra.shape[2]):
                if absent[t, c] == 1.0:
                    found += _leave_out(matrices[f], c, axes, found, white[t, f])


@part(vector_math=True)
def _discount(matrix: NDArray[np.complex64], channel: int, share: float, white: Complexes) -> None:
    """A predicted value lacks the noise that the channels share, which whitening then magnifies."""
    along, length = 0j, 1e-300
    for d in range(len(white)):
        along += matrix[d, channel].conjugate() * white[d]
        length += abs(matrix[d, channel]) ** 2
    along *= (1 - (1 + 2 * share * max(length - 1, 0.0)) ** -0.5) / length
    for d in range(len(white)):
        white[d] -= along * matrix[d, channel]


@part(vector_math=True)
def _leave_out(
    matrix: NDArray[np.complex64], channel: int, axes: Complexes, found: int, white: Complexes
) -> int:
    """One step of Gram and Schmidt. Returns whether the channel has added an axis."""
    axis = axes[found]
    for d in range(len(axis)):
        axis[d] = matrix[d, channel]
    before = _inner(axis, axis).real
    for other in range(found):
        along = _inner(axes[other], axis)
        for d in range(len(axis)):
            axis[d] -= along * axes[other, d]
    length = _inner(axis, axis).real
    if length <= 1e-12 * before:
        return 0
    along = _inner(axis, white) / length
    for d in range(len(axis)):
        white[d] -= along * axis[d]
        axis[d] *= length**-0.5
    return 1


@part(vector_math=True)
def _inner(left: Complexes, right: Complexes) -> complex:
    total = 0j
    for d in range(len(left)):
        total += left[d].conjugate() * right[d]
    return total


@kernel(vector_math=True, allocates=True)
def score(
    white: Complexes,
    first: int,
    steady: float,
    tracks: bool,
    previous: Complexes,
    amplitudes: Floats,
    directions: Complexes,
) -> Floats:
    """Each bin's energy along a direction from earlier frames, by the rule of Oja (1982).

    What a frame shares with the one before is taken out first. A rise across all bins says nothing
    of any one frequency, so each coordinate is turned down: by its tracked `amplitudes`, and as far
    as this frame is louder still than `steady`. That leaves `white` as it was scored.
    """
    count, bins, dimension = white.shape
    scores, gains = np.empty((count, bins)), np.empty(dimension)
    kept, unit = 1 - 1 / max(dimension, _SHORTEST_MEMORY), math.sqrt(1 + OVERLAP**2)
    rate = min(bins / _AMPLITUDES_TRACKED, 0.5) * tracks
    for t in range(count):
        gains[:] = 0.0
        for f in range(bins):
            shared = OVERLAP if (first + f) % 2 == 0 else -OVERLAP
            for d in range(dimension):
                new = previous[f, d] = unit * white[t, f, d] - shared * previous[f, d] + 1e-30
                gains[d] += math.sqrt(new.real**2 + new.imag**2)
        for d in range(dimension):
            heard, usual = gains[d] / bins / _MEAN_AMPLITUDE, amplitudes[d]
            gains[d] = 1 / max(1.0, usual / _AMPLITUDE_TOLERANCE, heard / math.sqrt(steady))
            amplitudes[d] = max(usual + rate * (min(heard, 2 * usual) - usual), _LOWEST_AMPLITUDE)
        for f in range(bins):
            along, length = 0j, 0.0
            for d in range(dimension):
                white[t, f, d] = previous[f, d] * gains[d]
                along += directions[f, d].conjugate() * white[t, f, d]
                length += directions[f, d].real ** 2 + directions[f, d].imag ** 2
            energy = scores[t, f] = (along.real**2 + along.imag**2) / length
            # However loud a frame is, later ones must be able to turn the direction again.
            step = along.conjugate() * (length**-0.5 * min(_LOUDEST / (energy + 1e-300), 1.0))
            for d in range(dimension):
                directions[f, d] = kept * directions[f, d] + step * white[t, f, d] + 1e-30
    return scores
