"""A detector's state as plain JSON."""

import math

from detector_core.calibration.model import in_stream_samples, model_design
from detector_core.design import Design
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.snapshot.fields import State


def asked_design(lifecycle: Lifecycle) -> Design:
    """The design for the SNR asked, were the noise white and Gaussian."""
    sampled_by = lifecycle.monitoring.baseline if lifecycle.monitoring else lifecycle.warmup
    stride = sampled_by.stride if sampled_by else 1
    return in_stream_samples(model_design(lifecycle.settings, lifecycle.dimension, stride), stride)


def design_in_force(lifecycle: Lifecycle) -> Design:
    """The calibrated design, or the model's until there is one."""
    return lifecycle.monitoring.design if lifecycle.monitoring else asked_design(lifecycle)


def describe(lifecycle: Lifecycle, position: int) -> State:
    """The parts of `Detector.status` that need the channel count."""
    monitoring, warmup = lifecycle.monitoring, lifecycle.warmup
    status: State = {
        "design": design_in_force(lifecycle).to_dict(),
        "model_design": asked_design(lifecycle).to_dict(),
        "channels": _channels(lifecycle, position),
    }
    if monitoring is None:
        return status | {"warmup": warmup and {"seen": warmup.seen, "needed": warmup.needed}}
    if (evidence := monitoring.calibration.evidence) is not None:
        status["calibration"] = {
            "samples": evidence.samples * monitoring.baseline.stride,
            **monitoring.calibration.inflation()._asdict(),
            "stride": monitoring.baseline.stride,
        }
    return status | {
        "statistic": monitoring.statistic,
        "alarm_index": monitoring.alarm and monitoring.alarm[0],
    }


def _channels(lifecycle: Lifecycle, position: int) -> list[State]:
    known = lifecycle.monitoring.baseline.health() if lifecycle.monitoring else None
    described = []
    for c, name in enumerate(lifecycle.names):
        health, noise = "ok", None
        if known is not None:
            health = "flat" if known.flat[c] else "ok" if known.modelled[c] else "learning"
            noise = float(known.noise[c]) if math.isfinite(known.noise[c]) else None
        if lifecycle.faults.last_missing[c] == position - 1:
            health = "missing"
        described.append({"name": name, "health": health, "noise": noise})
    return described
