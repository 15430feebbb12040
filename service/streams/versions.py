"""Keeps count of a stream's baselines, and finds one for it when its settings change. It blocks."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import orjson

import detector_core
from detector_core import DetectorError, Event, Ready, SensorWarning, Settings
from detector_core.settings import Part, invalidated
from service.store import baselines
from service.store.baselines import Entry, Listed, Mark, Retired, Version, compressed
from service.store.database import CorruptError, Reader
from service.store.event_fields import iso_time
from service.store.store import Store
from service.streams.feeding import Completed
from service.streams.fitting import Fit, Fitted, Order, kept_rows
from service.streams.options import StreamOptions
from service.streams.record import Activity, Profile

if TYPE_CHECKING:
    from detector_core import Detector
    from detector_core.monitoring.history import TrainingRows

# So that a backtest has only so far to go from the last mark, and retention leaves most spans one.
_VALUES_A_MARK, _MARKS_A_RETENTION = 2**24, 4


def has_baseline(detector: "Detector") -> bool:
    return detector.settings.noise_power is None and detector.state != "learning"


def ready(detector: "Detector", version: Listed) -> Ready:
    """The event that says that a kept baseline is back in force."""
    design = detector.design
    assert design is not None
    samples = version.description["samples"] or 0
    return Ready(0, None, samples, design.window, design.drift, design.threshold)


def suiting_baseline(
    database: Reader, key: int, profile: Profile, new: "Detector"
) -> tuple[baselines.Listed, "Detector"] | None:
    """The latest kept baseline of the same rows that suits this detector's settings."""
    kept = baselines.listed(database, key)
    last = next((each for each in kept if each.number == profile.baseline), None)
    for version in reversed(kept):
        if last and version.rows_of == last.rows_of and (version is not last or profile.set_aside):
            with suppress(ValueError, CorruptError):
                snapshot = baselines.detector(database, key, version.number)
                earlier = detector_core.Detector.restore(snapshot or b"")
                earlier.retune(**new.settings.as_changes())
                if has_baseline(earlier) and earlier.channel_names == new.channel_names:
                    return version, earlier
    return None


class Versions:
    def __init__(
        self, store: Store, config: StreamOptions, key: int, profile: Profile, activity: Activity
    ) -> None:
        self._store, self._key, self._profile, self._activity = store, key, profile, activity
        self._mark_every = config.keep_samples * 1e9 / _MARKS_A_RETENTION
        self._unstored: list[Entry] = []

    def take_unstored(self) -> Sequence[Entry]:
        """They need a checkpoint."""
        taken, self._unstored = self._unstored, []
        return taken

    def mark(self, detector: "Detector") -> None:
        body = b"" if detector.state == "learning" else compressed(detector.snapshot())
        self._mark(Mark(detector.position, self._profile.baseline * has_baseline(detector), body))

    def _mark(self, mark: Mark) -> None:
        superseded = [e for e in self._unstored if isinstance(e, Mark) and e.position == mark[0]]
        self._unstored = [*(each for each in self._unstored if each not in superseded), mark]
        self._activity.marked = mark.position, time.time_ns()

    def mark_if_due(self, detector: "Detector", now: int) -> None:
        position, then = self._activity.marked
        values = (detector.position - position) * len(detector.channel_names or ())
        if values >= _VALUES_A_MARK or now - then >= self._mark_every:
            self.mark(detector)

    def take_stock(self, detector: "Detector") -> None:
        """Of a recovered detector, whose baseline may be from before they were numbered."""
        if has_baseline(detector) and not self._profile.baseline:
            self._add(compressed(detector.snapshot()), detector.settings, None, source="upgrade")
        self.mark(detector)

    def add_warmup(self, completed: Completed, settings: Settings) -> None:
        snapshot, end = compressed(completed.snapshot), completed.ready.index + 1
        found = {"samples": completed.ready.samples, "to": end}
        self._add(snapshot, settings, completed.rows, source="warm-up", **found)
        self._mark(Mark(completed.position, self._profile.baseline, snapshot))

    def add(self, fitted: Fitted, refits: Listed | None = None, **described: Any) -> None:
        """A baseline that is about to be put in force."""
        snapshot, settings = compressed(fitted.detector.snapshot()), fitted.detector.settings
        described |= {"samples": len(fitted.rows.values)}
        if refits is None:
            counts = {"offered": fitted.offered, "excluded": fitted.excluded}
            self._add(snapshot, settings, fitted.rows, **described | counts)
        else:
            described = refits.description | described | {"refit_of": refits.number}
            self._add(snapshot, settings, None, refits.rows_of, **described)

    def _add(
        self,
        snapshot: bytes,
        settings: Settings,
        rows: "TrainingRows | None",
        rows_of: int = 0,
        /,
        **described: Any,
    ) -> None:
        profile = self._profile
        number = profile.baseline = profile.baselines = profile.baselines + 1
        profile.set_aside = False
        fields = ("from", "to", "first_time", "last_time", "samples", "offered", "excluded")
        description = dict.fromkeys((*fields, "refit_of")) | described
        if rows and rows.timed:
            times = int(rows.times.min()), int(rows.times.max())
            description["first_time"], description["last_time"] = map(iso_time, times)
        description["created"] = iso_time(time.time_ns())
        description["settings"] = settings.model_dump(mode="json", exclude_defaults=True)
        text, packed = orjson.dumps(description).decode(), rows and compressed(rows.pack())
        self._unstored.append(Version(number, rows_of or number, text, snapshot, packed or None))

    def leave(self, detector: "Detector", *, set_aside: bool) -> None:
        """Its baseline is about to leave force, and is kept with all that it has learned since."""
        if has_baseline(detector):
            self._unstored.append(Retired(self._profile.baseline, compressed(detector.snapshot())))
        self._profile.set_aside = set_aside and self._profile.baseline > 0

    def listed(self) -> list[Listed]:
        return baselines.listed(self._store.database, self._key)

    def restored(self, number: int) -> "Detector":
        """Raises CorruptError or SnapshotError."""
        snapshot = baselines.detector(self._store.database, self._key, number)
        return detector_core.Detector.restore(snapshot or b"")

    def retuned(
        self, detector: "Detector", changes: dict[str, Any], fit: Fit | None
    ) -> tuple["Detector", list[Event]]:
        """The detector to go on with, and the events. If it raises, nothing has changed."""
        profile, was_learning = self._profile, detector.state == "learning"
        if was_learning and not profile.set_aside:
            return detector, detector.retune(**changes)
        copy = detector_core.Detector.restore(detector.snapshot())
        events = copy.retune(**changes)
        has_one = has_baseline(detector) or profile.set_aside
        if copy.settings.noise_power is not None:
            self.leave(detector, set_aside=has_one)
        if copy.state != "learning":
            return copy, events
        if was_learning and invalidated(detector.settings, copy.settings) < Part.BASELINE:
            return copy, events
        try:
            if not has_one:
                raise DetectorError("no_baseline", "it has learned none yet")
            return copy, events + self._replace_baseline(detector, copy, fit)
        except DetectorError as error:
            cause = str(error)
        self.leave(detector, set_aside=has_one)
        back = f"undo the change to go back to baseline {profile.baseline}, or " * has_one
        message = (
            f"the new settings need a new baseline, and none could be fitted: {cause}. Nothing is "
            f"watched until a warm-up is over; {back}train the stream"
        )
        warning = SensorWarning(max(copy.position - 1, 0), None, "baseline_dropped", message)
        return copy, events if was_learning else [*events, warning]

    def _replace_baseline(self, old: "Detector", new: "Detector", fit: Fit | None) -> list[Event]:
        """By a kept one of the same rows that suits the new settings, or else by a refit."""
        profile, settings, names = self._profile, new.settings, new.channel_names or ()
        if found := suiting_baseline(self._store.database, self._key, profile, new):
            version, earlier = found
            self.leave(old, set_aside=False)
            profile.baseline = version.number
            self._activity.has_band = False
            return new.adopt_baseline(earlier, [ready(earlier, version)])
        if fit is None:
            raise DetectorError("no_rows", "readings have changed the channels or the rate")
        fitted = fit(
            Order(self._key, settings, names, kept_rows(self._store, self._key, profile.baseline))
        )
        self.leave(old, set_aside=False)
        last = next((each for each in self.listed() if each.number == profile.baseline), None)
        self.add(fitted, last, source="refit")
        self._activity.has_band = False
        return new.adopt_baseline(fitted.detector, fitted.events)
