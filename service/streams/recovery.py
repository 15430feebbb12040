"""Brings a stream's detector back from the store, and into agreement with the event log.

Another release, or another processor, may replay the same samples to other alarms. The log is what
people were told, so it is never rewritten: events are added until its alarms and clears pair again.

A logged alarm that the replay leaves without an episode gets its clear. One whose episode the
replay began elsewhere is adopted. An episode that began after the last logged clear gets its alarm,
and one that the log has already cleared is re-armed.
"""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import orjson

import detector_core
from detector_core import Clear, DetectorError, Event, SensorWarning, Settings
from detector_core.inputs.timestamps import to_datetime
from service.store.database import CorruptError
from service.store.store import Selection, Store, StreamRow
from service.streams import history
from service.streams.feeding import time_arguments
from service.streams.record import Activity

_EPISODE_EVENTS = frozenset(("alarm", "clear"))
_SAMPLES_SEARCHED_FOR_PEAK = 1_000_000


class Recovered(NamedTuple):
    detector: "detector_core.Detector"
    events: list[Event]  # that the log lacks; they must be stored together with a snapshot


class _Logged(NamedTuple):
    """The stream's newest alarm or clear."""

    is_open: bool
    sample: int
    time: datetime | None = None
    statistic: float = 0.0


def recover(store: Store, row: StreamRow, activity: Activity) -> Recovered:
    """From the snapshot and the samples since. Raises CorruptError unless all are there."""
    detector, replayed = _replay(store, row)
    open_at = detector.status()["alarm_index"]
    logged = _newest_logged(store, row, detector.settings, open_at)
    alarm, events, mended = replayed.get("alarm"), list[Event](), []
    if row.state == "learning" and detector.state != "learning" and "ready" in replayed:
        events.append(replayed["ready"])
        mended.append("the warm-up is over")
    if logged.is_open and open_at is None:
        events.append(_clear(store, row, activity, logged, detector.settings))
        mended.append(f"the alarm at sample {logged.sample} no longer holds, and is cleared")
    elif logged.is_open and open_at != logged.sample:
        detector.adopt_alarm(logged.sample, logged.time)
        mended.append(f"the alarm at sample {logged.sample} stands for one at {open_at}")
    elif not logged.is_open and (open_at is not None or detector.state == "learning" != row.state):
        if alarm is not None and alarm.index > logged.sample:
            events.append(alarm)
            mended.append(f"an alarm at sample {alarm.index} had not been raised, and is now")
        elif detector.rearm():
            mended.append(f"an episode that was cleared at sample {logged.sample} stays cleared")
    if mended:
        cause = "the stored samples replay differently, as they may after an upgrade"
        events.append(_warning(row, "stream_reconciled", f"{cause}: {'; '.join(mended)}"))
    return Recovered(detector, events)


def rebuild(store: Store, row: StreamRow, activity: Activity, settings: Settings) -> Recovered:
    """A new detector at the stream's end, in place of one that cannot be recovered."""
    detector = detector_core.Detector.starting_at(row.next_offset, settings)
    if activity.clock is not None and settings.sample_rate is not None:
        index, time = activity.clock
        time += round((row.next_offset - index) * 1e9 / settings.sample_rate)
        with suppress(DetectorError, OverflowError):  # events then carry their time of arrival
            detector.update([], start_time=np.datetime64(time, "ns"))
    logged = _newest_logged(store, row, settings, None)
    events: list[Event] = [_clear(store, row, activity, logged, settings)] if logged.is_open else []
    message = "the detector could not be recovered, and starts afresh from the stream's settings"
    return Recovered(detector, [*events, _warning(row, "stream_rebuilt", message)])


def _replay(store: Store, row: StreamRow) -> tuple["detector_core.Detector", dict[str, Event]]:
    """The detector, and the newest event of each type that the samples after the snapshot give."""
    newest: dict[str, Event] = {}
    try:
        detector = detector_core.Detector.restore(store.snapshot(row.key))
        for batch in store.batches(row.key, detector.position, row.next_offset):
            if batch.first_index != detector.position:
                break
            batch.verify()
            update = detector.update(batch.values(), **time_arguments(batch.timing()))
            newest |= {event.type: event for event in update.events}
    except (ValueError, TypeError) as error:
        raise CorruptError(str(error)) from error
    if detector.position != row.next_offset:
        raise CorruptError(f"the samples from index {detector.position} are missing")
    return detector, newest


def _newest_logged(
    store: Store, row: StreamRow, settings: Settings, open_at: int | None
) -> _Logged:
    page = store.events(Selection(row.name, _EPISODE_EVENTS), limit=1, newest_first=True)
    if not page.events:
        if page.expired_through and row.state == "alarm":  # retention has taken the alarm itself
            return _Logged(True, max(row.snapshot_offset - 1, 0) if open_at is None else open_at)
        return _Logged(False, -1)
    event = orjson.loads(page.events[0].body)
    # Only a held alarm has a clear, and one from before the snapshot may have had other settings.
    held = settings.after_alarm == "hold" and event["index"] >= row.snapshot_offset
    is_open = event["type"] == "alarm" and (held or row.state == "alarm")
    time = datetime.fromisoformat(event["time"])
    return _Logged(is_open, event["index"], time, event.get("statistic", 0.0))


def _clear(
    store: Store, row: StreamRow, activity: Activity, alarm: _Logged, settings: Settings
) -> Clear:
    """Ends the logged episode at the newest sample, as re-arming does."""
    index, peak = row.next_offset - 1, alarm.statistic
    start = max(alarm.sample, index - _SAMPLES_SEARCHED_FOR_PEAK)
    with suppress(ValueError):  # the trace may be damaged too
        for stretch in history.stretches(store, row.key, start, row.next_offset):
            peak = float(stretch.statistic.max(initial=peak, where=np.isfinite(stretch.statistic)))
    time = to_datetime(activity.last_time) if activity.clock and activity.last_time else None
    duration = index - alarm.sample
    seconds = duration / settings.sample_rate if settings.sample_rate else None
    if time and alarm.time and time >= alarm.time:
        seconds = (time - alarm.time).total_seconds()
    return Clear(index, time, alarm.sample, duration, seconds, peak)


def _warning(row: StreamRow, code: str, message: str) -> SensorWarning:
    return SensorWarning(max(row.next_offset - 1, 0), None, code, message)
