"""All of a stream's watchers, run, rewound and saved as one."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.protocol import DEPARTED, TOO_FEW, Baseline, Whitened
from detector_core.methods.spectral import BROADBAND_SHARE
from detector_core.numerics.arrays import Floats, bytes_of, refill
from detector_core.settings import Settings
from detector_core.snapshot.fields import State
from detector_core.watchers.coincidence.watcher import Coincidence
from detector_core.watchers.patterns.beam import Beam
from detector_core.watchers.protocol import STARVED, TURNED, Watcher
from detector_core.watchers.spectral.watcher import Spectral

Checkpoint = tuple[list[NDArray[np.generic]], list[bytes]]


@dataclass
class Watchers:
    """It is false if there are none."""

    coincidence: Coincidence | None = None
    beams: dict[str, Beam] = field(default_factory=dict)
    spectral: Spectral | None = None

    def __post_init__(self) -> None:
        self.all: list[Watcher] = [
            *filter(None, [self.coincidence, self.spectral]),
            *self.beams.values(),
        ]
        self._running = [array for watcher in self.all for array in watcher.running]

    def __bool__(self) -> bool:
        return bool(self.all)

    @classmethod
    def design(
        cls,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        fitted: "Watchers",
        held_out: Floats | None,
        method_arl: float,
    ) -> Self:
        """Those that have been `fitted` are copied, and all get their limits.

        The bins have their part of the method's false alarms, and the rest share as many again.
        """
        arl = max(2 * settings.watcher_count * settings.arl / baseline.stride, 10.0)
        if coincidence := deepcopy(fitted.coincidence):
            coincidence.set_limits(arl)
            coincidence.rearm()
        if spectral := deepcopy(fitted.spectral):
            shared = 2 if settings.watcher_count else 1
            spectral.set_limits(method_arl * shared * baseline.stride / (1 - BROADBAND_SHARE))
            spectral.rearm()
        beams = {
            name: Beam.design(signature, settings, names, baseline, held_out, arl)
            for name, signature in (settings.patterns or {}).items()
        }
        return cls(coincidence, beams, spectral)

    @property
    def holds(self) -> bool:
        """Whether any of them holds an episode."""
        return any(watcher.holds for watcher in self.all)

    @property
    def reach(self) -> int:
        """See `Watcher`."""
        return max((watcher.reach for watcher in self.all), default=0)

    def recognised(self) -> str | None:
        """The pattern that is found. Of several, the one whose beam has the most power."""
        held = [name for name, beam in self.beams.items() if beam.holds]
        return max(held, key=lambda name: self.beams[name].snr, default=None)

    def wait_for_name(self, shares: Floats, length: int, longest: int) -> int:
        """The kept samples that an event with these shares needs to show itself a repeat.

        Zero if it has not begun like any pattern that can be recognised within `longest`.
        """
        waits = [beam.time_to_recognise(shares, length) for beam in self.beams.values()]
        return max(
            (min(wait + margin, longest) for wait, margin in waits if wait <= longest), default=0
        )

    def run(self, whitened: Whitened, first: int, stride: int) -> Whitened:
        """Add what they find to the faults and the departure. Kept samples begin at row `first`."""
        count = len(whitened.white)
        if not count and self.spectral is None:
            return whitened
        shown, marks = np.zeros(count), np.zeros(count, np.int64)
        if whitened.departure is not None and self.coincidence is None:  # it goes by one channel
            shown[:] = whitened.departure
        for watcher in self.all if count else filter(None, [self.spectral]):
            watcher.run(whitened, shown, marks)
        found = [
            (first + kept * stride, 0, fault)
            for kept in np.flatnonzero(marks).tolist()
            for mark, fault in ((TURNED, DEPARTED), (STARVED, TOO_FEW))
            if marks[kept] & mark
        ]
        faults = np.vstack([whitened.faults, found]) if found else whitened.faults
        return whitened._replace(faults=faults, departure=shown)

    def skip(self) -> None:
        """Take note of a gap in time."""
        if self.spectral:
            self.spectral.skip()

    def rearm(self) -> None:
        """See `Watcher`."""
        for watcher in self.all:
            watcher.rearm()

    def checkpoint(self, count: int) -> Checkpoint:
        """Where they now stand, for `rewind` after at most so many kept samples."""
        arrays = self._running
        if self.spectral:
            arrays = arrays + self.spectral.running_within(count)
        return arrays, bytes_of(arrays)

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Go back, as if no rows had come since the checkpoint."""
        refill(*checkpoint)

    def state(self) -> State:
        """For a snapshot. A pattern's name is the user's text, so it is no key."""
        return {
            "coincidence": self.coincidence and self.coincidence.state(),
            "beams": [[name, beam.state()] for name, beam in self.beams.items()],
            "spectral": self.spectral and self.spectral.state(),
        }

    @classmethod
    def from_state(cls, state: State | None, width: int, dimension: int, known: bool) -> Self:
        """The watchers that `state` saved, for noise that is `known` or learned."""
        if state is None:
            return cls()
        beams = {name: Beam.from_state(saved, width, dimension) for name, saved in state["beams"]}
        coincidence, spectral = state["coincidence"], state.get("spectral")
        return cls(
            coincidence and Coincidence.from_state(coincidence, width),
            beams,
            spectral and Spectral.from_state(spectral, dimension if known else width),
        )
