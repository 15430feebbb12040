"""The episode as people are told of it, which the method and the slow watch may both hold open."""

from dataclasses import dataclass

from detector_core.events import Clear
from detector_core.inputs.timestamps import NO_TIME, to_datetime

_FLAPPING = 64  # kept samples; an event that is back within so many had not ended
_BLINK = 0.05  # seconds, a pause that nobody could act on


@dataclass
class Ledger:
    """Its fields are saved by name."""

    alarm: tuple[int, int] | None = None  # the open episode's index and time
    channel: int = 0  # with the largest share of that alarm
    peak: float = 0.0
    cleared_at: int | None = None  # where the method last saw an episode end
    linger: int = 0

    def linger_for(self, index: int, stride: int, sample_rate: float | None) -> int:
        """The kept samples of calm that the episode which begins here needs before it ends.

        Each time that an event comes back at once, the wait becomes twice the pause or more.
        """
        if self.cleared_at is not None:
            pause = (index - self.cleared_at) // stride
            flaps = pause <= _FLAPPING + self.linger
            self.linger, self.cleared_at = 2 * max(pause, self.linger) * flaps, None
        return max(self.linger, int(_BLINK * (sample_rate or 0.0) / stride) - _FLAPPING)

    def close(self, index: int, stamp: int, sample_rate: float | None) -> list[Clear]:
        """End the open episode, if there is one."""
        alarm, peak, self.alarm, self.peak = self.alarm, self.peak, None, 0.0
        if alarm is None:
            return []
        duration = index - alarm[0]
        seconds = duration / sample_rate if sample_rate else None
        if NO_TIME not in (stamp, alarm[1]) and stamp >= alarm[1]:
            seconds = (stamp - alarm[1]) / 1e9
        return [Clear(index, to_datetime(stamp), alarm[0], duration, seconds, peak)]
