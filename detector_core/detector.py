"""Samples in, events out."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import count as count_from
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from detector_core import status
from detector_core.baseline.context.phases import times_or_positions
from detector_core.baseline.kernels import scale_rows
from detector_core.baseline.known import KnownNoise
from detector_core.design import Design
from detector_core.errors import DetectorError, SnapshotError
from detector_core.events import Alarm, Clear, Event, StreamState
from detector_core.inputs.channel_order import former_places
from detector_core.inputs.clock import Clock
from detector_core.inputs.samples import FLOAT, as_floats, as_rows, has_missing
from detector_core.inputs.signature import Signature
from detector_core.inputs.timestamps import NO_TIME, to_datetime, to_nanoseconds
from detector_core.monitoring import acceptance, episodes
from detector_core.monitoring.band import Band
from detector_core.monitoring.gate import Gate, Operation
from detector_core.monitoring.history import History, TrainingRows, within
from detector_core.monitoring.monitoring_phase import MonitoringPhase
from detector_core.monitoring.roster import Roster, checked_names
from detector_core.monitoring.span import Span
from detector_core.monitoring.warmup_phase import memory_to_fit, plan_warmup
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Settings
from detector_core.snapshot import codec
from detector_core.watchers.envelope.watcher import EnvelopeSpectrum
from detector_core.watchers.patterns.example import signature_of
from detector_core.watchers.spectral.spectrogram import Spectrogram, spectrogram

_NO_DEVIATION = np.zeros(0)


class _Results(NamedTuple):
    events: list[Event]
    statistic: Floats
    threshold: Floats


class Update(_Results):
    """What one call of `update` found. It unpacks into the events, the statistic and the threshold.

    The arrays hold a value for each sample, or NaN. With `explain`, `expected` and `spread` hold
    one for each sample and channel, in the channel's own units.
    """

    expected: Floats | None = None
    spread: Floats | None = None
    fitted_on: TrainingRows | None = None  # of a warm-up that these samples completed

    @cached_property
    def deviation(self) -> Floats:
        """How far from normal the stream is: 0 or more, and about 1 where an alarm begins."""
        return np.fmax(self.statistic / self.threshold, 0.0)  # `update` sets it where there is more

    @cached_property
    def active(self) -> Flags:
        """Whether each sample meets `active_when`, and comes after any `settle`."""
        return np.ones(len(self.statistic), bool)


class Detector:
    """Watches one stream of samples for a new correlated pattern.

    Takes `Settings`, the same as keywords, or both. How samples are split into calls never
    changes the results. Calls on one detector must not overlap; separate detectors run in parallel.

    >>> random = np.random.default_rng(1)
    >>> samples = random.standard_normal((600, 3))
    >>> samples[400:] += np.outer(random.standard_normal(200), [0.0, 1.0, 3.0])
    >>> detector = Detector(channels=["x", "y", "z"], noise_power=1.0, snr=4.0)
    >>> [alarm] = detector.update(samples).events
    >>> 400 < alarm.index < 420, alarm.channels[0].name, detector.state
    (True, 'z', 'alarm')
    """

    def __init__(self, settings: Settings | None = None, /, **keywords: Any) -> None:
        if settings is not None and not isinstance(settings, Settings):
            raise TypeError(f"expected Settings or keywords, got {type(settings).__name__}")
        if keywords or settings is None:
            settings = Settings(**keywords) if settings is None else settings.changed(**keywords)
        self._settings = settings
        self._position = 0
        self._clock, self._operation = Clock(), Operation()
        self._learning_paused = False
        width = settings.channel_count
        self._adopt(None if width is None else Roster.new(settings, width))

    @classmethod
    def starting_at(cls, position: int, settings: Settings) -> Self:
        """A new detector that counts on from `position`, for a stream that has lost its own."""
        detector = cls(settings)
        detector._position = position
        return detector

    def _adopt(self, roster: Roster | None) -> None:
        self._roster, self._gate = roster, roster and Gate.needed_by(self._settings, roster.names)
        if not self._settings.active_when:
            self._operation = Operation()
        self._plain: tuple[MonitoringPhase, float, Floats, tuple[int]] | None = None
        for lifecycle in filter(None, (roster.lifecycle, roster.successor) if roster else ()):
            lifecycle.set_learning(not self._learning_paused)
        if roster and (monitoring := roster.lifecycle.monitoring):
            baseline, width = monitoring.baseline, len(roster.names)
            alone = not (roster.order or monitoring.watchers or monitoring.accepted or self._gate)
            if isinstance(baseline, KnownNoise) and baseline.basis is None and alone:
                self._plain = monitoring, baseline.scale, np.empty((1, width)), (width,)

    @property
    def settings(self) -> Settings:
        """The settings, as given or last retuned."""
        return self._settings

    @property
    def design(self) -> Design | None:
        """The values in force; None until the number of channels is known."""
        return None if self._roster is None else status.design_in_force(self._roster.lifecycle)

    @property
    def position(self) -> int:
        """The number of samples taken, and so the index of the next."""
        return self._position

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """Unnamed channels are "0", "1", ...; None until their number is known."""
        return None if self._roster is None else self._roster.names

    @property
    def samples_before_fit(self) -> int | None:
        """The fewest samples that could complete a warm-up, whose fit makes that one call slow.

        None if no baseline is ever learned.
        """
        if self._roster is None:
            return None if self._settings.noise_power else 1
        return self._roster.samples_before_fit()

    def memory_to_fit(self, samples: int, channels: int) -> int:
        """The bytes that a fit briefly takes, if so many more samples could end a warm-up; or 0."""
        settings, roster = self._settings, self._roster
        if settings.noise_power is not None:
            return 0
        warmup = roster and (
            roster.lifecycle.warmup or (roster.successor or roster.lifecycle).warmup
        )
        if roster and not (warmup or settings.after_alarm == "relearn"):
            return 0
        rows = warmup.needed if warmup else plan_warmup(settings, max(channels, 1))[0]
        ends = samples >= ((roster and roster.samples_before_fit()) or rows)
        return memory_to_fit(settings, channels, rows) if ends else 0

    @property
    def _monitoring(self) -> MonitoringPhase | None:
        return None if self._roster is None else self._roster.lifecycle.monitoring

    @property
    def state(self) -> StreamState:
        """Whether the baseline is still being learned, or an episode is open."""
        monitoring = self._monitoring
        if monitoring is None:
            return "learning" if self._settings.noise_power is None else "monitoring"
        return "monitoring" if monitoring.ledger.told is None else "alarm"

    @property
    def active(self) -> bool:
        """Whether the latest sample met `active_when`, and came after any `settle`."""
        return self._operation.active

    @property
    def deviation(self) -> float | None:
        """How far from normal the stream is now; None while it learns."""
        monitoring = self._monitoring
        return None if monitoring is None else monitoring.latest_deviation * self.active

    @property
    def duty(self) -> float:
        """The share of the time that is sampled, where `false_alarm_every` allows for snapshots."""
        return self._monitoring.duty if self._monitoring else 1.0

    @property
    def usual_gap(self) -> float:
        """In seconds: between the last two snapshots, if the samples come in such."""
        missed = self._roster.lifecycle.snapshots.usual_gap if self._roster else 0
        return missed / (self._settings.sample_rate or math.inf)

    def health(self) -> list[str]:
        """Each channel's, as in `status` and in far less time."""
        return [] if self._roster is None else status.health(self._roster, self._position)

    def saved_band(self) -> bytes | None:
        """What a server keeps to say later what this baseline expected; None while it learns."""
        return None if self._roster is None else Band.saved(self._roster, self._settings)

    def update(
        self, x: ArrayLike, times: Any = None, start_time: Any = None, *, explain: bool = False
    ) -> Update:
        """Take one sample (k,) or a batch (n, k), with NaN for missing values.

        `times` has a time for each sample. Or give `start_time` once, and `sample_rate` carries
        it on. With `explain`, the result also says what was expected of each value. Bad input
        raises `DetectorError` and changes nothing.
        """
        plain = None if explain else self._plain
        if plain and times is None and start_time is None and type(x) is np.ndarray:
            # One sound sample in the paper's model: the calls below would cost more than the work.
            monitoring, scale, white, shape = plain
            one = (x.shape == shape or x.shape == white.shape) and x.dtype is FLOAT
            calm = monitoring.ledger.alarm is None and not self._clock.used
            if one and calm and x.flags.carray and scale_rows(x, scale, white):
                scores, threshold = monitoring.method.score(white), np.empty(1)
                threshold[0] = monitoring.threshold
                self._position += 1
                monitoring.reporter.explainer.comparison.add_one(x)
                own = monitoring.recent.samples, monitoring.progress, monitoring.directions
                if episodes.advance(scores, white, *own, _NO_DEVIATION, 0) < 0:
                    return tuple.__new__(Update, ([], scores, threshold))
                return Update(monitoring.react(self._position - 1, NO_TIME), scores, threshold)

        roster, settings, rate = self._roster, self._settings, self._settings.sample_rate
        rows = as_rows(x, len(roster.names) if roster else None, settings.unwatched_columns)
        count, missing = len(rows), has_missing(rows)
        stamps, anchor = self._clock.read(self._position, count, rate, times, start_time)
        if count and stamps is None and rate is None and (settings.cycles or settings.settle):
            needs = "cycles need" if settings.cycles else "settle needs"
            raise DetectorError("bad_time", f"{needs} the samples' times, or sample_rate")
        if count and roster is None:
            self._adopt(roster := Roster.new(self._settings, rows.shape[1]))
        self._clock.set_anchor(anchor)
        events: list[Event] = []
        results = np.empty(count), np.empty(count), np.empty(count)
        explanation = np.full((2, *rows.shape), np.nan) if explain else None
        active = None
        if self._gate and count:
            rows, missing = self._gate.valid(as_floats(rows)), True
            active = self._gate.active(rows, stamps, self._position, self._operation)
        if roster is not None and count:
            # Small calls notice the cost of a named tuple's own constructor.
            batch = tuple.__new__(
                Span, (self._position, rows, stamps, *results, explanation, active)
            )
            time_faults = [] if stamps is None else self._clock.check(stamps, rate)
            events = roster.take(batch, time_faults, missing)
            self._position += count
        update = tuple.__new__(Update, (events, results[0], results[1]))
        update.deviation = results[2]
        if events:
            update.fitted_on = self._just_fitted()
        if active is not None:
            update.active = active
        if explanation is not None:
            update.expected, update.spread = explanation
        return update

    def _just_fitted(self) -> TrainingRows | None:
        assert self._roster is not None
        lifecycle, rate = self._roster.lifecycle, self._settings.sample_rate
        warmup, lifecycle.just_fitted = lifecycle.just_fitted, None
        if warmup is None or warmup.spacing > 1:  # the empty rows between these are gone
            return None
        times = times_or_positions(warmup.times, self._position - warmup.seen, warmup.seen, rate)
        timed = self._clock.used and warmup.times is not None and NO_TIME not in warmup.times
        return TrainingRows(lifecycle.names, warmup.rows, times, timed, rate, lifecycle.duty)

    def train(
        self, samples: ArrayLike, times: Any = None, exclude: Iterable[Any] | None = None
    ) -> list[Event]:
        """Put a baseline in force that is fitted to these raw rows. The position stays as it is.

        `exclude` has periods (first, last) to leave out, both ends included: as numbers of these
        rows, or as times. Returns the `clear` of an open episode, any warnings, and `ready`.
        """
        settings, known = self._settings, self.channel_names
        rows = as_rows(samples, len(known) if known else None, settings.unwatched_columns)
        has_missing(rows)
        stamps, _ = Clock().read(0, len(rows), None, times, None)
        if stamps is None and settings.cycles and self._clock.used:
            raise DetectorError("bad_time", "a stream with cycles needs these samples' times")
        history = History(settings, known or checked_names(settings, max(rows.shape[1], 1)))
        excluded = within(() if exclude is None else exclude, len(rows), stamps)
        history.add(rows, stamps, self._position - len(rows), excluded)
        return self.adopt_baseline(*self.fitted_to(settings, history.rows()))

    @classmethod
    def fitted_to(cls, settings: Settings, rows: TrainingRows) -> tuple[Self, list[Event]]:
        """A new detector with a baseline of these rows, and the events of the fit."""
        detector, roster = cls(settings), Roster.new(settings, len(rows.names))
        detector._adopt(roster)
        values = detector._gate.valid(rows.values) if detector._gate else rows.values
        events = roster.lifecycle.train(values, rows.times, rows.duty)
        if detector.state == "learning":
            raise DetectorError(
                "too_few_samples",
                "too few of the samples have a channel that is present and varies"
                + ", in long unbroken runs with a usable speed" * bool(settings.speed),
            )
        return detector, events

    def adopt_baseline(self, other: "Detector", news: Iterable[Event] = ()) -> list[Event]:
        """Go on with the settings and the baseline of another, which is then of no more use.

        Returns the `clear` of an open episode, and the `news` as events of this moment.
        """
        events, moment = self.rearm(), max(self._position - 1, 0)
        if other._settings.sample_rate != self._settings.sample_rate:
            self._clock.change_rate(self._position)
        if other._roster is not None:
            other._roster.lifecycle.resume()
            other._roster.mute()
        self._settings, self._operation.idle_row = other._settings, None
        self._adopt(other._roster)
        time = to_datetime(self._clock.last)
        return [*events, *(replace(event, index=moment, time=time) for event in news)]

    def final_events(self) -> list[Event]:
        """What would be left to report if the stream ended here. Nothing changes.

        That is the alarm for an event in the samples that still wait for their window, and the
        `clear` that describes an open episode.
        """
        copy, last = self.restore(self.snapshot()), self._position - 1
        if copy._roster is None or last < 0:
            return []
        events = copy._roster.lifecycle.run_out(self._position, self._clock.last)
        return copy._roster.outward([_no_later_than(last, event) for event in events])

    def remember(self, name: str, samples: ArrayLike) -> list[Event]:
        """Watch for repeats of the event in these raw rows, and give their alarms this name.

        It adds to `settings.patterns`, or replaces the pattern of that name, as `retune` would.
        """
        _check_name(name)
        signature, width = self.signature_of(samples), len(self.channel_names or ())
        patterns = (self._settings.patterns or {}) | {name: signature}
        width = width or self._own_rows(samples).shape[1]
        checked_names(self._settings.changed(patterns=patterns), width)
        return self.retune(patterns=patterns)

    def signature_of(self, samples: ArrayLike) -> Signature:
        """What `remember` would add to `settings.patterns` for these raw rows. Nothing changes."""
        rows, settings = self._own_rows(samples), self._settings
        if self._roster is None:
            return signature_of(rows, checked_names(settings, rows.shape[1]), settings, None, None)
        lifecycle = self._roster.lifecycle
        baseline = lifecycle.monitoring.baseline if lifecycle.monitoring else None
        return signature_of(rows, lifecycle.names, lifecycle.settings, baseline, lifecycle.held_out)

    def accept(
        self, samples: ArrayLike, times: Any = None, *, name: str | None = None
    ) -> list[Event]:
        """Take these raw rows for normal too: their pattern, up to about their strength.

        Returns the `clear` of an open episode that they explain, and a warning if they cost a
        channel most of its sensitivity. Only a stream with `cycles` needs their times. By default
        examples are named "1", "2", ... A new baseline forgets them all.
        """
        if name is not None:
            _check_name(name)
        rows, roster = self._own_rows(samples), self._roster
        if roster is None and self._settings.noise_power is not None:
            roster = Roster.new(self._settings, rows.shape[1])
        if roster is None or (monitoring := roster.lifecycle.monitoring) is None:
            raise DetectorError(
                "no_baseline", "the warm-up is not over; give normal rows to update instead"
            )
        if times is None and self._settings.cycles and self._clock.used:
            raise DetectorError("bad_time", "a stream with cycles needs the example's times")
        if name is None:
            name = next(str(n) for n in count_from(1) if str(n) not in monitoring.accepted)
        index, stamp, deaf = self._position - 1, self._clock.last, monitoring.insensitive()
        acceptance.accept(monitoring, name, *self._example(rows, times, monitoring))
        self._adopt(roster)
        newly_deaf = [channel for channel in monitoring.insensitive() if channel not in deaf]
        moment, lifecycle = (max(index, 0), to_datetime(stamp)), roster.lifecycle
        warnings = lifecycle.faults.about_acceptance(*moment, newly_deaf, lifecycle.names)
        return roster.outward([*warnings, *acceptance.end_if_explained(monitoring, index, stamp)])

    def retract(self, name: str | None = None) -> None:
        """Undo the `accept` of this name; by default, the latest."""
        monitoring, accepted = self._monitoring, self.accepted
        if monitoring is None or not accepted or name not in (None, *accepted):
            raise DetectorError(
                "not_accepted", f"expected one of the accepted {list(accepted)}, got {name!r:.60}"
            )
        acceptance.retract(monitoring, name or accepted[-1])

    @property
    def accepted(self) -> tuple[str, ...]:
        """The names of the examples that are taken for normal, oldest first."""
        return tuple(self._monitoring.accepted) if self._monitoring else ()

    @property
    def learning_paused(self) -> bool:
        """Set this while the samples are not typical, as in maintenance. Alarms go on."""
        return self._learning_paused

    @learning_paused.setter
    def learning_paused(self, paused: bool) -> None:
        changes, self._learning_paused = paused != self._learning_paused, bool(paused)
        self._adopt(self._roster)
        if changes and self._monitoring:
            self._monitoring.discard_quiet_scores()

    def _example(
        self, rows: Floats, times: Any, monitoring: MonitoringPhase
    ) -> tuple[Floats, Integers | None, int]:
        """The rows that count as samples, their times, and a position to stand in for those."""
        stamps, _ = Clock().read(0, len(rows), self._settings.sample_rate, times, None)
        if monitoring.reporter.spacing > 1:  # see `WarmupPhase`
            present = ~np.isnan(rows).all(axis=1)
            rows, stamps = rows[present], None if stamps is None else stamps[present]
        return rows, stamps, max(self._position - len(rows), 0)

    def _own_rows(self, samples: ArrayLike) -> Floats:
        """Checked, and with the channels as the lifecycle has them."""
        roster, settings = self._roster, self._settings
        width = len(roster.names) if roster else None
        rows = as_floats(as_rows(samples, width, settings.unwatched_columns))
        has_missing(rows)
        if self._gate and len(rows):
            rows = self._gate.valid(rows)
            if (active := self._gate.active(rows, None, 0, Operation())) is not None:
                rows[~active] = np.nan
        rows = as_floats(roster.order.own_rows(rows) if roster and roster.order else rows)
        return roster.lifecycle.watched(rows) if roster else rows

    def spectrogram(self, samples: ArrayLike, times: Any = None) -> Spectrogram:
        """The power of these raw rows at each frequency, over the baseline's. Nothing changes.

        Only a stream with `cycles` needs their times.
        """
        monitoring, rate = self._monitoring, self._settings.sample_rate
        if monitoring is None or monitoring.watchers.spectral is None:
            lack = "its warm-up is not over" if self._settings.by_frequency else "use 'spectral'"
            lack = "with speed it goes by orders" if self._settings.speed else lack
            raise DetectorError("no_spectrum", f"the method has no baseline by frequency; {lack}")
        example = self._example(self._own_rows(samples), times, monitoring)
        found = spectrogram(monitoring.watchers.spectral, monitoring.baseline, *example)
        spacing = monitoring.reporter.spacing
        return found._replace(
            rows=found.rows * spacing, frequencies=found.frequencies * (rate or 1.0) / spacing
        )

    def envelope_spectrum(self, samples: ArrayLike, times: Any = None) -> EnvelopeSpectrum:
        """That of the last few frames of these raw rows, beside the normal one. Nothing changes."""
        monitoring, rate, found = self._monitoring, self._settings.sample_rate or 1.0, None
        if monitoring and (envelope := monitoring.watchers.envelope):
            rows, stamps, _ = self._example(self._own_rows(samples), times, monitoring)
            found = envelope.spectrum(rows, stamps, 60 * rate)
        if found is None:
            raise DetectorError(
                "no_spectrum", "no envelope is watched, or these rows hold no whole frame of it"
            )
        axis = found.axis * (1.0 if self._settings.speed else rate)
        return found._replace(axis=axis, band=(found.band[0] * rate, found.band[1] * rate))

    def rearm(self) -> list[Event]:
        """Zero the statistic. Returns the `clear` of an open episode."""
        roster, monitoring = self._roster, self._monitoring
        if roster is None or monitoring is None:
            return []
        return roster.outward(monitoring.close(self._position - 1, self._clock.last))

    def relearn(self) -> list[Event]:
        """Forget the baseline, and learn a new one from the samples to come."""
        if self._settings.noise_power is not None:
            raise DetectorError(
                "nothing_to_relearn",
                "noise_power is given, so no baseline is learned; use rearm, or drop noise_power",
            )
        events = self.rearm()
        if self._roster is not None:
            self._adopt(self._roster.relearned(self._settings))
        return events

    def retune(self, /, **changes: Any) -> list[Event]:
        """Change settings; None puts one back to its default. The baseline stays if it still fits.

        A change to the detection itself zeroes the statistic and ends an open episode. Channels
        keep their baselines by name: they may be moved, and others added or removed.
        """
        old, before = self._roster, self._settings
        events: list[Event] = []
        if old is None:
            settings = before.changed(**changes)
            width = settings.channel_count
            new = None if width is None else Roster.new(settings, width)
        else:
            named = Settings(channels=changes.get("channels")).channels
            if before.channels is None and former_places(len(old.names), named):
                before = before.changed(channels=len(old.names))
            settings = before.changed(**changes)
            new = old.retuned(settings, former_places(before.channels, settings.channels))
            if new.lifecycle is not old.lifecycle:
                events = self.rearm()
        if settings.sample_rate != before.sample_rate:
            self._clock.change_rate(self._position)
        if settings.channels != before.channels:
            self._operation.idle_row = None
        self._settings = settings
        self._adopt(new)
        return events

    def adopt_alarm(self, index: int, time: Any = None) -> None:
        """Count the open episode from an alarm that was reported for it at another sample.

        Another release may replay the same samples to a slightly different alarm. This makes the
        `clear` name the one that people were told of.
        """
        monitoring = self._monitoring
        if monitoring is None or monitoring.ledger.alarm is None or monitoring.ledger.untold:
            raise DetectorError("no_episode", "no episode is open, so there is no alarm to replace")
        timed = monitoring.ledger.alarm[1] != NO_TIME
        monitoring.ledger.alarm = index, int(to_nanoseconds(time)[0]) if timed else NO_TIME

    def status(self) -> dict[str, Any]:
        """The design, calibration, warm-up progress and channel health, as plain JSON."""
        warmup = self._settings.warmup
        described: dict[str, Any] = {"state": self.state, "position": self._position}
        described |= dict.fromkeys(("design", "model_design", "calibration", "spectrum", "warmup"))
        described |= {"channels": [], "statistic": None, "alarm_index": None}
        described |= {"deviation": self.deviation, "active": self.active}
        described["accepted"] = list(self.accepted)
        if self._roster is not None:
            described |= status.describe(
                self._roster, self._settings, self._position, self._operation
            )
        elif self.state == "learning":
            described["warmup"] = {"seen": 0, "needed": warmup}
        return described

    def snapshot(self) -> bytes:
        """The detector's whole state as bytes, from which `restore` carries on."""
        state = {"settings": self._settings.model_dump(exclude_none=True)}
        own = {"position": self._position, "clock": self._clock.state()}
        own["operation"] = vars(self._operation)
        roster = self._roster.state() if self._roster else {"lifecycle": None}
        return codec.pack(state | own | {"learning_paused": self._learning_paused} | roster)

    @classmethod
    def restore(cls, data: bytes, /) -> Self:
        """The detector that `snapshot` saved. Raises `SnapshotError` for anything else."""
        detector = cls()
        try:
            state = codec.unpack(data)
            settings = detector._settings = Settings(**state["settings"])
            detector._position = int(state["position"])
            detector._clock.load(state["clock"])
            detector._operation = Operation(**state.get("operation", {}))
            detector._learning_paused = bool(state.get("learning_paused"))
            if state["lifecycle"] is not None:
                detector._adopt(Roster.from_state(settings, state))
        except SnapshotError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise SnapshotError(
                "snapshot_damaged", f"the snapshot's content is not a detector's: {error}"
            ) from error
        return detector


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not 1 <= len(name) <= 256:
        raise DetectorError(
            "bad_example", f"expected a name of 1 to 256 characters, got {name!r:.60}"
        )


def _no_later_than(last: int, event: Event) -> Event:
    """An event that came of the missing samples after the last, as if that one had shown it."""
    if isinstance(event, Alarm):
        return replace(event, index=last, onset_index=min(event.onset_index, last))
    if isinstance(event, Clear) and event.index > last:
        seconds = None if event.duration_seconds is None else 0.0
        return replace(event, index=last, alarm_index=last, duration=0, duration_seconds=seconds)
    return event
