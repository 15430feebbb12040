"""Hands samples to a detector, in the same way when they are new and when they are replayed."""

from typing import Any

import numpy as np

import detector_core
from detector_core import DetectorError, Event
from detector_core.numerics.arrays import Floats
from service.problems import ProblemError
from service.store.batches import Run, TimeSource, Timing

_PIECE_VALUES = 2**17
# An alarm names every channel, so the events of a loud batch can far outweigh its samples.
_MAX_EVENT_BYTES = 2**26
_BYTES_AN_EVENT, _BYTES_A_CHANNEL = 300, 70


class PartlyFedError(ProblemError):
    """A batch was refused after the detector had taken some of it, so the detector is spoilt."""


def feed(
    detector: "detector_core.Detector", values: Floats, timing: Timing
) -> tuple[Run, list[Event]]:
    length, width = values.shape
    piece = max(1, _PIECE_VALUES // width)
    if length <= piece:
        try:
            events, statistic, threshold = detector.update(values, **time_arguments(timing))
        except DetectorError as error:
            raise ProblemError.invalid_samples(error) from error
        _check_size(events, detector)
        return Run(values, statistic, threshold, timing), events
    run, events = Run(values, np.empty(length), np.empty(length), timing), []
    for start in range(0, length, piece):
        span, times = (
            slice(start, start + piece),
            time_arguments(timing.part(start, start + piece)),
        )
        try:
            raised, run.statistic[span], run.threshold[span] = detector.update(
                values[span], **times
            )
        except DetectorError as error:
            raise PartlyFedError.invalid_samples(error) from error
        events += raised
        _check_size(events, detector)
    return run, events


def _check_size(events: list[Event], detector: "detector_core.Detector") -> None:
    if len(events) < 2:
        return
    channels = sum(_BYTES_A_CHANNEL + len(name.encode()) for name in detector.channel_names or ())
    if len(events) * (_BYTES_AN_EVENT + channels) > _MAX_EVENT_BYTES:
        raise PartlyFedError(
            "too_large",
            f"this batch raises {len(events)} events or more, too many for one reply; send smaller "
            "batches, or use after_alarm 'hold'",
        )


def time_arguments(timing: Timing) -> dict[str, Any]:
    """The keywords that give `Detector.update` these times."""
    if timing.listed is not None:
        return {"times": timing.listed.view("datetime64[ns]")}
    if timing.clock is TimeSource.STARTED:
        return {"start_time": np.datetime64(timing.first, "ns")}
    return {}
