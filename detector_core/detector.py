"""Samples in, events out."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from detector_core import episodes, snapshot, status
from detector_core.arrays import Floats, Integers
from detector_core.baseline.known import KnownNoise, scale_rows
from detector_core.clock import Clock
from detector_core.design import Design
from detector_core.errors import DetectorError, SnapshotError
from detector_core.events import Event, StreamState
from detector_core.monitor import Monitor, Span
from detector_core.pipeline import Pipeline
from detector_core.samples import FLOAT, PIECE_VALUES, as_floats, as_rows, has_missing
from detector_core.settings import Settings
from detector_core.timestamps import NO_TIME, to_datetime

MOST_CHANNELS = 16384
_SHORTEST_PIECE = 256
_LEAVE_DETECTION_ALONE = {"channels", "warmup", "false_alarm_every", "sample_rate"}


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
        width = settings.channel_count
        self._adopt(None if width is None else _new_pipeline(settings, width).start())

    def _adopt(self, pipeline: Pipeline | None) -> None:
        self._pipeline = pipeline
        self._plain: tuple[Monitor, float, Floats, tuple[int]] | None = None
        if pipeline and (monitor := pipeline.monitor):
            baseline, width = monitor.baseline, len(pipeline.names)
            if isinstance(baseline, KnownNoise) and baseline.basis is None:
                self._plain = monitor, baseline.scale, np.empty((1, width)), (width,)

    @property
    def settings(self) -> Settings:
        """The settings, as given or last retuned."""
        return self._settings

    @property
    def design(self) -> Design | None:
        """The values in force; None until the number of channels is known."""
        return None if self._pipeline is None else status.design_in_force(self._pipeline)

    @property
    def position(self) -> int:
        """The number of samples taken, and so the index of the next."""
        return self._position

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """Unnamed channels are "0", "1", ...; None until their number is known."""
        return None if self._pipeline is None else self._pipeline.names

    @property
    def state(self) -> StreamState:
        """Whether the baseline is still being learned, or an episode is open."""
        monitor = None if self._pipeline is None else self._pipeline.monitor
        if monitor is None:
            return "learning" if self._settings.noise_power is None else "monitoring"
        return "monitoring" if monitor.alarm is None else "alarm"

    def update(self, x: ArrayLike, times: Any = None, start_time: Any = None) -> Update:
        """Take one sample (k,) or a batch (n, k), with NaN for missing values.

        `times` has a time for each sample. Or give `start_time` once, and `sample_rate` carries
        it on. Bad input raises `DetectorError` and changes nothing.
        """
        plain = self._plain
        if plain and times is None and start_time is None and type(x) is np.ndarray:
            # One sound sample in the paper's model: the calls below would cost more than the work.
            monitor, scale, white, shape = plain
            one = (x.shape == shape or x.shape == white.shape) and x.dtype is FLOAT
            if one and x.flags.carray and not self._clock.used and scale_rows(x, scale, white):
                scores, threshold = monitor.method.score(white), np.empty(1)
                threshold[0] = monitor.threshold
                self._position += 1
                if episodes.advance(scores, white, monitor.recent, monitor.episode, 0) < 0:
                    return tuple.__new__(Update, ([], scores, threshold))
                return Update(monitor.react(self._position - 1, NO_TIME), scores, threshold)

        pipeline, rate = self._pipeline, self._settings.sample_rate
        rows = as_rows(x, None if pipeline is None else len(pipeline.names))
        count = len(rows)
        missing = has_missing(rows)
        stamps, anchor = self._clock.read(self._position, count, rate, times, start_time)
        update = Update([], np.empty(count), np.empty(count))
        if count and pipeline is None:
            pipeline = _new_pipeline(self._settings, rows.shape[1]).start()
            self._adopt(pipeline)
        self._clock.set_anchor(anchor)
        if count and pipeline is not None:
            self._take(pipeline, rows, stamps, missing, update)
        return update

    def _take(
        self,
        pipeline: Pipeline,
        rows: NDArray[Any],
        stamps: Integers | None,
        missing: bool,
        update: Update,
    ) -> None:
        """Feed checked samples to the pipeline in bounded pieces, which end at gaps in time."""
        count, origin = len(rows), self._position
        events, statistic, threshold = update
        gaps = [] if stamps is None else self._check_times(pipeline, stamps, events)
        longest = piece = max(PIECE_VALUES // rows.shape[1], _SHORTEST_PIECE)
        if missing:
            self._report_missing(pipeline, rows, stamps, longest, events)
        done = 0
        while done < count:
            if gaps and gaps[-1][0] == done:
                pipeline.skip(gaps.pop()[1])
            stop = done + pipeline.room(min((gaps[-1][0] if gaps else count) - done, piece))
            if stop - done == count:
                span = Span(origin, as_floats(rows), stamps, statistic, threshold)
            else:
                part = slice(done, stop)
                times = None if stamps is None else stamps[part]
                span = Span(
                    origin + done, as_floats(rows[part]), times, statistic[part], threshold[part]
                )
            done += pipeline.take(span, events)
            self._position = origin + done
            # What was left over had been worked on in vain, so go carefully for a while.
            piece = _SHORTEST_PIECE if done < stop else min(2 * piece, longest)
        if len(events) > 1:
            events.sort(key=lambda event: (event.index, event.type != "warning"))

    def _check_times(
        self, pipeline: Pipeline, stamps: Integers, events: list[Event]
    ) -> list[tuple[int, int]]:
        """Warn of faults in time, and return each gap's row and length, last first."""
        gaps = []
        rate = self._settings.sample_rate
        for row, code, seconds, missed in self._clock.check(stamps, rate):
            time, size = to_datetime(stamps[row]), f"{abs(seconds):g} s"
            if code == "rate_mismatch":
                size = f"about {1 / seconds:.3g} Hz, but sample_rate is {rate:g}"
            events += pipeline.faults.about_stream(code, self._position + row, time, size)
            if missed:
                gaps.append((row, missed))
        return gaps[::-1]

    def _report_missing(
        self,
        pipeline: Pipeline,
        rows: NDArray[Any],
        stamps: Integers | None,
        step: int,
        events: list[Event],
    ) -> None:
        faults = pipeline.faults
        for start in range(0, len(rows), step):
            position = self._position + start
            for row, channels in faults.new_outages(rows[start : start + step], position):
                time = None if stamps is None else to_datetime(stamps[start + row])
                events += faults.about_channels(
                    "missing_values", position + row, time, channels, pipeline.names
                )

    def rearm(self) -> list[Event]:
        """Zero the statistic. Returns the `clear` of an open episode."""
        return self._close(None if self._pipeline is None else self._pipeline.monitor)

    def relearn(self) -> list[Event]:
        """Forget the baseline, and learn a new one from the samples to come."""
        if self._settings.noise_power is not None:
            raise DetectorError(
                "nothing_to_relearn",
                "noise_power is given, so no baseline is learned; use rearm, or drop noise_power",
            )
        events = self.rearm()
        if self._pipeline is not None:
            self._pipeline.start()
        return events

    def retune(self, /, **changes: Any) -> list[Event]:
        """Change settings; None puts one back to its default. The baseline stays if it still fits.

        A change to the detection itself zeroes the statistic and ends an open episode.
        """
        old, before = self._pipeline, self._settings
        settings = before.changed(**changes)
        width = settings.channel_count if old is None else len(old.names)
        new = None if width is None else _new_pipeline(settings, width)
        changed = {name for name, value in settings if value != getattr(before, name)}
        refilters = settings.band is not None and "sample_rate" in changed
        events: list[Event] = []
        if old is None or new is None:
            new = new and new.start()
        elif changed <= _LEAVE_DETECTION_ALONE and not refilters:
            old.rename(settings, new.names)
            new = old
        else:
            new = old.retuned(settings, new.names)
            events = self._close(old.monitor)
        if "sample_rate" in changed:
            self._clock.change_rate(self._position)
        self._settings = settings
        self._adopt(new)
        return events

    def _close(self, monitor: Monitor | None) -> list[Event]:
        return [] if monitor is None else monitor.close(self._position - 1, self._clock.last)

    def status(self) -> dict[str, Any]:
        """The design, calibration, warm-up progress and channel health, as plain JSON."""
        warmup = self._settings.warmup
        described: dict[str, Any] = {
            "state": self.state,
            "position": self._position,
            "design": None,
            "model_design": None,
            "calibration": None,
            "warmup": None,
            "channels": [],
            "statistic": None,
            "alarm_index": None,
        }
        if self._pipeline is not None:
            return described | status.describe(self._pipeline, self._position)
        if self.state == "learning":
            described["warmup"] = {"seen": 0, "needed": warmup}
        return described

    def snapshot(self) -> bytes:
        """Everything that `restore` needs to carry on with identical results."""
        pipeline = self._pipeline
        return snapshot.pack(
            {
                "settings": self._settings.model_dump(exclude_none=True),
                "position": self._position,
                "clock": self._clock.state(),
                "width": pipeline and len(pipeline.names),
                "pipeline": pipeline and pipeline.state(),
            }
        )

    @classmethod
    def restore(cls, data: bytes, /) -> Self:
        """The detector that `snapshot` saved. Raises `SnapshotError` for anything else."""
        detector = cls()
        try:
            state = snapshot.unpack(data)
            settings = detector._settings = Settings(**state["settings"])
            detector._position = int(state["position"])
            detector._clock.load(state["clock"])
            if state["pipeline"] is not None:
                detector._adopt(_new_pipeline(settings, state["width"]).load(state["pipeline"]))
        except SnapshotError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise SnapshotError(
                "snapshot_damaged", f"the snapshot's content is not a detector's: {error}"
            ) from error
        return detector


def _new_pipeline(settings: Settings, width: int) -> Pipeline:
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
    names = settings.channels
    return Pipeline(settings, names if isinstance(names, tuple) else tuple(map(str, range(width))))
