"""Chooses the design: the model's, or one for the weakest change that real noise allows."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from detector_core.arrays import Floats
from detector_core.baseline.calibration import Allowance, Calibration
from detector_core.design import Design, design_for, subspace
from detector_core.design.paper import information
from detector_core.methods import build_method
from detector_core.methods.protocol import Method, Rule
from detector_core.settings import Settings

FEWEST_WINDOWS = 25  # in a warm-up; with fewer, their scores say too little about the noise
_PATIENCE = 2.5  # a change counts as detectable within this many times the model's delay
_SHORTEST_TRACKING, _LONGEST_TRACKING = 1000, 1_000_000
_DELAYS_TRACKED = 8
_WHITENING_ERROR = 1.5  # about three times the usual excess power in the worst direction
_DOUBLINGS = 12
_SHORT_WINDOW = 8
_HIGHEST_SNR = 1e6
_NO_ALLOWANCE = Allowance(1.0, 1.0, 1.0)
_score_power = lru_cache(maxsize=1024)(subspace.score_power)  # asked again at every review


class Tuning(NamedTuple):
    """The model's design for the chosen SNR, in kept samples, and the evidence that adjusts it."""

    model: Design
    calibration: Calibration | None

    def allowance(self) -> Allowance:
        """The factors by which real noise raises the model's values."""
        return self.calibration.allowance(self.model) if self.calibration else _NO_ALLOWANCE

    def design(self, settings: Settings, allowance: Allowance, asked: Design) -> Design:
        """The design in force, never looser than the one `asked`. Its `snr` can beat the drift."""
        model = self.model
        if self.calibration is None:
            return model
        drift = settings.drift or max(self.drift(allowance), asked.drift)
        threshold = settings.threshold or max(
            model.threshold * allowance.for_threshold, asked.threshold
        )
        snr = model.snr
        while snr < _HIGHEST_SNR and self._climb(snr, drift) < self._model_climb() / 8:
            snr *= 2
        return replace(
            model,
            snr=snr,
            drift=drift,
            threshold=threshold,
            expected_delay=min(self.delay(snr, drift, threshold), model.arl),
            changed_score=model.changed_score and self._climb(snr, 0.0),
            tail_exponent=model.tail_exponent and model.tail_exponent / allowance.for_threshold,
        )

    def drift(self, allowance: Allowance) -> float:
        """The calibrated drift."""
        if self.model.method != "adaptive":
            return self.model.drift * allowance.for_drift
        # Its scores are log-likelihood ratios, so changes too weak to trust are charged off.
        too_weak = (information(1 + self.model.snr) - information(2.0)) / 2
        # Given time it would even find the whitening's own error, which goes with this root.
        error = _WHITENING_ERROR * math.sqrt(allowance.margin - 1)
        return self._excess() + too_weak + information(max(allowance.for_drift**2, 1 + error))

    def delay(self, snr: float, drift: float, threshold: float) -> float:
        """The model's delay, stretched by the higher threshold and the slower climb to it."""
        model, climb = self.model, self._climb(snr, drift)
        if climb <= 0:
            return math.inf
        wait = model.window if model.method == "subspace" and model.window else 0
        stretch = threshold / model.threshold * self._model_climb() / climb
        return wait + max((model.expected_delay - wait) * stretch, 1.0)

    def _excess(self) -> float:
        """How far the noise's mean score lies above the model's."""
        if self.calibration is None or self.model.method == "largest-eigenvalue":
            return 0.0
        return max(self.calibration.mean - (self.model.rank if self.model.drift else 0), 0.0)

    def _climb(self, snr: float, drift: float) -> float:
        return _changed_score(self.model, snr) + self._excess() - drift

    def _model_climb(self) -> float:
        # The adaptive method's delay is quoted for an SNR of 1, whatever it is calibrated for.
        snr = 1.0 if self.model.method == "adaptive" else self.model.snr
        return max(_changed_score(self.model, snr) - self.model.drift, 1e-9)


def _changed_score(model: Design, snr: float) -> float:
    """The mean score after a change; for the chart, what the change adds to it."""
    if model.method == "subspace" and model.window:
        return model.rank * _score_power(model.dimension, model.window, snr, model.rank)
    if model.method == "adaptive":
        return information(1 + snr)
    return 1 + snr if model.method == "exact" else snr


def model_design(settings: Settings, dimension: int, stride: int, **changes: float) -> Design:
    """The design on white Gaussian noise, in samples of which one in `stride` is kept."""
    if stride > 1:
        changes["arl"] = max(settings.arl / stride, 10.0)
        changes["hop"] = math.ceil(settings.hop / stride)
        if settings.window is not None:
            changes["window"] = max(math.ceil(settings.window / stride), settings.rank)
    return design_for(settings.model_copy(update=changes) if changes else settings, dimension)


def with_window(settings: Settings, model: Design, stride: int, window: int | None) -> Design:
    """A shorter window needs a lower drift. A longer one keeps it, and spends its gain on speed."""
    if window is None or model.window is None or window == model.window:
        return model
    if window < model.window or model.method != "subspace":
        return model_design(settings, model.dimension, stride, snr=model.snr, window=window)
    longer = replace(model, window=window)
    delay = subspace.expected_delay(
        model.dimension, window, model.snr, model.rank, model.drift, model.threshold, model.hop
    )
    return replace(longer, expected_delay=delay, changed_score=_changed_score(longer, model.snr))


def in_stream_samples(design: Design, stride: int) -> Design:
    """The same design, with its times counted in the stream's own samples."""
    if stride == 1:
        return design
    return replace(
        design,
        window=design.window and design.window * stride,
        hop=design.hop * stride if design.hop > 1 else 1,
        arl=design.arl * stride,
        expected_delay=design.expected_delay * stride,
        oracle_delay=design.oracle_delay and design.oracle_delay * stride,
        paper=None,
    )


def tracking_rate(model: Design) -> float:
    """How fast level and gain follow the noise: too slowly to hide the weakest change."""
    memory = _DELAYS_TRACKED * model.expected_delay
    return 1 / min(max(memory, _SHORTEST_TRACKING), _LONGEST_TRACKING)


def method_for(settings: Settings, model: Design, direction: Floats | None) -> Method:
    """A fresh method for a design in kept samples."""
    kept = settings.model_copy(update={"hop": model.hop})
    return build_method(kept, model, model.dimension, direction)


def tune(
    settings: Settings, held_out: Floats, unrest: float, stride: int, direction: Floats | None
) -> Tuning:
    """Double the SNR from the one asked for until a change that strong would be caught in time."""
    count, dimension = held_out.shape
    longest = max(count // FEWEST_WINDOWS, min(count // 4, _SHORT_WINDOW), settings.rank)
    patience = _PATIENCE * model_design(settings, dimension, stride).expected_delay

    def calibrated(model: Design) -> Tuning:
        method = method_for(settings, model, direction)
        scores = method.score(held_out)
        scores = scores[~np.isnan(scores)]
        calibration = Calibration.begin(scores, count, unrest)
        tuning = Tuning(model, calibration)
        calibration.measure_peaks(scores, method.rule, tuning.drift(tuning.allowance()))
        if method.rule == Rule.CHART:
            white = np.random.default_rng(0).standard_normal(held_out.shape)
            scores = method_for(settings, model, direction).score(white)
            calibration.compare_with(scores[~np.isnan(scores)], model.arl)
        return tuning

    tried: list[tuple[float, Tuning]] = []
    for doublings in range(_DOUBLINGS + 1):
        snr = min(settings.snr * 2**doublings, _HIGHEST_SNR)
        model = model_design(settings, dimension, stride, snr=snr)
        if settings.window is None and model.window:
            model = with_window(settings, model, stride, min(model.window, longest))
        tuning = calibrated(model)
        if settings.threshold is not None or settings.drift is not None:
            return tuning
        if settings.window is None and (longer := _longer_window(tuning, longest)):
            tuning = calibrated(with_window(settings, model, stride, longer))
        delay = _calibrated_delay(tuning, tuning.allowance())
        if delay <= patience:
            return tuning
        tried.append((delay, tuning))
    return min(reversed(tried), key=lambda attempt: attempt[0])[1]


def _calibrated_delay(tuning: Tuning, allowance: Allowance) -> float:
    threshold = tuning.model.threshold * allowance.for_threshold
    return tuning.delay(tuning.model.snr, tuning.drift(allowance), threshold)


def _longer_window(tuning: Tuning, longest: int) -> int | None:
    """A high threshold takes long to reach, so a surer direction may be worth a longer wait."""
    model, allowance = tuning.model, tuning.allowance()
    if model.method != "subspace" or model.window is None:
        return None
    drift, threshold = tuning.drift(allowance), model.threshold * allowance.for_threshold

    def delay(window: int) -> float:
        climb = tuning._replace(model=replace(model, window=window))._climb(model.snr, drift)
        return window + threshold / climb if climb > 0 else math.inf

    best = min((min(factor * model.window, longest) for factor in (1, 2, 3, 4)), key=delay)
    return best if delay(best) < 0.9 * delay(model.window) else None
