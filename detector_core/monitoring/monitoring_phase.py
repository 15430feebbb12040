"""A stream that has a baseline: whitens and scores its samples, and reports alarms and clears."""

import math
from dataclasses import asdict
from typing import Self

import numpy as np

from detector_core.baseline.known import KnownNoise
from detector_core.baseline.learned import LearnedBaseline
from detector_core.baseline.protocol import (
    DEPARTED,
    INSENSITIVE,
    RECOVERED,
    RETURNED,
    Baseline,
    Whitened,
)
from detector_core.calibration.evidence import Evidence
from detector_core.calibration.model import (
    in_stream_samples,
    method_for,
    model_design,
    tracking_rate,
)
from detector_core.calibration.quiet import take_accepted
from detector_core.calibration.thresholds import Calibration
from detector_core.design import Design, PaperValues
from detector_core.events import Alarm, ChannelShare, Event
from detector_core.inputs.timestamps import NO_TIME, to_datetime
from detector_core.methods import Rule
from detector_core.monitoring import episodes
from detector_core.monitoring.description import Description
from detector_core.monitoring.ledger import Ledger
from detector_core.monitoring.pattern import find_pattern, unit_vector
from detector_core.monitoring.recent import RecentSamples
from detector_core.monitoring.rules import set_rules
from detector_core.monitoring.span import Span
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel
from detector_core.settings import Settings
from detector_core.snapshot.fields import State, checked, fields_of, fill_fields

_TURNS = {RECOVERED, DEPARTED, RETURNED}  # a warm-up or an episode may begin or end at these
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
    ) -> None:
        self.settings, self.names, self.baseline = settings, names, baseline
        self.calibration, model = calibration, calibration.model
        self._asked = model_design(settings, model.dimension, baseline.stride)
        self._direction = white_direction(settings, baseline)
        self.method = method_for(settings, model, self._direction)
        self.ledger = Ledger()
        self.spacing = 1.0  # see `WarmupPhase`
        self.progress = np.zeros(1, episodes.PROGRESS)
        self.recent = RecentSamples(model, self.method.lag, self.progress["taken"])
        self.shown = math.nan  # the statistic between kept samples
        self._rate = tracking_rate(model)
        self.coordinates = np.zeros(
            (len(episodes.COORDINATE_ROWS), model.dimension * baseline.tracks)
        )
        self.coordinates[episodes.DIRECTION] = 1.0
        self._in_episode = False  # of the method's; quicker to read than the record
        self._apply_calibration()

    def _apply_calibration(self) -> None:
        """The one source of both the design that is shown and the limits that are enforced."""
        inflation = self.calibration.inflation()
        design = self.calibration.design(self.settings, inflation, self._asked)
        self.design = in_stream_samples(design, self.baseline.stride)
        self.threshold = design.threshold
        set_rules(self.progress[0]["rules"], design, self.calibration, inflation, self.settings)

    @property
    def statistic(self) -> float:
        """Its value after the latest kept sample."""
        return float(self.progress[0]["statistic"]["value"])

    def prime(self, white: Floats) -> None:
        """Fill the method's window with earlier samples, so that the next one gets a score."""
        self.method.score(white[-max(self.method.lag, 1) :])

    def follow_on(self, old: "MonitoringPhase") -> None:
        """Take over the latest samples from before a retune, so that none goes unscored."""
        self.recent.load(old.recent.state())
        self.spacing = old.spacing
        self.prime(self.recent.latest(len(self.recent.samples)))

    def insensitive(self) -> list[int]:
        """The channels on which only a far stronger change than was asked for would be seen."""
        ideal = self.baseline.detectable(self.settings.snr, ideal=True)
        with np.errstate(over="ignore"):
            deaf = self.baseline.detectable(self.design.snr) > _INSENSITIVE * ideal
        return [int(c) for c in np.flatnonzero(deaf)]

    def run(self, span: Span, events: list[Event]) -> tuple[int, Integers]:
        """Take samples, and return how many and their faults.

        A learned baseline stops tracking during an episode. Running ahead is a bet that none begins
        or ends: when one does, the baseline and the method go back and stop at that sample.
        """
        baseline, method, stamps, in_episode = (
            self.baseline,
            self.method,
            span.stamps,
            self._in_episode,
        )
        first, stride, taken = baseline.until_kept, baseline.stride, len(span.rows)
        saved = None
        if baseline.tracks and taken > first + 1:
            saved = baseline.checkpoint(), method.state()
        white, faults, departure = baseline.whiten(
            span.rows, stamps, span.position, self._rate, in_episode
        )
        if (
            saved
            and len(faults)
            and (turns := [row for row, _, kind in faults.tolist() if kind in _TURNS])
        ):
            taken = min(turns) + 1
            white, faults, departure = self._whiten_again(saved[0], span.part(0, taken))
        scores, start, more_faults = method.score(white), 0, []
        span.threshold.fill(self.threshold)
        while start < len(white):
            stop = episodes.advance(
                scores, white, self.recent.samples, self.progress, self.coordinates, start
            )
            end = len(white) if stop < 0 else stop + 1
            if stamps is not None:
                self.recent.note_times(stamps[first::stride][start:end])
            if departure is not None:
                self._show_slow_watch(scores[start:end], departure[start:end])
            start = end
            if stop < 0:
                break
            row = first + stop * stride
            if self.progress["outcome"][0] == episodes.REVIEW:
                more_faults += [(row, channel, INSENSITIVE) for channel in self._review()]
            else:
                if saved:
                    taken = row + 1
                    white, faults, departure = self._whiten_again(saved[0], span.part(0, taken))
                    method.load(saved[1])
                    method.score(white)
                events += self.react(span.position + row, span.stamp(row))
            span.threshold[row + 1 : taken] = self.threshold
        self.shown = _hold_between(scores, first, stride, self.shown, span.statistic, taken)
        if len(faults) and not _TURNS.isdisjoint(faults[:, 2].tolist()):
            events += self._follow_slow_watch(span.position + taken - 1, span.stamp(taken - 1))
        return taken, np.vstack([faults, more_faults]) if more_faults else faults

    def _whiten_again(self, checkpoint: object, span: Span) -> Whitened:
        self.baseline.rewind(checkpoint)
        return self.baseline.whiten(
            span.rows, span.stamps, span.position, self._rate, self._in_episode
        )

    def _show_slow_watch(self, statistic: Floats, departure: Floats) -> None:
        """Where it is the higher of the two, with its limit drawn at the threshold."""
        slow = departure * self.threshold
        np.maximum(statistic, slow, out=statistic, where=slow > 0)
        if self.ledger.alarm is not None:
            self.ledger.peak = max(self.ledger.peak, float(slow.max()))

    def _review(self) -> list[int]:
        """Calibrate again, unless the slow watch holds an episode. Returns who is now deaf."""
        (model, evidence), before = self.calibration, self.design.snr
        quiet = take_accepted(self.progress[0]["quiet"])
        if evidence is not None and self.ledger.alarm is None:
            evidence.add(*quiet, model.arl)
            self._apply_calibration()
        return self.insensitive() if self.design.snr > before else []

    def react(self, index: int, stamp: int) -> list[Event]:
        """Act on the alarm or the clear at which `episodes.advance` has stopped."""
        progress, ledger = self.progress[0], self.ledger
        outcome, episode, statistic = progress["outcome"], progress["episode"], self.statistic
        departed = self.baseline.health().departure != 0
        if outcome == episodes.CLEAR:
            ledger.cleared_at = index
            self._end_method_episode()
            return [] if departed.any() else self.close(index, stamp)
        quick = outcome == episodes.STRONG or bool(episode["quick"])
        age = max(int(progress["statistic"]["age"]), 1)
        level = float(progress["rules"]["drift"] + statistic / age)
        if outcome == episodes.NEW_CHANNELS:
            level = float(episode["level"])
        found = self._describe(outcome, age, quick)
        events: list[Event] = []
        # More of what the slow watch already holds is no new event.
        is_known = ledger.alarm and not self._in_episode and departed[np.argmax(found.shares)]
        self._end_method_episode()
        if not is_known:
            events += ledger.close(index, stamp, self.settings.sample_rate)
            events.append(self._raise(index, stamp, statistic, found))
        linger = ledger.linger_for(index, self.baseline.stride, self.settings.sample_rate)
        episodes.begin(progress, statistic, level, linger * self.baseline.tracks, quick)
        self._in_episode = bool(episode["open"])
        return events

    def _follow_slow_watch(self, index: int, stamp: int) -> list[Event]:
        """An episode lasts for as long as either the method or the slow watch holds it."""
        health = self.baseline.health()
        if self._in_episode or health.departure.any() == (self.ledger.alarm is not None):
            return []
        if self.ledger.alarm is not None:
            return self.close(index, stamp)
        statistic = max(self.threshold, self.shown)
        return [self._raise(index, stamp, statistic, Description.of_departure(health))]

    def close(self, index: int, stamp: int) -> list[Event]:
        """Zero the statistic, and end the open episode if there is one."""
        self.baseline.rearm()
        self._end_method_episode()
        return [*self.ledger.close(index, stamp, self.settings.sample_rate)]

    def _end_method_episode(self) -> None:
        self.ledger.peak = max(self.ledger.peak, float(self.progress[0]["episode"]["peak"]))
        self._in_episode = False
        episodes.end(self.progress[0], self.coordinates)

    def _describe(self, outcome: int, age: int, quick: bool) -> Description:
        """The change for which the evidence has built up over `age` samples."""
        model, episode = self.calibration.model, self.progress[0]["episode"]
        lag, before, scale = 0 if quick else self.method.lag, 1.0, np.ones(1)
        if outcome == episodes.NEW_CHANNELS:  # look past the channels of the episode so far
            lag, age, scale = (
                0,
                _NEW_EVENT_SAMPLES,
                np.maximum(self.coordinates[episodes.POWER], 1) ** -0.5,
            )
        elif self.method.rule == Rule.CHART:
            age = model.window or 1
        if outcome == episodes.SURGE:
            before = max(float(episode["level"]), 1.0)
        recent = self.recent.latest(lag + age + age // 2 + _NEW_EVENT_SAMPLES) * scale
        pattern = find_pattern(recent, lag + 1, lag + age, model.rank, before, self._direction)
        causes = {episodes.STRONG: "strong_change", episodes.NEW_CHANNELS: "new_channels"}
        cause = causes.get(outcome, model.method)
        return Description.of_pattern(cause, pattern, self.baseline, quick or outcome in causes)

    def _raise(self, index: int, stamp: int, statistic: float, found: Description) -> Alarm:
        order = np.argsort(-found.shares, kind="stable").tolist()
        if self.settings.after_alarm == "hold":
            self.ledger.alarm, self.ledger.channel, self.ledger.peak = (
                (index, stamp),
                order[0],
                statistic,
            )
        since = round((found.length - 1) * self.baseline.stride * self.spacing)
        onset = NO_TIME if stamp == NO_TIME else self.recent.time_of_oldest(found.length)
        return Alarm(
            index=index,
            time=to_datetime(stamp),
            onset_index=max(index - since, 0),
            onset_time=to_datetime(onset),
            statistic=statistic,
            threshold=self.threshold,
            snr=found.snr,
            direction=tuple(found.direction.tolist()),
            channels=tuple(ChannelShare(self.names[c], float(found.shares[c])) for c in order),
            cause=found.cause,
        )

    def state(self) -> State:
        """For a snapshot. It holds the model's design, since a later release may choose another."""
        model, evidence = self.calibration
        return {
            "baseline": self.baseline.state(),
            "model": model.to_dict(),
            "evidence": evidence and asdict(evidence),
            "method": self.method.state(),
            **{part: fields_of(self.progress[0][part]) for part in episodes.SAVED_PARTS},
            "coordinates": dict(zip(episodes.COORDINATE_ROWS, self.coordinates, strict=True)),
            "ledger": asdict(self.ledger),
            "spacing": self.spacing,
            "shown": self.shown if self.baseline.stride * self.spacing > 1 else math.nan,
            "recent": self.recent.state(),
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
        phase = cls(settings, names, baseline, Calibration(model, evidence))
        phase.method.load(state["method"])
        for part in episodes.SAVED_PARTS:
            fill_fields(phase.progress[0][part], state[part])
        phase.recent.load(state["recent"])
        for row, name in zip(phase.coordinates, episodes.COORDINATE_ROWS, strict=True):
            row[:] = checked(state["coordinates"], name, len(row))
        alarm = state["ledger"]["alarm"]
        phase.ledger = Ledger(**state["ledger"] | {"alarm": alarm and tuple(alarm)})
        phase.shown, phase.spacing = state["shown"], state["spacing"]
        phase._in_episode = bool(state["episode"]["open"])
        return phase


@kernel()
def _hold_between(
    kept: Floats, first: int, stride: int, shown: float, statistic: Floats, count: int
) -> float:
    """Give `count` samples the statistic of the latest kept one, and return the last."""
    source = 0
    for t in range(count):
        if t == first:
            shown, source, first = kept[source], source + 1, first + stride
        statistic[t] = shown
    return shown
