"""Leads a stream of known width from warm-up to monitoring, and back when it relearns."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from detector_core.baseline.bursts import BurstScreen
from detector_core.baseline.context.phases import times_or_positions
from detector_core.baseline.known import KnownNoise
from detector_core.baseline.learned import fit_baseline
from detector_core.baseline.protocol import FAULT_CODES, GLITCH, RECOVERED, TOO_FEW, Baseline
from detector_core.calibration.model import model_design, tracking_rate, with_window
from detector_core.calibration.search import calibrate
from detector_core.calibration.thresholds import Calibration
from detector_core.events import Event, Ready
from detector_core.inputs.faults import FaultLog
from detector_core.inputs.samples import PIECE_VALUES, as_floats
from detector_core.inputs.signature import LONGEST_DELAY
from detector_core.inputs.snapshots import Snapshots
from detector_core.inputs.timestamps import NO_TIME, to_datetime
from detector_core.monitoring.monitoring_phase import MonitoringPhase, white_direction
from detector_core.monitoring.span import Span
from detector_core.monitoring.warmup_phase import FEWEST_KEPT, WarmupPhase, plan_warmup
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Part, Settings, invalidated
from detector_core.snapshot.fields import State
from detector_core.watchers.bank import Watchers
from detector_core.watchers.coincidence.watcher import Coincidence, crossing_time
from detector_core.watchers.envelope.watcher import Envelope
from detector_core.watchers.spectral.watcher import Spectral

_HELD_OUT_KEPT = 1 << 17  # values, at half precision, for calibrating again after a retune
_NO_ORDERS = "orders need a speed, and 20,000 rows or more in unbroken runs of 2,100 or more"


class Lifecycle:
    """Is in warm-up, or monitoring, or both while it learns a channel that has come to life."""

    def __init__(self, settings: Settings, names: tuple[str, ...]) -> None:
        self.settings, self.names = settings, names
        self.dimension = len(names) - len(settings.known_subspace or ())
        self.faults = FaultLog(len(names))
        self.monitoring: MonitoringPhase | None = None
        self.warmup: WarmupPhase | None = None
        self._held_out: Floats | None = None
        self._plan: tuple[int, int] | None = None
        self._learns = True
        self._paused = 0  # inactive rows since the last active one
        self.trained = 0  # the rows of a baseline from history, which no shorter warm-up replaces
        self.just_fitted: WarmupPhase | None = None  # until the detector has handed it on
        self.snapshots, self.duty = Snapshots(), 1.0  # the second as it was at the fit

    @property
    def in_force(self) -> Settings:
        """With `false_alarm_every` as time on the clock, of which snapshots sample only a part."""
        settings = self.settings
        if settings.false_alarm_every is None or self.duty == 1:
            return settings
        return settings.model_copy(update={"arl": max(settings.arl * self.duty, 10.0)})

    @property
    def may_rest(self) -> Flags:
        """The channels but that of `active_when`."""
        gate = self.settings.active_when
        return np.asarray(np.array(self.names, object) != (gate and gate["channel"]))

    def watched(self, rows: Floats) -> Floats:
        """The rows without the channel of `active_when`, unless that is context too."""
        gate = self.settings.active_when
        if gate is None or gate["channel"] in self.settings.explaining:
            return rows
        return np.where(self.may_rest, rows, np.nan)

    def set_learning(self, learns: bool) -> None:
        """Without learning, a warm-up takes no samples and a baseline stays as it is."""
        self._learns = learns
        if self.monitoring is not None:
            self.monitoring.set_learning(learns)

    def start(self, trained: int = 0) -> Self:
        """Begin afresh: at once if the noise is known, and otherwise with a warm-up.

        That is no shorter than the baseline of `trained` rows which it is to replace.
        """
        settings = self.settings
        if settings.noise_power is None:
            self.monitoring = self._held_out = self.just_fitted = None
            self.trained = trained
            self._begin_warmup()
            return self
        basis = KnownNoise.basis_outside(settings.known_subspace)
        screen = BurstScreen.for_unit_noise(settings, len(self.names))
        baseline = KnownNoise(settings.noise_power, len(self.names), basis, screen)
        crossing = crossing_time(settings.sample_rate, 1)
        coincidence = Coincidence.for_white_noise(screen, crossing) if screen else None
        spectral = None
        if settings.by_frequency:
            spectral = Spectral.for_white_noise(self.dimension, settings.sample_rate)
        calibration = Calibration(model_design(settings, self.dimension, 1), None)
        self.monitoring = self._monitor(baseline, calibration, Watchers(coincidence, {}, spectral))
        return self

    def _monitor(
        self, baseline: Baseline, calibration: Calibration, fitted: Watchers
    ) -> MonitoringPhase:
        settings, (model, evidence) = self.in_force, calibration
        duty = settings.arl / self.settings.arl
        if evidence is not None and evidence.duty != duty:
            calibration = Calibration(model, replace(evidence, duty=duty))
        watchers = Watchers.design(
            settings, self.names, baseline, fitted, self.held_out, model.arl, duty
        )
        return MonitoringPhase(settings, self.names, baseline, calibration, watchers)

    @property
    def held_out(self) -> Floats | None:
        """White samples of the warm-up's noise, if a baseline has been learned."""
        return None if self._held_out is None else self._held_out.astype(float)

    def _warmup_plan(self) -> tuple[int, int]:
        self._plan = self._plan or plan_warmup(self.settings, len(self.names))
        return self._plan

    def _begin_warmup(self) -> None:
        needed, stride = self._warmup_plan()
        self.warmup = WarmupPhase(len(self.names), max(needed, self.trained), stride)
        if self.settings.cycles:
            self.warmup.cover_cycles(self.settings)

    def train(self, rows: Floats, times: Integers, duty: float) -> list[Event]:
        """Fit a first baseline to these rows."""
        self.snapshots.duty = duty
        own = self.settings.model_copy(update={"warmup": len(rows)})
        warmup = WarmupPhase(len(self.names), *plan_warmup(own, len(self.names)))
        events: list[Event] = []
        warmup.add(self.watched(rows), times)
        warmup.leave_out_empty_rows()
        self._finish(warmup, 0, NO_TIME, events)
        self.trained, self.just_fitted = warmup.seen, None
        return events

    def resume(self) -> None:
        """Go on at any place in a stream, with nothing of the samples that came last."""
        self.faults, self._paused = FaultLog(len(self.names)), 0
        if self.monitoring is not None:
            self.monitoring.resume()

    def samples_before_fit(self) -> int | None:
        """The fewest samples that could complete a warm-up; None if the stream never has one."""
        if self.warmup is not None:
            return self.warmup.remaining
        return None if self.settings.noise_power else self._warmup_plan()[0]

    def room(self, wanted: int) -> int:
        """How many of `wanted` samples can be taken before a warm-up may have to be finished."""
        return wanted if self.warmup is None else min(wanted, self.samples_before_fit() or wanted)

    def skip(self, missed: int) -> None:
        """Take note of a gap in time before the next sample."""
        if self.warmup is not None:
            self.warmup.note_gap()
        if self.monitoring is not None:
            self.monitoring.skip(missed)

    def take(self, span: Span, events: list[Event]) -> int:
        """Take samples from the start of a span that fits `room`, and return how many."""
        monitoring = self.monitoring
        if (active := span.active) is not None:
            span = span.part(0, int(np.argmax(active != active[0])) or len(active))
            if not active[0]:
                span.statistic[:], span.threshold[:], span.deviation[:] = np.nan, np.nan, 0.0
                self._paused += len(span.rows)
                return len(span.rows)
        if self._paused:
            self.skip(self._paused)
            if monitoring is not None:
                monitoring.reporter.note_pause(span.position, self._paused)
            self._paused = 0
        if self.settings.active_when:
            span = span._replace(rows=self.watched(span.rows))
        phase = monitoring.reporter if monitoring else self.warmup
        if phase is not None and phase.spacing > 1:
            empty = np.count_nonzero(~np.isnan(span.rows), axis=1) == 0
            span = span.part(0, int(np.argmax(empty != empty[0])) or len(empty))
            if empty[0]:  # in a stream of mostly empty rows, those are no samples at all
                span.statistic[:] = monitoring.shown if monitoring else np.nan
                span.threshold[:] = monitoring.threshold if monitoring else np.nan
                span.deviation[:] = monitoring.deviation if monitoring else 0.0
                return len(span.rows)
        taken, learn_from = len(span.rows), 0
        if monitoring is None:
            span.statistic[:], span.threshold[:], span.deviation[:] = np.nan, np.nan, 0.0
        else:
            known_events = len(events)
            taken, faults = monitoring.run(span, events)
            relearns = len(events) > known_events and self.settings.after_alarm == "relearn"
            if len(faults):
                learn_from = self._report(monitoring, faults, span, events)
            if relearns:
                self.start()
                return taken
        if self.warmup is not None and not self._learns:
            self.warmup.note_gap()
        elif self.warmup is not None:
            self._learn(self.warmup, span.part(learn_from, taken), events)
        return taken

    def _learn(self, warmup: WarmupPhase, span: Span, events: list[Event]) -> None:
        count, stamps = len(span.rows), span.stamps
        if self.settings.cycles or self.settings.active_when:  # positions go with rows left out
            stamps = times_or_positions(stamps, span.position, count, self.settings.sample_rate)
        warmup.add(span.rows, stamps, self.settings.speed_column)
        if warmup.seen >= warmup.needed and warmup.leave_out_empty_rows() and self.settings.warmup:
            warmup.needed = min(warmup.needed, max(warmup.seen, FEWEST_KEPT))
        if warmup.seen >= warmup.needed and self.settings.cycles:
            warmup.cover_cycles(self.settings)
        if warmup.seen >= warmup.needed:
            self._finish(warmup, span.position + count - 1, span.stamp(count - 1), events)

    def _report(
        self, monitoring: MonitoringPhase, faults: Integers, span: Span, events: list[Event]
    ) -> int:
        """Warn of faults, and return the row from which a warm-up takes the span."""
        grouped: dict[tuple[int, int], list[int]] = {}
        for row, channel, kind in sorted(faults.tolist()):
            if kind == TOO_FEW:
                time, least = to_datetime(span.stamp(row)), str(self.settings.min_sensors)
                index = span.position + row
                events += self.faults.about_stream("too_few_sensors", index, time, least)
            elif kind in FAULT_CODES:
                grouped.setdefault((row, kind), []).append(channel)
        learn_from = 0
        for (row, kind), channels in grouped.items():
            moment = span.position + row, to_datetime(span.stamp(row))
            events += self.faults.about_channels(FAULT_CODES[kind], *moment, channels, self.names)
            may_be_new = kind == RECOVERED and not self.warmup
            if may_be_new and not monitoring.baseline.health().modelled[channels].all():
                self._begin_warmup()
                learn_from = row
        return learn_from

    def _finish(self, warmup: WarmupPhase, index: int, stamp: int, events: list[Event]) -> None:
        """Learn from a full warm-up, or say why that cannot be done yet."""
        rows, stride, old, time = warmup.rows, warmup.stride, self.monitoring, to_datetime(stamp)
        self.duty = self.duty if old else self.snapshots.duty
        settings = self.in_force
        rate = tracking_rate(model_design(settings, self.dimension, stride))
        envelope = Envelope.fit(rows, warmup.times, settings) if warmup.spacing == 1 else None
        fit, reason = None, _NO_ORDERS
        if envelope or not settings.speed:
            fit = fit_baseline(rows, warmup.times, index + 1 - len(rows), settings, stride, rate)
            reason = "too few of its samples have a channel that is present and varies"
        if fit is None:
            warmup.drop_older_half()
            if old is None:
                reason += "; it goes on until there are enough"
                events += self.faults.about_stream("warmup_stalled", index, time, reason)
            return
        self.warmup, health = None, fit.baseline.health()
        if old is None:
            is_context = np.isin(np.arange(len(self.names)), settings.context_columns())
            varied_context = is_context & (np.fmax.reduce(rows) > np.fmin.reduce(rows))
            may_stay = varied_context | np.isnan(rows[-1]) | bool(settings.on_change)
            flat = np.flatnonzero(health.flat & ~may_stay & self.may_rest)
            glitched = np.unique(fit.block.faults[fit.block.faults[:, 2] == GLITCH, 1])
            unsteady = np.flatnonzero(
                not (settings.known_subspace or settings.speed) and fit.unsteady()
            )
            found = {"channel_flat": flat, "glitch": glitched, "warmup_not_steady": unsteady}
            for code, channels in found.items():
                events += self.faults.about_channels(
                    code, index, time, channels, self.names, in_warmup=True
                )
        else:
            known = old.baseline.health()
            in_other_event = old.ledger.alarm and known.modelled[old.ledger.channel]
            if in_other_event or not (health.modelled & ~known.modelled).any():
                # The newcomer could not join yet. Try again for as long as it stays alive.
                if (~known.modelled & ~known.flat).any():
                    self._begin_warmup()
                return
            events += old.close(index, stamp)
        held_out = np.clip(fit.noise(), -6e4, 6e4)
        direction = white_direction(settings, fit.baseline)
        clustering = fit.volatility_clustering()
        calibration = calibrate(settings, held_out, clustering, stride, direction)
        self._held_out = held_out[-max(_HELD_OUT_KEPT // self.dimension, 256) :].astype(np.float16)
        fitted = Watchers.fit(fit, calibration.supported_arl() == math.inf, envelope)
        self.monitoring = self._monitor(fit.baseline, calibration, fitted)
        self.monitoring.prime(held_out)
        self.just_fitted = warmup
        self.monitoring.reporter.spacing = warmup.spacing * (old.reporter.spacing if old else 1)
        design, deaf = self.monitoring.design, self.monitoring.insensitive()
        events += self.faults.about_channels("low_sensitivity", index, time, deaf, self.names)
        limits = design.window, design.drift, design.threshold
        events.append(Ready(index, time, len(rows), *limits, self.monitoring.supported_arl))

    def run_out(self, position: int, stamp: int) -> list[Event]:
        """The events that follow if only missing samples come. It is of no use afterwards."""
        monitoring, events = self.monitoring, list[Event]()
        if monitoring is None:
            return events
        waiting = monitoring.method.lag + min(monitoring.watchers.reach, 2 * LONGEST_DELAY)
        count = waiting * monitoring.baseline.stride
        stamps = None if stamp == NO_TIME else np.full(count, stamp)
        rows, done = np.broadcast_to(np.nan, (count, len(self.names))), 0
        span = Span(position, rows, stamps, *np.empty((3, count)))
        while done < count and not (events or monitoring.ledger.alarm):
            part = span.part(done, done + max(PIECE_VALUES // len(self.names), 1))
            done += monitoring.run(part._replace(rows=as_floats(part.rows)), events)[0]
        return events + monitoring.close(position + done - 1, stamp)

    def retuned(self, settings: Settings, names: tuple[str, ...]) -> "Lifecycle":
        """The lifecycle on other settings, with all that still applies.

        It is this one if the detection under way can go on. Otherwise this one stays usable.
        """
        part, old = invalidated(self.settings, settings), self.monitoring
        if old and old.ledger.untold and settings.per_channel != self.settings.per_channel:
            part = max(part, Part.THRESHOLD)  # so that the change is found and judged afresh
        if old is not None and part == Part.NOTHING:
            self.settings, self.names, self._plan = settings, names, None
            old.reporter.take_on(settings, names)
            return self
        new = Lifecycle(settings, names)
        new.faults, new._paused = self.faults, self._paused
        new.snapshots, new.duty = self.snapshots, self.duty
        if old is None or part == Part.BASELINE:
            new.start()
            if old is None and self.warmup is not None and new.warmup is not None:
                new.warmup.take_over(self.warmup, slice(None))
            return new
        new.warmup, new._held_out, new.trained = self.warmup, self._held_out, self.trained
        calibration = self._recalibrated(old, new.in_force, part)
        new.monitoring = new._monitor(old.baseline, calibration, old.watchers)
        new.monitoring.follow_on(old)
        return new

    def _recalibrated(self, old: MonitoringPhase, settings: Settings, part: Part) -> Calibration:
        (model, evidence), stride = old.calibration, old.baseline.stride
        if (held_out := self.held_out) is None or evidence is None:
            return Calibration(model_design(settings, self.dimension, 1), None)
        if part < Part.SCORES:
            redesigned = model_design(settings, self.dimension, stride, snr=model.snr)
            return Calibration(with_window(settings, redesigned, stride, model.window), evidence)
        direction = white_direction(settings, old.baseline)
        return calibrate(settings, held_out, evidence.volatility_clustering, stride, direction)

    def state(self) -> State:
        """Both phases and the fault log, for a snapshot."""
        return {
            "faults": self.faults.state(),
            "warmup": self.warmup and self.warmup.state(),
            "monitoring": self.monitoring and self.monitoring.state(),
            "held_out": self._held_out,
            "paused": self._paused,
            "trained": self.trained,
            "snapshots": vars(self.snapshots),
            "duty": self.duty,
        }

    def load(self, state: State) -> Self:
        """Carry on from a saved `state`."""
        self.faults.load(state["faults"])
        self.snapshots, self.duty = Snapshots(**state.get("snapshots", {})), state.get("duty", 1.0)
        if (monitoring := state["monitoring"]) is not None:
            self.monitoring = MonitoringPhase.from_state(self.in_force, self.names, monitoring)
        if state["warmup"] is not None or monitoring is None:
            self.warmup = WarmupPhase.from_state(state["warmup"], len(self.names))
        self._held_out, self._paused = state["held_out"], state.get("paused", 0)
        self.trained = state.get("trained", 0)
        return self
