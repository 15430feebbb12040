"""Runs a baseline, a method and the episode rules over samples, and reports alarms and clears."""

import math
from dataclasses import asdict
from typing import NamedTuple, Self

import numpy as np

from detector_core import episodes
from detector_core.arrays import Floats, Integers
from detector_core.baseline.calibration import Calibration
from detector_core.baseline.channel import RECOVERED
from detector_core.baseline.conditioner import Conditioner
from detector_core.baseline.known import KnownNoise
from detector_core.design import Design, PaperValues
from detector_core.events import Alarm, ChannelShare, Clear, Event
from detector_core.methods.protocol import Rule
from detector_core.pattern import find_pattern, unit_vector
from detector_core.settings import Settings
from detector_core.snapshot import State, columns_of, expect_shape, records_from
from detector_core.timestamps import NO_TIME, to_datetime
from detector_core.tuning import Tuning, in_stream_samples, method_for, model_design, tracking_rate

LONGEST_RECALL = 4096
_SHORTEST_RECALL = 256
_SHORTEST_BLOCK = 256
_SETTLE = 256
_SLOW_CLEAR = 24  # the fewest quiet samples that end a faint event
_FEWEST_STEPS = 3  # on real noise, fewer samples than this never raise an alarm


class Span(NamedTuple):
    """Consecutive samples of a stream, and the arrays that their results go to."""

    position: int
    rows: Floats
    stamps: Integers | None
    statistic: Floats
    threshold: Floats

    def stamp(self, row: int) -> int:
        """The time of a row, or NO_TIME."""
        return NO_TIME if self.stamps is None else int(self.stamps[row])


def white_direction(settings: Settings, baseline: KnownNoise | Conditioner) -> Floats | None:
    """The exact method's direction in white coordinates."""
    if settings.direction is None:
        return None
    return unit_vector(baseline.to_white(unit_vector(np.array(settings.direction, float))))


class Monitor:
    """The detector once it has a baseline. It counts kept samples, and reports the stream's."""

    def __init__(
        self,
        settings: Settings,
        names: tuple[str, ...],
        baseline: KnownNoise | Conditioner,
        tuning: Tuning,
    ) -> None:
        self.settings, self.names, self.baseline = settings, names, baseline
        self.model, self.calibration = model, _ = tuning
        self.asked = model_design(settings, model.dimension, baseline.stride)
        self._direction = white_direction(settings, baseline)
        self.method = method_for(settings, model, self._direction)
        self.alarm: tuple[int, int] | None = None  # the open episode's index and time
        self.episode = np.zeros(1, episodes.EPISODE)
        self._shown = math.nan  # the statistic between kept samples
        self._rate = tracking_rate(model)
        recall = int(min(max(3 * model.expected_delay, _SHORTEST_RECALL), LONGEST_RECALL))
        recall += max(self.method.lag, model.window or 0)
        self.recent = np.zeros((recall, model.dimension), np.float32)
        self._recent_times = np.full(recall, NO_TIME)
        self._set_rules()

    def _set_rules(self) -> None:
        model, calibration, episode = self.model, self.calibration, self.episode[0]
        tuning = Tuning(model, calibration)
        allowance = tuning.allowance()
        design, power = (
            tuning.design(self.settings, allowance, self.asked),
            allowance.power * allowance.margin,
        )
        self.design = in_stream_samples(design, self.baseline.stride)
        self.threshold = design.threshold
        rule = self.method.rule
        episode["rule"], episode["drift"] = rule, design.drift
        episode["threshold"] = design.threshold
        limited = calibration is not None and rule != Rule.CHART
        episode["largest_step"] = design.threshold / (_FEWEST_STEPS - 0.5) if limited else math.inf
        episode["hold"] = self.settings.after_alarm == "hold"
        episode["rest"] = (model.window or 1) - 1 if rule == Rule.CHART else 0
        episode["settle"] = _SETTLE + 2 * (model.window or 0)
        if rule == Rule.CUSUM:
            descent = design.drift - model.rank * allowance.power
            slow = max(design.threshold, 2 * model.threshold * power, _SLOW_CLEAR * descent)
            episode["slow_clear"] = slow
            episode["quick_clear"] = design.threshold / 3
            episode["faint_excess"] = 4 * max(design.drift - model.rank * power, 0.01)
        else:
            # The adaptive bank has two thresholds of its own odds to lose, less its level on noise.
            fall = max(design.threshold + 1, _SLOW_CLEAR * design.drift)
            episode["slow_clear"] = episode["quick_clear"] = fall
            episode["faint_excess"] = 1.0
        block = round(min(max(2 * model.expected_delay, _SHORTEST_BLOCK), 2**31))
        # Alarms hide the peaks above them, so frequent ones would leave a false picture.
        if calibration and model.arl >= 20 * block:
            episode["block"], episode["review_after"] = block, calibration.slot_length

    def follow_on(self, old: "Monitor") -> None:
        """Take over another monitor's latest samples, so that none of them goes unscored."""
        tail = old.recent_white(len(self.recent))
        self.method.score(tail[-max(self.method.lag, 1) :])
        self.recent[: len(tail)] = tail
        self.episode["taken"] = len(tail)
        stamps = np.roll(old._recent_times, -int(old.episode["taken"][0]))
        episodes.note_times(stamps, self._recent_times, self.episode)

    def recent_white(self, count: int) -> Floats:
        """Up to `count` of the latest white samples, oldest first."""
        taken = int(self.episode["taken"][0])
        slots = np.arange(taken - min(count, taken, len(self.recent)), taken)
        return self.recent.take(slots, axis=0, mode="wrap").astype(float)

    def run(self, span: Span, events: list[Event]) -> tuple[int, Integers]:
        """Take samples, and return how many and their faults.

        A learned baseline stops tracking during an episode. Running ahead is a bet that none begins
        or ends: when one does, the baseline and the method go back and stop at that sample.
        """
        baseline, method, rows = self.baseline, self.method, span.rows
        first, stride = baseline.until_kept, baseline.stride
        saved = None
        if isinstance(baseline, Conditioner) and len(rows) > first + 1:
            saved = baseline.copy(), method.state()
        rate = 0.0 if self.alarm else self._rate
        white, faults = baseline.whiten(rows, rate)
        if saved and len(faults) and RECOVERED in faults[:, 2]:
            # A warm-up for that channel may begin here, and the caller must see to its length.
            rows = rows[: faults[faults[:, 2] == RECOVERED, 0].min() + 1]
            self.baseline = saved[0].copy()
            white, faults = self.baseline.whiten(rows, rate)
        scores = method.score(white)
        taken, start = len(rows), 0
        span.threshold[:] = self.threshold
        while start < len(white):
            stop = episodes.advance(scores, white, self.recent, self.episode, start)
            end = len(white) if stop < 0 else stop + 1
            self._note_times(span, first, start, end)
            start = end
            if stop < 0:
                break
            row = first + stop * stride
            if saved and self.episode["outcome"][0] in (episodes.ALARM, episodes.CLEAR):
                taken, self.baseline = row + 1, saved[0]
                method.load(saved[1])
                white, faults = self.baseline.whiten(rows[:taken], rate)
                method.score(white)
            events += self.react(span.position + row, span.stamp(row))
            span.threshold[row + 1 : taken] = self.threshold
        self._shown = episodes.spread(scores, first, stride, self._shown, span.statistic[:taken])
        return taken, faults

    def _note_times(self, span: Span, first: int, start: int, end: int) -> None:
        if span.stamps is not None:
            stamps = span.stamps[first :: self.baseline.stride][start:end]
            episodes.note_times(np.ascontiguousarray(stamps), self._recent_times, self.episode)

    def react(self, index: int, stamp: int) -> list[Event]:
        """Act on whatever stopped `episodes.advance` at this sample."""
        episode = self.episode[0]
        outcome = episode["outcome"]
        if outcome == episodes.CLEAR:
            return self.close(index, stamp)
        if outcome == episodes.REVIEW:
            assert self.calibration is not None
            quiet = int(episode["quiet_count"]), episode["quiet_sum"], episode["quiet_peak"]
            self.calibration.add(quiet[0], float(quiet[1]), float(quiet[2]), self.model.arl)
            episode["quiet_count"] = episode["quiet_sum"] = episode["quiet_peak"] = 0
            self._set_rules()
            return []
        before = max(float(episode["level"]), 1.0) if outcome == episodes.SURGE else 1.0
        alarm = self._describe(index, stamp, before)
        level = float(episode["drift"] + alarm.statistic / max(episode["age"], 1))
        events = [*self.close(index, stamp), alarm]
        episodes.begin(self.episode, alarm.statistic, level)
        self.alarm = (index, stamp) if episode["open"] else None
        return events

    def close(self, index: int, stamp: int) -> list[Event]:
        """Zero the statistic, and end the open episode if there is one."""
        alarm, peak, self.alarm = self.alarm, float(self.episode["peak"][0]), None
        episodes.end(self.episode)
        if alarm is None:
            return []
        duration, rate = index - alarm[0], self.settings.sample_rate
        seconds = duration / rate if rate else None
        if NO_TIME not in (stamp, alarm[1]) and stamp >= alarm[1]:
            seconds = (stamp - alarm[1]) / 1e9
        return [Clear(index, to_datetime(stamp), alarm[0], duration, seconds, peak)]

    def _describe(self, index: int, stamp: int, before: float) -> Alarm:
        episode, lag = self.episode[0], self.method.lag
        age = (self.model.window or 1) if self.method.rule == Rule.CHART else int(episode["age"])
        age = max(age, 1)
        recent = self.recent_white(lag + age + age // 2 + 8)
        pattern = find_pattern(recent, lag + 1, lag + age, self.model.rank, before, self._direction)
        in_units, in_noise = self.baseline.to_channels(pattern.directions)
        shares = unit_vector(np.sqrt(np.maximum(pattern.snrs, 1e-9) @ in_noise**2)) ** 2
        onset = self._recent_times[(episode["taken"] - pattern.length) % len(self.recent)]
        order = np.argsort(-shares, kind="stable").tolist()
        return Alarm(
            index=index,
            time=to_datetime(stamp),
            onset_index=max(index - (pattern.length - 1) * self.baseline.stride, 0),
            onset_time=None if stamp == NO_TIME else to_datetime(onset),
            statistic=float(episode["statistic"]),
            threshold=self.threshold,
            snr=float(pattern.snrs[0]),
            direction=tuple(unit_vector(in_units[0]).tolist()),
            channels=tuple(ChannelShare(self.names[c], float(shares[c])) for c in order),
        )

    def state(self) -> State:
        """All that `from_state` needs. The design is kept: a later release may choose another."""
        baseline, timed = self.baseline, (self._recent_times != NO_TIME).any()
        return {
            "conditioner": baseline.state() if isinstance(baseline, Conditioner) else None,
            "basis": baseline.basis if isinstance(baseline, KnownNoise) else None,
            "model": self.model.to_dict(),
            "calibration": self.calibration and asdict(self.calibration),
            "method": self.method.state(),
            "episode": columns_of(self.episode),
            "alarm": self.alarm,
            "shown": self._shown if baseline.stride > 1 else math.nan,
            "recent": self.recent,
            "recent_times": self._recent_times if timed else None,
        }

    @classmethod
    def from_state(cls, settings: Settings, names: tuple[str, ...], state: State) -> Self:
        """The inverse of `state`."""
        dimension = state["model"]["dimension"]
        expect_shape(state["recent"], max(len(state["recent"]), 1), dimension)
        baseline: KnownNoise | Conditioner
        if settings.noise_power is None:
            baseline = Conditioner.from_state(state["conditioner"], len(names), dimension)
        else:
            baseline = KnownNoise(settings.noise_power, state["basis"])
        paper = state["model"]["paper"]
        model = Design(**state["model"] | {"paper": paper and PaperValues(**paper)})
        calibration = state["calibration"] and Calibration(**state["calibration"])
        monitor = cls(settings, names, baseline, Tuning(model, calibration))
        monitor.method.load(state["method"])
        monitor.episode = records_from(state["episode"], episodes.EPISODE)
        monitor.alarm = state["alarm"] and tuple(state["alarm"])
        monitor._shown, monitor.recent = state["shown"], state["recent"]
        times = state["recent_times"]
        monitor._recent_times = np.full(len(monitor.recent), NO_TIME) if times is None else times
        return monitor
