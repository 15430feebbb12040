"""The baseline that is learned from a warm-up: named stages, fitted and run in one order.

The order matters. Levels go before the autoregression, so that a fault is judged against the
operating state. Bursts are screened before whitening can spread them over all sensors. With
`known_subspace` or `direction` all channels share one filter, and the stages that would distort a
pattern across them are off.
"""

from copy import deepcopy
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy.ndimage import label

from detector_core.baseline import robust
from detector_core.baseline.accepted.regimes import Regimes
from detector_core.baseline.angles import Angles
from detector_core.baseline.autoregression.stage import Autoregression
from detector_core.baseline.bandpass import BandPass
from detector_core.baseline.bursts import BurstScreen
from detector_core.baseline.compressor import Compressor
from detector_core.baseline.context.stages import ExpectedLevel, ExpectedNoise
from detector_core.baseline.gain import GainControl
from detector_core.baseline.protocol import NO_FAULTS, NO_RATIOS, Health, Whitened
from detector_core.baseline.spectrum.notches import Notches
from detector_core.baseline.spectrum.prewhitening import Prewhitening
from detector_core.baseline.stage import Block, Stage, TooLittleDataError, Training
from detector_core.baseline.totals import Totals
from detector_core.baseline.whitening import Whitening
from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers, bytes_of, refill
from detector_core.numerics.padding import unpad
from detector_core.settings import Settings
from detector_core.snapshot.fields import State

LEVEL_STAGES = (Angles, Totals, ExpectedLevel)  # which give `Whitened.offsets`
STAGES: tuple[type[Stage], ...] = (
    *LEVEL_STAGES,
    Autoregression,
    Prewhitening,
    ExpectedNoise,
    Notches,
    BandPass,
    BurstScreen,
    Compressor,
    Whitening,
    Regimes,
    GainControl,
)

AnyStage = TypeVar("AnyStage", bound=Stage)

_ROUNDING = 1e-9  # all that whitening leaves on a constant channel
_NOT_YET = np.zeros((0, 0))


class LearnedBaseline:
    """Implements `Baseline` by passing the rows through its stages."""

    tracks = True
    gives_linear = False

    def __init__(
        self, stages: list[Stage], width: int, dimension: int, stride: int, until_kept: int
    ) -> None:
        self.stages, self.width, self.dimension = stages, width, dimension
        self.stride, self.until_kept = stride, until_kept
        self.has_offsets = any(isinstance(stage, LEVEL_STAGES) for stage in stages)
        self._note_running()

    def _note_running(self) -> None:
        self._running = [getattr(stage, name) for stage in self.stages for name in stage.running]

    def whiten(
        self, rows: Floats, times: Integers | None, position: int, rate: float, in_episode: bool
    ) -> Whitened:
        stride, first = self.stride, self.until_kept
        block = Block(
            rows, self.width, times, position, stride, first, rate, in_episode, NO_FAULTS, _NOT_YET
        )
        block.wants_linear = self.gives_linear
        for stage in self.stages:
            stage.run(block)
            if not len(block.values):
                break
        self.until_kept = (first - len(rows)) % stride
        white = unpad(block.values, self.dimension)
        linear = None if block.linear is None else unpad(block.linear, self.dimension)
        rest = (block.residuals, block.times), block.unscreened, linear, block.prewhitened
        return tuple.__new__(Whitened, (white, block.faults, *rest, offsets_of(block), NO_RATIOS))

    def levels(self) -> tuple[Floats, Floats]:
        channels = self.stage(Autoregression).channels
        spread = np.nan_to_num(self.noise(), posinf=np.nan)
        spread[channels["constant"] > 0] = 0.0
        return channels["centre"] + 0 * spread, spread

    def explained_by(self) -> dict[int, list[int]]:
        stages = (stage for stage in self.stages if isinstance(stage, ExpectedLevel))
        return next((stage.explained_by() for stage in stages), {})

    def skip(self, count: int) -> None:
        for stage in self.stages:
            stage.skip(count)

    def forget(self, channels: list[int]) -> None:
        for stage in self.stages:
            stage.forget(channels)

    def accept(self, rows: Floats, times: Integers | None, position: int, rate: float) -> Whitened:
        if not any(isinstance(stage, Regimes) for stage in self.stages):
            place = [stage.name for stage in self.stages].index(GainControl.name)
            self.stages.insert(place, Regimes.none_yet(self.dimension))
        # The example goes through a copy that tracks, as this baseline will during a repeat.
        twin = deepcopy(self)
        twin.skip(len(rows))
        block = Block(
            rows, self.width, times, position, self.stride, 0, rate, False, NO_FAULTS, _NOT_YET
        )
        for stage, copy in zip(self.stages, twin.stages, strict=True):
            stage.accept(block)
            copy.run(block)
        self._note_running()
        white, residuals = unpad(block.values, self.dimension), (block.residuals, block.times)
        return Whitened(white, NO_FAULTS, residuals, prewhitened=block.prewhitened)

    def retract(self, number: int) -> None:
        for stage in self.stages:
            stage.retract(number)
        self._note_running()

    def excused(self, white: Floats) -> Floats:
        gains = self.stage(GainControl).factors
        before = white / gains
        deepcopy(self.stage(Regimes)).excuse(before)
        return before * gains

    def detectable(self, snr: float, *, ideal: bool = False) -> Floats:
        rms = np.full(self.dimension, np.sqrt(snr))
        with np.errstate(all="ignore"):
            for stage in reversed(self.stages):
                rms = rms if ideal and stage.allows_for_habits else stage.rms_needed(rms)
        return rms

    def to_white(self, direction: Floats) -> Floats:
        patterns = direction[None]
        for stage in self.stages:
            patterns = stage.forward(patterns)
        white: Floats = patterns[0]
        return white

    def response(self, frequencies: Floats) -> Complexes:
        gains = np.ones((len(frequencies), self.width), complex)
        for stage in self.stages:
            gains *= stage.response(frequencies)
        return gains

    def mixing(self) -> Floats:
        return self.stage(Whitening).matrix

    def stage(self, kind: type[AnyStage]) -> AnyStage:
        """Its stage of this kind, which it must have."""
        return next(stage for stage in self.stages if isinstance(stage, kind))

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        patterns, noise = white, np.ones(self.dimension)
        for stage in reversed(self.stages):
            patterns, noise = stage.backward(patterns, noise)
        return patterns, np.divide(patterns, noise, out=np.zeros_like(patterns), where=noise > 0)

    def health(self) -> Health:
        own = self.stage(Autoregression).channels
        return Health(own["inverse_scale"] > 0.0, own["dead"] > 0, own["constant"] > 0)

    def noise(self) -> Floats:
        own = self.stage(Autoregression).channels
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.sqrt(own["variance"]) / own["inverse_scale"])

    def checkpoint(self) -> tuple[int, list[bytes]]:
        return self.until_kept, bytes_of(self._running)

    def rewind(self, checkpoint: tuple[int, list[bytes]]) -> None:
        self.until_kept, saved = checkpoint
        refill(self._running, saved)

    def state(self) -> State:
        stages = {stage.name: stage.state() for stage in self.stages}
        return {"stride": self.stride, "until_kept": self.until_kept, "stages": stages}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        """The baseline that `state` saved, without any stage that came after it was fitted."""
        saved, stride, until_kept = state["stages"], state["stride"], state["until_kept"]
        if unknown := saved.keys() - {stage.name for stage in STAGES}:
            raise ValueError(f"this release has no baseline stage {min(unknown)!r}")
        if not 0 <= until_kept < stride or (stride > 1 and BandPass.name not in saved):
            raise ValueError(f"a stride of {stride} does not fit the baseline")
        stages = [
            stage.from_state(saved[stage.name], width, dimension)
            for stage in STAGES
            if stage.required or stage.name in saved
        ]
        return cls(stages, width, dimension, stride, until_kept)


def offsets_of(block: Block) -> tuple[Floats, ...]:
    """`Whitened.offsets`, of a block that has passed the LEVEL_STAGES."""
    expected, previous = block.expected, block.previous
    if expected is None or block.guessed is None:
        return () if previous is None else (previous, np.zeros_like(previous))
    return expected if previous is None else expected + previous, block.guessed


class Fit(NamedTuple):
    """A baseline that stands at the end of its warm-up, and data to calibrate on."""

    baseline: LearnedBaseline
    training: Training
    block: Block  # the warm-up, as it left the last stage

    @property
    def held_out(self) -> Floats:
        """White samples, each whitened without its own part of the warm-up."""
        return self.block.values[:, : self.block.width]

    def noise(self) -> Floats:
        """The held-out samples that show the noise, with all its bursts but the strongest event."""
        training, (stretches, _) = self.training, label(self.training.loud)
        energies = np.bincount(stretches, (self.held_out**2).sum(axis=1) * training.loud)
        event = training.loud & (stretches == np.argmax(energies))
        return np.asarray(self.held_out[training.informative & ~event])

    def unsteady(self) -> Flags:
        """The channels whose level or noise changed for good during the warm-up."""
        levels = self.block.residuals
        steps = robust.block_means(np.diff(levels, axis=0) ** 2, robust.BLOCK)
        noise = np.log(steps + robust.column_mean(steps) / 100 + _ROUNDING)
        return robust.changed_for_good(levels[::4]) | robust.changed_for_good(noise)

    def volatility_clustering(self) -> float:
        """Of its quiet white samples."""
        white = self.held_out
        if self.block.unscreened is not None:  # a burst that was left out is no lull
            white = np.where(self.training.sound(self.block), white, np.nan)
        quiet = white[self.training.quiet]
        return robust.volatility_clustering(np.where(np.abs(quiet) < _ROUNDING, np.nan, quiet))


def fit_baseline(
    rows: Floats,
    times: Integers | None,
    position: int,
    settings: Settings,
    stride: int,
    rate: float,
) -> Fit | None:
    """Fit to a warm-up, and again without any events in it. None if it has too little to go on."""
    count, width = rows.shape
    known = np.array(settings.known_subspace or np.zeros((0, width)), float)
    known /= np.abs(known).max(axis=1, keepdims=True)

    def fit_without(loud: Flags) -> Fit | None:
        block = Block(rows, width, times, position, stride, 0, rate, False, NO_FAULTS, _NOT_YET)
        training = Training.begin(settings, known, loud, block)
        try:
            stages = _fit_stages(block, training)
        except TooLittleDataError:
            return None
        baseline = LearnedBaseline(stages, width, block.width, stride, -count % stride)
        return Fit(baseline, training, block)

    first = fit_without(np.zeros(-(-count // stride), bool))
    if first is None:
        return None
    # Whitening uncovers the events that noise common to all channels hid.
    energy = np.where(first.training.quiet, (first.held_out**2).mean(axis=1), np.nan)
    loud = first.training.loud | robust.loud_stretches(energy)
    return (fit_without(loud) if loud.any() else None) or first


def _fit_stages(block: Block, training: Training) -> list[Stage]:
    stages = []
    for kind in STAGES:
        if (stage := kind.fit(block, training)) is not None:
            stages.append(stage)
            training.known = stage.forward(training.known)
    return stages
