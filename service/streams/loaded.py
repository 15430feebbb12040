"""One stream in memory. Each operation moves it on, and gives the change that must be stored."""

import random
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import orjson

import detector_core
from detector_core import DetectorError, Event, Settings
from detector_core.inputs.channel_order import former_places
from detector_core.numerics.arrays import Floats
from service.formats import Batch
from service.problems import ProblemError, explain
from service.store.batches import BatchRow
from service.store.changes import Change, Checkpoint, NewEvent, Receipt
from service.store.database import CorruptError
from service.store.days import Day
from service.store.event_fields import iso_time
from service.store.store import Store, StreamRow
from service.store.warnings import stream_warning
from service.streams import configured, silencing, templates, turn_taking
from service.streams.channels import (
    channels_settled_by,
    values_in_order,
    with_named_words,
    with_settled_channels,
)
from service.streams.feeding import PartlyFedError, feed
from service.streams.fitting import Fit, FitAheadError, FitQueue
from service.streams.joining import Joining
from service.streams.limits import MemoryBudget, check_limits, memory_for
from service.streams.options import StreamOptions
from service.streams.record import Activity, Profile, read_record, summarise
from service.streams.recovery import Recovered, rebuild, recover
from service.streams.snapshot_schedule import SnapshotSchedule
from service.streams.stamping import stamp
from service.streams.timing import batch_timing
from service.streams.versions import Versions, has_baseline
from service.streams.workload import longest_light_batch

_unseeded = random.SystemRandom()
_FIRST_GAP_SECONDS = 1200.0  # a new stream of vibration may be sending snapshots
_NO_PART_OF_A_BAND = {
    "fault_orders",
    "labels",
    "arl",
    "false_alarm_every",
    "threshold",
    "patterns",
    "snr",
}


class Resources(NamedTuple):
    """What the streams of one process share."""

    store: Store
    config: StreamOptions
    budget: MemoryBudget
    kernels_compiled: threading.Event
    started: int  # before which no reading could arrive
    silences: silencing.Silences
    fits: FitQueue


class Fed(NamedTuple):
    """What the detector made of some rows, and whether its snapshot must be stored with them."""

    events: list[NewEvent]
    rows: list[BatchRow]
    checkpoint: bool


class Outcome(NamedTuple):
    """The answer to give once `change`, and every change before it, is stored."""

    answer: dict[str, Any] | ProblemError
    change: Change | None = None

    def with_notes(self, notes: Sequence[str]) -> "Outcome":
        assert isinstance(self.answer, dict)
        return self._replace(answer=self.answer | {"notes": notes})


class LoadedStream:
    """Not thread-safe. An operation that raises ProblemError has changed nothing."""

    def __init__(
        self, resources: Resources, name: str, key: int, profile: Profile, activity: Activity
    ) -> None:
        self.name = name
        self.activity = activity
        self.key = key
        self.revision: int | None = None
        self.next_offset = 0
        # Set when memory has moved on but the store has not, so this object must be discarded.
        self.diverged = False
        self.state = ""
        self.resources = resources
        self.profile = profile
        self._detector: detector_core.Detector | None = None
        self._joining: Joining | None = None
        self.turns = turn_taking.TurnWatch()
        self._silent_at: int | None = None
        self._snapshot_offset = 0
        self._schedule = SnapshotSchedule(resources.config.keep_samples)
        self._longest_light_batch = 0
        # As it was loaded, which holds for all that recovery reads until the detector is back.
        self._row: StreamRow | None = None
        # Recovery's events, if it has changed anything that is yet to be stored.
        self._unstored: list[NewEvent] | None = None
        self._bands: list[tuple[int, bytes]] = []  # yet to be stored, as are these
        self._days: list[Day] = []
        self.versions = Versions(resources.store, resources.config, key, profile, activity)
        # From a random start, so that a discarded copy's revisions never match this one's.
        self._first_revision = self._next_revision = _unseeded.getrandbits(62) + 1

    @classmethod
    def new(cls, resources: Resources, name: str, settings: Settings) -> Self:
        if resources.store.stream_count() >= (limit := resources.config.max_streams):
            raise ProblemError(
                "too_many_streams",
                f"the server's max_streams is {limit}; delete a stream first",
            )
        profile = Profile(time.time_ns(), settings.model_dump(exclude_defaults=True))
        profile.inherited = templates.inherited(name, resources.config.streams)
        stream = cls(resources, name, _unseeded.getrandbits(62), profile, Activity())
        stream._detector = stream._new_detector(settings)
        stream.versions.mark(stream._detector)
        return stream

    @classmethod
    def stored(cls, resources: Resources, row: StreamRow) -> Self:
        stream = cls(resources, row.name, row.key, *read_record(row))
        stream.revision, stream.state = row.revision, row.state
        stream.next_offset, stream._snapshot_offset = row.next_offset, row.snapshot_offset
        stream._silent_at, stream._row = row.silent_at, row
        return stream

    @property
    def detector(self) -> "detector_core.Detector":
        """Recovered on first use, since warning of silence or deleting does not need it."""
        if self._detector is None:
            store, config, budget, *_ = self.resources
            if self._row is None or not self.profile.created:
                raise CorruptError("its settings cannot be read")
            sized = self._sized(self.settings)
            budget.reserve(self.name, min(memory_for(sized), config.max_loaded_memory))
            return self._adopt(recover(store, self._row, self.activity))
        return self._detector

    def _adopt(self, recovered: Recovered) -> "detector_core.Detector":
        detector, activity = recovered.detector, self.activity
        events = self._stamped(recovered.events, time.time_ns())
        self._detector, self.state = detector, detector.state
        design = None if self.state == "learning" else detector.design
        # This release may calibrate the same evidence to another threshold.
        outdated = design is not None and activity.threshold not in (None, design.threshold)
        is_mended = bool(events) or outdated or activity.damaged
        if is_mended or not activity.marked[1]:
            self.versions.take_stock(detector)
            self._unstored = events
        if is_mended:
            activity.damaged = activity.has_band = False
            self._note_levels(detector.status())
        return detector

    def with_recovery_stored(self, outcome: Outcome) -> Outcome:
        """Even an operation that only reads must store what recovering the detector changed."""
        if outcome.change is None and self._unstored is not None:
            return outcome._replace(change=self._change())
        return outcome

    @property
    def settings(self) -> Settings:
        return Settings.model_validate(self.profile.settings)

    @property
    def is_recovered(self) -> bool:
        return self._detector is not None

    def knows(self, revision: int | None) -> bool:
        """Whether this copy loaded or made the revision; if not, someone else has written."""
        return revision == (self._row and self._row.revision) or (
            revision is not None and self._first_revision <= revision < self._next_revision
        )

    def is_light(self, batch: Batch) -> bool:
        """Whether the batch is less work than handing it to another thread."""
        return (
            len(batch) <= self._longest_light_batch
            and self._detector is not None
            and not self.diverged
            and self.resources.kernels_compiled.is_set()
            and not (batch.words or (batch.labels and self._detector.settings.unwatched))
            and (batch.names is None or channels_settled_by(batch, self._detector) is None)
        )

    def ingest(self, batch: Batch, request: str | None) -> Outcome:
        first_index = self.next_offset
        skip = 0 if batch.offset is None else first_index - batch.offset
        if skip < 0:
            return Outcome(offset_ahead(first_index - skip, first_index))
        batch = with_named_words(batch, self.detector)
        values = values_in_order(batch, self.detector)
        notes = list(batch.notes)  # only now are they known: words may have become a channel
        if skip >= len(values):
            reply = {"accepted": 0, "next_offset": first_index, "state": self.state}
            return Outcome(reply | ({"notes": notes} if notes else {}))
        self.await_turn_to_fit(len(values) - skip, values.shape[1])
        fed = self._feed(batch, values[skip:], skip)
        if self.turns.is_separate(batch, values):
            notes.append(turn_taking.MESSAGE)
            if self.turns.is_due_a_warning(time.time_ns()):
                fed.events.extend(self._warning("separate_readings", turn_taking.MESSAGE))
        return self.reply_to(fed, {"accepted": len(values) - skip}, notes, request)

    def await_turn_to_fit(self, rows: int, width: int) -> None:
        """Raises FitAheadError if so many rows could end a warm-up, and it is not their turn."""
        if self.resources.fits.has_turn:
            return
        width = len(self.detector.channel_names or ()) or width
        if size := self.detector.memory_to_fit(rows, width):
            raise FitAheadError(size)

    def feed_rows(self, batch: Batch) -> Fed:
        """Rows that have been joined, with the channels in the stream's order."""
        return self._feed(replace(batch, names=None), batch.values, 0)

    def _feed(self, batch: Batch, values: Floats, skip: int) -> Fed:
        now, first_index, detector = time.time_ns(), self.next_offset, self._detector_for(batch)
        rate = detector.settings.sample_rate
        timing = batch_timing(
            batch,
            skip=skip,
            first_index=first_index,
            sample_rate=rate,
            clock=self.activity.clock,
            arrival=now,
        )
        # Replay must find the detector as the batch did, so a switch needs a checkpoint.
        if detector.learning_paused != (covered := self.resources.silences.cover(self.name)):
            detector.learning_paused, self._unstored = covered, self._unstored or []
            self.versions.mark(detector)
        band = None if self.activity.has_band else detector.saved_band()
        try:
            run, deviation, raised, completed = feed(detector, values, timing)
        except PartlyFedError:
            self.diverged = True
            raise
        settled, self._detector = detector is not self._detector, detector
        bands = [(each.ready.index + 1, each.band) for each in completed]
        self._note_bands([(first_index, band), *bands] if band else bands)
        for each in completed:
            self.versions.add_warmup(each, detector.settings)
        named = batch.units and batch.units.keys() & set(batch.names or ())
        stated = self.profile.note_stated({n: batch.units[n] for n in named}, batch.vocabulary)
        events = self._resumption() + self._stamped(raised, now)
        rows = list(run.as_rows(first_index, now))
        self._days += self.activity.tally(run, deviation, rate)
        monitored = self.activity.note_run(run, deviation, first_index, now)
        self._note_condition(detector)
        self.activity.note_monitored(monitored, detector.settings.arl * detector.duty)
        self.next_offset += len(values)
        span = len(values) / rate + detector.usual_gap if rate else 0.0
        if self.state in ("", "learning") and detector.settings.watches_envelope:
            span = span if detector.usual_gap else max(span, _FIRST_GAP_SECONDS)
        self._silent_at = now + self.activity.patience(span, self.resources.config.silent_after)
        due = self._schedule.is_due_after(sum([row.size for row in rows]), now)
        self._longest_light_batch = longest_light_batch(detector)
        if due:
            self.versions.mark_if_due(detector, now)
        if settled:
            self._follow_settings(None)
        return Fed(events, rows, settled or due or stated or bool(completed))

    def _note_bands(self, bands: list[tuple[int, bytes]]) -> None:
        self._bands += bands
        self.activity.has_band |= bool(bands)

    def _note_condition(self, detector: "detector_core.Detector") -> None:
        self.activity.deviation, self.activity.active = detector.deviation, detector.active
        self.activity.note_health(detector.health(), detector.settings.min_sensors)

    def reply_to(
        self, fed: Fed, counts: dict[str, Any], notes: Sequence[str], request: str | None
    ) -> Outcome:
        change = self._change(*fed)
        reply = {**counts, "next_offset": self.next_offset, "state": self.state}
        if notes:
            reply["notes"] = notes
        if request is not None:
            change.receipt = Receipt(request, orjson.dumps(reply).decode())
        return Outcome(reply, change)

    @property
    def joining(self) -> Joining:
        """Read back from the journal on first use."""
        if self._joining is None:
            self._joining = Joining()
            try:
                if self.activity.readings is not None:
                    self._joining = Joining.from_journal(self.resources.store.journal(self.key))
            except CorruptError as error:
                lost = self._warning("readings_lost", f"{error}; joining starts afresh")
                self._unstored = [*(self._unstored or ()), *lost]
        return self._joining

    def postpone_silence(self, now: int) -> None:
        """Readings have come, though no row may close for a while."""
        if self._silent_at is not None:
            patience = self.activity.patience(0.0, self.resources.config.silent_after)
            self._silent_at = max(self._silent_at, now + patience)

    def has_settings(self, wanted: Settings) -> bool:
        return configured.has_settings(self.profile, self.detector.channel_names, wanted)

    def _sized(self, settings: Settings) -> Settings:
        """With the stream's width, for its limits. Settings may use names that batches gave."""
        if settings.channels:
            return settings
        return with_settled_channels(settings, self.profile.channel_names)

    def retune(self, changes: dict[str, Any], fit: Fit) -> Outcome:
        profile, before = self.profile, self.detector.channel_names or ()
        changes = configured.keeping_inferred_rate(profile, changes)
        events = self.change_settings(changes, fit)
        if self.activity.readings is not None and "channels" in changes:
            if changes["channels"] is None:
                profile.settings.pop("channels", None)  # sensors may add themselves again
            else:
                self.joining.sources.clear()  # so that one with other tags can take its channel
        profile.rate_inferred &= "sample_rate" not in changes
        profile.note_removals(before, self.detector.channel_names or ())
        return self.save(events)

    def adopt_findings(self, found: dict[str, Any]) -> list[NewEvent]:
        """The channels or the sample rate that readings have shown. They need a checkpoint."""
        events = self.change_settings(found)
        if "channels" in found:
            self.profile.settings.pop("channels", None)
        self.profile.channel_names = self.detector.channel_names
        self.profile.rate_inferred |= "sample_rate" in found
        return self._stamped(events, time.time_ns())

    def inherit(self, fit: Fit) -> Outcome:
        """Follow what has changed in the configuration's patterns. Other retuning stands."""
        before = self.profile.inherited
        now = templates.inherited(self.name, self.resources.config.streams)
        changes = configured.inherited_changes(self.profile, now)
        self.profile.inherited = now
        try:
            return self.retune(changes, fit)
        except BaseException:
            self.profile.inherited = before
            raise

    def change_settings(self, changes: dict[str, Any], fit: Fit | None = None) -> list[Event]:
        """They need a checkpoint. Without `fit`, a baseline that they outdate is not refitted."""
        detector, settings = self.detector, self.settings
        named = detector.settings.channels  # perhaps by a batch, and not in the user's settings
        if "channels" in changes:
            settings = settings.changed(channels=named)
            changes = changes | {"channels": named} if changes["channels"] is None else changes
        try:
            settings = settings.changed(**changes)
            sized = self._sized(settings)
            if self.next_offset or self.profile.baseline:
                with self.making_room_for(sized):
                    self._detector, events = self.versions.retuned(detector, changes, fit)
            else:
                self._detector, events = self._new_detector(sized), []
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error
        self.profile.settings = settings.model_dump(exclude_defaults=True)
        if places := former_places(named, settings.channels):
            self.profile.note_move(self.next_offset, places)
        self.activity.restart_clock(self.next_offset - 1)
        self.activity.has_band &= changes.keys() <= _NO_PART_OF_A_BAND
        self._follow_settings(places)
        self.versions.mark(self.detector)
        return events

    def put_in_force(
        self, baseline: "detector_core.Detector", news: Sequence[Event], changes: dict[str, Any]
    ) -> Outcome:
        """`changes` are those by which its settings differ from the user's."""
        settings = self.settings.changed(**changes)
        self.profile.settings = settings.model_dump(exclude_defaults=True)
        events = self.detector.adopt_baseline(baseline, news)
        self.activity.restart_clock(self.next_offset - 1)
        self.activity.has_band = False
        self._follow_settings(None)
        return self.save(events)

    def _follow_settings(self, places: list[int | None] | None) -> None:
        if self._joining is not None or self.activity.readings is not None:
            self.joining.follow(self.detector.settings, self.detector.channel_names or (), places)

    def rearm(self) -> Outcome:
        idle = ["the stream is still warming up, so there was nothing to re-arm"]
        return self.save(self.detector.rearm()).with_notes(idle * (self.state == "learning"))

    def relearn(self) -> Outcome:
        try:
            if self.detector.settings.noise_power is None:
                self.versions.leave(self.detector, set_aside=False)
            return self.save(self.detector.relearn())
        except DetectorError as error:
            raise ProblemError("invalid_settings", str(error), {"reason": error.code}) from error
        except CorruptError:
            if self.is_recovered or self._row is None or not self.profile.created:
                raise
        settings = with_settled_channels(self.settings, self.profile.channel_names)
        self._adopt(rebuild(self.resources.store, self._row, self.activity, settings))
        return self.save()

    def save(self, events: Sequence[Event] = ()) -> Outcome:
        """Store a snapshot: replay knows only samples, so every other change needs one."""
        status = self.detector.status()
        self.versions.mark(self.detector)
        self._longest_light_batch = 0
        self._note_levels(status)
        change = self._change(self._stamped(events, time.time_ns()), checkpoint=True)
        return Outcome(self._described(status), change)

    def _note_levels(self, status: dict[str, Any]) -> None:
        self.activity.statistic = status["statistic"]
        self.activity.threshold = status["design"] and status["design"]["threshold"]
        self._note_condition(self.detector)

    def describe(self) -> Outcome:
        return Outcome(self._described(self.detector.status()))

    def _described(self, status: dict[str, Any]) -> dict[str, Any]:
        if self._joining is not None:
            self.activity.readings = self._joining.summary()
        self._note_condition(self.detector)
        for channel in status["channels"]:
            channel["unit"] = channel["unit"] or self.profile.unit_of(channel["name"])
        summary = summarise(self.name, self.state, self.next_offset, self.profile, self.activity)
        baseline = self.profile.baseline if has_baseline(self.detector) else None
        return {**status, **summary, "baseline": baseline, "settings": self.settings.model_dump()}

    def prepare_to_unload(self) -> Outcome:
        behind = self._snapshot_offset < self.next_offset and not self.activity.damaged
        return Outcome({}, self._change(checkpoint=True) if behind else None)

    def unchanged(self) -> Change:
        """A step that only stores the activity, and whatever a silence's end calls for."""
        return self._change()

    def end_silence(self) -> Outcome:
        if not self.activity.damaged:
            _ = self.detector  # which knows the channels' health
        return Outcome({}, self._change())

    def delete(self) -> Outcome:
        change = self._change()
        change.deletes = True
        return Outcome({}, change)

    def warn_if_silent(self) -> Outcome:
        now = time.time_ns()
        if self._silent_at is None or now < self._silent_at:
            return Outcome({})
        self._silent_at, self.activity.silent = None, True
        message = f"no samples have arrived since {iso_time(self.activity.last_arrival)}"
        return Outcome({}, self._change(self._warning("stream_silent", message)))

    def report_damage(self, cause: str) -> Outcome:
        """Refuse the request, and the first time also tell the subscribers."""
        mend = "restore a backup, or delete the stream and create it again"
        if self.profile.created:
            mend = f"relearn it to start afresh with the history kept, or {mend}"
        message = f"stream {self.name!r} is damaged: {cause}; {mend}"
        problem = ProblemError("stream_damaged", message)
        if self.activity.damaged:
            return Outcome(problem)
        self.activity.damaged = True
        return Outcome(problem, self._change(self._warning("stream_damaged", message)))

    def _new_detector(self, settings: Settings) -> "detector_core.Detector":
        try:
            with self.making_room_for(settings):
                return detector_core.Detector(settings)
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error

    def making_room_for(self, settings: Settings) -> AbstractContextManager[None]:
        check_limits(settings, self.resources.config)
        return self.resources.budget.resizing(self.name, memory_for(settings))

    def _detector_for(self, batch: Batch) -> "detector_core.Detector":
        """A copy if the batch settles the channels, since it may yet be refused."""
        channels = channels_settled_by(batch, self.detector)
        if channels is None:
            return self.detector
        if not (self.next_offset or self.profile.baseline):
            try:
                settings = self.settings.changed(channels=channels)
            except ValueError as error:
                raise ProblemError("invalid_samples", explain(error)) from error
            return self._new_detector(settings)
        detector = detector_core.Detector.restore(self.detector.snapshot())
        try:
            detector.retune(channels=channels)
        except ValueError as error:
            raise ProblemError("invalid_samples", explain(error)) from error
        return detector

    def _change(
        self,
        events: Sequence[NewEvent] = (),
        rows: Sequence[BatchRow] = (),
        checkpoint: bool = False,
    ) -> Change:
        saved = self._checkpoint() if checkpoint or self._unstored is not None else None
        if self._unstored is not None:
            events, self._unstored = [*self._unstored, *events], None
        if events or self.activity.silenced:
            events = self._under_silences(events)
        if self._detector is not None:
            self.state = self._detector.state
        journal = None
        if self._joining is not None:
            journal, self.activity.readings = self._joining.journal_entry(), self._joining.summary()
        builds_on, self.revision = self.revision, self._next_revision
        self._next_revision += 1
        bands, days, self._bands, self._days = self._bands, self._days, [], []
        return Change(
            self.key,
            self.name,
            builds_on,
            self.revision,
            self.next_offset,
            self.state,
            self._silent_at,
            orjson.dumps(self.activity).decode(),
            rows,
            events,
            saved,
            journal=journal,
            bands=bands,
            baselines=self.versions.take_unstored(),
            days=days,
            silent=self.activity.silent,
            damaged=self.activity.damaged,
            silenced=self.activity.silenced,
        )

    def _under_silences(self, events: Sequence[NewEvent]) -> Sequence[NewEvent]:
        activity, covered = self.activity, self.resources.silences.cover(self.name)
        if activity.silenced and not covered:
            channels = self._detector.status()["channels"] if self._detector else []
            in_alarm = self.state == "alarm"
            events = [
                *silencing.still_to_tell(activity, in_alarm, channels, self.next_offset),
                *events,
            ]
        for event in events if self.profile.labels else ():
            event.fields["labels"] = self.profile.labels
        silencing.mark(events, covered, activity)
        return events

    def _checkpoint(self) -> Checkpoint:
        snapshot = self.detector.snapshot()
        self.profile.channel_names = self.detector.channel_names
        self._snapshot_offset = self.next_offset
        self._schedule.note_snapshot(len(snapshot), time.time_ns())
        return Checkpoint(orjson.dumps(self.profile).decode(), snapshot)

    def _stamped(self, events: Iterable[Event], now: int) -> list[NewEvent]:
        def arrival_of(index: int) -> int:
            if index >= self.next_offset:
                return now
            rows = self.resources.store.batches(self.key, index, index + 1, samples=False)
            # Without a row, the batch is still on its way to the disk.
            return rows[0].arrival if rows else self.activity.last_arrival or now

        margin = self.resources.config.alarm_margin
        return [stamp(event, now, arrival_of, self.profile.unit_of, margin) for event in events]

    def _resumption(self) -> list[NewEvent]:
        if not self.activity.silent:
            return []
        since = iso_time(self.activity.last_arrival)
        return self._warning("stream_resumed", f"samples arrive again, after none since {since}")

    def _warning(self, code: str, message: str) -> list[NewEvent]:
        return [stream_warning(code, message, self.next_offset, time.time_ns())]


def offset_ahead(offset: int, next_offset: int) -> ProblemError:
    return ProblemError(
        "offset_ahead",
        f"expected an offset of at most {next_offset}, got {offset}; send from {next_offset}",
        {"next_offset": next_offset},
    )
