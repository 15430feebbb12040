"""One stream in memory. Each operation moves it on, and gives the change that must be stored."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import orjson

import detector_core
from detector_core import DetectorError, Event, Settings
from detector_core.numerics.arrays import Floats
from service.formats import Batch
from service.problems import ProblemError
from service.store.batches import BatchRow
from service.store.changes import Change, NewEvent, Receipt
from service.store.database import CorruptError
from service.store.event_fields import iso_time
from service.store.store import StreamRow
from service.streams import configured, templates, turn_taking
from service.streams.channels import channels_settled_by, with_settled_channels
from service.streams.feeding import PartlyFedError
from service.streams.fitting import Fit, FitAheadError
from service.streams.joining import Joining
from service.streams.ledger import Ledger, unseeded
from service.streams.limits import memory_for
from service.streams.new_rows import Fed, detector_for, feed_new_rows
from service.streams.new_settings import apply_settings, sized
from service.streams.record import Activity, Profile, read_record, summarise
from service.streams.recovery import Recovered, rebuild, recover
from service.streams.resources import Resources
from service.streams.versions import has_baseline
from service.streams.workload import longest_light_batch

__all__ = ["Fed", "LoadedStream", "Outcome"]


class Outcome(NamedTuple):
    """The answer to give once `change`, and every change before it, is stored."""

    answer: dict[str, Any] | ProblemError
    change: Change | None = None

    def with_notes(self, notes: Sequence[str]) -> "Outcome":
        assert isinstance(self.answer, dict)
        return self._replace(answer=self.answer | {"notes": notes})


class LoadedStream:
    """Not thread-safe. An operation that raises ProblemError has changed nothing."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.resources, self.name, self.key = ledger.resources, ledger.name, ledger.key
        self.profile, self.activity = ledger.profile, ledger.activity
        self.versions = ledger.versions
        # Set when memory has moved on but the store has not, so this object must be discarded.
        self.diverged = False
        self.turns = turn_taking.TurnWatch()
        self._detector: detector_core.Detector | None = None
        self._joining: Joining | None = None
        self._longest_light_batch = 0
        # As it was loaded, which holds for all that recovery reads until the detector is back.
        self._row: StreamRow | None = None

    @classmethod
    def new(cls, resources: Resources, name: str, settings: Settings) -> Self:
        if resources.store.stream_count() >= (limit := resources.config.max_streams):
            raise ProblemError(
                "too_many_streams",
                f"the server's max_streams is {limit}; delete a stream first",
            )
        profile = Profile(time.time_ns(), settings.model_dump(exclude_defaults=True))
        profile.inherited = templates.inherited(name, resources.config.streams)
        stream = cls(Ledger(resources, name, unseeded.getrandbits(62), profile, Activity()))
        stream._detector = resources.new_detector(name, settings)
        stream.versions.mark(stream._detector)
        return stream

    @classmethod
    def stored(cls, resources: Resources, row: StreamRow) -> Self:
        ledger = Ledger(resources, row.name, row.key, *read_record(row))
        ledger.revision, ledger.state, ledger.silent_at = row.revision, row.state, row.silent_at
        ledger.next_offset, ledger.snapshot_offset = row.next_offset, row.snapshot_offset
        stream = cls(ledger)
        stream._row = row
        return stream

    @property
    def revision(self) -> int | None:
        return self.ledger.revision

    @property
    def next_offset(self) -> int:
        return self.ledger.next_offset

    @property
    def state(self) -> str:
        return self.ledger.state

    @property
    def detector(self) -> "detector_core.Detector":
        """Recovered on first use, since warning of silence or deleting does not need it."""
        if self._detector is None:
            store, config, budget, *_ = self.resources
            if self._row is None or not self.profile.created:
                raise CorruptError("its settings cannot be read")
            memory = memory_for(sized(self.settings, self.profile))
            budget.reserve(self.name, min(memory, config.max_loaded_memory))
            return self._adopt(recover(store, self._row, self.activity))
        return self._detector

    def _adopt(self, recovered: Recovered) -> "detector_core.Detector":
        detector, activity = recovered.detector, self.activity
        events = self.ledger.stamped(recovered.events, time.time_ns())
        self._detector, self.ledger.state = detector, detector.state
        design = None if self.state == "learning" else detector.design
        # This release may calibrate the same evidence to another threshold.
        outdated = design is not None and activity.threshold not in (None, design.threshold)
        is_mended = bool(events) or outdated or activity.damaged
        if is_mended or not activity.marked[1]:
            self.versions.take_stock(detector)
            self.ledger.owed = events
        if is_mended:
            activity.damaged = activity.has_band = False
            self._note_levels(detector.status())
        return detector

    def with_recovery_stored(self, outcome: Outcome) -> Outcome:
        """Even an operation that only reads must store what recovering the detector changed."""
        if outcome.change is None and self.ledger.owed is not None:
            return outcome._replace(change=self.change())
        return outcome

    @property
    def settings(self) -> Settings:
        return self.profile.as_settings()

    @property
    def is_recovered(self) -> bool:
        return self._detector is not None

    def knows(self, revision: int | None) -> bool:
        """Whether this copy loaded or made the revision; if not, someone else has written."""
        return revision == (self._row and self._row.revision) or self.ledger.has_made(revision)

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

    def await_turn_to_fit(self, rows: int, width: int) -> None:
        """Raises FitAheadError if so many rows could end a warm-up, and it is not their turn."""
        if self.resources.fits.has_turn:
            return
        width = len(self.detector.channel_names or ()) or width
        if size := self.detector.memory_to_fit(rows, width):
            raise FitAheadError(size)

    def feed_rows(self, batch: Batch) -> Fed:
        """Rows that have been joined, with the channels in the stream's order."""
        return self.feed(replace(batch, names=None), batch.values, 0)

    def feed(self, batch: Batch, values: Floats, skip: int) -> Fed:
        detector = detector_for(self.ledger, self.detector, batch)
        try:
            fed = feed_new_rows(self.ledger, detector, batch, values, skip)
        except PartlyFedError:
            self.diverged = True
            raise
        self._longest_light_batch = longest_light_batch(detector)
        if detector is self._detector:
            return fed
        self._detector = detector
        self._follow_settings(None)
        return fed._replace(checkpoint=True)

    def reply_to(
        self, fed: Fed, counts: dict[str, Any], notes: Sequence[str], request: str | None
    ) -> Outcome:
        change = self.change(*fed)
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
                lost = self.ledger.warning("readings_lost", f"{error}; joining starts afresh")
                self.ledger.owe_checkpoint(lost)
        return self._joining

    def postpone_silence(self, now: int) -> None:
        """Readings have come, though no row may close for a while."""
        if self.ledger.silent_at is not None:
            patience = self.activity.patience(0.0, self.resources.config.silent_after)
            self.ledger.silent_at = max(self.ledger.silent_at, now + patience)

    def has_settings(self, wanted: Settings) -> bool:
        return configured.has_settings(self.profile, self.detector.channel_names, wanted)

    def adopt_findings(self, found: dict[str, Any]) -> list[NewEvent]:
        """The channels or the sample rate that readings have shown. They need a checkpoint."""
        events = self.change_settings(found)
        if "channels" in found:
            self.profile.settings.pop("channels", None)
        self.profile.channel_names = self.detector.channel_names
        self.profile.rate_inferred |= "sample_rate" in found
        return self.ledger.stamped(events, time.time_ns())

    def change_settings(self, changes: dict[str, Any], fit: Fit | None = None) -> list[Event]:
        """They need a checkpoint. Without `fit`, a baseline that they outdate is not refitted."""
        self._detector, events, places = apply_settings(self.ledger, self.detector, changes, fit)
        self._follow_settings(places)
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
        change = self.change(self.ledger.stamped(events, time.time_ns()), checkpoint=True)
        return Outcome(self._described(status), change)

    def _note_levels(self, status: dict[str, Any]) -> None:
        self.activity.statistic = status["statistic"]
        self.activity.threshold = status["design"] and status["design"]["threshold"]
        self.activity.note_condition(self.detector)

    def describe(self) -> Outcome:
        return Outcome(self._described(self.detector.status()))

    def _described(self, status: dict[str, Any]) -> dict[str, Any]:
        if self._joining is not None:
            self.activity.readings = self._joining.summary()
        self.activity.note_condition(self.detector)
        for channel in status["channels"]:
            channel["unit"] = channel["unit"] or self.profile.unit_of(channel["name"])
        summary = summarise(self.name, self.state, self.next_offset, self.profile, self.activity)
        baseline = self.profile.baseline if has_baseline(self.detector) else None
        return {**status, **summary, "baseline": baseline, "settings": self.settings.model_dump()}

    def prepare_to_unload(self) -> Outcome:
        behind = self.ledger.snapshot_offset < self.next_offset and not self.activity.damaged
        return Outcome({}, self.change(checkpoint=True) if behind else None)

    def end_silence(self) -> Outcome:
        if not self.activity.damaged:
            _ = self.detector  # which knows the channels' health
        return Outcome({}, self.change())

    def delete(self) -> Outcome:
        change = self.change()
        change.deletes = True
        return Outcome({}, change)

    def warn_if_silent(self) -> Outcome:
        now = time.time_ns()
        if self.ledger.silent_at is None or now < self.ledger.silent_at:
            return Outcome({})
        self.ledger.silent_at, self.activity.silent = None, True
        message = f"no samples have arrived since {iso_time(self.activity.last_arrival)}"
        return Outcome({}, self.change(self.ledger.warning("stream_silent", message)))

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
        return Outcome(problem, self.change(self.ledger.warning("stream_damaged", message)))

    def change(
        self,
        events: Sequence[NewEvent] = (),
        rows: Sequence[BatchRow] = (),
        checkpoint: bool = False,
    ) -> Change:
        """Even with none of these it stores the activity, and what a silence's end calls for."""
        ledger = self.ledger
        saved = ledger.checkpoint(self.detector) if checkpoint or ledger.owed is not None else None
        return ledger.change(self._detector, self._joining, events, rows, saved)
