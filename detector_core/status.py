"""A detector's state as plain JSON."""

import math

from detector_core.baseline.conditioner import Conditioner
from detector_core.design import Design
from detector_core.pipeline import Pipeline
from detector_core.snapshot import State
from detector_core.tuning import in_stream_samples, model_design


def asked_design(pipeline: Pipeline) -> Design:
    """The design for the SNR asked, were the noise white and Gaussian."""
    stride = pipeline.stride if pipeline.monitor is None else pipeline.monitor.baseline.stride
    return in_stream_samples(model_design(pipeline.settings, pipeline.dimension, stride), stride)


def design_in_force(pipeline: Pipeline) -> Design:
    """The calibrated design, or the model's until there is one."""
    return asked_design(pipeline) if pipeline.monitor is None else pipeline.monitor.design


def describe(pipeline: Pipeline, position: int) -> State:
    """The parts of `Detector.status` that need the channel count."""
    monitor = pipeline.monitor
    status: State = {
        "design": design_in_force(pipeline).to_dict(),
        "model_design": asked_design(pipeline).to_dict(),
        "channels": _channels(pipeline, position),
    }
    if monitor is None:
        assert pipeline.warmup is not None
        return status | {"warmup": {"seen": pipeline.warmup.seen, "needed": pipeline.needed}}
    if monitor.calibration is not None:
        status["calibration"] = {
            "samples": monitor.calibration.samples * monitor.baseline.stride,
            **monitor.calibration.allowance(monitor.model)._asdict(),
            "stride": monitor.baseline.stride,
        }
    return status | {
        "statistic": float(monitor.episode["statistic"][0]),
        "alarm_index": monitor.alarm and monitor.alarm[0],
    }


def _channels(pipeline: Pipeline, position: int) -> list[State]:
    baseline = pipeline.monitor and pipeline.monitor.baseline
    described = []
    for c, name in enumerate(pipeline.names):
        health, noise = "ok", None
        if isinstance(baseline, Conditioner):
            channel = baseline.channels[c]
            if channel["dead"]:
                health = "flat"
            elif not channel["inverse_scale"]:
                health = "learning"
            if channel["inverse_scale"]:
                noise = math.sqrt(channel["variance"]) / float(channel["inverse_scale"])
        elif pipeline.settings.noise_power is not None:
            noise = math.sqrt(pipeline.settings.noise_power)
        if pipeline.faults.last_missing[c] == position - 1:
            health = "missing"
        described.append(
            {"name": name, "health": health, "noise": None if noise == math.inf else noise}
        )
    return described
