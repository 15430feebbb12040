"""Hands samples to a detector, in the same way when they are new and when they are replayed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import detector_core
from detector_core import DetectorError, Event, Ready
from detector_core.numerics.arrays import Floats
from service.problems import ProblemError
from service.store.batches import INACTIVE, Run, TimeSource, Timing

if TYPE_CHECKING:
    from detector_core.monitoring.history import TrainingRows

_PIECE_VALUES = 2**17
# An alarm names every channel, so the events of a loud batch can far outweigh its samples.
_MAX_EVENT_BYTES = 2**26
_BYTES_AN_EVENT, _BYTES_A_CHANNEL = 600, 190


class PartlyFedError(ProblemError):
    """A batch was refused after the detector had taken some of it, so the detector is spoilt."""


class Completed(NamedTuple):
    """A warm-up, and the detector as it stood at `position`, which is at its end or soon after."""

    ready: Ready
    band: bytes
    rows: "TrainingRows | None"
    snapshot: bytes
    position: int


class Feeding(NamedTuple):
    run: Run
    deviation: Floats
    events: list[Event]
    completed: list[Completed]


def feed(detector: "detector_core.Detector", values: Floats, timing: Timing) -> Feeding:
    (length, width), start = values.shape, 0
    levels, events, completed = list[tuple[Floats, ...]](), list[Event](), []
    while start < length:
        stop = start + max(1, _PIECE_VALUES // width)
        if detector.state == "learning" or detector.settings.after_alarm == "relearn":
            stop = min(stop, start + (detector.samples_before_fit or length))  # for `Completed`
        part = timing if not start and stop >= length else timing.part(start, stop)
        try:
            update = detector.update(values[start:stop], **time_arguments(part))
        except DetectorError as error:
            raise (PartlyFedError if start else ProblemError).invalid_samples(error) from error
        threshold = update.threshold
        if detector.settings.active_when:
            threshold = np.where(update.active, threshold, INACTIVE)
        levels.append((update.statistic, threshold, update.deviation))
        for event in update.events:
            if isinstance(event, Ready) and (band := detector.saved_band()):
                stands = detector.snapshot(), detector.position
                completed.append(Completed(event, band, update.fitted_on, *stands))
        events += update.events
        _check_size(events, detector)
        start = stop
    statistic, threshold, deviation = np.hstack(levels) if levels[1:] else levels[0]
    return Feeding(Run(values, statistic, threshold, timing), deviation, events, completed)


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
