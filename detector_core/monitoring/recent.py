"""The latest white samples and their times, from which an alarm's onset and pattern are found."""

import numpy as np

from detector_core.design import Design
from detector_core.inputs.timestamps import LATEST, NO_TIME
from detector_core.numerics.arrays import Floats, Integers
from detector_core.snapshot.fields import State, checked

LONGEST_RECALL = 4096
_SHORTEST_RECALL = 256


class RecentSamples:
    """Rings. `episodes.advance` writes `samples`, and counts them in `taken[0]`."""

    def __init__(
        self, model: Design, lag: int, taken: Integers, reach: int, screened: bool
    ) -> None:
        """`reach` is the watchers'. Samples that are `screened` are also kept with their bursts."""
        length = int(min(max(3 * model.expected_delay, _SHORTEST_RECALL) + reach, LONGEST_RECALL))
        length += max(lag, model.window or 0)
        self.samples = np.zeros((length, model.dimension), np.float32)
        self._unscreened = self.samples.copy() if screened else self.samples
        self._times = np.full(length, NO_TIME)
        self._taken = taken

    def note_times(self, stamps: Integers) -> None:
        """Give the samples just taken their times."""
        self._times[self._slots(len(stamps))] = stamps[-len(self._times) :]

    def note_unscreened(self, white: Floats) -> None:
        """Give the samples just taken their bursts."""
        self._unscreened[self._slots(len(white))] = white[-len(self.samples) :]

    def latest(self, count: int, *, screened: bool = False) -> Floats:
        """Up to `count` samples, oldest first."""
        return (self.samples if screened else self._unscreened)[self._slots(count)].astype(float)

    def times(self, count: int) -> Integers:
        """The times of those."""
        return self._times[self._slots(count)]

    def time_of_oldest(self, count: int) -> int:
        """The time at which the latest `count` samples begin; estimated if fewer are held."""
        slots = self._slots(count)
        oldest, newest = self._times[slots[[0, -1]]].tolist()
        if len(slots) in (1, count) or NO_TIME in (oldest, newest):
            return int(oldest)
        return int(max(newest - (newest - oldest) * (count - 1) // (len(slots) - 1), -LATEST))

    def state(self) -> State:
        """The samples that are held and their times, oldest first."""
        slots = self._slots(len(self.samples))
        times = self._times[slots]
        return {
            "samples": self.samples[slots],
            "unscreened": None if self._unscreened is self.samples else self._unscreened[slots],
            "times": times if (times != NO_TIME).any() else None,
        }

    def load(self, state: State) -> None:
        """Take over as many of another's samples as there is room for."""
        samples = checked(state, "samples", -1, self.samples.shape[1])
        self._taken[0] = count = min(len(samples), len(self.samples))
        self.samples[:count] = samples[len(samples) - count :]
        if self._unscreened is not self.samples:
            unscreened = checked(state, "unscreened", *samples.shape)
            self._unscreened[:count] = unscreened[len(samples) - count :]
        if state["times"] is not None:
            self._times[:count] = checked(state, "times", len(samples))[len(samples) - count :]

    def _slots(self, count: int) -> Integers:
        taken, length = int(self._taken[0]), len(self.samples)
        return np.arange(taken - min(count, taken, length), taken) % length
