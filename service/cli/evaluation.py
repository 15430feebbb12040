"""Runs machines' history at several false-alarm rates, and scores it against their log."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import detector_core
from detector_core import Settings
from service.cli.failure import CommandError, explain
from service.cli.machines import FOR_EVER, gathered
from service.cli.output.progress import progress_bar
from service.cli.output.terminal import note
from service.cli.recording import Recording
from service.formats.maintenance_log import LogEntry
from service.formats.options import ReadOptions
from service.moments import nanoseconds_of
from service.scoring import Period, score
from service.wording import Event
from subspace_cusum import Client, RefusedError


class Outcome(NamedTuple):
    """Of one machine at one rate."""

    first_alarms: list[int | None]  # the time, for each of its scored events
    other_alarms: list[int]
    normal_seconds: float
    held_seconds: float


class Result(NamedTuple):
    machine: str
    scored: list[LogEntry]
    unscored: list[LogEntry]  # outside the time that was watched
    outcomes: list[Outcome]


class Trial:
    def __init__(
        self, log: Sequence[LogEntry], lead: int | None, rates: list[str], given: dict[str, Any]
    ) -> None:
        self._log, self._lead, self.rates, self._given = log, lead, rates, given
        self.failed = 0

    def of_each(self, names: Collection[str], run: Callable[[str], Result]) -> list[Result]:
        """One machine's bad file does not cost the others' results."""
        results, cause = [], None
        for name in names:
            try:
                results.append(run(name))
            except (CommandError, RefusedError, ValueError, OSError) as error:
                self.failed, cause = self.failed + 1, f"{name}: {explain(error)}"
                if len(names) > 1:
                    note(f"error: {cause}")
        if not results:
            raise CommandError(cause if cause and len(names) == 1 else "no machine could be scored")
        return results

    def on_files(
        self, name: str, paths: list[Path], options: ReadOptions, split: int | None
    ) -> Result:
        recording = Recording(paths, options, self._given)
        rate = recording.sample_rate
        if recording.first.times is None or not rate or not recording.files.are_regular:
            raise CommandError("a log has times, so the samples must be files with times too")
        times = np.concatenate(
            [own for batch in recording if (own := batch.nanoseconds) is not None]
        )
        times = np.maximum.accumulate(times)
        if split is None:
            split = int(times[min(self._given.get("warmup", len(times) // 3), len(times) - 1)])
        if (first := int(np.searchsorted(times, split))) == len(times):
            raise CommandError("the samples end before --train-to, so none is left to watch")
        settings = Settings(**recording.settings, false_alarm_every=self.rates[0])
        detectors = self._trained(name, recording, settings, split, first)
        found: list[list[Event]] = [[] for _ in detectors]
        with progress_bar(f"Watching {name}") as advance:
            position = 0
            for batch in recording:
                later = batch.rows(slice(max(first - position, 0), None))
                for detector, events in zip(detectors, found, strict=True) if len(later) else ():
                    events += (
                        e.to_dict() for e in detector.update(later.values, later.times).events
                    )
                advance(position := position + len(batch), position / len(times))
        ends = int(times[first]), int(times[-1])
        watched = first, len(times)
        return self._scored(
            name, found, watched, ends, rate, lambda t: int(np.searchsorted(times, t))
        )

    def _trained(
        self, name: str, recording: Recording, settings: Settings, split: int, first: int
    ) -> "list[detector_core.Detector]":
        detector = detector_core.Detector.starting_at(first, settings)
        if settings.noise_power is None:
            names = settings.names_of(recording.width)
            logged = [entry.period(self._lead) for entry in self._log if entry.is_of(name)]
            with progress_bar(f"Learning {name}") as advance:
                span = FOR_EVER[0], split
                history = gathered(
                    recording, settings, names, span, logged, lambda n: advance(n, None)
                )
                detector.adopt_baseline(detector.fitted_to(settings, history.rows())[0])
        copies = [detector.restore(detector.snapshot()) for _ in self.rates]
        for copy, rate in zip(copies, self.rates, strict=True):
            copy.retune(false_alarm_every=rate)
        return copies

    def on_stream(self, name: str, client: Client) -> Result:
        detail = client.describe(name)
        if not (rate := detail["sample_rate"]):
            raise CommandError("a false-alarm rate in time needs the stream's sample_rate")
        changes = self._given | {"threshold": None}
        runs = [
            client.backtest(name, baseline="in_force", **changes, false_alarm_every=each)
            for each in self.rates
        ]
        for remark in dict.fromkeys(remark for run in runs for remark in run["notes"]):
            note(f"note: {name}: {remark}")
        if not (monitored := runs[0]["monitored"]):
            raise CommandError("none of its stored samples was watched")
        stop = runs[0]["to"]
        ready = [event["index"] + 1 for event in client.events(name, types="ready")]
        first = min(max([runs[0]["from"], *ready[:1]]), stop - monitored)
        began = int(client.samples(name, first, first + 1).times.view(np.int64)[0])
        found: Any = [run["events"] for run in runs]
        ends = began, nanoseconds_of(detail["last_time"])
        return self._scored(
            name,
            found,
            (first, stop),
            ends,
            rate,
            lambda t: client.position(name, np.datetime64(t, "ns")),
        )

    def _scored(
        self,
        name: str,
        found: Iterable[list[Event]],
        watched: Period,
        ends: Period,
        rate: float,
        row_at: Callable[[int], int],
    ) -> Result:
        """`ends` are the times of the first and the last of the `watched` rows."""
        own = [(entry, entry.period(self._lead)) for entry in self._log if entry.is_of(name)]
        rows = {entry: (row_at(start), row_at(stop + 1)) for entry, (start, stop) in own}
        scored = [e for e, (start, _) in own if e.end >= ends[0] and start <= ends[1]]
        outcomes = []
        for events in found:
            episodes, times = _episodes(events, watched[1])
            result = score(episodes, [rows[entry] for entry in scored], watched, rows.values())
            firsts = [None if row is None else times[row] for row in result.first_alarms]
            others = [times[row] for row in result.other_alarms]
            outcomes.append(
                Outcome(firsts, others, result.normal_rows / rate, result.held_rows / rate)
            )
        return Result(name, scored, [entry for entry, _ in own if entry not in scored], outcomes)


def _episodes(events: list[Event], end: int) -> tuple[list[Period], dict[int, int]]:
    """And the time of each one's alarm."""
    own = [event for event in events if event["type"] in ("alarm", "clear")]
    episodes, times = [], {}
    for event, following in zip(own, [*own[1:], None], strict=False):
        if event["type"] == "alarm":
            is_cleared = following is not None and following["type"] == "clear"
            stop = (
                following["index"]
                if following and is_cleared
                else event["index"]
                if following
                else end
            )
            episodes.append((event["index"], stop))
            times[event["index"]] = nanoseconds_of(event["time"])
    return episodes, times
