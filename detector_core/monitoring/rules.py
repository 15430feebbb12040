"""The limits by which episodes begin and end. They follow from the design, and are never saved."""

import math

import numpy as np

from detector_core import budget
from detector_core.calibration.evidence import FEWEST_STEPS, Inflation
from detector_core.calibration.peaks import BLOCKS
from detector_core.calibration.thresholds import Calibration
from detector_core.design import Design
from detector_core.methods import Rule, recipe_of
from detector_core.methods.quick import QUICK_DRIFT
from detector_core.settings import Settings
from detector_core.watchers.coincidence.watcher import crossing_time

RULES = np.dtype(
    [
        ("rule", "i8"),
        ("drift", "f8"),
        ("threshold", "f8"),
        ("largest_step", "f8"),  # that one score may add to the statistic
        ("hold", "i8"),  # whether an alarm opens an episode
        ("rest", "i8"),  # scores for which a chart's window still holds an event
        ("settle", "i8"),  # the age from which an episode can give way to a stronger one
        ("spread", "f8"),  # and that up to which it may still be a wave on its way across the array
        ("second_drift", "f8"),  # of the CUSUM for a second event
        ("second_threshold", "f8"),
        ("climb", "f8"),  # the statistic's mean rise a sample, for the weakest change designed for
        ("lag", "i8"),  # of the method's scores behind the quick ones
        ("quick_drift", "f8"),  # zero if there is no quick statistic
        ("quick_scale", "f8"),
        ("quick_clear", "f8"),  # the fall of the statistic that ends a strong episode,
        ("slow_clear", "f8"),  # and a faint one,
        ("faint_excess", "f8"),  # whose mean score is at most this far above the drift
        ("block", "i8"),  # the length of a block of quiet scores; zero if none are gathered
        ("review_after", "i8"),  # quiet scores between calibrations
    ]
)

_SHORTEST_BLOCK = 256
SETTLE, _LONGEST_SETTLE = 256, 1024
_SPREAD_SECONDS = 30.0
_SLOW_CLEAR = 24  # the fewest quiet samples that end a faint event


def set_rules(
    rules: np.void,
    design: Design,
    calibration: Calibration,
    inflation: Inflation,
    settings: Settings,
    stride: int,
) -> None:
    """Fill a record of RULES for the design in force, which counts one sample in `stride`."""
    model, evidence = calibration
    rule, power = recipe_of(model.method).rule, inflation.power * inflation.margin
    rules["rule"], rules["drift"], rules["threshold"] = rule, design.drift, design.threshold
    block = round(min(max(2 * model.expected_delay, _SHORTEST_BLOCK), 2**31))
    alarms_are_rare = model.arl >= 20 * block
    rules["hold"], rules["largest_step"] = settings.after_alarm == "hold", math.inf
    if evidence is not None and rule != Rule.CHART:
        # Where false alarms may be frequent, there is room for blips among them.
        steps = evidence.fewest_steps if alarms_are_rare else FEWEST_STEPS
        # Never so low that it would cut into the ordinary scores of a weak change.
        least = model.threshold / FEWEST_STEPS
        rules["largest_step"] = max(design.threshold / (steps - 0.5), least)
    rules["rest"] = (model.window or 1) - 1 if rule == Rule.CHART else 0
    crossing = crossing_time(settings.sample_rate, stride)
    kept_rate = (settings.sample_rate or 0) / stride
    rules["settle"] = max(SETTLE + 2 * (model.window or 0), min(crossing, _LONGEST_SETTLE))
    rules["spread"] = _SPREAD_SECONDS * kept_rate if kept_rate else SETTLE
    # Page's CUSUM for a rise in power by the designed SNR, whose threshold is in log odds.
    per_log_odds = 2 * (1 + 1 / design.snr)
    rules["second_drift"] = inflation.for_drift * per_log_odds * math.log1p(design.snr) / 2
    log_odds = math.log(min(model.arl, 1e300) / budget.LEARNED["new_channels"])
    rules["second_threshold"] = inflation.for_threshold * per_log_odds * log_odds
    rules["climb"] = design.threshold / (1 if rule == Rule.CHART else design.expected_delay)
    overridden = settings.window or settings.drift or settings.threshold or settings.speed
    if evidence is not None and evidence.quick_scale and not overridden:
        rules["lag"] = (model.window or 0) + model.hop - 1
        rules["quick_drift"] = QUICK_DRIFT * design.drift
        rules["quick_scale"] = evidence.quick_scale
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
    # Alarms hide the peaks above them, so frequent ones would leave a false picture.
    if evidence and alarms_are_rare and not settings.speed:
        rules["block"], rules["review_after"] = block, int(evidence.count) // BLOCKS
