"""Feeds a stream's detector rows that it has not seen, and enters what it made of them."""

import time
from typing import NamedTuple

import detector_core
from detector_core.numerics.arrays import Floats
from service.formats import Batch
from service.problems import ProblemError, explain
from service.store.batches import BatchRow
from service.store.changes import NewEvent
from service.store.event_fields import iso_time
from service.streams.channels import channels_settled_by
from service.streams.feeding import feed
from service.streams.ledger import Ledger
from service.streams.timing import batch_timing

_FIRST_GAP_SECONDS = 1200.0  # a new stream of vibration may be sending snapshots


class Fed(NamedTuple):
    """What the detector made of some rows, and whether its snapshot must be stored with them."""

    events: list[NewEvent]
    rows: list[BatchRow]
    checkpoint: bool


def detector_for(
    ledger: Ledger, detector: "detector_core.Detector", batch: Batch
) -> "detector_core.Detector":
    """A copy if the batch settles the channels, since it may yet be refused."""
    channels = channels_settled_by(batch, detector)
    if channels is None:
        return detector
    if not (ledger.next_offset or ledger.profile.baseline):
        try:
            settings = ledger.profile.as_settings().changed(channels=channels)
        except ValueError as error:
            raise ProblemError("invalid_samples", explain(error)) from error
        return ledger.resources.new_detector(ledger.name, settings)
    copy = detector_core.Detector.restore(detector.snapshot())
    try:
        copy.retune(channels=channels)
    except ValueError as error:
        raise ProblemError("invalid_samples", explain(error)) from error
    return copy


def feed_new_rows(
    ledger: Ledger, detector: "detector_core.Detector", batch: Batch, values: Floats, skip: int
) -> Fed:
    """`values` are the batch's from row `skip` on, with the channels in the stream's order."""
    now, first_index, activity = time.time_ns(), ledger.next_offset, ledger.activity
    rate = detector.settings.sample_rate
    timing = batch_timing(
        batch,
        skip=skip,
        first_index=first_index,
        sample_rate=rate,
        clock=activity.clock,
        arrival=now,
    )
    # Replay must find the detector as the batch did, so a switch needs a checkpoint.
    if detector.learning_paused != (covered := ledger.resources.silences.cover(ledger.name)):
        detector.learning_paused = covered
        ledger.owe_checkpoint()
        ledger.versions.mark(detector)
    band = None if activity.has_band else detector.saved_band()
    run, deviation, raised, completed = feed(detector, values, timing)
    if band:
        _note_band(ledger, first_index, band)
    for each in completed:
        _note_band(ledger, each.ready.index + 1, each.band)
        ledger.versions.add_warmup(each, detector.settings)
    named = batch.units and batch.units.keys() & set(batch.names or ())
    stated = ledger.profile.note_stated({n: batch.units[n] for n in named}, batch.vocabulary)
    events = _resumption(ledger) + ledger.stamped(raised, now)
    rows = list(run.as_rows(first_index, now))
    ledger.days += activity.tally(run, deviation, rate)
    monitored = activity.note_run(run, deviation, first_index, now)
    activity.note_condition(detector)
    activity.note_monitored(monitored, detector.settings.arl * detector.duty)
    ledger.next_offset += len(values)
    ledger.silent_at = now + _patience(ledger, detector, len(values))
    if due := ledger.schedule.is_due_after(sum([row.size for row in rows]), now):
        ledger.versions.mark_if_due(detector, now)
    return Fed(events, rows, due or stated or bool(completed))


def _note_band(ledger: Ledger, index: int, band: bytes) -> None:
    ledger.bands.append((index, band))
    ledger.activity.has_band = True


def _resumption(ledger: Ledger) -> list[NewEvent]:
    if not ledger.activity.silent:
        return []
    since = iso_time(ledger.activity.last_arrival)
    return ledger.warning("stream_resumed", f"samples arrive again, after none since {since}")


def _patience(ledger: Ledger, detector: "detector_core.Detector", rows: int) -> int:
    rate = detector.settings.sample_rate
    span = rows / rate + detector.usual_gap if rate else 0.0
    if ledger.state in ("", "learning") and detector.settings.watches_envelope:
        span = span if detector.usual_gap else max(span, _FIRST_GAP_SECONDS)
    return ledger.activity.patience(span, ledger.resources.config.silent_after)
