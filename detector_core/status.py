"""A detector's state as plain JSON."""

import math

import numpy as np

from detector_core.baseline.protocol import Health
from detector_core.calibration.model import in_stream_samples, model_design
from detector_core.design import Design
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.monitoring.roster import Roster
from detector_core.snapshot.fields import State


def asked_design(lifecycle: Lifecycle) -> Design:
    """The design for the SNR asked, were the noise white and Gaussian."""
    sampled_by = lifecycle.monitoring.baseline if lifecycle.monitoring else lifecycle.warmup
    stride = sampled_by.stride if sampled_by else 1
    return in_stream_samples(model_design(lifecycle.settings, lifecycle.dimension, stride), stride)


def design_in_force(lifecycle: Lifecycle) -> Design:
    """The calibrated design, or the model's until there is one."""
    return lifecycle.monitoring.design if lifecycle.monitoring else asked_design(lifecycle)


def describe(roster: Roster, position: int) -> State:
    """The parts of `Detector.status` that need the channel count."""
    lifecycle = roster.lifecycle
    monitoring, warmup = lifecycle.monitoring, lifecycle.warmup
    channels = _channels(lifecycle, position)
    if roster.order is not None:
        fresh = _channels(roster.successor, position) if roster.successor else channels
        for channel in fresh if roster.successor else ():
            channel["health"] = "learning"
        channels = list(roster.order.outward(channels, fresh))
    status: State = {
        "design": design_in_force(lifecycle).to_dict(),
        "model_design": asked_design(lifecycle).to_dict(),
        "channels": channels,
    }
    if monitoring is None:
        return status | {"warmup": warmup and {"seen": warmup.seen, "needed": warmup.needed}}
    if (evidence := monitoring.calibration.evidence) is not None:
        status["calibration"] = {
            "samples": evidence.samples * monitoring.baseline.stride,
            **monitoring.calibration.inflation()._asdict(),
            "stride": monitoring.baseline.stride,
            "supported_arl": monitoring.supported_arl,
        }
    if frequencies := monitoring.reporter.frequencies:
        status["spectrum"] = frequencies.status()
    status["alarm_index"] = monitoring.ledger.alarm and monitoring.ledger.alarm[0]
    return status | {"statistic": monitoring.statistic, "deviation": monitoring.latest_deviation}


def _channels(lifecycle: Lifecycle, position: int) -> list[State]:
    monitoring, width = lifecycle.monitoring, len(lifecycle.names)
    known, (detectable, tones) = Health.sound(width, math.nan), np.full((2, width), math.nan)
    residuals = monitoring.watchers.residuals if monitoring else None
    if monitoring is not None:
        known = monitoring.baseline.health()
        if lifecycle.settings.min_sensors == 1:  # or else no noise on one channel is an alarm
            detectable = monitoring.baseline.detectable(monitoring.design.snr)
        if frequencies := monitoring.reporter.frequencies:
            tones = frequencies.detectable()
    conditions = {
        "missing": lifecycle.faults.last_missing == position - 1,
        "context": known.context,
        "flat": known.flat,
        "learning": ~known.modelled,
        "faded": residuals.faded if residuals else np.zeros(width, bool),
    }
    return [
        {
            "name": name,
            "health": next((word for word, holds in conditions.items() if holds[c]), "ok"),
            "noise": _finite(known.noise[c]),
            "detectable": _finite(detectable[c]),
            "detectable_tone": _finite(tones[c]),
        }
        for c, name in enumerate(lifecycle.names)
    ]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
