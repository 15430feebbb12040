"""Finds the weakest change that real noise lets the detector catch in time, and designs for it."""

import math
from dataclasses import replace

import numpy as np

from detector_core import budget, empirical
from detector_core.calibration.evidence import FEWEST_STEPS, Evidence
from detector_core.calibration.model import method_for, model_design, with_window
from detector_core.calibration.thresholds import HIGHEST_SNR, Calibration
from detector_core.design import Design
from detector_core.methods import Rule, recipe_of
from detector_core.methods.quick import QUICK_DRIFT, quick_scores
from detector_core.numerics.arrays import Floats
from detector_core.settings import Settings

FEWEST_WINDOWS = 25  # in a warm-up; with fewer, their scores say too little about the noise
_DOUBLINGS = 12
_SHORT_WINDOW = 8


def calibrate(
    settings: Settings, held_out: Floats, clustering: float, stride: int, direction: Floats | None
) -> Calibration:
    """The design for noise of this volatility clustering, and the evidence for its limits."""
    calibration = _search(settings, held_out, clustering, stride, direction)
    model, evidence = calibration
    assert evidence is not None
    # A band-pass has already turned every blip down, and spread it over several samples.
    evidence.fewest_steps = FEWEST_STEPS if settings.band else 2 * FEWEST_STEPS
    if recipe_of(model.method).lookahead(model):
        inflation, scores = calibration.inflation(), quick_scores(np.ascontiguousarray(held_out))
        quick = Evidence.begin(scores, len(scores), 0.0)
        quick.measure_peaks(scores, Rule.CUSUM, QUICK_DRIFT * calibration.drift(inflation))
        level = quick.return_level(model.arl / budget.LEARNED["strong_change"])
        evidence.quick_scale = max(level / (model.threshold * inflation.for_threshold), 1.0)
    return calibration


def _search(
    settings: Settings, held_out: Floats, clustering: float, stride: int, direction: Floats | None
) -> Calibration:
    """Double the SNR from the one asked for until a change that strong would be caught in time."""
    count, dimension = held_out.shape
    longest = max(count // FEWEST_WINDOWS, min(count // 4, _SHORT_WINDOW), settings.rank)
    patience = empirical.PATIENCE * model_design(settings, dimension, stride).expected_delay

    def calibrated(model: Design) -> Calibration:
        method = method_for(settings, model, direction)
        scores = method.score(held_out)
        scores = scores[~np.isnan(scores)]
        evidence = Evidence.begin(scores, count, clustering)
        calibration = Calibration(model, evidence)
        evidence.measure_peaks(scores, method.rule, calibration.drift(calibration.inflation()))
        if method.rule == Rule.CHART:
            white = np.random.default_rng(0).standard_normal(held_out.shape)
            scores = method_for(settings, model, direction).score(white)
            evidence.compare_with(scores[~np.isnan(scores)])
        return calibration

    tried: list[tuple[float, Calibration]] = []
    for doublings in range(_DOUBLINGS + 1):
        snr = min(settings.snr * 2**doublings, HIGHEST_SNR)
        model = model_design(settings, dimension, stride, snr=snr)
        if settings.window is None and model.window:
            model = with_window(settings, model, stride, min(model.window, longest))
        calibration = calibrated(model)
        if settings.threshold is not None or settings.drift is not None:
            return calibration
        if settings.window is None and (longer := _longer_window(calibration, longest)):
            calibration = calibrated(with_window(settings, model, stride, longer))
        delay = _calibrated_delay(calibration)
        if delay <= patience:
            return calibration
        tried.append((delay, calibration))
    return min(reversed(tried), key=lambda attempt: attempt[0])[1]


def _calibrated_delay(calibration: Calibration) -> float:
    inflation = calibration.inflation()
    threshold = calibration.model.threshold * inflation.for_threshold
    return calibration.delay(calibration.model.snr, calibration.drift(inflation), threshold)


def _longer_window(calibration: Calibration, longest: int) -> int | None:
    """A high threshold takes long to reach, so a surer direction may be worth a longer wait."""
    model, inflation = calibration.model, calibration.inflation()
    if model.window is None or not recipe_of(model.method).lookahead(model):
        return None
    drift, threshold = calibration.drift(inflation), model.threshold * inflation.for_threshold

    def delay(window: int) -> float:
        climb = calibration._replace(model=replace(model, window=window)).climb(model.snr, drift)
        return window + threshold / climb if climb > 0 else math.inf

    best = min((min(factor * model.window, longest) for factor in (1, 2, 3, 4)), key=delay)
    return best if delay(best) < 0.9 * delay(model.window) else None
