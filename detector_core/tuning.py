"""Chooses the design to run on: the model's, or one for the weakest change that real noise allows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from detector_core.arrays import Floats
from detector_core.baseline.calibration import Calibration
from detector_core.design import Design, design_for
from detector_core.methods import build_method
from detector_core.methods.protocol import Rule
from detector_core.settings import Settings

_PATIENCE = 2.5  # a change counts as detectable within this many times the model's delay
_FEWEST_WINDOWS = 8  # in the warm-up; with fewer there is nothing to calibrate on
_DOUBLINGS = 10
_HIGHEST_SNR = 1e6


class Tuning(NamedTuple):
    """The model's design for the chosen SNR, in kept samples, and the evidence that adjusts it."""

    model: Design
    calibration: Calibration | None


def model_design(
    settings: Settings, dimension: int, stride: int, snr: float | None = None
) -> Design:
    """The design on white Gaussian noise, in samples of which one in `stride` is kept."""
    changes: dict[str, float] = {"snr": snr or settings.snr}
    if stride > 1:
        changes["arl"] = max(settings.arl / stride, 10.0)
        changes["hop"] = math.ceil(settings.hop / stride)
        if settings.window is not None:
            changes["window"] = max(math.ceil(settings.window / stride), settings.rank)
    return design_for(settings.model_copy(update=changes), dimension)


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


def tune(settings: Settings, held_out: Floats, stride: int, direction: Floats | None) -> Tuning:
    """Double the SNR from the one asked for until a change that strong would be caught in time."""
    count, dimension = held_out.shape
    asked = model_design(settings, dimension, stride)
    tried: list[tuple[float, Tuning]] = []
    for doublings in range(_DOUBLINGS + 1):
        snr = min(settings.snr * 2**doublings, _HIGHEST_SNR)
        model = model_design(settings, dimension, stride, snr)
        too_long = settings.window is None and (model.window or 0) * _FEWEST_WINDOWS > count
        if too_long and doublings < _DOUBLINGS:
            continue
        calibration = _calibrate(settings, model, held_out, direction)
        delay = calibration.design(model, settings).expected_delay
        overridden = settings.threshold is not None or settings.drift is not None
        if overridden or delay <= _PATIENCE * asked.expected_delay:
            return Tuning(model, calibration)
        tried.append((delay, Tuning(model, calibration)))
    return min(tried, key=lambda attempt: attempt[0])[1]


def _calibrate(
    settings: Settings, model: Design, held_out: Floats, direction: Floats | None
) -> Calibration:
    def scores_of(white: Floats) -> tuple[Floats, Rule]:
        method = build_method(for_design(settings, model), model, model.dimension, direction)
        scores = method.score(white)
        return scores[~np.isnan(scores)], method.rule

    scores, rule = scores_of(held_out)
    white = None
    if rule == Rule.CHART:
        white = scores_of(np.random.default_rng(0).standard_normal(held_out.shape))[0]
    return Calibration.from_scores(scores, len(held_out), rule, model, settings, white)


def for_design(settings: Settings, model: Design) -> Settings:
    """The settings as a method must see them, with `hop` in kept samples."""
    return settings.model_copy(update={"hop": model.hop})
