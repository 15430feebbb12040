"""Stores what people say of an alarm, and teaches its stream in the same step. It blocks."""

import time
from typing import Any

import numpy as np
import orjson

from detector_core import DetectorError, Event
from detector_core.baseline.context.phases import times_or_positions
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Floats, Integers
from service.problems import ProblemError
from service.store.audit import Act, differing
from service.store.changes import Review
from service.store.event_fields import iso_time
from service.store.store import Selection
from service.streams import history
from service.streams.episode import episode_span, neighbours, stored_alarm
from service.streams.loaded import LoadedStream, Outcome

# Kept samples on either side of an episode, which show the noise and where its level ends.
_BEFORE, _AFTER = 256, 64
_MOST_VALUES = 2**20
_MOST_NOTES = 200
_AUDITED = ("acknowledged", "verdict", "note", "remembered_as")


def review_alarm(
    stream: LoadedStream, event_id: int, changes: dict[str, Any], user: str
) -> Outcome:
    """`changes` are the fields of `PATCH /alarms/{event}`."""
    earlier = orjson.loads(stored_alarm(stream.resources.store, event_id)[0].body)
    name, before = changes.get("remember"), earlier["verdict"]
    alarm = _signed(earlier, changes, user)
    events: list[Event] = []
    notes: list[str] = []
    if name is not None:
        alarm |= {"verdict": "real", "remembered_as": name}
        events += _remember(stream, alarm, name)
        instead = ", and the alarm is now judged real instead of normal" * (before == "normal")
        notes.append(f"the pattern is remembered as {name!r}{instead}")
    verdict = alarm["verdict"]
    teaches = name is not None or (verdict != before and "normal" in (verdict, before))
    if teaches and stream.activity.damaged:
        teaches, notes = False, ["the stream is damaged, so it has learned nothing from this"]
    elif teaches and verdict == "normal":
        try:
            events += _accept(stream, alarm)
        except DetectorError as error:
            notes.append(f"the verdict is stored, but the stream has not learned it: {error}")
    elif teaches and str(event_id) in stream.detector.accepted:
        stream.detector.retract(str(event_id))
    patterns = stream.profile.settings.get("patterns") or ()
    for known in {alarm.get("pattern"), alarm.get("remembered_as")}.intersection(patterns):
        if changes.get("verdict") == "normal":
            notes.append(
                f"its repeats still raise alarms, until the pattern {known!r} is forgotten"
            )
    counts = stream.activity.verdicts
    for judged, step in ((before, -1), (verdict, 1)):
        if judged is not None:
            counts[judged] = counts.get(judged, 0) + step
    change = stream.save(events).change if teaches else stream.change()
    assert change is not None
    body = orjson.dumps(alarm).decode()
    change.review = Review(body, verdict, int(alarm["acknowledged"]), event_id)
    if alarm != earlier or name is not None:
        was, now = ({field: each.get(field) for field in _AUDITED} for each in (earlier, alarm))
        if alarm["notes"] != earlier["notes"]:
            was["note"] = None  # it joins the earlier ones, and replaces none
        change.act = Act(user, "review", stream.name, *differing(was, now), event_id)
    return Outcome(alarm | {"notes": notes, "thread": alarm["notes"]}, change)


def _signed(alarm: dict[str, Any], changes: dict[str, Any], user: str) -> dict[str, Any]:
    """The same request again changes nothing more, and the first to acknowledge stays named."""
    now, thread = iso_time(time.time_ns()), alarm["notes"]
    signed = alarm | {field: value for field, value in changes.items() if field != "remember"}
    if (seen := signed["acknowledged"]) != alarm["acknowledged"]:
        signed["acknowledged_by"], signed["acknowledged_at"] = (user, now) if seen else (None, None)
    text = changes.get("note")
    if text and not (thread and (thread[-1]["author"], thread[-1]["text"]) == (user, text)):
        if len(thread) >= _MOST_NOTES:
            raise ProblemError("too_many_notes", f"this alarm has {_MOST_NOTES} notes already")
        signed["notes"] = [*thread, {"author": user, "time": now, "text": text}]
    return signed


def _accept(stream: LoadedStream, alarm: dict[str, Any]) -> list[Event]:
    learned = Selection(stream.name, frozenset(("ready",)))
    relearned = stream.resources.store.events(learned, after=alarm["id"], limit=1).events
    if relearned or stream.detector.state == "learning":
        raise DetectorError("no_baseline", "the baseline that raised this alarm has been replaced")
    rows, times = _example(stream, alarm, keep_end=True)
    times_given = times.view("datetime64[ns]") if stream.detector.settings.cycles else None
    return stream.detector.accept(rows, times_given, name=str(alarm["id"]))


def _remember(stream: LoadedStream, alarm: dict[str, Any], name: str) -> list[Event]:
    try:
        signature = stream.detector.signature_of(_example(stream, alarm, keep_end=False)[0])
    except DetectorError as error:
        detail = f"this alarm cannot be remembered: {error}"
        raise ProblemError("invalid_parameter", detail, {"reason": error.code}) from error
    patterns = (stream.detector.settings.patterns or {}) | {name: signature}
    return stream.change_settings({"patterns": patterns})


def _example(
    stream: LoadedStream, alarm: dict[str, Any], keep_end: bool
) -> tuple[Floats, Integers]:
    """The episode's rows and times. Of a very long one its start, and with `keep_end` its end."""
    detector, store = stream.detector, stream.resources.store
    span = episode_span(store, alarm, stream.next_offset if detector.state == "alarm" else None)
    stride = (detector.status()["calibration"] or {}).get("stride", 1)
    # The margins stop short of other episodes, which nobody has judged.
    earlier = [event["index"] + 1 for event in neighbours(store, alarm, later=False, count=1)]
    later = neighbours(store, alarm, later=True, count=2)
    onsets = [event["onset_index"] for event in later if event["type"] == "alarm"]
    start = min(max([span.start - _BEFORE * stride, 0, *earlier]), span.start)
    stop = max(min([span.stop + _AFTER * stride, stream.next_offset, *onsets]), span.stop)
    most = _MOST_VALUES // (stream.profile.channel_count or 1)
    parts = [(start, min(stop, start + most))]
    if keep_end and stop - start > most:
        parts = [(start, start + most // 2), (stop - most // 2, stop)]
    held = [history.excerpt(store, stream.key, *part, stream.profile) for part in parts]
    indices = np.concatenate([each.indices for each in held])
    if not len(indices):
        raise DetectorError("bad_example", "its samples are no longer stored")
    rows = np.concatenate([each.values for each in held if each.values is not None])
    rows[np.diff(indices, prepend=indices[:1]) > 1] = np.nan  # so that a seam is no step
    rate = detector.settings.sample_rate
    times = [
        times_or_positions(np.where(each.timed, each.times, NO_TIME), first, len(each.times), rate)
        for each, (first, _) in zip(held, parts, strict=True)
    ]
    return rows, np.concatenate(times)
