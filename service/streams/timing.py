"""When a batch's samples were taken, as far as the data says."""

from math import isclose

import numpy as np

from detector_core.inputs.timestamps import LATEST
from service.formats import Batch
from service.problems import ProblemError
from service.store.batches import TimeSource, Timing


def batch_timing(
    batch: Batch,
    *,
    skip: int,
    first_index: int,
    sample_rate: float | None,
    clock: tuple[int, int] | None,
    arrival: int,
) -> Timing:
    """The times of the samples after the first `skip`, which take places from `first_index`."""
    if (
        sample_rate
        and batch.sample_rate
        and not isclose(sample_rate, batch.sample_rate, rel_tol=0.01)
    ):
        raise ProblemError(
            "invalid_samples",
            f"expected samples at the stream's {sample_rate:g} Hz, got {batch.sample_rate:g} Hz; "
            f"change sample_rate, or send with resample={sample_rate:g}",
            {"reason": "wrong_rate"},
        )
    if batch.times is not None:
        listed = np.ascontiguousarray(batch.times[skip:], "datetime64[ns]").view(np.int64)
        return Timing(TimeSource.LISTED, int(listed[0]), listed=listed)
    if batch.start_time is not None:
        rate = sample_rate or batch.sample_rate
        if rate is None:
            raise ProblemError(
                "invalid_samples",
                "start_time needs the stream's sample_rate; set that, or send times",
            )
        start = int(batch.start_time.astype("datetime64[ns]").astype(np.int64))
        whole = _checked(Timing(TimeSource.STARTED, start, 1e9 / rate), len(batch))
        if sample_rate is None:
            listed = whole.spelled_out(len(batch))[skip:]
            return Timing(TimeSource.LISTED, int(listed[0]), listed=listed)
        return whole._replace(first=whole.at(skip))
    if clock is not None and sample_rate is not None:
        step = 1e9 / sample_rate
        first = clock[1] + round((first_index - clock[0]) * step)
        return _checked(Timing(TimeSource.CARRIED, first, step), len(batch) - skip)
    return Timing(TimeSource.ARRIVAL, arrival)


def _checked(timing: Timing, length: int) -> Timing:
    if timing.at(length) >= LATEST or length * timing.step >= LATEST:
        raise ProblemError(
            "invalid_samples",
            "these samples would lie beyond the year 2260; check start_time and sample_rate",
        )
    return timing
