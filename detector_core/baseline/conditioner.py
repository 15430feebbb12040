"""The learned baseline: screen, band-pass, spatial whitening and gain, in that order."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from detector_core.arrays import Flags, Floats, Integers, Records
from detector_core.baseline import bandpass, screen
from detector_core.baseline.autoregression import fit_channels
from detector_core.baseline.mixing import GAIN_CLIP, follow_gains, mix
from detector_core.baseline.robust import column_mean, column_spread, habitual, loud_stretches
from detector_core.baseline.whitening import fit_whitening
from detector_core.design import Design
from detector_core.settings import Settings
from detector_core.snapshot import State, columns_of, records_from

_REPAY = 0.25
_SHORTEST_TRACKING = 1000
_DELAYS_TRACKED = 8


@dataclass
class Conditioner:
    """Turns raw samples into white ones, keeping one in `stride`."""

    channels: Records
    weights: Floats
    history: Floats
    errors: Floats
    repay: float
    band_terms: Floats | None
    band_memory: Floats
    stride: int
    until_kept: int
    matrix: Floats
    patterns: Floats
    gains: Floats
    usual_inverse: Floats

    def whiten(self, rows: Floats, rate: float) -> tuple[Floats, Integers]:
        """White samples and faults. Level and gain follow the noise at `rate` a kept sample."""
        innovations, doubts, faults = self.innovations(rows, rate)
        white = mix(innovations, doubts, self.matrix)
        follow_gains(white, doubts, self.gains, self.usual_inverse, rate)
        return white, faults

    def innovations(self, rows: Floats, rate: float) -> tuple[Floats, Floats, Integers]:
        """Each channel alone: its innovations in the band, their doubts, and its faults."""
        innovations, doubts, faults = screen.screen(
            rows,
            self.channels,
            self.weights,
            self.history,
            self.errors,
            rate / self.stride,
            self.repay,
        )
        if self.band_terms is not None:
            innovations, doubts = bandpass.filter_band(
                innovations, doubts, self.band_terms, self.band_memory, self.until_kept, self.stride
            )
            self.until_kept = (self.until_kept - len(rows)) % self.stride
        return innovations, doubts, faults

    def skip(self, count: int) -> None:
        """Take note of a gap of about `count` samples."""
        screen.skip(count, self.channels, self.weights, self.history, self.errors)

    def to_white(self, direction: Floats) -> Floats:
        """A pattern in the user's units, in white coordinates."""
        pattern = _in_noise_units(direction[None], self.channels)[0]
        white: Floats = pattern @ self.matrix
        return white

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        """White directions (m, dimension) in the user's units, and relative to the noise."""
        pattern = white / self.gains @ self.patterns
        noise = np.linalg.norm(self.patterns / self.gains[:, None], axis=0)
        inverse_scale = self.channels["inverse_scale"]
        alive = (inverse_scale > 0) & (noise > 0)
        units = np.divide(
            inverse_scale[alive].min(), inverse_scale, out=np.zeros(len(alive)), where=alive
        )
        return pattern * units, np.divide(pattern, noise, out=np.zeros_like(pattern), where=alive)

    def copy(self) -> Self:
        """A conditioner that runs on without touching this one; the fitted arrays are shared."""
        return replace(
            self,
            channels=self.channels.view(np.uint8).copy().view(screen.CHANNEL),
            history=self.history.copy(),
            errors=self.errors.copy(),
            band_memory=self.band_memory.copy(),
            gains=self.gains.copy(),
        )

    def state(self) -> State:
        """All that `from_state` needs."""
        return vars(self) | {"channels": columns_of(self.channels)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """The inverse of `state`."""
        return cls(**state | {"channels": records_from(state["channels"], screen.CHANNEL)})


class Lesson(NamedTuple):
    """What a warm-up teaches: a conditioner that stands at its end, and data to calibrate on."""

    conditioner: Conditioner
    held_out: Floats
    quiet: Flags
    loud: Flags
    typical: Flags
    unrest: float
    faults: Integers


def tracking_rate(model: Design) -> float:
    """How fast level and gain follow the noise: too slowly to hide the weakest change."""
    return 1 / max(_SHORTEST_TRACKING, _DELAYS_TRACKED * model.expected_delay)


def learn(rows: Floats, settings: Settings, stride: int, rate: float) -> Lesson | None:
    """Fit to a warm-up, and again without any events in it. None if it has too little to go on."""
    lesson = _fit(rows, settings, stride, rate, np.zeros(-(-len(rows) // stride), bool))
    if lesson is None:
        return None
    # Whitening uncovers the events that noise common to all channels hid.
    energy = np.where(lesson.quiet, (lesson.held_out**2).mean(axis=1), np.nan)
    loud = lesson.loud | loud_stretches(energy)
    return (_fit(rows, settings, stride, rate, loud) if loud.any() else None) or lesson


def _fit(rows: Floats, settings: Settings, stride: int, rate: float, loud: Flags) -> Lesson | None:
    width = rows.shape[1]
    known = np.array(settings.known_subspace or np.zeros((0, width)), float)
    known /= np.abs(known).max(axis=1, keepdims=True)
    keep_patterns = bool(len(known) or settings.direction or settings.band)
    ignored = np.repeat(loud, stride)[: len(rows)]
    rate_hz = settings.sample_rate or 1.0
    band = settings.band and (settings.band[0] / rate_hz, settings.band[1] / rate_hz)
    channels, weights, unrest = fit_channels(rows, ignored, known if keep_patterns else None, band)
    conditioner = Conditioner(
        channels=channels,
        weights=weights,
        history=np.zeros_like(weights),
        errors=np.repeat(100 * channels["variance"][:, None], weights.shape[1], axis=1),
        repay=0.0 if len(known) else _REPAY,
        band_terms=band and bandpass.design_filter(band),
        band_memory=np.zeros((width, bandpass.MEMORY if band else 0)),
        stride=stride,
        until_kept=0,
        matrix=np.zeros((width, 0)),
        patterns=np.zeros((0, width)),
        gains=np.ones(width - len(known)),
        usual_inverse=np.zeros(width - len(known)),
    )
    innovations, doubts, faults = conditioner.innovations(rows, 0.0)
    modelled = channels["inverse_scale"] > 0
    informative = ((doubts < 0.5) & modelled).any(axis=1)
    if informative.sum() < len(informative) / 4:
        return None
    spread = column_spread(np.where(doubts < 0.5, innovations, np.nan))
    energy = column_mean((innovations / spread).T ** 2)
    loud = loud | loud_stretches(np.where(informative, energy, np.nan))
    quiet = informative & ~loud
    whitening = fit_whitening(innovations, doubts, quiet, _in_noise_units(known, channels))
    conditioner.matrix, conditioner.patterns = whitening.matrix, whitening.patterns

    held_out = whitening.held_out
    own_doubts = doubts if not len(known) else doubts.max(axis=1, keepdims=True)
    trusted = quiet[:, None] & (own_doubts < 0.1)
    usual = column_mean(np.where(trusted, np.minimum(held_out**2, GAIN_CLIP), np.nan))
    np.divide(1, usual, out=conditioner.usual_inverse, where=usual > 0.1)
    frozen_in_events = np.where(quiet[:, None], doubts, 1.0)
    follow_gains(held_out, frozen_in_events, conditioner.gains, conditioner.usual_inverse, rate)
    typical = quiet | informative & habitual(loud, (held_out**2).mean(axis=1))
    return Lesson(conditioner, held_out, quiet, loud, typical, unrest, faults)


def _in_noise_units(vectors: Floats, channels: Records) -> Floats:
    inverse_scale = channels["inverse_scale"]
    scaled: Floats = vectors * (inverse_scale / max(inverse_scale.max(), np.finfo(float).tiny))
    return scaled
