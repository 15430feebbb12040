"""Where a stream stands and what it has yet to store, from which each change is built."""

import random
import time
from collections.abc import Iterable, Sequence

import orjson

import detector_core
from detector_core import Event
from service.store.batches import BatchRow
from service.store.changes import Change, Checkpoint, NewEvent
from service.store.days import Day
from service.store.warnings import stream_warning
from service.streams import silencing
from service.streams.joining import Joining
from service.streams.record import Activity, Profile
from service.streams.resources import Resources
from service.streams.snapshot_schedule import SnapshotSchedule
from service.streams.stamping import stamp
from service.streams.versions import Versions

unseeded = random.SystemRandom()


class Ledger:
    def __init__(
        self, resources: Resources, name: str, key: int, profile: Profile, activity: Activity
    ) -> None:
        self.resources, self.name, self.key = resources, name, key
        self.profile, self.activity = profile, activity
        self.revision: int | None = None
        self.next_offset = self.snapshot_offset = 0
        self.state = ""
        self.silent_at: int | None = None
        self.schedule = SnapshotSchedule(resources.config.keep_samples)
        # These four go with the next change.
        self.versions = Versions(resources.store, resources.config, key, profile, activity)
        self.bands: list[tuple[int, bytes]] = []
        self.days: list[Day] = []
        self.owed: list[NewEvent] | None = None  # see `owe_checkpoint`
        # From a random start, so that a discarded copy's revisions never match this one's.
        self._first_revision = self._next_revision = unseeded.getrandbits(62) + 1

    def has_made(self, revision: int | None) -> bool:
        return revision is not None and self._first_revision <= revision < self._next_revision

    def owe_checkpoint(self, events: Sequence[NewEvent] = ()) -> None:
        """For what replay would not bring back. The next change tells these events first."""
        self.owed = [*(self.owed or ()), *events]

    def checkpoint(self, detector: "detector_core.Detector") -> Checkpoint:
        snapshot = detector.snapshot()
        self.profile.channel_names = detector.channel_names
        self.snapshot_offset = self.next_offset
        self.schedule.note_snapshot(len(snapshot), time.time_ns())
        return Checkpoint(orjson.dumps(self.profile).decode(), snapshot)

    def change(
        self,
        detector: "detector_core.Detector | None",
        joining: Joining | None,
        events: Sequence[NewEvent],
        rows: Sequence[BatchRow],
        checkpoint: Checkpoint | None,
    ) -> Change:
        """The next revision. The detector and the joining are None unless they are in memory."""
        activity = self.activity
        if self.owed is not None:
            events, self.owed = [*self.owed, *events], None
        if events or activity.silenced:
            events = self._under_silences(events, detector)
        if detector is not None:
            self.state = detector.state
        journal = None
        if joining is not None:
            journal, activity.readings = joining.journal_entry(), joining.summary()
        builds_on, self.revision = self.revision, self._next_revision
        self._next_revision += 1
        bands, days, self.bands, self.days = self.bands, self.days, [], []
        return Change(
            self.key,
            self.name,
            builds_on,
            self.revision,
            self.next_offset,
            self.state,
            self.silent_at,
            orjson.dumps(activity).decode(),
            rows,
            events,
            checkpoint,
            journal=journal,
            bands=bands,
            baselines=self.versions.take_unstored(),
            days=days,
            silent=activity.silent,
            damaged=activity.damaged,
            silenced=activity.silenced,
        )

    def _under_silences(
        self, events: Sequence[NewEvent], detector: "detector_core.Detector | None"
    ) -> Sequence[NewEvent]:
        activity, covered = self.activity, self.resources.silences.cover(self.name)
        if activity.silenced and not covered:
            channels = detector.status()["channels"] if detector else []
            in_alarm = self.state == "alarm"
            events = [
                *silencing.still_to_tell(activity, in_alarm, channels, self.next_offset),
                *events,
            ]
        for event in events if self.profile.labels else ():
            event.fields["labels"] = self.profile.labels
        silencing.mark(events, covered, activity)
        return events

    def stamped(self, events: Iterable[Event], now: int) -> list[NewEvent]:
        def arrival_of(index: int) -> int:
            if index >= self.next_offset:
                return now
            rows = self.resources.store.batches(self.key, index, index + 1, samples=False)
            # Without a row, the batch is still on its way to the disk.
            return rows[0].arrival if rows else self.activity.last_arrival or now

        margin = self.resources.config.alarm_margin
        return [stamp(event, now, arrival_of, self.profile.unit_of, margin) for event in events]

    def warning(self, code: str, message: str) -> list[NewEvent]:
        return [stream_warning(code, message, self.next_offset, time.time_ns())]
