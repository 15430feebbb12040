"""The stored samples around an alarm, against the stream's baseline by frequency. It blocks."""

import numpy as np

from detector_core import DetectorError
from service.problems import ProblemError
from service.streams import history
from service.streams.loaded import LoadedStream, Outcome

_FRAMES_BESIDE = 16  # lengths of the longest, on either side of the alarm
_MOST_VALUES = 2**20  # which keeps the stream's ingest waiting for a fraction of a second
_COLUMNS, _FREQUENCIES = 24, 256  # so that a column is the mean of three frames
_ENVELOPE_ROWS = 2**16  # the longest frame
_FLOOR = 1e-3


def envelope_at(stream: LoadedStream, alarm: range) -> Outcome:
    """`alarm` runs from the onset to the detection."""
    detector, profile, stop = stream.detector, stream.profile, alarm.stop + 1
    start = max(
        min(alarm.start, stop - _ENVELOPE_ROWS),
        stop - _MOST_VALUES // (profile.channel_count or 1),
        0,
    )
    held = history.excerpt(stream.resources.store, stream.key, start, stop, profile)
    try:
        if held.values is None or not len(held.values):
            raise DetectorError("no_spectrum", "the alarm's samples are no longer stored")
        found = detector.envelope_spectrum(
            held.values, held.times.astype("datetime64[ns]") if held.timed.all() else None
        )
    except DetectorError as error:
        raise ProblemError("no_spectrum", str(error)) from error
    decibels = (10 * np.log10(np.maximum([found.measured, found.normal], _FLOOR))).round(1)
    return Outcome(
        {
            "channel": (detector.channel_names or ())[found.channel],
            "band": found.band,
            "unit": "order" if detector.settings.speed else "Hz",
            "axis": found.axis.round(4).tolist(),
            "measured": decibels[0].tolist(),
            "normal": decibels[1].tolist(),
            "fault_orders": detector.settings.fault_orders or {},
        }
    )


def spectrogram_around(stream: LoadedStream, alarm: range) -> Outcome:
    """The same."""
    detector, store, key, profile = (
        stream.detector,
        stream.resources.store,
        stream.key,
        stream.profile,
    )
    spectrum, rate = detector.status()["spectrum"], detector.settings.sample_rate or 1.0
    if spectrum is None:
        raise ProblemError(
            "no_spectrum",
            "a spectrogram needs the method 'spectral', no speed, and a finished warm-up",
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
    fields = {
        "index": indices[middles].tolist(),
        "time": history.iso_times(times[middles]),
        "frequencies": found.frequencies.tolist(),
        "decibels": (10 * np.log10(np.maximum(found.power, _FLOOR))).round(1).tolist(),
        "complete": detector.position >= stop,
    }
    return Outcome(fields)
