"""Finds the signature of one example: its delays and weights across channels, and its spectrum."""

import math

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from detector_core.baseline.protocol import Baseline
from detector_core.errors import DetectorError
from detector_core.inputs.signature import LONGEST_DELAY, Signature
from detector_core.numerics.arrays import Complexes, Flags, Floats, unit_vector
from detector_core.settings import Settings
from detector_core.watchers.patterns.noise import relative_density

_FEWEST_ROWS, _MOST_VALUES = 16, 1 << 20
_POINTS = 65  # of the spectrum
_STARTS = _ROUNDS = 3
_FINER = 4  # delays are found to this fraction of a sample
_PARTS, _QUIET = 8, 0.25  # without a baseline, an example's quietest parts stand for the noise
_FAINTEST = 1e-6  # of its mean power, for an example that has no noise at all
_TRANSIENT = 4.0  # the loudest part's power over the quiet ones', from which they are only noise
_SURE = 12.0  # twice the log odds that a channel must have, beyond the search for its delay


def signature_of(
    rows: Floats,
    names: tuple[str, ...],
    settings: Settings,
    baseline: Baseline | None,
    held_out: Floats | None,
) -> Signature:
    """A baseline, with its white rows `held_out`, serves only to tell the event from noise."""
    count, width = rows.shape
    most = max(_MOST_VALUES // width, _FEWEST_ROWS)
    if not _FEWEST_ROWS <= count <= most:
        wanted = f"an example of {_FEWEST_ROWS} to {most} samples"
        raise DetectorError("bad_example", f"expected {wanted}, got {count}")
    rate, edges = settings.sample_rate, settings.band
    band = (edges[0] / rate, edges[1] / rate) if edges and rate else (0, 0.5)
    rows, units = _cleaned(rows, settings.unwatched_columns(rows.shape[1]))
    size = 2 * fft.next_fast_len(count, real=True)
    frequencies = fft.rfftfreq(size)
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    if inside.sum() < _FEWEST_ROWS / 2:
        raise DetectorError(
            "bad_example", f"{count} samples are too few for an example in this band"
        )
    if baseline is None:
        gains = _gains_from_example(rows, frequencies, inside)
    else:
        gains = np.zeros((len(frequencies), width))
        gains[inside] = _gains_from_baseline(baseline, held_out, frequencies[inside]) * units
    gains[~inside] = 0.0
    # At unit noise density, and with room for any delay.
    taper = scipy.signal.windows.tukey(count, 0.05)[:, None]
    spectra = fft.rfft(rows * taper, size, axis=0) * gains
    loudest = np.abs(spectra).max()
    spectra *= min(1.0, 1e30 / max(loudest, 1e-300))
    delays, weights = _align(spectra, count * inside.mean())
    if not weights.any():
        raise DetectorError(
            "bad_example",
            "nothing in the example stands out from the noise; give a clearer one, with a quiet "
            "stretch before the event",
        )
    aligned = spectra * np.exp(2j * np.pi * np.outer(frequencies, delays))
    beam = aligned @ weights
    excess = np.abs(beam) ** 2 - count * inside
    total = (np.abs(aligned[:, gains.any(axis=0)]) ** 2 - count * inside[:, None]).sum()
    # Back to the channels' own units, by their gains where the event has its power.
    gains /= gains.max()
    heard = np.sqrt(np.abs(beam) ** 2 @ gains**2)
    relative = np.divide(weights, heard, out=np.zeros(width), where=heard > 0)
    points = np.linspace(band[0], band[1], _POINTS)
    passed = _smoothed(gains[inside] ** 2 @ relative**2, frequencies[inside], points, count)
    density = _smoothed(excess[inside], frequencies[inside], points, count)
    density = np.maximum(density, 1e-4 * np.abs(density).max()) / passed
    raw, used = relative / np.abs(relative).max() * units, np.flatnonzero(weights)
    envelope = np.maximum(np.abs(fft.ifft(beam, size)) ** 2 - inside.mean() / 2, 0.0)
    envelope /= max(envelope.max(), 1e-300)
    duration = 2 * envelope.sum() ** 2 / max((envelope**2).sum(), 1)
    return {
        "channels": [names[c] for c in used],
        "weights": [float(f"{weight:.4g}") for weight in raw[used] / np.abs(raw).max()],
        "delays": (delays[used] - delays[used].min()).tolist(),
        "band": [float(edge) for edge in band],
        "spectrum": np.maximum(10 * np.log10(density / density.max()), -300).round(1).tolist(),
        "duration": float(np.clip(round(duration), 1, count)),
        "coherence": round(float(np.clip(excess.sum() / max(total, 1e-300), 0.01, 1)), 2),
        "sample_rate": rate or 0.0,
    }


def _cleaned(rows: Floats, context: list[int]) -> tuple[Floats, Floats]:
    """The rows without gaps, trend or context, and the unit that each channel is now in."""
    units = np.nan_to_num(np.fmax.reduce(np.abs(rows)))
    units[units == 0] = 1.0
    cleaned, places = np.zeros(rows.shape), np.arange(len(rows))
    for c, column in enumerate((rows / units).T):
        present = ~np.isnan(column)
        if c not in context and present.any() and np.ptp(column[present]):
            filled = np.interp(places, places[present], column[present])
            cleaned[:, c] = scipy.signal.detrend(filled)
    return cleaned, units


def _gains_from_baseline(
    baseline: Baseline, held_out: Floats | None, frequencies: Floats
) -> Floats:
    """One over the noise's amplitude density."""
    unmixing = np.linalg.pinv(baseline.mixing())
    rows = None if held_out is None else held_out @ unmixing
    density = relative_density(rows, frequencies, baseline.stride)
    noise = np.linalg.norm(unmixing, axis=0) * density**0.5
    return np.abs(baseline.response(frequencies)) / np.where(noise > 1e-9, noise, np.inf)


def _gains_from_example(rows: Floats, frequencies: Floats, inside: Flags) -> Floats:
    """The same by the example's quiet parts. If it has none, by each channel's mean density."""
    length = max(len(rows) // _PARTS, 4)
    parts = sliding_window_view(rows, length, axis=0)[:: length // 2]
    taper = scipy.signal.windows.hann(length, sym=False)
    power = np.abs(fft.rfft(scipy.signal.detrend(parts) * taper)) ** 2 / (taper @ taper)
    power = power[:, :, np.minimum(np.rint(frequencies * length).astype(int), length // 2)].T
    # The powers of noise are exponential, which gives their mean from a low quantile.
    quiet = np.quantile(power, _QUIET, axis=2) / -math.log(1 - _QUIET)
    quiet = uniform_filter1d(quiet, 3 * len(frequencies) * 2 // length, axis=0)
    quiet = np.maximum(quiet, _FAINTEST * power.mean(axis=(0, 2)))
    relative = power[inside] / np.maximum(quiet[inside, :, None], 1e-300)
    if relative.mean(axis=(0, 1)).max() < _TRANSIENT:
        quiet[:] = power[inside].mean(axis=(0, 2))
    return np.where(quiet > 0, quiet, np.inf) ** -0.5


def _smoothed(values: Floats, frequencies: Floats, points: Floats, count: int) -> Floats:
    """Means about the points, each over at least several of the example's own frequencies."""
    reach = max(points[1] - points[0], 4 / count)
    nearness = (np.maximum(1 - np.abs(frequencies - point) / reach, 0.0) for point in points)
    return np.array([np.average(values, weights=weights) for weights in nearness])


def _align(spectra: Complexes, freedom: float) -> tuple[Floats, Floats]:
    """The delays and unit weights of the strongest beam; no weights if it is only noise."""
    size = 2 * (len(spectra) - 1)
    energies = 2 * (np.abs(spectra) ** 2).sum(axis=0) / size
    starts = np.argsort(-energies, kind="stable")[:_STARTS]
    climbs = (_climb(spectra, int(first), freedom) for first in starts)
    energy, delays, weights = max(climbs, key=lambda found: found[0])
    return delays, weights * (energy > freedom + _SURE * math.sqrt(freedom))


def _climb(spectra: Complexes, first: int, freedom: float) -> tuple[float, Floats, Floats]:
    """From one channel, align each in turn with the beam of the others, and weigh them again."""
    size, width = 2 * (len(spectra) - 1), spectra.shape[1]
    turns, lags = 2j * np.pi * fft.rfftfreq(size), fft.fftfreq(_FINER * size, 1 / size)
    allowed = np.abs(lags) <= LONGEST_DELAY / 2
    delays, weights, aligned = np.zeros(width), np.eye(1, width, first)[0], spectra.copy()
    for _ in range(_ROUNDS):
        beam, joined = aligned @ weights, weights != 0
        for c in range(width):
            others = beam - weights[c] * aligned[:, c]
            if np.count_nonzero(weights) == (weights[c] != 0):
                continue
            match = fft.irfft(spectra[:, c] * others.conj(), _FINER * size) * _FINER * allowed
            best = int(np.argmax(np.abs(match)))
            chance = 2 * np.vdot(others, others).real / size * (_SURE + 2 * math.log(freedom))
            delays[c], joined[c] = lags[best], match[best] ** 2 > chance
            aligned[:, c] = spectra[:, c] * np.exp(turns * delays[c])
            weights[c] = math.copysign(weights[c], match[best])
            beam = others + weights[c] * aligned[:, c]
        joined[np.argmax(np.abs(weights))] = True
        powers, vectors = np.linalg.eigh((aligned[:, joined].conj().T @ aligned[:, joined]).real)
        weights = np.zeros(width)
        weights[joined] = unit_vector(vectors[:, -1])
    return float(2 * powers[-1] / size), delays, weights
