"""Leads a stream of known width from warm-up to monitoring, and back when it relearns."""

from datetime import datetime
from typing import Self

import numpy as np

from detector_core.arrays import Flags, Floats, Integers
from detector_core.baseline.channel import FLAT, GLITCH, RECOVERED
from detector_core.baseline.conditioner import Conditioner
from detector_core.baseline.known import KnownNoise
from detector_core.baseline.learning import learn
from detector_core.baseline.warmup import Warmup, plan_warmup
from detector_core.events import Event, Ready
from detector_core.faults import FaultLog
from detector_core.monitor import Monitor, Span, white_direction
from detector_core.settings import Settings
from detector_core.snapshot import State
from detector_core.timestamps import to_datetime
from detector_core.tuning import Tuning, model_design, tracking_rate, tune, with_window

HELD_OUT_KEPT = 1 << 17  # values, at half precision, for calibrating again after a retune
_FAULT_CODES = {
    GLITCH: "glitch",
    FLAT: "channel_flat",
    RECOVERED: "channel_recovered",
}
_SHAPE_SCORES = ("method", "snr", "rank", "window", "drift", "hop", "direction")


class Pipeline:
    """Has a warm-up, a monitor, or both while it learns a channel that has come to life."""

    def __init__(self, settings: Settings, names: tuple[str, ...]) -> None:
        self.settings, self.names = settings, names
        self.dimension = len(names) - len(settings.known_subspace or ())
        self.faults = FaultLog(len(names))
        self.monitor: Monitor | None = None
        self.warmup: Warmup | None = None
        self.needed, self.stride = 0, 1
        self._held_out: Floats | None = None
        self._after_gap = False

    def start(self) -> Self:
        """Begin afresh: at once if the noise is known, and otherwise with a warm-up."""
        settings = self.settings
        if settings.noise_power is None:
            self.monitor = self._held_out = None
            self._begin_warmup()
            return self
        baseline = KnownNoise(
            settings.noise_power, KnownNoise.basis_outside(settings.known_subspace)
        )
        tuning = Tuning(model_design(settings, self.dimension, 1), None)
        self.monitor = Monitor(settings, self.names, baseline, tuning)
        return self

    def _begin_warmup(self) -> None:
        self.needed, self.stride = plan_warmup(self.settings, len(self.names))
        self.warmup = Warmup(np.empty((0, len(self.names))))

    def room(self, wanted: int) -> int:
        """How many of `wanted` samples can be taken before a warm-up may have to be finished."""
        if self.warmup is not None:
            return min(wanted, max(self.needed - self.warmup.seen, 1))
        return wanted

    def skip(self, missed: int) -> None:
        """Take note of a gap in time before the next sample."""
        self._after_gap = self.warmup is not None
        if self.monitor is not None and isinstance(self.monitor.baseline, Conditioner):
            self.monitor.baseline.skip(missed)

    def take(self, span: Span, events: list[Event]) -> int:
        """Take samples from the start of a span that fits `room`, and return how many."""
        monitor, taken, learn_from = self.monitor, len(span.rows), 0
        if monitor is None:
            span.statistic[:] = np.nan
            span.threshold[:] = np.nan
        else:
            known_events = len(events)
            taken, faults = monitor.run(span, events)
            relearns = len(events) > known_events and self.settings.after_alarm == "relearn"
            if len(faults):
                learn_from = self._report(faults, span, events)
            if relearns:
                self.start()
                return taken
        if self.warmup is not None:
            self.warmup.add(span.rows[learn_from:taken], self.needed, self._after_gap)
            self._after_gap = False
            if self.warmup.seen >= self.needed:
                self._finish(span.position + taken - 1, to_datetime(span.stamp(taken - 1)), events)
        return taken

    def _report(self, faults: Integers, span: Span, events: list[Event]) -> int:
        """Warn of faults, and return the row from which a warm-up takes the span."""
        grouped: dict[tuple[int, int], list[int]] = {}
        for row, channel, kind in sorted(faults.tolist()):
            grouped.setdefault((row, kind), []).append(channel)
        learn_from = 0
        for (row, kind), channels in grouped.items():
            time = to_datetime(span.stamp(row))
            events += self.faults.about_channels(
                _FAULT_CODES[kind], span.position + row, time, channels, self.names
            )
            if kind == RECOVERED and not self.warmup and not self.modelled()[channels].all():
                self._begin_warmup()
                learn_from = row
        return learn_from

    def modelled(self) -> Flags:
        """For each channel, whether the baseline in force knows it."""
        baseline = self.monitor and self.monitor.baseline
        if not isinstance(baseline, Conditioner):
            return np.ones(len(self.names), bool)
        return np.asarray(baseline.channels["inverse_scale"] > 0)

    def _finish(self, index: int, time: datetime | None, events: list[Event]) -> None:
        """Learn from a full warm-up, or say why that cannot be done yet."""
        assert self.warmup is not None
        settings, rows, old = self.settings, self.warmup.rows, self.monitor
        rate = tracking_rate(model_design(settings, self.dimension, self.stride))
        lesson = learn(rows, settings, self.stride, rate)
        if lesson is None:
            self.warmup = Warmup(rows[len(rows) // 2 :].copy())
            if old is None:
                reason = "too few of its samples have a channel that is present and varies"
                events += self.faults.about_stream("warmup_stalled", index, time, reason)
            return
        conditioner = lesson.conditioner
        modelled = conditioner.channels["inverse_scale"] > 0
        if old is not None and (old.alarm or not (modelled & ~self.modelled()).any()):
            self._keep_waiting(old)
            return
        flat = np.flatnonzero((conditioner.channels["dead"] > 0) & ~np.isnan(rows[-1]))
        glitched = np.unique(lesson.faults[lesson.faults[:, 2] == GLITCH, 1])
        if old is None:
            for code, channels in (("channel_flat", flat), ("glitch", glitched)):
                events += self.faults.about_channels(
                    code, index, time, channels, self.names, in_warmup=True
                )
        held_out = np.clip(lesson.noise(), -6e4, 6e4)
        tuning = tune(
            settings, held_out, lesson.unrest, self.stride, white_direction(settings, conditioner)
        )
        self.monitor = Monitor(settings, self.names, conditioner, tuning)
        self.monitor.method.score(held_out[-max(self.monitor.method.lag, 1) :])
        self._held_out = held_out[-max(HELD_OUT_KEPT // self.dimension, 256) :].astype(np.float16)
        self.warmup = None
        design = self.monitor.design
        events.append(Ready(index, time, len(rows), design.window, design.drift, design.threshold))

    def _keep_waiting(self, monitor: Monitor) -> None:
        """A newcomer could not join yet. Try again for as long as it stays alive."""
        assert isinstance(monitor.baseline, Conditioner)
        self.warmup = None
        if (~self.modelled() & (monitor.baseline.channels["dead"] == 0)).any():
            self._begin_warmup()

    def retuned(self, settings: Settings, names: tuple[str, ...]) -> "Pipeline":
        """A pipeline on other settings, with all that still applies. This one stays usable."""
        new, old = Pipeline(settings, names), self.monitor
        new.faults, new._after_gap = self.faults, self._after_gap
        if old is None or _baseline_of(settings) != _baseline_of(self.settings):
            new.start()
            if old is None and new.warmup is not None:
                new.warmup = self.warmup
            return new
        new.needed, new.stride, new.warmup = self.needed, self.stride, self.warmup
        new._held_out, stride = self._held_out, old.baseline.stride
        if self._held_out is None or old.calibration is None:
            tuning = Tuning(model_design(settings, self.dimension, 1), None)
        elif all(getattr(settings, name) == getattr(self.settings, name) for name in _SHAPE_SCORES):
            model = model_design(settings, self.dimension, stride, snr=old.model.snr)
            model = with_window(settings, model, stride, old.model.window)
            tuning = Tuning(model, old.calibration)
        else:
            direction = white_direction(settings, old.baseline)
            tuning = tune(
                settings,
                self._held_out.astype(float),
                old.calibration.unrest,
                stride,
                direction,
            )
        new.monitor = Monitor(settings, names, old.baseline, tuning)
        new.monitor.follow_on(old)
        return new

    def rename(self, settings: Settings, names: tuple[str, ...]) -> None:
        """Take settings that change nothing about the detection under way."""
        self.settings, self.names = settings, names
        if self.monitor is None:
            self.needed, self.stride = plan_warmup(settings, len(names))
        else:
            self.monitor.settings, self.monitor.names = settings, names

    def state(self) -> State:
        """All that `load` needs."""
        return {
            "faults": self.faults.state(),
            "monitor": self.monitor and self.monitor.state(),
            "warmup": None if self.warmup is None else self.warmup.rows,
            "needed": self.needed,
            "stride": self.stride,
            "held_out": self._held_out,
            "after_gap": self._after_gap,
        }

    def load(self, state: State) -> Self:
        """The inverse of `state`."""
        self.faults.load(state["faults"])
        if state["monitor"] is not None:
            self.monitor = Monitor.from_state(self.settings, self.names, state["monitor"])
        if state["warmup"] is not None:
            self.warmup = Warmup(state["warmup"])
        self.needed, self.stride = state["needed"], state["stride"]
        self._held_out, self._after_gap = state["held_out"], state["after_gap"]
        return self


def _baseline_of(settings: Settings) -> tuple[object, ...]:
    """What a baseline depends on; it survives any retune that leaves this alone."""
    return (
        settings.noise_power,
        settings.known_subspace,
        settings.band and (settings.band, settings.sample_rate),
        settings.noise_power is None and settings.direction is not None,
    )
