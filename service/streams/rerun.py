"""Backtests on a stream's own baselines. It blocks."""

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import detector_core
from detector_core import DetectorError, Settings
from service.problems import ProblemError, explain
from service.store import baselines
from service.store.database import CorruptError
from service.store.store import Store, StreamRow
from service.streams import history
from service.streams.backtest import Replay
from service.streams.fitting import Order, fitted, history_for, kept_rows
from service.streams.options import StreamOptions
from service.streams.record import Profile
from service.streams.training import no_such_baseline

if TYPE_CHECKING:
    from detector_core import Detector


class Rerun:
    """`settings` are None to run as things were. `most` samples may be replayed before the span."""

    def __init__(
        self,
        store: Store,
        row: StreamRow,
        profile: Profile,
        config: StreamOptions,
        settings: Settings | None,
        most: int,
    ) -> None:
        self._store, self._row, self._profile, self._config = store, row, profile, config
        self._settings, self._most = settings, most
        self._names = tuple(profile.channel_names or ())
        self.notes: list[str] = []

    def run(self, replay: Replay, span: range, number: int | None) -> None:
        """On the baseline of this number, or else on the one that was in force at each sample."""
        oldest = self._store.oldest_unbroken(self._row.key) or 0
        marks = baselines.marks(self._store.database, self._row.key)
        for part, place, baseline in self._parts(span, number, marks):
            detector = self._restored(place, baseline)
            if replay.detector.state == "alarm" and (not detector or detector.state != "alarm"):
                replay.add(replay.detector.rearm())
            if detector is None or replay.stop.is_set():
                replay.taken += len(part)
                continue
            if self._settings is not None:
                detector = self._retuned(detector, baseline)
            latest = max((at for at, _ in marks if at <= part.start), default=-1)
            if place != latest or latest < max(oldest, part.start - self._most):
                if number is None:
                    self.notes.append(
                        f"the detector's state at sample {part.start} is no longer kept, so alarms "
                        f"before sample {part.stop} may differ a little"
                    )
                moved = detector_core.Detector.starting_at(part.start, detector.settings)
                moved.adopt_baseline(detector)
                detector, latest = moved, part.start
            replay.detector, replay.counts_from = detector, part.start
            stored = history.stretches(self._store, self._row.key, latest, part.stop, self._profile)
            deque(replay.run(stored), 0)

    def _parts(
        self, span: range, number: int | None, marks: list[tuple[int, int]]
    ) -> Iterator[tuple[range, int | None, int]]:
        """Each with the position of the mark to begin from, if there is one, and its baseline."""
        database, key = self._store.database, self._row.key
        marks = [mark for mark in marks if number in (None, mark[1])]
        if number and number not in (kept := [v.number for v in baselines.listed(database, key)]):
            raise no_such_baseline(number, kept)
        earlier = [mark for mark in marks if mark[0] <= span.start]
        place: int | None
        place, baseline = (earlier[-1:] or marks)[0] if marks else (None, number or 0)
        start = span.start
        for later, its in marks:
            # What people did to the stream meanwhile answered the alarms of its own settings.
            if start < later < span.stop and (self._settings is None or its != baseline):
                yield range(start, later), place, baseline
                start, place, baseline = later, later, its
        yield range(start, span.stop), place, baseline

    def _restored(self, place: int | None, baseline: int) -> "Detector | None":
        """None where the stream was learning."""
        database, key = self._store.database, self._row.key
        try:
            if place is None:
                snapshot = baselines.detector(database, key, baseline)
            else:
                snapshot = baselines.marked_detector(database, key, place)
            detector = detector_core.Detector.restore(snapshot) if snapshot else None
            if detector and self._names and detector.channel_names != self._names:
                detector.retune(channels=self._names)
        except (CorruptError, ValueError) as error:
            raise ProblemError(
                "invalid_parameter", f"baseline {baseline} cannot run on these samples: {error}"
            ) from error
        return detector

    def _retuned(self, detector: "Detector", baseline: int) -> "Detector":
        assert self._settings is not None
        settings, detector.learning_paused = self._settings, False
        try:
            detector.retune(**settings.as_changes())
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error
        if detector.state == "learning":
            order = Order(
                None, settings, self._names, kept_rows(self._store, self._row.key, baseline)
            )
            try:
                detector.adopt_baseline(fitted(order, history_for(order, self._config)).detector)
                self.notes.append(f"baseline {baseline} was refitted for these settings")
            except DetectorError as error:
                self.notes.append(
                    f"these settings need a warm-up, since no refit can be had: {error}"
                )
        return detector
