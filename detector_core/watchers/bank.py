"""All of a stream's watchers, run, rewound and saved as one."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from detector_core import budget
from detector_core.baseline.learned import Fit
from detector_core.baseline.protocol import FADED, TOO_FEW, TURN, Baseline, Whitened
from detector_core.numerics.arrays import Floats, Integers, bytes_of, refill
from detector_core.settings import Settings
from detector_core.snapshot.fields import State
from detector_core.watchers.coincidence.watcher import Coincidence, crossing_time
from detector_core.watchers.envelope.watcher import Envelope
from detector_core.watchers.patterns.beam import Beam
from detector_core.watchers.protocol import STARVED, TURNED, Watcher
from detector_core.watchers.residuals.watcher import ResidualWatcher
from detector_core.watchers.spectral.history import MOST_AT_ONCE
from detector_core.watchers.spectral.watcher import Spectral

Checkpoint = tuple[list[NDArray[np.generic]], list[bytes]]
_FAULTS = {TURNED: TURN, STARVED: TOO_FEW}


@dataclass
class Watchers:
    """It is false if there are none."""

    coincidence: Coincidence | None = None
    beams: dict[str, Beam] = field(default_factory=dict)
    spectral: Spectral | None = None
    residuals: ResidualWatcher | None = None
    envelope: Envelope | None = None

    def __post_init__(self) -> None:
        self.all: list[Watcher] = [*filter(None, [self.coincidence, self.spectral])]
        self.all += self.beams.values()
        self._every: list[Any] = [*self.all, *filter(None, [self.residuals])]
        self._learning: list[Any] = [each for each in (self.spectral, self.residuals) if each]
        self._running = [array for each in self._every for array in each.running]

    def __bool__(self) -> bool:
        return bool(self._every or self.envelope)

    @classmethod
    def fit(cls, fit: Fit, steady: bool, envelope: Envelope | None) -> Self:
        """Those that learn from a warm-up, whose noise may be `steady`. They have no limits yet."""
        settings, baseline = fit.training.settings, fit.baseline
        if settings.speed:  # the others go by frequency, and would take a new speed for a fault
            return cls(envelope=envelope)
        crossing = crossing_time(settings.sample_rate, baseline.stride)
        coincidence = Coincidence.fit(fit, crossing) if settings.min_sensors > 1 else None
        spectral = Spectral.fit(fit, steady) if settings.by_frequency else None
        # The signals of a known subspace may be any size on any channel.
        residuals = (
            None if settings.known_subspace else ResidualWatcher.fit(fit.block.residuals, settings)
        )
        return cls(coincidence, {}, spectral, residuals, envelope)

    @classmethod
    def design(
        cls,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        fitted: "Watchers",
        held_out: Floats | None,
        method_arl: float,
        duty: float,
    ) -> Self:
        """Those that have been `fitted` are copied, and all get their limits from the `budget`."""
        arl = settings.watcher_count * settings.arl / budget.ARRAY_WATCHERS / baseline.stride
        arl = max(arl, 10.0)
        method_arl /= 1 - budget.ARRAY_WATCHERS * bool(settings.watcher_count)
        if coincidence := deepcopy(fitted.coincidence):
            coincidence.set_limits(arl)
            coincidence.rearm()
        share = (1 - budget.BROADBAND) * (budget.LEARNED["method"] if baseline.tracks else 1)
        if envelope := deepcopy(fitted.envelope):
            envelope.set_limits(method_arl / (share * budget.ENVELOPE if fitted.spectral else 1))
            envelope.rearm()
            share *= 1 - budget.ENVELOPE
        if spectral := deepcopy(fitted.spectral):
            spectral.set_limits(method_arl * baseline.stride / share)
            spectral.rearm()
        beams = {
            name: Beam.design(signature, settings, names, baseline, held_out, arl)
            for name, signature in (settings.patterns or {}).items()
        }
        if residuals := deepcopy(fitted.residuals):
            rate = (settings.sample_rate or 0) / baseline.stride
            residuals.set_limits(method_arl / duty, rate)  # see `Evidence.duty`
            residuals.rearm()
        return cls(coincidence, beams, spectral, residuals, envelope)

    @property
    def holds(self) -> bool:
        """Whether any of them holds an episode in which the baseline must not track."""
        return any(watcher.holds for watcher in (*self.all, self.envelope) if watcher)

    @property
    def reach(self) -> int:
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

    def run(self, whitened: Whitened, first: int, stride: int, in_episode: bool) -> Whitened:
        """Add what they find to the samples, of which the first kept one is row `first`."""
        count = len(whitened.white)
        if not count and self.spectral is None:
            return whitened
        ratios, marks, faults = np.zeros((2, count)), np.zeros(count, np.int64), [whitened.faults]
        for watcher in self.all if count else filter(None, [self.spectral]):
            # Each impact turns the bins, which is no news while the envelope holds.
            is_muted = watcher is self.spectral and self.envelope and self.envelope.holds
            watcher.run(whitened, ratios[0], marks.copy() if is_muted else marks)
        if self.envelope:
            np.maximum(ratios[0], self.envelope.shown, out=ratios[0])
        if self.residuals and count:
            faded = self.residuals.run(whitened, in_episode, ratios[1], marks)
            faults += [np.array([[first + (count - 1) * stride, c, FADED]]) for c in faded]
        for kept in marks.nonzero()[0].tolist():
            kinds = (kind for mark, kind in _FAULTS.items() if marks[kept] & mark)
            faults += [np.array([[first + kept * stride, 0, kind]]) for kind in kinds]
        merged = np.vstack(faults) if len(faults) > 1 else faults[0]
        return Whitened(whitened.white, merged, *whitened[2:-1], ratios)

    def set_learning(self, learns: bool) -> None:
        """Whether they go on learning from the samples."""
        if self.spectral:
            self.spectral.learns = learns
        if self.residuals:
            self.residuals.clock["learns"] = learns

    def accept(self, example: Whitened, rows: Floats, times: Integers | None) -> None:
        """Allow for an example, which is also given as raw rows."""
        if self.envelope:
            self.envelope.accept(rows, times)
        for watcher in self._learning:
            watcher.accept(example)

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""
        for watcher in filter(None, [*self._learning, self.envelope]):
            watcher.retract(number)

    def rearm(self) -> None:
        for watcher in filter(None, [*self._every, self.envelope]):
            watcher.rearm()

    def skip(self) -> None:
        """Take note of a gap."""
        for watcher in (self.spectral, self.envelope):
            if watcher:
                watcher.skip()

    def room(self, wanted: int) -> int:
        """How many of so many rows they can take in one call."""
        wanted = min(wanted, MOST_AT_ONCE) if self.spectral else wanted
        return min(wanted, self.envelope.room) if self.envelope else wanted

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
            "residuals": self.residuals and self.residuals.state(),
            "envelope": self.envelope and self.envelope.state(),
        }

    @classmethod
    def from_state(cls, state: State | None, width: int, dimension: int, known: bool) -> Self:
        """The watchers that `state` saved, for noise that is `known` or learned."""
        if state is None:
            return cls()
        beams = {name: Beam.from_state(saved, width, dimension) for name, saved in state["beams"]}
        coincidence, spectral = state["coincidence"], state.get("spectral")
        envelope = state.get("envelope")
        return cls(
            coincidence and Coincidence.from_state(coincidence, width, dimension),
            beams,
            spectral and Spectral.from_state(spectral, dimension if known else width),
            state["residuals"] and ResidualWatcher.from_state(state["residuals"], width, dimension),
            Envelope.from_state(envelope, width, dimension) if envelope else None,
        )
