"""The stored samples around an alarm, against the stream's baseline by frequency. It blocks."""

from typing import Any

import numpy as np

import detector_core
from service.problems import ProblemError
from service.store.store import Store
from service.streams import history
from service.streams.record import Profile

_FRAMES_BESIDE = 16  # lengths of the longest, on either side of the alarm
_MOST_VALUES = 2**20  # which keeps the stream's ingest waiting for a fraction of a second
_COLUMNS, _FREQUENCIES = 24, 256  # so that a column is the mean of three frames
_FLOOR = 1e-3


def spectrogram_around(
    alarm: range,
    detector: "detector_core.Detector",
    store: Store,
    key: int | None,
    profile: Profile,
) -> dict[str, Any]:
    """`alarm` runs from the onset to the detection."""
    spectrum, rate = detector.status()["spectrum"], detector.settings.sample_rate or 1.0
    if spectrum is None or key is None:
        raise ProblemError(
            "no_spectrum", "a spectrogram needs the method 'spectral', and a finished warm-up"
        )
    most = _MOST_VALUES // (profile.channel_count or 1)
    beside = min(round(_FRAMES_BESIDE * rate / spectrum["resolution"]), most // 3)
    stop = alarm.stop + beside
    start = max(alarm.start - beside, stop - most, 0)
    held = history.excerpt(store, key, start, min(stop, detector.position), profile)
    assert held.values is not None
    # Retention may have left holes. Of the stretches between those, take the alarm's own.
    stretch = np.cumsum(np.diff(held.indices, prepend=-1) != 1)
    own = np.isin(stretch, stretch[held.indices == alarm.stop])
    indices, times = held.indices[own], held.times[own]
    found = detector.spectrogram(held.values[own], times.astype("datetime64[ns]"))
    found = found.reduced(_COLUMNS, _FREQUENCIES)
    middles = np.minimum(found.rows.astype(int), len(indices) - 1)
    return {
        "index": indices[middles].tolist(),
        "time": history.iso_times(times[middles]),
        "frequencies": found.frequencies.tolist(),
        "decibels": (10 * np.log10(np.maximum(found.power, _FLOOR))).round(1).tolist(),
        "complete": detector.position >= stop,
    }
