"""A stream's detector, rebuilt from its snapshot and the samples stored since."""

from typing import Any

import numpy as np

import detector_core
from service.store.batches import Clock, Timing
from service.store.database import CorruptError
from service.store.store import Store


def time_arguments(timing: Timing) -> dict[str, Any]:
    """What the detector is told of a batch's times: the same when live and when replayed."""
    if timing.listed is not None:
        return {"times": timing.listed.view("datetime64[ns]")}
    if timing.clock is Clock.STARTED:
        return {"start_time": np.datetime64(timing.first, "ns")}
    return {}


def recover(store: Store, key: int, next_offset: int) -> "detector_core.Detector":
    """Raises CorruptError unless every acknowledged sample is accounted for."""
    try:
        detector = detector_core.Detector.restore(store.snapshot(key))
        for row in store.batches(key, detector.position, next_offset):
            if row.first_index != detector.position:
                break
            row.verify()
            # The events of these samples were stored together with them.
            detector.update(row.values(), **time_arguments(row.timing()))
    except (ValueError, TypeError) as error:
        raise CorruptError(str(error)) from error
    if detector.position != next_offset:
        raise CorruptError(f"the samples from index {detector.position} are missing")
    return detector
