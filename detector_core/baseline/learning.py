"""Fits a conditioner to a warm-up, leaving out the events and faults that it holds."""

from typing import NamedTuple

import numpy as np

from detector_core.arrays import Flags, Floats, Integers
from detector_core.baseline import bandpass, robust
from detector_core.baseline.autoregression import fit_channels
from detector_core.baseline.channel import UNKNOWN_PAST
from detector_core.baseline.conditioner import Conditioner, in_noise_units
from detector_core.baseline.mixing import GAIN_CLIP, TRUSTED, follow_gains, in_slabs, widen
from detector_core.baseline.screen import padded, screen
from detector_core.baseline.whitening import fit_whitening
from detector_core.settings import Settings

_REPAY = 0.25
_LEAST_USUAL = 0.1  # a white coordinate with less power than this belongs to no live channel


class Lesson(NamedTuple):
    """What a warm-up teaches: a conditioner that stands at its end, and data to calibrate on."""

    conditioner: Conditioner
    held_out: Floats  # white samples, each whitened without its own part of the warm-up
    informative: Flags
    loud: Flags
    unrest: float
    faults: Integers

    def noise(self) -> Floats:
        """The held-out samples that show the noise, with its habitual bursts but no events."""
        habitual = robust.habitual(self.loud, (self.held_out**2).mean(axis=1))
        return self.held_out[self.informative & (~self.loud | habitual)]


def learn(rows: Floats, settings: Settings, stride: int, rate: float) -> Lesson | None:
    """Fit to a warm-up, and again without any events in it. None if it has too little to go on."""
    lesson = _fit(rows, settings, stride, rate, np.zeros(-(-len(rows) // stride), bool))
    if lesson is None:
        return None
    # Whitening uncovers the events that noise common to all channels hid.
    quiet = lesson.informative & ~lesson.loud
    energy = np.where(quiet, (lesson.held_out**2).mean(axis=1), np.nan)
    loud = lesson.loud | robust.loud_stretches(energy)
    return (_fit(rows, settings, stride, rate, loud) if loud.any() else None) or lesson


def _fit(rows: Floats, settings: Settings, stride: int, rate: float, loud: Flags) -> Lesson | None:
    count, width = rows.shape
    known = np.array(settings.known_subspace or np.zeros((0, width)), float)
    known /= np.abs(known).max(axis=1, keepdims=True)
    hertz = settings.sample_rate or 1.0
    band = settings.band and (settings.band[0] / hertz, settings.band[1] / hertz)
    one_filter = bool(len(known) or settings.direction or band)
    ignored = np.repeat(loud, stride)[:count]
    channels, weights, unrest = fit_channels(rows, ignored, known if one_filter else None, band)
    unknown_past = np.broadcast_to(UNKNOWN_PAST * channels["variance"], weights.T.shape)
    predictors = widen(np.stack([weights.T, np.zeros_like(weights.T), unknown_past]))
    repay = 0.0 if len(known) else _REPAY
    band_terms = np.zeros(0) if band is None else bandpass.design_filter(band)
    band_memory = np.zeros((0 if band is None else bandpass.MEMORY, padded(width)))

    innovations, doubts = np.empty((2, count, padded(width)))
    faults = np.empty((count + width, 3), np.int64)
    faults = faults[: screen(rows, channels, predictors, 0.0, repay, innovations, doubts, faults)]
    if band is not None:
        bandpass.filter_band(innovations, doubts, band_terms, band_memory, 0, stride)
    innovations, doubts = innovations[: len(loud), :width], doubts[: len(loud), :width]

    usable = (doubts < 0.5) & (channels["inverse_scale"] > 0)
    informative = np.count_nonzero(usable, axis=1) > 0
    if informative.sum() < len(informative) / 4:
        return None
    sound = np.where(usable, innovations, np.nan)
    energy = robust.column_mean(np.clip(sound / robust.column_spread(sound), -1e30, 1e30).T ** 2)
    loud = loud | robust.loud_stretches(np.where(informative, energy, np.nan))
    quiet = informative & ~loud
    whitening = fit_whitening(innovations, doubts, quiet, in_noise_units(known, channels))
    held_out, gains = _track_gains(whitening.held_out, np.where(quiet[:, None], doubts, 1.0), rate)
    conditioner = Conditioner(
        channels=channels,
        predictors=predictors,
        repay=repay,
        band_terms=band_terms,
        band_memory=band_memory,
        stride=stride,
        until_kept=-count % stride,
        slabs=in_slabs(whitening.matrix),
        patterns=whitening.patterns,
        gains=gains,
    )
    return Lesson(conditioner, held_out, informative, loud, unrest, faults)


def _track_gains(white: Floats, doubts: Floats, rate: float) -> tuple[Floats, Floats]:
    """The white samples as gain tracking leaves them, and the tracker's table at their end."""
    dimension = white.shape[1]
    own = dimension == doubts.shape[1]
    trusted = (doubts if own else doubts.max(axis=1, keepdims=True)) <= TRUSTED
    usual = robust.column_mean(np.where(trusted, np.minimum(white**2, GAIN_CLIP), np.nan))
    inverse = np.divide(1, usual, out=np.zeros(dimension), where=usual > _LEAST_USUAL)
    gains, white = widen(np.stack([np.ones(dimension), inverse])), widen(white)
    follow_gains(white, widen(doubts), gains, rate, own)
    return white[:, :dimension], gains
