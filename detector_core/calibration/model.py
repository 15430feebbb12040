"""The design on white Gaussian noise, for a baseline that keeps one sample in `stride`."""

import math
from dataclasses import replace

from detector_core import empirical
from detector_core.design import Design
from detector_core.methods import Method, build_method, design_for, recipe_of
from detector_core.numerics.arrays import Floats
from detector_core.settings import Settings

_LONGEST_TRACKING = 1_000_000
_DELAYS_TRACKED = 8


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
    longer = window > model.window and recipe_of(model.method).with_longer_window(model, window)
    if longer:
        return longer
    return model_design(settings, model.dimension, stride, snr=model.snr, window=window)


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
    return 1 / min(max(memory, empirical.TRACKING), _LONGEST_TRACKING)


def method_for(settings: Settings, model: Design, direction: Floats | None) -> Method:
    """A fresh method for a design in kept samples."""
    kept = settings.model_copy(update={"hop": model.hop})
    return build_method(kept, model, model.dimension, direction)
