"""One step of the learned baseline: what it is handed, and what it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from detector_core.baseline.protocol import Line, Prewhitened, Resolution, Unscreened
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers
from detector_core.settings import Settings
from detector_core.snapshot.fields import Saved

_NO_ROWS = np.zeros((0, 0))


@dataclass(slots=True)
class Block:
    """Consecutive samples on their way through the stages, each of which updates it.

    It begins as the caller's rows, with NaN for missing values; those must be replaced and not
    written to. From the autoregression on, `values` are finite and padded to whole groups, and
    `uncertainty` has, for each channel, the share of its variance that missing values left unknown.
    """

    values: Floats
    width: int  # of `values`, without padding
    times: Integers | None  # nanoseconds since 1970, or NO_TIME; None if the stream has none
    position: int  # in the stream, of the row that the block began with
    stride: int  # the baseline keeps one of so many of the stream's samples,
    first_kept: int  # beginning with this one of those rows
    rate: float  # at which stages follow the noise, a kept sample
    in_episode: bool
    faults: Integers  # by the rows that the block began with
    uncertainty: Floats
    levels: Floats | None = None  # the values that the autoregression took, less `expected`
    quantities: Floats | None = None  # (rows, m): the known ones, from `context` and `cycles`
    expected: Floats | None = None  # each channel's level, as those predict it
    guessed: Floats | None = None  # the error of that, beyond the context's range
    previous: Floats | None = None  # what a total or an angle counts from, or zero
    residuals: Floats = field(default_factory=lambda: _NO_ROWS)  # see `Whitened`
    unscreened: Unscreened | None = None
    wants_linear: bool = False
    linear: Floats | None = None  # `values` without the steps that bend a pattern
    prewhitened: Prewhitened | None = None


@dataclass(slots=True)
class Training:
    """What the stages share while they are fitted to a warm-up. Flags are for kept samples."""

    settings: Settings
    known: Floats  # `known_subspace`, in the coordinates that the block has reached
    after_gap: Flags  # of all rows: those that follow a gap in time, and so have been blanked
    loud: Flags  # events, which no fit may learn from; a stage that finds more adds them
    informative: Flags  # where some channel is present and varies
    # For each channel. The autoregression sets these.
    modelled: Flags
    constant: Flags  # it had one value, and is watched for any other
    unused_power: Floats  # the part of its unit power that is only allowed for
    inverse_spread: Floats  # of its residuals
    # For the spectral method: the autoregression's centres, inverse scales and weights; the rows
    # that no frame may hold; and what is normal in each bin.
    predictor: tuple[Floats, Floats, Floats] | None = None
    unusable: Flags | None = None
    resolutions: Sequence[Resolution] = ()
    lines: Sequence[Line] = ()

    @classmethod
    def begin(cls, settings: Settings, known: Floats, loud: Flags, block: Block) -> Self:
        """Before any stage has found anything."""
        after_gap, yes = np.zeros(len(block.values), bool), np.ones(block.width, bool)
        if block.times is not None:
            steps = np.diff(np.where(block.times == NO_TIME, np.nan, block.times), prepend=np.nan)
            usual = np.median(steps[np.isfinite(steps)] if (steps > 0).any() else 0.0)
            after_gap = (steps > 1.5 * usual) & np.isnan(block.values).all(axis=1)
        channels = yes, ~yes, 0.0 * yes, 0.0 * yes
        return cls(settings, known, after_gap, loud, np.ones_like(loud), *channels)

    def sound(self, block: Block) -> Flags:
        """The block's values that were measured, and not filled in."""
        measured: Flags = block.uncertainty[:, : len(self.modelled)] < 0.5
        return measured & self.modelled

    def loud_rows(self, block: Block) -> Flags:
        """`loud` as a column, for a block that still has all the stream's rows."""
        return np.repeat(self.loud, block.stride)[: len(block.values), None]

    @property
    def keeps_patterns(self) -> bool:
        """Whether the user has named patterns across channels, which only linear steps keep."""
        return bool(self.settings.known_subspace or self.settings.direction)

    @property
    def quiet(self) -> Flags:
        """The samples to learn from."""
        return self.informative & ~self.loud

    @property
    def band(self) -> tuple[float, float] | None:
        """In cycles a sample."""
        band, hertz = self.settings.band, self.settings.sample_rate or 1.0
        return band and (band[0] / hertz, band[1] / hertz)


class TooLittleDataError(Exception):
    """The warm-up has too few usable samples to fit a stage to."""


class Stage(Saved, ABC):
    """A causal filter that is fitted to the warm-up, run on later samples, and saved by name."""

    name: ClassVar[str]
    # A snapshot without the stage is damaged; otherwise it restores and runs without it.
    required: ClassVar[bool] = False
    # Whether it gives up sensitivity, so that what a channel habitually does is no alarm.
    allows_for_habits: ClassVar[bool] = False
    # The arrays that `run` writes into, in place. It may change nothing else of the stage.
    running: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        """Learn from the warm-up, and pass it on as fresh data would come out of the stage.

        The stage then stands at the warm-up's end. None if this stream does not need it.
        """

    @abstractmethod
    def run(self, block: Block) -> None:
        """Pass the block on. How samples are split into blocks must not change a bit."""

    def skip(self, count: int) -> None:
        """Take note of a gap of about `count` of the stream's samples."""

    def time_constant(self) -> int:
        """Of a stage that gives offsets: the longest time constant of its past, in rows."""
        return 1

    def forget(self, channels: list[int]) -> None:
        """Stop using these channels."""

    def accept(self, example: Block) -> None:
        """Allow for an example, given as it reaches this stage. It must not be written to."""

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""

    def rms_needed(self, rms: Floats) -> Floats:
        """The RMS of white noise on one column, going in, that adds this RMS coming out."""
        return rms

    def response(self, frequencies: Floats) -> Complexes | float:
        """The gain (frequencies, width) of a stage that filters each channel in its own way."""
        return 1.0

    def forward(self, patterns: Floats) -> Floats:
        """Patterns (m, width) as they come out of the stage, up to a common factor."""
        return patterns

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Patterns and each column's noise RMS as they went in, up to a common factor."""
        return patterns, noise
