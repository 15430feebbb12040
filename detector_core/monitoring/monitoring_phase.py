"""A stream that has a baseline: whitens and scores its samples, and reports alarms and clears."""

import math
from dataclasses import asdict
from typing import Self

import numpy as np

from detector_core.baseline.known import KnownNoise
from detector_core.baseline.learned import LearnedBaseline
from detector_core.baseline.protocol import RECOVERED, Baseline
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
from detector_core.events import Alarm, ChannelShare, Clear, Event
from detector_core.inputs.timestamps import NO_TIME, to_datetime
from detector_core.methods import Rule
from detector_core.monitoring import episodes
from detector_core.monitoring.pattern import find_pattern, unit_vector
from detector_core.monitoring.recent import RecentSamples
from detector_core.monitoring.rules import set_rules
from detector_core.monitoring.span import Span
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel
from detector_core.settings import Settings
from detector_core.snapshot.fields import State, fields_of, fill_fields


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
        self.alarm: tuple[int, int] | None = None  # the open episode's index and time
        self.progress = np.zeros(1, episodes.PROGRESS)
        self.recent = RecentSamples(model, self.method.lag, self.progress["taken"])
        self._shown = math.nan  # the statistic between kept samples
        self._rate = tracking_rate(model)
        self._apply_calibration()

    def _apply_calibration(self) -> None:
        """The one source of both the design that is shown and the limits that are enforced."""
        inflation = self.calibration.inflation()
        design = self.calibration.design(self.settings, inflation, self._asked)
        self.design = in_stream_samples(design, self.baseline.stride)
        self.threshold = design.threshold
        hold = self.settings.after_alarm == "hold"
        set_rules(self.progress[0]["rules"], design, self.calibration, inflation, hold)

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
        self.prime(self.recent.latest(len(self.recent.samples)))

    def run(self, span: Span, events: list[Event]) -> tuple[int, Integers]:
        """Take samples, and return how many and their faults.

        A learned baseline stops tracking during an episode. Running ahead is a bet that none begins
        or ends: when one does, the baseline and the method go back and stop at that sample.
        """
        baseline, method, stamps = self.baseline, self.method, span.stamps
        first, stride, taken = baseline.until_kept, baseline.stride, len(span.rows)
        saved = None
        if baseline.tracks and taken > first + 1:
            saved = baseline.checkpoint(), method.state()
        rate = 0.0 if self.alarm else self._rate
        white, faults = baseline.whiten(span.rows, stamps, span.position, rate)
        if saved and len(faults) and RECOVERED in faults[:, 2]:
            # A warm-up for that channel may begin here, and the caller must see to its length.
            taken = int(faults[faults[:, 2] == RECOVERED, 0].min()) + 1
            white, faults = self._whiten_again(saved[0], span.part(0, taken), rate)
        scores, start = method.score(white), 0
        span.threshold.fill(self.threshold)
        while start < len(white):
            stop = episodes.advance(scores, white, self.recent.samples, self.progress, start)
            end = len(white) if stop < 0 else stop + 1
            if stamps is not None:
                self.recent.note_times(stamps[first::stride][start:end])
            start = end
            if stop < 0:
                break
            row = first + stop * stride
            if saved and self.progress["outcome"][0] in (episodes.ALARM, episodes.CLEAR):
                taken = row + 1
                white, faults = self._whiten_again(saved[0], span.part(0, taken), rate)
                method.load(saved[1])
                method.score(white)
            events += self.react(span.position + row, span.stamp(row))
            span.threshold[row + 1 : taken] = self.threshold
        self._shown = _hold_between(scores, first, stride, self._shown, span.statistic, taken)
        return taken, faults

    def _whiten_again(self, checkpoint: object, span: Span, rate: float) -> tuple[Floats, Integers]:
        self.baseline.rewind(checkpoint)
        return self.baseline.whiten(span.rows, span.stamps, span.position, rate)

    def react(self, index: int, stamp: int) -> list[Event]:
        """Act on whatever stopped `episodes.advance` at this sample."""
        progress = self.progress[0]
        outcome, episode = progress["outcome"], progress["episode"]
        if outcome == episodes.CLEAR:
            return self.close(index, stamp)
        if outcome == episodes.REVIEW:
            model, evidence = self.calibration
            assert evidence is not None
            evidence.add(*take_accepted(progress["quiet"]), model.arl)
            self._apply_calibration()
            return []
        age = max(int(progress["statistic"]["age"]), 1)
        before = max(float(episode["level"]), 1.0) if outcome == episodes.SURGE else 1.0
        alarm = self._describe(index, stamp, age, before)
        level = float(progress["rules"]["drift"] + alarm.statistic / age)
        events = [*self.close(index, stamp), alarm]
        episodes.begin(progress, alarm.statistic, level)
        self.alarm = (index, stamp) if episode["open"] else None
        return events

    def close(self, index: int, stamp: int) -> list[Event]:
        """Zero the statistic, and end the open episode if there is one."""
        alarm, peak, self.alarm = self.alarm, float(self.progress[0]["episode"]["peak"]), None
        episodes.end(self.progress[0])
        if alarm is None:
            return []
        duration, rate = index - alarm[0], self.settings.sample_rate
        seconds = duration / rate if rate else None
        if NO_TIME not in (stamp, alarm[1]) and stamp >= alarm[1]:
            seconds = (stamp - alarm[1]) / 1e9
        return [Clear(index, to_datetime(stamp), alarm[0], duration, seconds, peak)]

    def _describe(self, index: int, stamp: int, age: int, before: float) -> Alarm:
        """The alarm for `age` samples of evidence, over noise whose power was `before`."""
        model, lag = self.calibration.model, self.method.lag
        if self.method.rule == Rule.CHART:
            age = model.window or 1
        recent = self.recent.latest(lag + age + age // 2 + 8)
        pattern = find_pattern(recent, lag + 1, lag + age, model.rank, before, self._direction)
        in_units, in_noise = self.baseline.to_channels(pattern.directions)
        shares = unit_vector(np.sqrt(np.maximum(pattern.snrs, 1e-9) @ in_noise**2)) ** 2
        onset = self.recent.time_of_oldest(pattern.length)
        order = np.argsort(-shares, kind="stable").tolist()
        return Alarm(
            index=index,
            time=to_datetime(stamp),
            onset_index=max(index - (pattern.length - 1) * self.baseline.stride, 0),
            onset_time=None if stamp == NO_TIME else to_datetime(onset),
            statistic=self.statistic,
            threshold=self.threshold,
            snr=float(pattern.snrs[0]),
            direction=tuple(unit_vector(in_units[0]).tolist()),
            channels=tuple(ChannelShare(self.names[c], float(shares[c])) for c in order),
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
            "alarm": self.alarm,
            "shown": self._shown if self.baseline.stride > 1 else math.nan,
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
        phase.alarm, phase._shown = state["alarm"] and tuple(state["alarm"]), state["shown"]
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
