"""Turns what the method and the watchers find into one alarm and one clear for each event."""

from typing import Any

import numpy as np

from detector_core import empirical
from detector_core.baseline.protocol import Baseline
from detector_core.events import Event
from detector_core.inputs.timestamps import NO_TIME
from detector_core.monitoring import quorum
from detector_core.monitoring.comparison import BLOCK
from detector_core.monitoring.description import SETTLED, Description
from detector_core.monitoring.explainer import Explainer
from detector_core.monitoring.frequencies import Frequencies
from detector_core.monitoring.ledger import Finding, Ledger
from detector_core.monitoring.pattern import find_pattern
from detector_core.monitoring.recent import RecentSamples
from detector_core.monitoring.rules import SETTLE
from detector_core.monitoring.summary import Summary
from detector_core.numerics.arrays import Integers, unit_vector
from detector_core.settings import Settings
from detector_core.watchers.bank import Watchers
from detector_core.watchers.coincidence.watcher import crossing_time
from detector_core.watchers.protocol import Departure
from detector_core.watchers.spectral.cells import TURNING

_PAUSES_KEPT = 256


class Reporter:
    """A moment is given as the sample's index in the stream, and its time."""

    def __init__(
        self,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        watchers: Watchers,
        recent: RecentSamples,
        lag: int,
    ) -> None:
        self.settings, self.names, self.ledger = settings, names, Ledger()
        self.in_method_episode = False
        self.spacing = 1.0  # see `WarmupPhase`
        self._baseline, self._watchers, self._recent, self._lag = baseline, watchers, recent, lag
        self.sensors = settings.sensors_among(len(names)) if watchers else []
        self.explainer = Explainer(settings, names, baseline, watchers.residuals)

    def take_on(self, settings: Settings, names: tuple[str, ...]) -> None:
        """Settings that leave the detection as it is."""
        self.settings, self.names = settings, names
        self.explainer.follow(settings, names)

    def note_pause(self, index: int, rows: int) -> None:
        """So many inactive rows came just before this one."""
        self.ledger.pauses = [*self.ledger.pauses[1 - _PAUSES_KEPT :], (index, rows)]

    def _before(self, index: int, kept: Any) -> Any:
        """The index so many kept samples earlier."""
        earlier = index - np.rint(kept * self._step).astype(np.int64)
        for end, rows in reversed(self.ledger.pauses):
            earlier = earlier - rows * (earlier < end)
        return np.maximum(earlier, 0)

    def _kept_since(self, earlier: int, index: int) -> int:
        """The reverse."""
        paused = sum(rows for end, rows in self.ledger.pauses if earlier < end)
        return max(round((index - earlier - paused) / self._step), 0)

    @property
    def _step(self) -> float:
        """The stream's samples from one kept sample to the next."""
        return self._baseline.stride * self.spacing

    @property
    def frequencies(self) -> Frequencies | None:
        """With the spectral method, what describes an event's frequencies."""
        if (spectral := self._watchers.spectral) is None:
            return None
        return Frequencies(spectral, self._baseline, self.settings, self.spacing)

    def _add_frequencies(self, index: int) -> None:
        finding, frequencies = self.ledger.finding, self.frequencies
        if finding and frequencies and finding.description.evidence < SETTLED:
            rows = round((index - finding.onset[0] + 1) / self.spacing)
            finding.description = frequencies.of_rows(finding.description, rows)

    def is_held(self) -> bool:
        """Whether anything but the method keeps an episode open."""
        return self._is_heard() or bool(self._watchers.envelope and self._watchers.envelope.lingers)

    def linger(self) -> None:
        """What shows in one snapshot may be back in the next, so the episode waits for that."""
        if (envelope := self._watchers.envelope) and self.ledger.alarm and not envelope.holds:
            is_heard = self.in_method_episode or self._is_heard()
            envelope.lingers = envelope.longest_linger if is_heard else envelope.lingers

    def _is_heard(self) -> bool:
        watchers, waits = self._watchers, self.ledger.due is not None
        return bool(watchers.residuals and watchers.residuals.holds) or watchers.holds or waits

    def is_known(self, found: Description, index: int, surges: bool) -> bool:
        """Whether what the method has found is more of the open episode, and no new event."""
        ledger, least, in_episode = self.ledger, self.settings.min_sensors, self.in_method_episode
        if ledger.alarm is None:
            return ledger.is_open
        if self._is_worn():
            return True
        if least == 1 and self._watchers.residuals and (in_episode or not self._watchers.holds):
            return not self._is_new(found, index, surges)
        if least == 1 and in_episode:
            return False
        frequencies, finding = self.frequencies, ledger.finding
        if frequencies and frequencies.watcher.holds and finding:
            if not finding.description.narrow:  # long frames are slow to see one knock end
                return False
            if frequencies.is_more_of(finding.description, found):
                return True
        if self._is_young(index) or any(beam.matching for beam in self._watchers.beams.values()):
            return True
        rows = self._baseline.to_channels(self._recent.latest(len(self._recent.samples)))[1]
        return quorum.newly_loud(rows, self.sensors) < least

    def _is_new(self, found: Description, index: int, surges: bool) -> bool:
        """Whether a change that comes in an open episode is a second event.

        It must begin after the episode's alarm, and lie mostly on channels that were not out then.
        """
        alarm, residuals = self.ledger.alarm, self._watchers.residuals
        assert alarm
        assert residuals
        if self._is_young(index) or self._before(index, found.length) <= alarm[0]:
            return False
        out = residuals.out_before(found.length)
        out[list(self.ledger.involved if self.in_method_episode else self.ledger.origin)] = True
        return surges or bool(found.shares[out].sum() < 1 / 2)

    def _is_worn(self) -> bool:
        """While the envelope holds, a louder snapshot or another tone is more of the same fault."""
        return bool(self._watchers.envelope and self._watchers.envelope.holds)

    def _is_young(self, index: int) -> bool:
        since = self.ledger.alarm[0] if self.ledger.alarm else index
        return index - since <= (SETTLE + self._watchers.reach) * self._step

    def begin(
        self, found: Description, index: int, stamp: int, statistic: float, threshold: float
    ) -> list[Event]:
        """Open an episode in place of any other, unless that one matters and this does not."""
        relevance, rows = self.explainer.relevance, found.length * self._baseline.stride
        matters = not relevance or relevance.matters(self.explainer.since(rows), found.shares)
        if not matters and self.ledger.told:
            return []
        return self._open(found, index, stamp, (statistic, threshold), matters)

    def _open(
        self, found: Description, index: int, stamp: int, levels: tuple[float, float], tells: bool
    ) -> list[Event]:
        """`levels` are the statistic and the threshold. The alarm may wait for a pattern's name."""
        ledger, name = self.ledger, self._watchers.recognised()
        if not ledger.is_open:
            ledger.patience = empirical.LEVEL_LOOKS
        if ledger.summary:
            ledger.summary.step_back()
        events = self.close(index, stamp)
        ledger.untold, ledger.excused = not tells, 0
        if self._watchers.coincidence and found.cause != "pattern" and found.onset_time is None:
            found = self._from_first_arrival(found, index, self._watchers.coincidence.reach)
        elif found.cause == "unfamiliar" and found.length < SETTLE / 2:  # the samples say more
            found = self._from_first_arrival(found._replace(onset_time=None), index, SETTLE // 2)
        onset = NO_TIME if stamp == NO_TIME else self._recent.time_of_oldest(found.length)
        onset = onset if found.onset_time is None else found.onset_time
        since = int(self._before(index, found.length - 1))
        needed = self.settings.after_alarm == "hold" or self._watchers.beams
        summary = self._summary(found, found.length, index) if needed else None
        ledger.finding = Finding(found, summary, (since, onset), *levels, name)
        frequencies, wait = self.frequencies, 0
        if found.cause == "slow_change":
            self._note_departures(index)
        elif summary and name is None and self._watchers.beams:
            longest = crossing_time(self.settings.sample_rate, self._baseline.stride)
            shares = summary.describe(self._baseline, found).shares
            wait = self._watchers.wait_for_name(shares, found.length, longest)
        if wait := max(wait, frequencies.wait(found.length) if frequencies else 0):
            ledger.finding.due = index + round(wait * self._step)
            return events
        return events + self._announce(index, stamp)

    def _announce(self, index: int, stamp: int) -> list[Event]:
        holds = self.settings.after_alarm == "hold"
        self._add_frequencies(index)
        if not holds:
            self._watchers.rearm()
        ledger, explainer, finding = self.ledger, self.explainer, self.ledger.finding
        assert finding is not None
        reading = explainer.since(
            (1 + self._kept_since(finding.onset[0], index)) * self._baseline.stride
        )
        explainer.comparison.begin(reading)
        alarm = ledger.announce(index, stamp, self.settings.sample_rate, self.names, holds)
        return [] if ledger.untold else [explainer.explained(alarm, reading, alarm.cause)]

    def judge_again(self, index: int, stamp: int, threshold: float) -> list[Event]:
        """After a block of rows: tell of an open episode that has come to matter, or end that."""
        ledger, finding, residuals = self.ledger, self.ledger.finding, self._watchers.residuals
        if ledger.alarm is None or finding is None:
            return []
        reading, relevance = self.explainer.since(2 * BLOCK), self.explainer.relevance
        out = np.isin(range(len(self.names)), ledger.involved)
        out |= residuals.out_before(0) & (residuals.deviations >= 1) if residuals else False
        # With a known noise nothing else watches the channels while an episode is open.
        if ledger.untold and (plain := relevance.plain(reading) & (out | (not residuals))).any():
            with np.errstate(all="ignore"):
                level = np.nan_to_num(np.clip(reading.shift / reading.spread, -1e6, 1e6))
            sizes = np.where(reading.is_far, level, np.fmin(reading.noise_ratio, 1e6)) * plain
            was_part = plain[list(ledger.origin)].any()
            age = 1 + (self._kept_since(finding.onset[0], index) if was_part else BLOCK)
            time = finding.onset[1] if was_part else self._recent.time_of_oldest(age)
            cause = finding.description.cause if age < SETTLE else "slow_change"
            change = Departure(cause, sizes, np.array([age]), np.array([time]))
            found = Description.of_departure(change, self._baseline)
            ledger.involve(found.shares)
            return self._open(found, index, stamp, (threshold, threshold), True)
        is_excused = not ledger.untold and relevance.excused(reading, empirical.RELEASE)[out].all()
        ledger.excused = (ledger.excused + 1) * bool(is_excused)
        if ledger.excused < ledger.patience:
            return []
        alarm, events = ledger.alarm, self.close(index, stamp)
        ledger.alarm, ledger.finding, ledger.untold = alarm, finding, True
        finding.onset, ledger.patience = (index, stamp), 2 * ledger.patience
        return events

    def _summary(self, found: Description, length: int, index: int) -> Summary:
        """Of the latest `length` kept samples, or as many as are held."""
        direction = unit_vector(self._baseline.to_white(found.direction))
        summary = Summary.begin(self._baseline, direction, len(self.names))
        rows = self._recent.latest(length)
        indexes = self._before(index, np.arange(len(rows))[::-1])
        summary.add(rows, indexes, self._recent.times(length), self._lag)
        coincidence = self._watchers.coincidence
        if coincidence and length > len(rows) == len(self._recent.samples):
            ages, excess, count = coincidence.earlier_arrivals(len(rows))
            summary.add_earlier(*self._moments(ages, index), excess, count)
        return summary

    def _from_first_arrival(self, found: Description, index: int, reach: int) -> Description:
        """A wave has passed some sensors already, before enough of them raise an alarm."""
        while True:
            first = self._summary(found, reach, index).first_onset()
            length = found.length if first is None else 1 + self._kept_since(first, index)
            if first is None or length < reach * 3 / 4 or reach >= len(self._recent.samples):
                break
            reach *= 2  # the first sensor may have been loud for longer still
        if found.cause not in ("coincidence", "unfamiliar"):
            length = max(length, found.length)
        summary = self._summary(found, length, index)
        return summary.describe(self._baseline, found._replace(length=length))

    def _moments(self, ages: Integers, index: int) -> tuple[Integers, Integers]:
        """The indexes and times at which the latest so many kept samples begin."""
        ages = np.maximum(ages, 1)
        times = [self._recent.time_of_oldest(age) for age in ages.tolist()]
        return self._before(index, ages - 1), np.array(times)

    def _note_departures(self, index: int) -> None:
        summary, residuals = self.ledger.summary, self._watchers.residuals
        if summary and residuals and residuals.drifts:
            departure = residuals.drift()
            summary.note_departures(departure, self._moments(departure.ages, index)[0])

    def follow(self, index: int, stamp: int, statistic: float, threshold: float) -> list[Event]:
        """Act on a watcher's turn, or on the end of an alarm's wait."""
        ledger, name = self.ledger, self._watchers.recognised()
        finding, found = ledger.finding, None
        if not ledger.is_open:
            found = self._watchers_finding()
        elif name and not (finding and finding.pattern == name):
            if not self._is_young(index - round(self._watchers.beams[name].age * self._step)):
                found = self._watchers_finding()
            elif finding:
                finding.pattern = finding.pattern or name
        elif ledger.alarm and finding and (frequencies := self.frequencies):
            since = round((index - ledger.alarm[0]) / self.spacing)
            found = frequencies.newcomer(finding.description, since)
            if found is None and frequencies.watcher.is_due:
                self._add_frequencies(index)
        residuals = self._watchers.residuals
        if ledger.alarm and self._is_worn() and not name:
            found = None
        elif not found and ledger.alarm and residuals and (risen := residuals.risen()):
            news = Description.of_departure(risen, self._baseline)
            is_late = not self._is_young(index - round(news.length * self._step))
            found = news if is_late and self._is_new(news, index, residuals.surges) else None
        if found is not None:
            ledger.involve(found.shares)
            return self.begin(found, index, stamp, statistic, threshold)
        self._note_departures(index)
        if finding and finding.due is not None and (name or index >= finding.due):
            finding.statistic = max(finding.statistic, statistic)
            return self._announce(index, stamp)
        return []

    def hand_back(self, index: int, stamp: int, threshold: float) -> list[Event]:
        """The method's event is over. A tone that it interrupted takes the episode again."""
        finding, frequencies = self.ledger.finding, self.frequencies
        if not (finding and frequencies) or finding.description.narrow:
            return []
        lead, rows = frequencies.watcher.oldest(), (index - finding.onset[0]) / self.spacing
        if lead is None or lead.rows < rows + TURNING * lead.bins.length:
            frequencies.watcher.doubt(round(rows))
            return []
        found = frequencies.of_lead(lead, alone=False)._replace(cause="new_frequency")
        return self.begin(found, index, stamp, threshold, threshold)

    def _watchers_finding(self) -> Description | None:
        watchers = self._watchers
        if name := watchers.recognised():
            beam = watchers.beams[name]
            return Description("pattern", beam.age, beam.snr, beam.direction, beam.shares)
        if watchers.coincidence and watchers.coincidence.holds:
            rows = self._recent.latest(watchers.coincidence.window)
            pattern = find_pattern(rows, len(rows) // 4 + 1, len(rows), 1, 1.0, None)
            return Description.of_pattern("coincidence", pattern, self._baseline, False)
        if watchers.envelope and watchers.envelope.holds:
            rate, named = self.settings.sample_rate or 1.0, self.settings.fault_orders or {}
            return Description.of_envelope(watchers.envelope, self._baseline, rate, named)
        if (frequencies := self.frequencies) and (lead := frequencies.watcher.lead()):
            return frequencies.of_lead(lead)
        if not (watchers.residuals and watchers.residuals.holds):
            return None
        return Description.of_departure(watchers.residuals.departure(), self._baseline)

    def close(self, index: int, stamp: int) -> list[Event]:
        """End the episode under way, if there is one. An alarm that waits is raised first."""
        events = [] if self.ledger.due is None else self._announce(index, stamp)
        self._note_departures(index)
        self._add_frequencies(index)
        ledger, explainer, rate = self.ledger, self.explainer, self.settings.sample_rate
        cause = ledger.finding.description.cause if ledger.finding else ""
        clears = ledger.close((index, stamp), rate, self.names, self._baseline)
        untold, ledger.untold = ledger.untold, False
        worst = explainer.at_worst()
        return [*events, *(explainer.explained(one, worst, cause) for one in clears if not untold)]
