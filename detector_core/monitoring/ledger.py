"""The episode as people are told of it, which the method and the watchers may all hold open."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.protocol import Baseline
from detector_core.events import Alarm, ChannelOnset, ChannelShare, Clear
from detector_core.inputs.timestamps import NO_TIME, to_datetime
from detector_core.monitoring.description import Description
from detector_core.monitoring.summary import Summary
from detector_core.numerics.arrays import Floats
from detector_core.snapshot.fields import State, checked
from detector_core.watchers.latch import BLINK

_FLAPPING = 64  # kept samples; an event that is back within so many had not ended
_MINOR = 8  # a channel with so many times less of a change than another is no part of it


def carriers(shares: Floats) -> list[int]:
    """The channels that are part of a change."""
    return np.flatnonzero(shares > shares.max() / _MINOR).tolist()


@dataclass
class Finding:
    """What is known of the episode under way. Moments are an index and a time."""

    description: Description  # when it was found
    summary: Summary | None  # none where episodes are not held
    onset: tuple[int, int]
    statistic: float
    threshold: float
    pattern: str | None = None
    due: int | None = None  # where its alarm is raised at the latest, if that waits for a name


@dataclass
class Ledger:
    """Its fields are saved by name."""

    alarm: tuple[int, int] | None = None  # the open episode's index and time
    channel: int = 0  # with the largest share of that alarm
    peak: float = 0.0
    cleared_at: int | None = None  # where the method last saw an episode end
    linger: int = 0
    finding: Finding | None = None  # also None for an episode from snapshot format 1
    # The channels of the change with which an unbroken run of episodes began, and of all since.
    origin: Sequence[int] = ()
    involved: Sequence[int] = ()
    # An episode whose change does not matter raises no event. One that has been told ends once its
    # change has been `excused` for `patience` blocks, which doubles whenever that proves too few.
    untold: bool = False
    excused: int = 0
    patience: int = empirical.LEVEL_LOOKS
    pauses: Sequence[tuple[int, int]] = ()  # the latest inactive stretches: their ends and lengths

    @property
    def told(self) -> tuple[int, int] | None:
        """The open episode's alarm, if that was raised."""
        return None if self.untold else self.alarm

    @property
    def is_open(self) -> bool:
        """Whether an episode is under way, though its alarm may still wait."""
        return self.alarm is not None or self.finding is not None

    @property
    def summary(self) -> Summary | None:
        """That of the episode under way."""
        return self.finding.summary if self.finding else None

    @property
    def due(self) -> int | None:
        """See `Finding`."""
        return self.finding.due if self.finding else None

    def involve(self, shares: Floats) -> None:
        """Count the channels that carry a change among those of the open episode, or a new one."""
        if not self.is_open:
            self.origin = self.involved = carriers(shares)
        self.involved = sorted({*carriers(shares), *self.involved})

    def linger_for(self, index: int, stride: int, sample_rate: float | None) -> int:
        """The kept samples of calm that the episode which begins here needs before it ends.

        Each time that an event comes back at once, the wait becomes twice the pause or more.
        """
        if self.cleared_at is not None:
            pause = (index - self.cleared_at) // stride
            flaps = pause <= _FLAPPING + self.linger
            self.linger, self.cleared_at = 2 * max(pause, self.linger) * flaps, None
        return max(self.linger, int(BLINK * (sample_rate or 0.0) / stride) - _FLAPPING)

    def announce(
        self, index: int, stamp: int, sample_rate: float | None, names: tuple[str, ...], holds: bool
    ) -> Alarm:
        """The finding's alarm. Unless episodes are held, that is the end of it."""
        finding = self.finding
        assert finding is not None
        found, finding.due = finding.description, None
        order = np.argsort(-found.shares, kind="stable").tolist()
        if holds:
            self.alarm, self.channel = (index, stamp), order[0]
            self.peak = max(self.peak, finding.statistic)
        else:
            self.finding, self.peak = None, 0.0
        return Alarm(
            index=index,
            time=to_datetime(stamp),
            onset_index=finding.onset[0],
            onset_time=to_datetime(finding.onset[1]),
            statistic=finding.statistic,
            threshold=finding.threshold,
            snr=found.snr,
            direction=tuple(found.direction.tolist()),
            channels=tuple(ChannelShare(names[c], float(found.shares[c])) for c in order),
            cause=found.cause,
            pattern=finding.pattern,
            **found.in_hertz(sample_rate),
        )

    def close(
        self, moment: tuple[int, int], rate: float | None, names: Sequence[str], baseline: Baseline
    ) -> list[Clear]:
        """End the episode whose alarm has been raised, if there is one."""
        (index, stamp), alarm, peak, finding = moment, self.alarm, self.peak, self.finding
        self.alarm, self.peak, self.finding = None, 0.0, None
        if alarm is None:
            return []
        duration = index - alarm[0]
        seconds = duration / rate if rate else None
        if NO_TIME not in (stamp, alarm[1]) and stamp >= alarm[1]:
            seconds = (stamp - alarm[1]) / 1e9
        ending = index, to_datetime(stamp), alarm[0], duration, seconds, peak
        if finding is None or finding.summary is None:
            return [Clear(*ending)]
        found = finding.description
        whole = finding.summary.describe(baseline, found)
        if found.narrow:  # its own frequencies show its phases, and all of it if it is faint
            whole = whole._replace(direction=found.direction) if whole.snr >= 1 else found
        parts = names, whole.shares.tolist(), finding.summary.onsets(whole.narrow)
        channels = [
            ChannelOnset(name, share, None if onset < 0 else onset, to_datetime(time))
            for name, share, (onset, time) in zip(*parts, strict=True)
        ]
        channels.sort(key=lambda channel: -channel.share)
        direction = tuple(whole.direction.tolist())
        described = whole.snr, direction, tuple(channels), finding.pattern
        return [Clear(*ending, *described, **whole.in_hertz(rate))]

    def state(self) -> State:
        if (finding := self.finding) is None:
            return dict(vars(self))
        summary = finding.summary and finding.summary.state()
        parts = {"description": finding.description._asdict(), "summary": summary}
        return vars(self) | {"finding": vars(finding) | parts}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        """The ledger that `state` saved."""
        ledger = cls(**state)
        ledger.alarm = state["alarm"] and tuple(state["alarm"])
        if saved := state.get("finding"):
            found, summary = saved["description"], saved["summary"]
            found |= {name: checked(found, name, width) for name in ("direction", "shares")}
            saved["summary"] = summary and Summary.from_state(summary, width, dimension)
            saved["description"], saved["onset"] = Description(**found), tuple(saved["onset"])
            ledger.finding = Finding(**saved)
        return ledger
