"""A detector's state as plain JSON."""

import math

import numpy as np

from detector_core import empirical
from detector_core.calibration.model import in_stream_samples, model_design
from detector_core.design import Design
from detector_core.inputs.words import is_code
from detector_core.monitoring.comparison import BLOCK
from detector_core.monitoring.gate import Operation
from detector_core.monitoring.ledger import carriers
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.monitoring.roster import Roster
from detector_core.numerics.arrays import Flags
from detector_core.settings import Settings
from detector_core.snapshot.fields import State


def asked_design(lifecycle: Lifecycle) -> Design:
    """The design for the SNR asked, were the noise white and Gaussian."""
    sampled_by = lifecycle.monitoring.baseline if lifecycle.monitoring else lifecycle.warmup
    stride = sampled_by.stride if sampled_by else 1
    return in_stream_samples(model_design(lifecycle.settings, lifecycle.dimension, stride), stride)


def design_in_force(lifecycle: Lifecycle) -> Design:
    """The calibrated design, or the model's until there is one."""
    return lifecycle.monitoring.design if lifecycle.monitoring else asked_design(lifecycle)


def describe(roster: Roster, settings: Settings, position: int, operation: Operation) -> State:
    """The parts of `Detector.status` that need the channel count."""
    lifecycle = roster.lifecycle
    monitoring, warmup = lifecycle.monitoring, lifecycle.warmup
    channels = _channels(lifecycle)
    if roster.order is not None:
        fresh = _channels(roster.successor) if roster.successor else channels
        channels = list(roster.order.outward(channels, fresh))
    own = settings.of_channels(len(channels))
    for c, word in enumerate(health(roster, position)):
        channels[c] |= {"health": word, "unit": own[c].get("unit") or None}
        if not operation.active:
            measured = math.nan if operation.idle_row is None else operation.idle_row[c]
            channels[c] |= {"measured": _finite(measured), "expected": None, "deviation": None}
    status: State = {
        "design": design_in_force(lifecycle).to_dict(),
        "model_design": asked_design(lifecycle).to_dict(),
        "channels": channels,
    }
    if monitoring is None:
        return status | {"warmup": warmup and warmup.progress}
    if (evidence := monitoring.calibration.evidence) is not None:
        status["calibration"] = {
            "samples": evidence.samples * monitoring.baseline.stride,
            **monitoring.calibration.inflation()._asdict(),
            "stride": monitoring.baseline.stride,
            "supported_arl": monitoring.supported_arl,
        }
    if frequencies := monitoring.reporter.frequencies:
        status["spectrum"] = frequencies.status()
    status["alarm_index"] = monitoring.ledger.told and monitoring.ledger.told[0]
    return status | {"statistic": monitoring.statistic}


def health(roster: Roster, position: int) -> list[str]:
    """A word for each of the caller's channels."""
    words = _health(roster.lifecycle, position)
    if roster.order is None:
        return words
    return list(roster.order.outward(words, ["learning"] * roster.order.width))


def _health(lifecycle: Lifecycle, position: int) -> list[str]:
    monitoring, width = lifecycle.monitoring, len(lifecycle.names)
    has_begun = monitoring or (lifecycle.warmup and lifecycle.warmup.seen)
    words = ["ok" if has_begun else "unseen"] * width

    def mark(word: str, flags: Flags) -> None:
        """The later the word, the more it counts."""
        for channel in flags.nonzero()[0].tolist():
            words[channel] = word

    if monitoring is not None:
        known, comparison = monitoring.baseline.health(), monitoring.reporter.explainer.comparison
        if monitoring.watchers.residuals:
            mark("faded", monitoring.watchers.residuals.faded)
        mark("learning", ~known.modelled)
        if lifecycle.settings.on_change:
            mark("ok", known.constant)
        else:
            mark("flat", known.flat if monitoring.baseline.tracks else comparison.is_constant())
        if not (monitoring.baseline.tracks or comparison.count or monitoring.progress["taken"][0]):
            words[:] = ["unseen"] * width
        for channel in lifecycle.settings.unwatched_columns(width):
            words[channel] = "context"
    mark("missing", lifecycle.faults.last_missing == position - 1)
    envelope = monitoring.watchers.envelope if monitoring else None
    if envelope and not envelope.trusted and envelope.speed_column is not None:
        words[envelope.speed_column] = "missing"
    return words


def _channels(lifecycle: Lifecycle) -> list[State]:
    monitoring, warmup, width = lifecycle.monitoring, lifecycle.warmup, len(lifecycle.names)
    fields = ("noise", "detectable", "detectable_tone", "measured", "expected", "deviation")
    figures = dict.fromkeys(fields, np.full(width, math.nan))
    if monitoring is not None:
        explainer, residuals = monitoring.reporter.explainer, monitoring.watchers.residuals
        figures["noise"] = monitoring.baseline.noise()
        if (
            lifecycle.settings.min_sensors == 1 and not lifecycle.settings.speed
        ):  # or else no noise on one channel is an alarm
            figures["detectable"] = monitoring.baseline.detectable(monitoring.design.snr)
        if frequencies := monitoring.reporter.frequencies:
            figures["detectable_tone"] = frequencies.detectable()
        latest, reading = explainer.comparison.latest(1), explainer.since(2 * BLOCK)
        expected = explainer.expectation.at(*latest)[0, 0]
        with np.errstate(all="ignore"):
            level = np.abs(reading.shift) / reading.spread / empirical.LEAST_DRIFT
            level = residuals.deviations + 0 * expected if residuals else level
            deviation = np.maximum(
                level, np.fmax(reading.noise_ratio - 1, 0) / (empirical.LOUDER - 1)
            )
        if finding := monitoring.ledger.finding:  # the method's is shared among those that carry it
            out = carriers(shares := finding.description.shares)
            own = monitoring.latest_deviation * shares[out] / (shares.max() or 1.0)
            deviation[out] = np.maximum(deviation[out], own)
        deviation *= ~explainer.relevance.excused(reading) if explainer.relevance else True
        figures |= {"measured": latest[0, 0], "expected": expected, "deviation": deviation}
    elif warmup is not None and warmup.seen:
        figures["measured"] = warmup.rows[-1]
    return [
        {"name": name, "health": None} | {key: _finite(each[c]) for key, each in figures.items()}
        for c, name in enumerate(lifecycle.names)
    ]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) and not is_code(value) else None
