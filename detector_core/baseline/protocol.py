"""What every baseline offers, whether its noise is known or learned."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers
from detector_core.snapshot.fields import State

# A fault is a row of three numbers: the sample's row, its channel, and one of these kinds.
GLITCH, FLAT, RECOVERED, CLIPPING, FADED, INSENSITIVE, TURN, TOO_FEW, BAD_SPEED = range(1, 10)
_CODES = "glitch channel_flat channel_recovered clipping channel_faded low_sensitivity"
FAULT_CODES = dict(enumerate(_CODES.split(), start=1))  # of the kinds that are warned of
FAULT_CODES[BAD_SPEED] = "speed_unusable"
NO_FAULTS = np.zeros((0, 3), np.int64)
NO_RATIOS = np.zeros((0, 0))


class Health(NamedTuple):
    """For each channel: whether the baseline knows it, and whether it is flat."""

    modelled: Flags
    flat: Flags
    constant: Flags  # it had one value, so any other is a change


class Unscreened(NamedTuple):
    """With `min_sensors`, the kept samples with their bursts. Rows may have padding."""

    values: Floats  # of the channels, not yet mixed with each other
    uncertainty: Floats
    separated: Floats  # the same without the noise that they share, and with no burst spread


class Prewhitened(NamedTuple):
    """For the spectral method, every row and not only the kept ones. It has no padding."""

    values: Floats
    missing: Flags  # where those were filled in
    first_kept: int = 0


class Resolution(NamedTuple):
    """The baseline of the frames of one length, which counts every row."""

    length: int
    first: int  # the bin at which the next arrays begin
    watched: tuple[int, int]  # the first bin and the one after the last
    matrices: NDArray[np.complex64]  # (bins, dimension, k), which whiten; no bins for known noise
    variance: Floats  # of the relative error of each bin's power
    masking: Floats  # the factor by which lines raise the power that a tone on one channel needs
    hidden: float  # the power of a line that the warm-up may have been too short to show


class Line(NamedTuple):
    """In cycles a sample, with a range in which it may wander. Its SNR is over all frequencies."""

    frequency: float
    low: float
    high: float
    snr: float


class Whitened(NamedTuple):
    """What a baseline makes of some rows."""

    white: Floats
    faults: Integers
    # Of a learned baseline: the kept samples less their expectation, in units of their spread and
    # NaN where not measured; and their times.
    residuals: tuple[Floats, Integers | None] | None = None
    unscreened: Unscreened | None = None
    # The white samples with nothing screened or excused; None if not asked for, or the same.
    linear: Floats | None = None
    prewhitened: Prewhitened | None = None
    # With `has_offsets`, for every row: what is expected beyond `levels`, and the error of that.
    offsets: tuple[Floats, ...] = ()
    # The highest of the watchers' statistics over its limit (2, n): of white rows; of residuals.
    ratios: Floats = NO_RATIOS


class Baseline(Protocol):
    """Turns raw rows into white noise of unit power, of which it keeps one sample in `stride`."""

    stride: int
    until_kept: int  # rows to go before the next that is kept
    gives_linear: bool  # set this to ask for `Whitened.linear`; with `min_sensors` it always comes
    has_offsets: bool
    tracks: bool  # whether it follows the noise, so that its output depends on `in_episode`

    def whiten(
        self, rows: Floats, times: Integers | None, position: int, rate: float, in_episode: bool
    ) -> Whitened:
        """The white samples and the faults of rows that begin at this position in the stream.

        Level and gain follow the noise at `rate` a kept sample, but not `in_episode`. The result
        does not depend on how the rows are split into calls.
        """

    def skip(self, count: int) -> None:
        """Take note of a gap of about `count` samples."""

    def forget(self, channels: list[int]) -> None:
        """Stop using these channels, which are no longer the ones that it knows."""

    def accept(self, rows: Floats, times: Integers | None, position: int, rate: float) -> Whitened:
        """Take these rows for normal from now on, and return what it made of them before."""

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""

    def excused(self, white: Floats) -> Floats:
        """White samples that it has given before, less the accepted patterns. Nothing changes."""

    def detectable(self, snr: float, *, ideal: bool = False) -> Floats:
        """For each channel, the RMS of the white noise on it alone that would have this SNR.

        With `ideal`, as it would be if the channel's own noise were steady and Gaussian.
        """

    def to_white(self, direction: Floats) -> Floats:
        """A pattern in the user's units, in white coordinates."""

    def response(self, frequencies: Floats) -> Complexes:
        """Each channel's gain (frequencies, k) up to `mixing`, at so many cycles a sample.

        It leaves out the band-pass, which all channels share.
        """

    def mixing(self) -> Floats:
        """The matrix (k, dimension) that takes the filtered channels to white samples."""

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        """White directions (m, dimension) in the user's units, and relative to the noise."""

    def health(self) -> Health:
        """What it knows of each channel."""

    def noise(self) -> Floats:
        """Each channel's RMS in its own units; not finite where that is unknown."""

    def levels(self) -> tuple[Floats, Floats]:
        """Each channel's centre and spread, in its own units; NaN if it has none."""

    def explained_by(self) -> dict[int, list[int]]:
        """For each channel that has any, the context channels that its level depends on."""

    def checkpoint(self) -> Any:
        """Where it now stands, cheaply and for `rewind` alone."""

    def rewind(self, checkpoint: Any) -> None:
        """Go back, as if no rows had come since the checkpoint."""

    def state(self) -> State:
        """The fitted and running values, for a snapshot."""
