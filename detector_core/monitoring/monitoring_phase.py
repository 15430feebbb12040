"""A stream that has a baseline: whitens and scores its samples, and reports alarms and clears."""

import math
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.autoregression.fitting import MAX_ORDER
from detector_core.baseline.known import KnownNoise
from detector_core.baseline.learned import LearnedBaseline
from detector_core.baseline.protocol import (
    BAD_SPEED,
    INSENSITIVE,
    RECOVERED,
    TURN,
    Baseline,
    Whitened,
)
from detector_core.calibration import model as models
from detector_core.calibration.evidence import Evidence
from detector_core.calibration.quiet import discard_pending, take_accepted
from detector_core.calibration.thresholds import Calibration
from detector_core.design import Design, PaperValues
from detector_core.events import Alarm, Event
from detector_core.inputs.timestamps import NO_TIME
from detector_core.methods import Rule
from detector_core.monitoring import episodes, quorum
from detector_core.monitoring.comparison import BLOCK, Comparison
from detector_core.monitoring.description import Description
from detector_core.monitoring.ledger import Ledger
from detector_core.monitoring.pattern import find_pattern
from detector_core.monitoring.recent import RecentSamples
from detector_core.monitoring.reporter import Reporter
from detector_core.monitoring.rules import set_rules
from detector_core.monitoring.span import Span
from detector_core.numerics.arrays import Floats, Integers, unit_vector
from detector_core.settings import Settings
from detector_core.snapshot.fields import State, checked, fields_of, fill_fields
from detector_core.watchers.bank import Watchers

_TURNS = {RECOVERED, TURN}  # a warm-up or an episode may begin or end at these
_LONG_AGO = 2**40  # samples, after which no stage has any past left
_NEW_EVENT_SAMPLES = 8  # the fewest in which a pattern is looked for
_INSENSITIVE = 5.0  # times what a channel could show, were its noise steady and Gaussian


def white_direction(settings: Settings, baseline: Baseline) -> Floats | None:
    """The `direction` setting in white coordinates."""
    if settings.direction is None:
        return None
    return unit_vector(baseline.to_white(unit_vector(np.array(settings.direction, float))))


class MonitoringPhase:
    """It counts the samples that the baseline keeps, and reports positions in the stream."""

    def __init__(
        self,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        calibration: Calibration,
        watchers: Watchers,
    ) -> None:
        self.baseline, self.watchers = baseline, watchers
        baseline.gives_linear = bool(watchers.beams)
        self.calibration, model = calibration, calibration.model
        self._asked = models.model_design(settings, model.dimension, baseline.stride)
        self._direction = white_direction(settings, baseline)
        self.method = models.method_for(settings, model, self._direction)
        self.progress = np.zeros(1, episodes.PROGRESS)
        self.recent = RecentSamples(
            model, self.method.lag, self.progress["taken"], watchers.reach, settings.min_sensors > 1
        )
        self.reporter = Reporter(settings, names, baseline, watchers, self.recent, self.method.lag)
        self.ledger = self.reporter.ledger
        self.shown = math.nan  # the statistic between kept samples
        self.deviation = 0.0
        self._rate = models.tracking_rate(model)  # zero while learning is paused
        self.accepted: list[str] = []  # the examples' names, oldest first
        rows = episodes.AXES + episodes.MOST_AXES
        self.directions = np.zeros((rows, model.dimension * baseline.tracks))
        self.directions[: episodes.SECOND + 1] = 1.0
        watchers.set_learning(True)
        self._apply_calibration()

    def _apply_calibration(self) -> None:
        """The one source of both the design that is shown and the limits that are enforced."""
        inflation = self.calibration.inflation()
        design = self.calibration.design(self.settings, inflation, self._asked)
        self.design = models.in_stream_samples(design, self.baseline.stride)
        if self.duty < 1:
            self.design = replace(self.design, arl=self.design.arl / self.duty)
        self.threshold = design.threshold
        rules, stride = self.progress[0]["rules"], self.baseline.stride
        set_rules(rules, design, self.calibration, inflation, self.settings, stride)
        rules["block"] *= self._rate > 0

    def set_learning(self, learns: bool) -> None:
        """Whether the baseline and the calibration go on following the noise."""
        if learns == (self._rate > 0):
            return
        self._rate = models.tracking_rate(self.calibration.model) * learns
        self.watchers.set_learning(learns)
        self._apply_calibration()

    def discard_quiet_scores(self) -> None:
        """Keep those on both sides of this moment out of the calibration."""
        discard_pending(self.progress[0]["quiet"], self.progress[0]["rules"]["block"])

    @property
    def settings(self) -> Settings:
        """As last retuned."""
        return self.reporter.settings

    @property
    def duty(self) -> float:
        """See `Evidence`. The ARLs that are shown count the gaps between snapshots too."""
        return self.calibration.evidence.duty if self.calibration.evidence else 1.0

    @property
    def statistic(self) -> float:
        """Its value after the latest kept sample."""
        return float(self.progress[0]["statistic"]["value"])

    @property
    def latest_deviation(self) -> float:
        """After the latest kept sample. The paper's detector by itself does not keep it."""
        if self.ledger.untold and self.ledger.is_open:
            return 0.0
        is_plain = not (self.baseline.tracks or self.watchers or self.reporter.in_method_episode)
        return max(self.statistic / self.threshold, 0.0) if is_plain else self.deviation

    @property
    def supported_arl(self) -> float | None:
        """The ARL that the samples so far can vouch for, if that is less than the one in force."""
        supported = self.calibration.supported_arl() * self.baseline.stride / self.duty
        return supported if supported < self.design.arl and not self.settings.speed else None

    def prime(self, white: Floats) -> None:
        """Fill the method's window with earlier samples, so that the next one gets a score."""
        self.method.score(white[-max(self.method.lag, 1) :])

    def follow_on(self, old: "MonitoringPhase") -> None:
        """Take over the latest samples from before a retune, so that none goes unscored."""
        self.recent.load(old.recent.state())
        self.reporter.spacing, self.accepted = old.reporter.spacing, old.accepted
        self.reporter.explainer.comparison = old.reporter.explainer.comparison
        self.ledger.pauses = old.ledger.pauses
        self.prime(self.recent.latest(len(self.recent.samples), screened=True))

    def skip(self, missed: int) -> None:
        """Take note of a gap. The samples after it have no past, and so are no sign of calm."""
        self.baseline.skip(missed)
        self.watchers.skip()
        if (episode := self.progress[0]["episode"])["open"] and self.baseline.tracks:
            episode["linger"] = max(episode["linger"], MAX_ORDER)

    def resume(self) -> None:
        """See `Lifecycle`."""
        self.close(0, NO_TIME)
        self.skip(_LONG_AGO)
        self.prime(np.zeros((max(self.method.lag, 1), self.calibration.model.dimension)))
        self.ledger = self.reporter.ledger = Ledger()
        explainer, self.deviation = self.reporter.explainer, 0.0
        explainer.comparison = Comparison.empty(len(self.reporter.names), self.baseline.has_offsets)

    def insensitive(self) -> list[int]:
        """The channels on which only a far stronger change than was asked for would be seen."""
        if self.settings.speed:
            return []
        ideal = self.baseline.detectable(self.settings.snr, ideal=True)
        with np.errstate(over="ignore"):
            deaf = self.baseline.detectable(self.design.snr) > _INSENSITIVE * ideal
        return [int(c) for c in np.flatnonzero(deaf)]

    def run(self, span: Span, events: list[Event]) -> tuple[int, Integers]:
        """Take samples, and return how many and their faults.

        A learned baseline stops tracking during an episode. Running ahead is a bet that none begins
        or ends: when one does, the baseline, the watchers and the method go back and stop there.
        """
        baseline, method, ledger = self.baseline, self.method, self.ledger
        envelope, explainer = self.watchers.envelope, self.reporter.explainer
        has_watchers = self.watchers.all or envelope
        judges, untold = bool(explainer.relevance), ledger.untold and ledger.is_open
        if judges and ledger.is_open:
            span = span.part(0, explainer.comparison.until_block)
        if has_watchers and ledger.due is not None:
            span = span.part(0, max(ledger.due - span.position + 1, 1))
        if has_watchers:
            span = span.part(0, self.watchers.room(len(span.rows)))
        first, stride, taken = baseline.until_kept, baseline.stride, len(span.rows)
        frozen = self.reporter.in_method_episode or bool(has_watchers and self.watchers.holds)
        saved = None
        if (baseline.tracks or has_watchers or judges) and taken > first + 1:
            watched = self.watchers.checkpoint(taken // stride + 1)
            saved = baseline.checkpoint(), watched, method.state()
        whitened = self._whiten(span, frozen)
        if saved and (turn := _first_turn(whitened.faults)) is not None:
            taken = turn + 1
            whitened = self._whiten(span.part(0, taken), frozen, saved)
        # With `speed`, the method would take the lines of a new speed for a fault.
        by_orders, start, more_faults = envelope and envelope.speed_column is not None, 0, []
        scores = np.zeros(len(whitened.white)) if by_orders else method.score(whitened.white)
        span.threshold.fill(self.threshold)
        compared = 0
        deviation = np.zeros(len(scores))
        own = self.recent.samples, self.progress, self.directions
        while start < len(whitened.white):
            stop = episodes.advance(scores, whitened.white, *own, deviation, start)
            end = len(whitened.white) if stop < 0 else stop + 1
            self._take_note(span, whitened, first, slice(start, end))
            limits = self.threshold, empirical.RELEASE
            opened = self.reporter.in_method_episode, ledger.is_open
            peak = episodes.combine(scores, deviation, whitened.ratios, start, end, limits, opened)
            ledger.peak = max(ledger.peak, peak)
            start = end
            if stop < 0:
                break
            row = first + stop * stride
            if (outcome := self.progress["outcome"][0]) == episodes.REVIEW:
                more_faults += [(row, channel, INSENSITIVE) for channel in self._review()]
            elif outcome == episodes.SETTLED:
                recent = self.recent.latest(len(self.recent.samples), screened=True)
                episodes.find_axes(self.progress[0], self.directions, recent)
            elif not self._has_quorum():
                self._end_method_episode()
                scores[stop] = 0.0
            else:
                if saved:
                    taken = row + 1
                    whitened = self._whiten(span.part(0, taken), frozen, saved)
                    method.load(saved[2])
                    method.score(whitened.white)
                compared = self._compare(span, whitened, compared, row + 1)
                events += self.react(span.position + row, span.stamp(row))
            span.threshold[row + 1 : taken] = self.threshold
        self.shown = _hold_between(scores, first, stride, self.shown, span.statistic, taken)
        held = self.deviation, span.deviation
        self.deviation = _hold_between(deviation, first, stride, *held, taken)
        if untold:
            span.deviation[:taken] = 0.0
        self._compare(span, whitened, compared, taken)
        faults = whitened.faults
        turned, loses_speed = (
            envelope.take(span.rows[:taken], span.stamp(0)) if envelope else (0, 0)
        )
        if envelope and loses_speed:
            more_faults.append((taken - 1, envelope.speed_column or 0, BAD_SPEED))
        if turned or _first_turn(faults) is not None or (has_watchers and ledger.due is not None):
            events += self._follow_watchers(span, taken - 1)
        if envelope:
            self.reporter.linger()
        if judges and not explainer.comparison.count % BLOCK:
            moment = span.position + taken - 1, span.stamp(taken - 1)
            events += self.reporter.judge_again(*moment, self.threshold)
        return taken, np.vstack([faults, more_faults]) if more_faults else faults

    def _compare(self, span: Span, whitened: Whitened, start: int, stop: int) -> int:
        """Set these rows against their expectation. Returns `stop`."""
        if start < stop:
            explainer = self.reporter.explainer
            parts = [part[start:stop] for part in (span.rows, *whitened.offsets)]
            explainer.add(parts, self.ledger.alarm is not None)
            if span.explanation is not None:
                span.explanation[:, start:stop] = explainer.expectation.at(*parts)
        return stop

    def _whiten(
        self, span: Span, frozen: bool, checkpoint: tuple[Any, ...] | None = None
    ) -> Whitened:
        """The span's white samples, with what the watchers make of them; perhaps a second time."""
        baseline, watchers = self.baseline, self.watchers
        if checkpoint is not None:
            baseline.rewind(checkpoint[0])
            watchers.rewind(checkpoint[1])
        first = baseline.until_kept
        whitened = baseline.whiten(span.rows, span.stamps, span.position, self._rate, frozen)
        return watchers.run(whitened, first, baseline.stride, frozen) if watchers else whitened

    def _take_note(self, span: Span, whitened: Whitened, first: int, kept: slice) -> None:
        """Of the kept samples that `episodes.advance` has just passed."""
        ledger, stride, white = self.ledger, self.baseline.stride, whitened.white
        stamps = None if span.stamps is None else span.stamps[first::stride][kept]
        if stamps is not None:
            self.recent.note_times(stamps)
        if whitened.unscreened is not None and whitened.linear is not None:
            white = whitened.linear
            self.recent.note_unscreened(white[kept])
        if summary := ledger.summary:
            positions = span.position + first + stride * np.arange(kept.start, kept.stop)
            summary.add(white[kept], positions, stamps, self.method.lag)

    def _review(self) -> list[int]:
        """Calibrate again, unless a watcher holds an episode. Returns who is now deaf."""
        (model, evidence), before = self.calibration, self.design.snr
        quiet = take_accepted(self.progress[0]["quiet"])
        if evidence is not None and not self.ledger.is_open:
            evidence.add(*quiet, model.arl)
            self._apply_calibration()
        return self.insensitive() if self.design.snr > before else []

    def _has_quorum(self) -> bool:
        """False for an alarm of the method's that rests on fewer than `min_sensors` sensors."""
        progress, coincidence = self.progress[0], self.watchers.coincidence
        if coincidence is None or self.reporter.in_method_episode:
            return True
        lag = 0 if progress["outcome"] == episodes.STRONG else self.method.lag
        length = lag + max(int(progress["statistic"]["age"]), 1)
        mixing = self.baseline.mixing()
        return quorum.has_quorum(self.recent, length, self.settings, mixing, self.calibration)

    def react(self, index: int, stamp: int) -> list[Event]:
        """Act on the alarm or the clear at which `episodes.advance` has stopped."""
        progress, ledger, reporter = self.progress[0], self.ledger, self.reporter
        outcome, episode, statistic = progress["outcome"], progress["episode"], self.statistic
        if outcome == episodes.CLEAR:
            ledger.cleared_at, (model, evidence) = index, self.calibration
            is_marginal = episode["peak"] < empirical.MARGINAL * self.threshold
            if evidence and progress["rules"]["block"] and is_marginal and not reporter.is_held():
                evidence.add(0, 0.0, float(episode["peak"]), model.arl)  # it may have been noise
                self._apply_calibration()
            self._end_method_episode()
            if self.watchers.coincidence:  # the screen may have taken the event from the method
                self.watchers.coincidence.take_over()
            if self.watchers.residuals:
                self.watchers.residuals.doubt()
            if not reporter.is_held():
                return self.close(index, stamp)
            return reporter.hand_back(index, stamp, self.threshold)
        quick = outcome == episodes.STRONG or bool(episode["quick"])
        age = max(int(progress["statistic"]["age"]), 1)
        level = float(progress["rules"]["drift"] + statistic / age)
        if outcome == episodes.NEW_CHANNELS:
            level = float(episode["level"])
        found = self._describe(outcome, age, quick)
        is_known = reporter.is_known(found, index, outcome == episodes.SURGE)
        self._end_method_episode()
        ledger.involve(found.shares)
        events = [] if is_known else reporter.begin(found, index, stamp, statistic, self.threshold)
        linger = ledger.linger_for(index, self.baseline.stride, self.settings.sample_rate)
        episodes.begin(progress, statistic, level, linger * self.baseline.tracks, quick)
        self.reporter.in_method_episode = bool(episode["open"])
        return events

    def _follow_watchers(self, span: Span, row: int) -> list[Event]:
        """An episode lasts for as long as either the method or a watcher holds it."""
        index, stamp = span.position + row, span.stamp(row)
        statistic = max(self.threshold, self.shown)
        events = self.reporter.follow(index, stamp, statistic, self.threshold)
        if events and isinstance(events[-1], Alarm):
            span.statistic[row], span.threshold[row] = events[-1].statistic, events[-1].threshold
        return events + (self.let_go(index, stamp, None) if self.ledger.is_open else [])

    def close(self, index: int, stamp: int) -> list[Event]:
        """Zero the statistic, and end the open episode if there is one."""
        self._end_method_episode()
        events = self.reporter.close(index, stamp)
        self.watchers.rearm()
        return events

    def let_go(self, index: int, stamp: int, past: Floats | None) -> list[Event]:
        """End the open episode unless something still holds it.

        Given `past`, the method lets go too, and takes those samples in place of its window.
        """
        if past is not None:
            self._end_method_episode()
            self.prime(past)
            if self.watchers.coincidence:
                self.watchers.coincidence.rearm()
        is_held = self.reporter.in_method_episode or self.reporter.is_held()
        return [] if is_held else self.close(index, stamp)

    def _end_method_episode(self) -> None:
        self.ledger.peak = max(self.ledger.peak, float(self.progress[0]["episode"]["peak"]))
        self.reporter.in_method_episode = False
        episodes.end(self.progress[0])

    def _describe(self, outcome: int, age: int, quick: bool) -> Description:
        """The change for which the evidence has built up over `age` samples."""
        model, episode = self.calibration.model, self.progress[0]["episode"]
        lag, before, axes = 0 if quick else self.method.lag, 1.0, np.zeros((0, model.dimension))
        if outcome == episodes.NEW_CHANNELS:  # look past the episode so far
            lag, age = 0, int(self.progress[0]["strong"]["age"])
            axes = self.directions[episodes.AXES :]
        elif self.method.rule == Rule.CHART:
            age = model.window or 1
        if outcome == episodes.SURGE:
            before = max(float(episode["level"]), 1.0)
        recent = self.recent.latest(lag + age + age // 2 + _NEW_EVENT_SAMPLES)
        recent -= recent @ axes.T @ axes
        pattern = find_pattern(recent, lag + 1, lag + age, model.rank, before, self._direction)
        causes = {episodes.STRONG: "strong_change", episodes.NEW_CHANNELS: "new_channels"}
        cause = causes.get(outcome, model.method)
        return Description.of_pattern(cause, pattern, self.baseline, quick or outcome in causes)

    def state(self) -> State:
        """For a snapshot. It holds the model's design, since a later release may choose another."""
        model, evidence = self.calibration
        return {
            "baseline": self.baseline.state(),
            "model": model.to_dict(),
            "evidence": evidence and asdict(evidence),
            "method": self.method.state(),
            **{part: fields_of(self.progress[0][part]) for part in episodes.SAVED_PARTS},
            "directions": self.directions,
            "deviation": self.latest_deviation,
            "ledger": self.ledger.state(),
            "watchers": self.watchers.state() if self.watchers else None,
            "spacing": self.reporter.spacing,
            "accepted": self.accepted,
            "shown": self.shown if self.baseline.stride * self.reporter.spacing > 1 else math.nan,
            "recent": self.recent.state(),
            "comparison": self.reporter.explainer.comparison.state(),
        }

    @classmethod
    def from_state(cls, settings: Settings, names: tuple[str, ...], state: State) -> Self:
        """The phase that `state` saved, with this release's limits for the saved evidence."""
        paper = state["model"]["paper"]
        model = Design(**state["model"] | {"paper": paper and PaperValues(**paper)})
        saved = state["baseline"], len(names), model.dimension
        baseline: Baseline
        if settings.noise_power is None:
            baseline = LearnedBaseline.from_state(*saved)
        else:
            baseline = KnownNoise.from_state(settings.noise_power, *saved)
        evidence = state["evidence"] and Evidence(**state["evidence"])
        watchers = Watchers.from_state(state["watchers"], *saved[1:], not baseline.tracks)
        if watchers.residuals and not watchers.residuals.scales["horizon"].any():  # from format 2
            watchers.residuals.set_limits(model.arl, (settings.sample_rate or 0) / baseline.stride)
        phase = cls(settings, names, baseline, Calibration(model, evidence), watchers)
        phase.method.load(state["method"])
        for part in episodes.SAVED_PARTS:
            fill_fields(phase.progress[0][part], state[part])
        phase.recent.load(state["recent"])
        if comparison := state.get("comparison"):
            phase.reporter.explainer.comparison = Comparison.from_state(comparison, *saved[1:])
        phase.directions = checked(state, "directions", *phase.directions.shape)
        phase.deviation = state["deviation"]
        phase.ledger = phase.reporter.ledger = Ledger.from_state(state["ledger"], *saved[1:])
        phase.shown, phase.reporter.spacing = state["shown"], state["spacing"]
        phase.accepted = list(state.get("accepted", ()))
        phase.reporter.in_method_episode = bool(state["episode"]["open"])
        return phase


def _first_turn(faults: Integers) -> int | None:
    if not len(faults):
        return None
    return min((row for row, _, kind in faults.tolist() if kind in _TURNS), default=None)


def _hold_between(
    kept: Floats, first: int, stride: int, shown: float, statistic: Floats, count: int
) -> float:
    """Give `count` samples the statistic of the latest kept one, and return the last."""
    if stride > 1:
        kept = np.concatenate([np.full(min(first, count), shown), kept.repeat(stride)])
    statistic[:count] = kept[:count]
    return float(kept[count - 1])
