"""The paper's baseline: white noise of known power, with any known subspace projected out."""

import math
from copy import deepcopy
from typing import Any, Self

import numpy as np

from detector_core.baseline.accepted.regimes import Regimes
from detector_core.baseline.bursts import BurstScreen
from detector_core.baseline.kernels import scale_rows
from detector_core.baseline.mixing import in_slabs, mixed
from detector_core.baseline.protocol import NO_FAULTS, NO_RATIOS, Health, Whitened
from detector_core.baseline.stage import Stage
from detector_core.baseline.whitening import complement
from detector_core.numerics.arrays import Complexes, Floats, Integers, bytes_of, refill
from detector_core.snapshot.fields import State, checked

_UNKNOWN = 1e12  # the variance of a missing value, which a known signal may have made any size


class KnownNoise:
    """Implements `Baseline` by scaling to unit noise power. A missing value counts as no signal.

    `basis` has the orthonormal columns that samples are projected on, if they are.
    """

    stride = 1
    until_kept = 0
    tracks = gives_linear = has_offsets = False

    def __init__(
        self, noise_power: float, width: int, basis: Floats | None, screen: Any = None
    ) -> None:
        self.scale = 1 / math.sqrt(noise_power)
        self.basis, self.screen = basis, screen
        self.regimes: Regimes | None = None
        self._noise, self._width = math.sqrt(noise_power), width
        self._slabs = np.zeros(0) if basis is None else in_slabs(basis)

    @staticmethod
    def basis_outside(known_subspace: tuple[tuple[float, ...], ...] | None) -> Floats | None:
        """The basis that leaves these vectors out."""
        if known_subspace is None:
            return None
        known = np.array(known_subspace, float)
        return complement(known, known.shape[1] - len(known))

    def whiten(
        self, rows: Floats, times: Integers | None, position: int, rate: float, in_episode: bool
    ) -> Whitened:
        white = np.empty(rows.shape)
        scale_rows(rows, self.scale, white)
        if self.basis is not None:
            white = mixed(white, np.isnan(rows) * _UNKNOWN, self._slabs, self.basis.shape[1])
        before = self.screen and self.screen.screen(white, np.isnan(rows).astype(float))
        linear = before.values if before else None
        if self.regimes is not None:
            linear = white.copy() if linear is None and self.gives_linear else linear
            self.regimes.excuse(white)
        return tuple.__new__(
            Whitened, (white, NO_FAULTS, None, before, linear, None, (), NO_RATIOS)
        )

    def accept(self, rows: Floats, times: Integers | None, position: int, rate: float) -> Whitened:
        twin = deepcopy(self)
        twin.regimes = None
        example = twin.whiten(rows, times, position, rate, False)
        self.regimes = self.regimes or Regimes.none_yet(example.white.shape[1])
        self.regimes.add(example.white, example.linear if example.unscreened else None)
        if self.screen is not None:
            scale_rows(rows, self.scale, scaled := np.empty(rows.shape))
            self.screen.allow_for(scaled, np.isnan(rows).astype(float))
        return example

    def retract(self, number: int) -> None:
        for stage in self._stages():
            stage.retract(number)

    def excused(self, white: Floats) -> Floats:
        assert self.regimes is not None
        deepcopy(self.regimes).excuse(copy := white.copy())
        return copy

    def _stages(self) -> list[Stage]:
        return [stage for stage in (self.screen, self.regimes) if stage is not None]

    def skip(self, count: int) -> None:
        """White noise has no past to carry across a gap."""

    def forget(self, channels: list[int]) -> None:
        """The noise power holds for any channel."""

    def detectable(self, snr: float, *, ideal: bool = False) -> Floats:
        passed = np.ones(self._width) if self.basis is None else (self.basis**2).sum(axis=1)
        with np.errstate(divide="ignore"):
            rms = np.sqrt(snr / passed)
        if self.regimes is not None and not ideal and self.basis is None:
            rms = self.regimes.rms_needed(rms)
        return self._noise * rms

    def to_white(self, direction: Floats) -> Floats:
        return direction if self.basis is None else direction @ self.basis

    def response(self, frequencies: Floats) -> Complexes:
        return np.full((len(frequencies), self._width), self.scale, complex)

    def mixing(self) -> Floats:
        return np.eye(self._width) if self.basis is None else self.basis

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        pattern = white if self.basis is None else white @ self.basis.T
        return pattern, pattern

    def health(self) -> Health:
        none = np.zeros(self._width, bool)
        return Health(~none, none, none)

    def noise(self) -> Floats:
        return np.full(self._width, self._noise)

    def levels(self) -> tuple[Floats, Floats]:
        return np.zeros(self._width), np.full(self._width, self._noise)

    def explained_by(self) -> dict[int, list[int]]:
        return {}

    def _running(self) -> list[Any]:
        return [getattr(stage, name) for stage in self._stages() for name in stage.running]

    def checkpoint(self) -> list[bytes]:
        return bytes_of(self._running())

    def rewind(self, checkpoint: list[bytes]) -> None:
        refill(self._running(), checkpoint)

    def state(self) -> State:
        """The basis is saved, since another version of SciPy may choose another."""
        return {"basis": self.basis, **{stage.name: stage.state() for stage in self._stages()}}

    @classmethod
    def from_state(cls, noise_power: float, state: State, width: int, dimension: int) -> Self:
        """The baseline that `state` saved."""
        basis = None if dimension == width else checked(state, "basis", width, dimension)
        saved = state.get("bursts")
        screen = BurstScreen.from_state(saved, width, dimension) if saved else None
        baseline = cls(noise_power, width, basis, screen)
        if saved := state.get(Regimes.name):
            baseline.regimes = Regimes.from_state(saved, width, dimension)
        return baseline
