"""Runs a detector over stored or uploaded samples, and stores nothing. It blocks."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

import detector_core
from detector_core import DetectorError, Event, Settings
from detector_core.inputs.timestamps import NO_TIME
from service.problems import ProblemError, explain
from service.store.batches import Stretch
from service.store.event_fields import iso_time
from service.streams.limits import check_limits
from service.streams.options import StreamOptions
from service.streams.stamping import explained

MOST_EVENTS = 10_000
_MOST_CHANNEL_ENTRIES = 1_000_000  # of all events together, since each names every channel
_PIECE_VALUES = 2**16


class Replay:
    """`stop` ends the run at the next piece."""

    def __init__(
        self,
        settings: Settings,
        first_index: int,
        config: StreamOptions,
        unit_of: Callable[[str], str | None],
    ) -> None:
        self._unit_of, self.explains = unit_of, False
        try:
            check_limits(settings, config)
            self.detector = detector_core.Detector.starting_at(first_index, settings)
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error
        self.events: list[dict[str, Any]] = []
        self.taken = self.monitored = 0
        self.counts_from = first_index  # the samples before it only bring the detector up to date
        self.stop = threading.Event()

    def run(self, stretches: Iterable[Stretch]) -> Iterator[Stretch]:
        """The same samples, with the statistic and the threshold that this detector gives them."""
        for stretch in stretches:
            assert stretch.values is not None
            if (
                stretch.indices[0] != self.detector.position
                or (np.diff(stretch.indices) != 1).any()
            ):
                raise ProblemError(
                    "unavailable", "retention removed samples during the run; start it later"
                )
            step = max(_PIECE_VALUES // stretch.values.shape[1], 1)
            for start in range(0, len(stretch.indices), step):
                if self.stop.is_set():
                    return
                yield self._take(stretch.part(slice(start, start + step)))

    def _take(self, piece: Stretch) -> Stretch:
        assert piece.values is not None
        times = np.where(piece.timed, piece.times, NO_TIME).view("datetime64[ns]")
        try:
            given = times if piece.timed.any() else None
            update = self.detector.update(piece.values, given, explain=self.explains)
        except DetectorError as error:
            raise ProblemError.invalid_samples(error) from error
        counts = piece.indices >= self.counts_from
        self.taken += int(update.active[counts].sum())
        self.monitored += int(np.isfinite(update.threshold[counts]).sum())
        for event in (each for each in update.events if each.index >= self.counts_from):
            fields = explained(event.to_dict(), self._unit_of)
            place = event.index - int(piece.indices[0])
            if fields["time"] is None and piece.times[place] != NO_TIME:
                fields["time"] = iso_time(int(piece.times[place]))
            self.events.append(fields)
        most = min(MOST_EVENTS, _MOST_CHANNEL_ENTRIES // piece.values.shape[1])
        if len(self.events) > most:
            raise ProblemError(
                "over_limit", f"these settings raise over {most} events; try a shorter span"
            )
        found = ("statistic", "threshold", "active", "expected", "spread")
        return piece._replace(**{name: getattr(update, name) for name in found})

    def add(self, events: Iterable[Event]) -> None:
        self.events += [explained(event.to_dict(), self._unit_of) for event in events]

    def finish(self) -> None:
        """Add the alarm for an event in the last samples, as at the end of a file."""
        self.add(event for event in self.detector.final_events() if event.type == "alarm")

    def findings(self, warms_up: bool = True) -> dict[str, Any]:
        """Once the run is over."""
        status, notes = self.detector.status(), []
        if not warms_up:
            notes += ["the stream had no baseline in this span"] * (
                self.taken > self.monitored == 0
            )
        elif not self.monitored and (warmup := status["warmup"]):
            notes.append(
                f"nothing was monitored: the samples end at {warmup['seen']} of the warm-up's "
                f"{warmup['needed']}; give more of them, or a shorter warmup"
            )
        elif self.monitored < self.taken / 2:
            notes.append(
                f"only {self.monitored:,} of these {self.taken:,} samples could raise an alarm, "
                "since the rest were the warm-up; give more of them, or a shorter warmup"
            )
        return {
            "events": self.events,
            "monitored": self.monitored,
            "design": status["design"],
            "notes": notes,
        }
