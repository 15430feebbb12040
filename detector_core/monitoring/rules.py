"""The limits by which episodes begin and end. They follow from the design, and are never saved."""

import math

import numpy as np

from detector_core.calibration.evidence import Inflation
from detector_core.calibration.thresholds import Calibration
from detector_core.design import Design
from detector_core.methods import Rule, recipe_of

RULES = np.dtype(
    [
        ("rule", "i8"),
        ("drift", "f8"),
        ("threshold", "f8"),
        ("largest_step", "f8"),  # that one score may add to the statistic
        ("hold", "i8"),  # whether an alarm opens an episode
        ("rest", "i8"),  # scores for which a chart's window still holds an event
        ("settle", "i8"),  # the age from which an episode can give way to a stronger one
        ("quick_clear", "f8"),  # the fall of the statistic that ends a strong episode,
        ("slow_clear", "f8"),  # and a faint one,
        ("faint_excess", "f8"),  # whose mean score is at most this far above the drift
        ("block", "i8"),  # the length of a block of quiet scores; zero if none are gathered
        ("review_after", "i8"),  # quiet scores between calibrations
    ]
)

_SHORTEST_BLOCK = 256
_SETTLE = 256
_SLOW_CLEAR = 24  # the fewest quiet samples that end a faint event
_FEWEST_STEPS = 3  # on real noise, fewer samples than this never raise an alarm


def set_rules(
    rules: np.void, design: Design, calibration: Calibration, inflation: Inflation, hold: bool
) -> None:
    """Fill a record of RULES for the design in force, which counts kept samples."""
    model, evidence = calibration
    rule, power = recipe_of(model.method).rule, inflation.power * inflation.margin
    rules["rule"], rules["drift"], rules["threshold"] = rule, design.drift, design.threshold
    limited = evidence is not None and rule != Rule.CHART
    rules["largest_step"] = design.threshold / (_FEWEST_STEPS - 0.5) if limited else math.inf
    rules["hold"] = hold
    rules["rest"] = (model.window or 1) - 1 if rule == Rule.CHART else 0
    rules["settle"] = _SETTLE + 2 * (model.window or 0)
    if rule == Rule.CUSUM:
        descent = design.drift - model.rank * inflation.power
        slow = max(design.threshold, 2 * model.threshold * power, _SLOW_CLEAR * descent)
        rules["slow_clear"], rules["quick_clear"] = slow, design.threshold / 3
        rules["faint_excess"] = 4 * max(design.drift - model.rank * power, 0.01)
    else:
        # The adaptive bank has two thresholds of its own odds to lose, less its level on noise.
        fall = max(design.threshold + 1, _SLOW_CLEAR * design.drift)
        rules["slow_clear"] = rules["quick_clear"] = fall
        rules["faint_excess"] = 1.0
    block = round(min(max(2 * model.expected_delay, _SHORTEST_BLOCK), 2**31))
    # Alarms hide the peaks above them, so frequent ones would leave a false picture.
    if evidence and model.arl >= 20 * block:
        rules["block"], rules["review_after"] = block, evidence.slot_length
