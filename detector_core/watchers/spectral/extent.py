"""Where in frequency an event lies, when it began, and how it is spread over the channels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft

from detector_core.baseline.spectrum import frames
from detector_core.baseline.spectrum.fitting import WANDER
from detector_core.numerics.arrays import Complexes, Floats, Integers
from detector_core.watchers.spectral.bins import Bins
from detector_core.watchers.spectral.watcher import Lead, Spectral

SURE = 8.0  # log odds
_PADDING, _REFITS = 4, 3
# A line's power over its allowance, beside a rival that is unsure and one that is sure. At its
# usual strength it has up to 4/3.
_GROWN = (1.5, 2.0)
_FAINT = 2.0  # an SNR, on each channel
_OCCUPIED = (0.05, 0.5, 0.95)  # of the excess power: the range's edges and its middle


class Extent(NamedTuple):
    """Frequencies are in cycles a sample. Patterns are in the coordinates of the frames' rows."""

    frequency: float
    low: float
    high: float
    evidence: float  # log odds
    excess: float  # the SNR, summed over the range
    patterns: Complexes  # (m, k), the strongest first, each at the size of its signal
    noise: Floats  # each channel's power at that frequency


def find_extent(watcher: Spectral, rows: int, low: float, high: float) -> Extent:
    """The range between these frequencies that is surest to be loud in the latest rows."""
    length, bins = _recalled(watcher, rows)
    values, missing = watcher.history.latest(length)
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    centred = values - window @ values / window.sum()
    size = next_fast_len(_PADDING * length, real=True)
    first = min(max(math.floor(low * size), 1), size // 2 - 1)
    places = np.arange(first, max(min(math.ceil(high * size), size // 2), first + 1))
    spectra = rfft(centred.T * (window / np.linalg.norm(window)), size)[:, places].T
    nearest = np.rint(places * bins.length / size).astype(np.int64)
    absent = frames.absent(missing, np.array([length]), length)
    white = bins.whitened(np.ascontiguousarray(spectra[None]), absent, nearest)[0]
    white /= np.sqrt(bins.allowance(nearest))[:, None]
    power = (np.abs(white) ** 2).mean(axis=1)
    independent = length / size / frames.BANDWIDTH
    # What has risen everywhere is no event, unless it is newer than the longest frames have seen.
    level = max(min(float(each.amplitudes.min()) for each in watcher.resolutions), 1.0) ** 2
    start, stop, evidence = _loudest_range(power / level, white.shape[1] * independent)
    excess = np.cumsum(np.maximum(power[start:stop] - level, 1e-9))
    edges = np.interp(_OCCUPIED, np.append(0, excess / excess[-1]), np.arange(start, stop + 1))
    lowest, middle, highest = ((first + edges - 0.5) / size).tolist()
    own = slice(int(edges[0]), max(math.ceil(edges[2]), int(edges[0]) + 1))
    total = white.shape[1] * float(excess[-1]) / size
    patterns, noise = _patterns(bins, white[own], nearest[own], independent)
    return Extent(middle, lowest, highest, evidence, total, patterns, noise)


def _recalled(watcher: Spectral, rows: int) -> tuple[int, Bins]:
    """How many of the latest rows can be described, and the longest frames that fit in those."""
    shortest, history = watcher.resolutions[0].length, watcher.history
    length = min(max(min(rows, history.whole), shortest), history.length)
    return length, [each for each in watcher.resolutions if each.length <= length][-1]


def _loudest_range(power: Floats, freedom: float) -> tuple[int, int, float]:
    """A scan of likelihood ratios, each less the log of the places that its width could have."""
    sums, best = np.append(0, np.cumsum(power)), (-math.inf, 0, len(power))
    narrowest = min(_PADDING, len(power))
    for width in np.unique(np.geomspace(narrowest, len(power), 32).round().astype(int)).tolist():
        means = np.maximum((sums[width:] - sums[:-width]) / width, 1.0)
        start = int(np.argmax(means))
        ratio = width * freedom * (means[start] - 1 - math.log(means[start]))
        best = max(best, (ratio - math.log(len(power) / width), start, start + width))
    return best[1], best[2], float(best[0])


def _patterns(
    bins: Bins, white: Complexes, places: Integers, independent: float
) -> tuple[Complexes, Floats]:
    """The directions that stand out from noise, with the whitening of the middle bin undone."""
    _, sizes, directions = np.linalg.svd(white, full_matrices=False)
    powers = sizes**2 / len(white)
    looks = max(len(white) * independent, 1.0)
    edge = (1 + math.sqrt(white.shape[1] / looks)) ** 2
    count = max(int((powers > edge).sum()), 1)
    patterns = directions[:count] * np.sqrt(np.maximum(powers[:count] - 1, 1e-9))[:, None]
    if not len(bins.matrices):
        return patterns, np.ones(white.shape[1])
    colouring = bins.colouring(int(places[len(places) // 2]))
    # Undoing it magnifies the error along a noise that the channels share. This is ridge
    # regression, with the prior's size estimated from the result.
    noise = (np.abs(colouring) ** 2).sum(axis=1)
    relative = colouring / np.sqrt(np.maximum(noise, 1e-30))[:, None]
    spread = relative.conj().T @ relative * len(noise) / looks
    shrunk = np.linalg.solve(np.eye(len(spread)) + spread, patterns.T).T
    for _ in range(_REFITS):
        prior = max(float((np.abs(shrunk @ relative.T) ** 2).sum()), 1e-12)
        shrunk = np.linalg.solve(np.eye(len(spread)) + spread / prior, patterns.T).T
    sizes = np.linalg.norm(patterns) / max(float(np.linalg.norm(shrunk)), 1e-150)
    return shrunk @ colouring.T * sizes, noise


def grown_line(watcher: Spectral, rows: int, rival: Extent) -> Extent | None:
    """The line that has grown most, unless the rival is the better account of the event.

    A line is far steadier than noise, so one frame can show what no scan of the bins would trust.
    """
    length, bins = _recalled(watcher, rows)
    ends, nearest = np.array([bins.length]), [round(line * bins.length) for line in watcher.lines]
    latest = watcher.history.latest(bins.length)[0]
    spectrum = frames.transform(latest, ends, bins.length, bins.watched)
    power = (np.abs(spectrum[0]) ** 2).sum(axis=1)
    is_sure = rival.evidence > SURE
    is_loud = is_sure and (np.abs(rival.patterns) ** 2).sum() > _FAINT * rival.noise.sum()
    most, found = _GROWN[is_sure], None
    for line, place in zip(watcher.lines, nearest, strict=True):
        if place in bins.watched:
            own, usual = power[place - bins.watched.start], np.abs(bins.colouring(place)) ** 2
            growth = own / usual.sum() / bins.allowance(np.array([place]))[0]
            # A line that jumps makes a loud click, but still has most of the power.
            if growth > most and (not is_loud or own > power.sum() / 3):
                most, found = growth, line
    if found is None:
        return None
    blur = 1 / length
    extent = find_extent(watcher, rows, found * (1 - WANDER) - blur, found * (1 + WANDER) + blur)
    is_same = blur > WANDER * found and extent.low < found < extent.high
    return extent._replace(frequency=found) if is_same else extent


def rows_since_onset(watcher: Spectral, lead: Lead) -> int:
    """The cell began to climb only once its direction had turned. With hindsight, look earlier."""
    bins, hop = lead.bins, lead.bins.length // 2
    held = min(watcher.history.whole, watcher.history.length, 4 * lead.rows + 16 * hop)
    if held < lead.rows + 2 * hop:
        return lead.rows + hop
    values, missing = watcher.history.latest(held)
    first, last = (round(edge * bins.length) - bins.watched.start for edge in (lead.low, lead.high))
    own = slice(first + 1, last, 2)
    white = bins.white_frames(values, missing, np.arange(held, bins.length - 1, -hop))[:, own]
    axes = bins.directions[own] / np.linalg.norm(bins.directions[own], axis=1, keepdims=True)
    energies = (np.abs((white * axes.conj()).sum(axis=2)) ** 2).mean(axis=1)
    counts = np.arange(1, len(energies) + 1)
    allowed = bins.allowance(np.arange(first + 1, last) + bins.watched.start).mean()
    ratios = np.maximum(np.cumsum(energies) / counts / allowed, 1.0)
    # The oldest frame that shows it has it from about its middle.
    return int(counts[np.argmax(counts * (ratios - 1 - np.log(ratios)))]) * hop + hop // 2
