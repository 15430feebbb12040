"""Samples in, events out."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from detector_core import status
from detector_core.baseline.known import KnownNoise, scale_rows
from detector_core.design import Design
from detector_core.errors import DetectorError, SnapshotError
from detector_core.events import Alarm, Clear, Event, StreamState
from detector_core.inputs.channel_order import ChannelOrder, former_places, moved
from detector_core.inputs.clock import Clock
from detector_core.inputs.samples import FLOAT, as_floats, as_rows, has_missing
from detector_core.inputs.timestamps import NO_TIME, to_nanoseconds
from detector_core.monitoring import episodes
from detector_core.monitoring.batches import take_batch
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.monitoring.monitoring_phase import MonitoringPhase
from detector_core.monitoring.span import Span
from detector_core.numerics.arrays import Floats
from detector_core.settings import Settings, vectors_in_order
from detector_core.snapshot import codec
from detector_core.watchers.patterns.example import signature_of
from detector_core.watchers.spectral.spectrogram import Spectrogram, spectrogram

MOST_CHANNELS = 16384


class Update(NamedTuple):
    """What one call of `update` found. The arrays hold a value for each sample, or NaN."""

    events: list[Event]
    statistic: Floats
    threshold: Floats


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
        self._clock = Clock()
        self._order: ChannelOrder | None = None
        width = settings.channel_count
        self._adopt(None if width is None else Lifecycle(*_for_width(settings, width)).start())

    @classmethod
    def starting_at(cls, position: int, settings: Settings) -> Self:
        """A new detector that counts on from `position`, for a stream that has lost its own."""
        detector = cls(settings)
        detector._position = position
        return detector

    def _adopt(self, lifecycle: Lifecycle | None) -> None:
        self._lifecycle = lifecycle
        self._plain: tuple[MonitoringPhase, float, Floats, tuple[int]] | None = None
        if lifecycle and (monitoring := lifecycle.monitoring):
            baseline, width = monitoring.baseline, len(lifecycle.names)
            alone = not (self._order or monitoring.watchers)
            if isinstance(baseline, KnownNoise) and baseline.basis is None and alone:
                self._plain = monitoring, baseline.scale, np.empty((1, width)), (width,)

    @property
    def settings(self) -> Settings:
        """The settings, as given or last retuned."""
        return self._settings

    @property
    def design(self) -> Design | None:
        """The values in force; None until the number of channels is known."""
        return None if self._lifecycle is None else status.design_in_force(self._lifecycle)

    @property
    def position(self) -> int:
        """The number of samples taken, and so the index of the next."""
        return self._position

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """Unnamed channels are "0", "1", ...; None until their number is known."""
        if self._lifecycle is None:
            return None
        return self._order.outward(self._lifecycle.names) if self._order else self._lifecycle.names

    @property
    def samples_before_fit(self) -> int | None:
        """The fewest samples that could complete a warm-up, whose fit makes that one call slow.

        None if no baseline is ever learned.
        """
        if self._lifecycle is None:
            return None if self._settings.noise_power else 1
        return self._lifecycle.samples_before_fit()

    @property
    def _monitoring(self) -> MonitoringPhase | None:
        return None if self._lifecycle is None else self._lifecycle.monitoring

    @property
    def state(self) -> StreamState:
        """Whether the baseline is still being learned, or an episode is open."""
        monitoring = self._monitoring
        if monitoring is None:
            return "learning" if self._settings.noise_power is None else "monitoring"
        return "monitoring" if monitoring.ledger.alarm is None else "alarm"

    def update(self, x: ArrayLike, times: Any = None, start_time: Any = None) -> Update:
        """Take one sample (k,) or a batch (n, k), with NaN for missing values.

        `times` has a time for each sample. Or give `start_time` once, and `sample_rate` carries
        it on. Bad input raises `DetectorError` and changes nothing.
        """
        plain = self._plain
        if plain and times is None and start_time is None and type(x) is np.ndarray:
            # One sound sample in the paper's model: the calls below would cost more than the work.
            monitoring, scale, white, shape = plain
            one = (x.shape == shape or x.shape == white.shape) and x.dtype is FLOAT
            calm = monitoring.ledger.alarm is None and not self._clock.used
            if one and calm and x.flags.carray and scale_rows(x, scale, white):
                scores, threshold = monitoring.method.score(white), np.empty(1)
                threshold[0] = monitoring.threshold
                self._position += 1
                if (
                    episodes.advance(
                        scores,
                        white,
                        monitoring.recent.samples,
                        monitoring.progress,
                        monitoring.coordinates,
                        0,
                    )
                    < 0
                ):
                    return tuple.__new__(Update, ([], scores, threshold))
                return Update(monitoring.react(self._position - 1, NO_TIME), scores, threshold)

        lifecycle, order, rate = self._lifecycle, self._order, self._settings.sample_rate
        rows = as_rows(x, None if lifecycle is None else len(lifecycle.names))
        count, missing = len(rows), has_missing(rows)
        stamps, anchor = self._clock.read(self._position, count, rate, times, start_time)
        if count and stamps is None and rate is None and self._settings.cycles:
            raise DetectorError("bad_time", "cycles need the samples' times, or sample_rate")
        if count and lifecycle is None:
            self._adopt(lifecycle := Lifecycle(*_for_width(self._settings, rows.shape[1])).start())
        self._clock.set_anchor(anchor)
        statistic, threshold = np.empty(count), np.empty(count)
        if lifecycle is None or not count:
            return Update([], statistic, threshold)
        if order is not None:
            rows = rows.take(order.columns, axis=1)
        # Small calls notice the cost of a named tuple's own constructor.
        batch = tuple.__new__(Span, (self._position, rows, stamps, statistic, threshold))
        time_faults = [] if stamps is None else self._clock.check(stamps, rate)
        events = take_batch(lifecycle, batch, time_faults, missing)
        self._position += count
        if order is not None:
            events = self._in_given_order(events)
        return tuple.__new__(Update, (events, statistic, threshold))

    def _in_given_order(self, events: list[Event]) -> list[Event]:
        order = self._order
        return [
            replace(event, direction=order.outward(event.direction))
            if order and isinstance(event, Alarm | Clear) and event.direction
            else event
            for event in events
        ]

    def final_events(self) -> list[Event]:
        """What would be left to report if the stream ended here. Nothing changes.

        That is the alarm for an event in the samples that still wait for their window, and the
        `clear` that describes an open episode.
        """
        copy, last = self.restore(self.snapshot()), self._position - 1
        if copy._lifecycle is None or last < 0:
            return []
        events = copy._lifecycle.run_out(self._position, self._clock.last)
        return self._in_given_order([_no_later_than(last, event) for event in events])

    def remember(self, name: str, samples: ArrayLike) -> list[Event]:
        """Watch for repeats of the event in these raw rows, and give their alarms this name.

        It adds to `settings.patterns`, or replaces the pattern of that name, as `retune` would.
        """
        if not isinstance(name, str) or not 1 <= len(name) <= 256:
            raise DetectorError(
                "bad_example", f"expected a name of 1 to 256 characters, got {name!r:.60}"
            )
        lifecycle, settings, monitoring = self._lifecycle, self._settings, self._monitoring
        rows = as_rows(samples, None if lifecycle is None else len(lifecycle.names))
        has_missing(rows)
        own, names = _for_width(settings, rows.shape[1], self._order)
        rows = as_floats(rows if self._order is None else rows[:, self._order.columns])
        baseline = monitoring.baseline if monitoring else None
        signature = signature_of(
            rows, names, own, baseline, lifecycle.held_out if lifecycle else None
        )
        patterns = (settings.patterns or {}) | {name: signature}
        _for_width(settings.changed(patterns=patterns), len(names))
        return self.retune(patterns=patterns)

    def spectrogram(self, samples: ArrayLike, times: Any = None) -> Spectrogram:
        """The power of these raw rows at each frequency, over the baseline's. Nothing changes.

        Only a stream with `cycles` needs their times.
        """
        monitoring, rate = self._monitoring, self._settings.sample_rate
        if monitoring is None or monitoring.watchers.spectral is None:
            lack = "its warm-up is not over" if self._settings.by_frequency else "use 'spectral'"
            raise DetectorError("no_spectrum", f"the method has no baseline by frequency; {lack}")
        rows = as_rows(samples, len(monitoring.reporter.names))
        has_missing(rows)
        stamps, _ = Clock().read(0, len(rows), rate, times, None)
        rows = as_floats(rows if self._order is None else rows[:, self._order.columns])
        spacing = monitoring.reporter.spacing
        if spacing > 1:  # see `WarmupPhase`
            present = ~np.isnan(rows).all(axis=1)
            rows, stamps = rows[present], None if stamps is None else stamps[present]
        position = max(self._position - len(rows), 0)
        found = spectrogram(
            monitoring.watchers.spectral, monitoring.baseline, rows, stamps, position
        )
        return found._replace(
            rows=found.rows * spacing, frequencies=found.frequencies * (rate or 1.0) / spacing
        )

    def rearm(self) -> list[Event]:
        """Zero the statistic. Returns the `clear` of an open episode."""
        return self._close(self._monitoring)

    def relearn(self) -> list[Event]:
        """Forget the baseline, and learn a new one from the samples to come."""
        if self._settings.noise_power is not None:
            raise DetectorError(
                "nothing_to_relearn",
                "noise_power is given, so no baseline is learned; use rearm, or drop noise_power",
            )
        events = self.rearm()
        if self._lifecycle is not None:
            self._lifecycle.start()
        return events

    def retune(self, /, **changes: Any) -> list[Event]:
        """Change settings; None puts one back to its default. The baseline stays if it still fits.

        A change to the detection itself zeroes the statistic and ends an open episode. Channels
        that are named in another order keep their baselines.
        """
        old, before, order = self._lifecycle, self._settings, self._order
        settings = before.changed(**changes)
        if places := former_places(before.channels, settings.channels):
            order = moved(order, places)
        events: list[Event] = []
        if old is None:
            width = settings.channel_count
            new = None if width is None else Lifecycle(*_for_width(settings, width)).start()
        else:
            new = old.retuned(*_for_width(settings, len(old.names), order))
            if new is not old:
                events = self._close(old.monitoring)
            if places and None in places:
                own = order.inward(places) if order else places
                new.replace_channels([c for c, place in enumerate(own) if place is None])
        if settings.sample_rate != before.sample_rate:
            self._clock.change_rate(self._position)
        self._settings, self._order = settings, order
        self._adopt(new)
        return events

    def adopt_alarm(self, index: int, time: Any = None) -> None:
        """Count the open episode from an alarm that was reported for it at another sample.

        Another release may replay the same samples to a slightly different alarm. This makes the
        `clear` name the one that people were told of.
        """
        monitoring = self._monitoring
        if monitoring is None or monitoring.ledger.alarm is None:
            raise DetectorError("no_episode", "no episode is open, so there is no alarm to replace")
        timed = monitoring.ledger.alarm[1] != NO_TIME
        monitoring.ledger.alarm = index, int(to_nanoseconds(time)[0]) if timed else NO_TIME

    def _close(self, monitoring: MonitoringPhase | None) -> list[Event]:
        if monitoring is None:
            return []
        return self._in_given_order(monitoring.close(self._position - 1, self._clock.last))

    def status(self) -> dict[str, Any]:
        """The design, calibration, warm-up progress and channel health, as plain JSON."""
        warmup = self._settings.warmup
        described: dict[str, Any] = {
            "state": self.state,
            "position": self._position,
            "design": None,
            "model_design": None,
            "calibration": None,
            "spectrum": None,
            "warmup": None,
            "channels": [],
            "statistic": None,
            "alarm_index": None,
        }
        if self._lifecycle is not None:
            described |= status.describe(self._lifecycle, self._position)
            if self._order is not None:
                described["channels"] = list(self._order.outward(described["channels"]))
        elif self.state == "learning":
            described["warmup"] = {"seen": 0, "needed": warmup}
        return described

    def snapshot(self) -> bytes:
        """The detector's whole state as bytes, from which `restore` carries on."""
        lifecycle = self._lifecycle
        return codec.pack(
            {
                "settings": self._settings.model_dump(exclude_none=True),
                "position": self._position,
                "clock": self._clock.state(),
                "width": lifecycle and len(lifecycle.names),
                "channel_order": self._order and self._order.columns,
                "lifecycle": lifecycle and lifecycle.state(),
            }
        )

    @classmethod
    def restore(cls, data: bytes, /) -> Self:
        """The detector that `snapshot` saved. Raises `SnapshotError` for anything else."""
        detector = cls()
        try:
            state = codec.unpack(data)
            settings = detector._settings = Settings(**state["settings"])
            detector._position = int(state["position"])
            detector._clock.load(state["clock"])
            columns = state["channel_order"]
            order = detector._order = ChannelOrder(tuple(columns)) if columns else None
            if state["lifecycle"] is not None:
                lifecycle = Lifecycle(*_for_width(settings, state["width"], order))
                detector._adopt(lifecycle.load(state["lifecycle"]))
        except SnapshotError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise SnapshotError(
                "snapshot_damaged", f"the snapshot's content is not a detector's: {error}"
            ) from error
        return detector


def _no_later_than(last: int, event: Event) -> Event:
    """An event that came of the missing samples after the last, as if that one had shown it."""
    if isinstance(event, Alarm):
        return replace(event, index=last, onset_index=min(event.onset_index, last))
    if isinstance(event, Clear) and event.index > last:
        seconds = None if event.duration_seconds is None else 0.0
        return replace(event, index=last, alarm_index=last, duration=0, duration_seconds=seconds)
    return event


def _for_width(
    settings: Settings, width: int, order: ChannelOrder | None = None
) -> tuple[Settings, tuple[str, ...]]:
    """The settings and names of a stream this wide, in the detector's own order of channels."""
    if width > MOST_CHANNELS:
        raise DetectorError(
            "wrong_width",
            f"expected at most {MOST_CHANNELS} channels, got {width}; "
            "a batch has a row for each sample and a column for each channel",
        )
    if settings.channel_count not in (None, width):
        raise DetectorError(
            "wrong_width",
            f"the stream has {width} channels, so channels cannot become {settings.channel_count}",
        )
    try:
        settings.check_width(width)
    except ValueError as error:
        raise DetectorError("wrong_width", f"with {width} channels, {error}") from None
    names = settings.names_of(width)
    if order is None:
        return settings, names
    names = order.inward(names)
    own = vectors_in_order(settings, order.columns) | {"channels": names}
    return settings.model_copy(update=own), names
