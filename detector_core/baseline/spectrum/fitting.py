"""Learns a whitening matrix for every bin of every frame length.

The floor and the lines are measured once, in the longest frames. What shorter frames see of them
follows from the window's leakage.
"""

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.protocol import Line, Prewhitened, Resolution
from detector_core.baseline.spectrum import frames
from detector_core.baseline.spectrum.floor import Parts, adjoint, faintest_line, split
from detector_core.baseline.stage import Training
from detector_core.baseline.whitening import complement
from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers

WANDER = 0.02  # of its pitch, by which a line may move
FEWEST_FRAMES = 24
_WOBBLE = 0.01  # of a line's power, which may come with other phases and amplitudes
_WEAKEST = 1e-4  # of a channel's own power; duplicates leave directions with none at all
_INDEPENDENT = 18 / 19  # of overlapping frames
_MARGIN = 4  # bins of the shortest frames beside the band, which leak into it
_AT_ONCE = 64  # bins


def fit_spectrum(
    prewhitened: Prewhitened, unusable: Flags, stride: int, training: Training
) -> tuple[list[Resolution], list[Line]]:
    """No frame that holds an `unusable` row is learned from. Resolutions come shortest first."""
    rows, width = prewhitened.values.astype(np.float32), prewhitened.values.shape[1]
    live = training.modelled & (prewhitened.missing.mean(axis=0) < 1 / 2)
    live = live if live.any() else ~live
    kept_rate = (training.settings.sample_rate or 0.0) / stride
    lengths = [stride * each for each in frames.frame_lengths(width, kept_rate)]
    missing = prewhitened.missing & live
    while (
        len(ends := _whole_frames(missing, unusable, lengths[-1])) < FEWEST_FRAMES and lengths[1:]
    ):
        lengths.pop()
    longest, band = lengths[-1], training.band
    bins = frames.bins_in(band, longest, _MARGIN / lengths[0])
    basis = np.eye(width)[:, live]
    if 0 < len(known := training.known[:, live]) < live.sum():
        basis = basis @ complement(known, int(live.sum()) - len(known))
    spectra: Complexes = np.zeros((1, len(bins), width), complex)
    if len(ends):
        spectra = frames.transform(rows, ends, longest, bins)
    spectra = np.asarray(spectra @ basis, complex)
    count = len(spectra) * _INDEPENDENT
    cross = frames.mean_product(spectra, spectra)
    identity = np.eye(basis.shape[1])
    cross += _WEAKEST * cross * identity + (basis.T * training.unused_power) @ basis
    cross += 1e-12 * identity
    parts, places = split(cross, count), np.array(bins) / longest
    inverse = np.linalg.inv(np.linalg.cholesky(parts.floor))
    strengths = np.einsum("fcc->f", inverse @ parts.lines @ adjoint(inverse)).real
    allowed = parts.lines + _WOBBLE * parts.lines * identity
    hidden = faintest_line(basis.shape[1], count) - 1
    parts = parts._replace(lines=allowed)
    resolutions = [_resolution(parts, places, longest, n, band, basis, hidden) for n in lengths]
    return resolutions, _lines(strengths, places, longest)


def usable_frames(unusable: Flags, length: int) -> Integers:
    """The ends of the frames that hold no unusable row."""
    ends = np.arange(length, len(unusable) + 1, length // 2)
    spoiled = np.append(0, np.cumsum(unusable))
    usable: Integers = ends[spoiled[ends] == spoiled[ends - length]]
    return usable


def _whole_frames(missing: Flags, unusable: Flags, length: int) -> Integers:
    """Those of them in which no channel has an outage."""
    ends = usable_frames(unusable, length)
    return ends[(frames.absent(missing, ends, length) < 1).all(axis=1)]


def _resolution(
    parts: Parts,
    places: Floats,
    longest: int,
    length: int,
    band: tuple[float, float] | None,
    basis: Floats,
    hidden: float,
) -> Resolution:
    """`places` are the parts' frequencies, and `hidden` the power of a line too faint to see."""
    first, last = round(places[0] * length), round(places[-1] * length)
    whitening, variance, masking = [], [], []
    some = parts.lines.any(axis=(1, 2))
    for start in range(first, last + 1, _AT_ONCE):
        at = np.arange(start, min(start + _AT_ONCE, last + 1))[:, None]
        near = np.abs(places * length - at.mean()) <= len(at) / 2 + _MARGIN
        weights = frames.leakage(_distances(at, places[near], length))
        weights /= weights.sum(axis=(0, 2), keepdims=True)
        free = (WANDER * places[some] + frames.BANDWIDTH / longest) * length
        beyond = np.maximum(_distances(at, places[some], length) - free, 0.0)
        heard = frames.leakage(beyond) * frames.tone_gain(beyond) * length / longest
        floor = _blend(weights, parts.floor[near])
        whitening.append(_whitening(floor + _blend(heard / frames.BANDWIDTH, parts.lines[some])))
        alone = np.einsum("fcc->f", np.linalg.inv(floor)).real
        masking.append(alone / (np.abs(whitening[-1]) ** 2).sum(axis=(1, 2)))
        variance.append(weights.sum(axis=0) @ parts.variance[near])
    matrices = (np.vstack(whitening) @ basis.T).astype(np.complex64)
    watched, rest = frames.bins_in(band, length), (np.hstack(variance), np.hstack(masking))
    ends = watched.start, watched.stop
    return Resolution(length, first, ends, matrices, *rest, hidden * length / longest)


def _distances(bins: NDArray[np.int64], places: Floats, length: int) -> Floats:
    """In bins, to each frequency and to its mirror image at the nearer end of the spectrum."""
    mirrored = np.where(places < 1 / 4, -places, 1 - places)
    distances: Floats = np.abs(bins - np.stack([places, mirrored])[:, None] * length)
    return distances


def _blend(weights: Floats, matrices: Complexes) -> Complexes:
    direct, mirrored = np.tensordot(weights, matrices, 1)
    blended: Complexes = direct + mirrored.conj()
    return blended


def _whitening(covariance: Complexes) -> Complexes:
    """The symmetric one, whose coordinates are nearest to the channels."""
    scales = np.einsum("fcc->fc", covariance).real[:, None] ** -0.5
    powers, vectors = np.linalg.eigh(covariance * scales * scales.swapaxes(1, 2))
    matrices: Complexes = vectors / np.sqrt(np.maximum(powers, 1e-9))[:, None] @ adjoint(vectors)
    matrices *= scales
    return matrices


def _lines(strengths: Floats, places: Floats, longest: int) -> list[Line]:
    """Each run of bins that stand above the floor, as far as it holds a tenth of its peak.

    The strongest come first.
    """
    edges = np.flatnonzero(np.diff(strengths > 0, prepend=False, append=False)).reshape(-1, 2)
    lines = []
    for start, stop in edges.tolist():
        own = strengths[start:stop]
        body = places[start:stop][own >= own.max() / 10]
        low, high = body[0] * (1 - WANDER), body[-1] * (1 + WANDER)
        middle = float(own @ places[start:stop] / own.sum())
        lines.append(Line(middle, low, high, 2 * float(own.sum()) / longest))
    return sorted(lines, key=lambda line: -line.snr)
