"""The paper's baseline: white noise of known power, with any known subspace projected out."""

import math

import numpy as np

from detector_core.arrays import Floats, Integers
from detector_core.baseline.mixing import LARGEST_WHITE, in_slabs, mixed
from detector_core.baseline.whitening import complement
from detector_core.compiled import kernel

_NO_FAULTS = np.zeros((0, 3), np.int64)
_UNKNOWN = 1e12  # the doubt of a missing value, which a known signal may have made any size


class KnownNoise:
    """Scales samples to unit noise power. A missing value counts as no signal."""

    stride = 1
    until_kept = 0

    def __init__(self, noise_power: float, basis: Floats | None) -> None:
        self.scale = 1 / math.sqrt(noise_power)
        self.basis = basis
        self._slabs = np.zeros(0) if basis is None else in_slabs(basis)

    @staticmethod
    def basis_outside(known_subspace: tuple[tuple[float, ...], ...] | None) -> Floats | None:
        """The orthonormal columns that samples are projected on; None for no projection."""
        if known_subspace is None:
            return None
        known = np.array(known_subspace, float)
        return complement(known, known.shape[1] - len(known))

    def whiten(self, rows: Floats, rate: float) -> tuple[Floats, Integers]:
        """White samples, and no faults. Nothing is tracked, whatever the rate."""
        white = np.empty(rows.shape)
        scale_rows(rows, self.scale, white)
        if self.basis is not None:
            white = mixed(white, np.isnan(rows) * _UNKNOWN, self._slabs, self.basis.shape[1])
        return white, _NO_FAULTS

    def to_white(self, direction: Floats) -> Floats:
        """A pattern in the user's channels, in white coordinates."""
        return direction if self.basis is None else direction @ self.basis

    def to_channels(self, white: Floats) -> tuple[Floats, Floats]:
        """White directions (m, dimension) in the user's units, and relative to the noise."""
        pattern = white if self.basis is None else white @ self.basis.T
        return pattern, pattern


@kernel()
def scale_rows(rows: Floats, scale: float, white: Floats) -> bool:
    """Write `rows * scale` to `white`, with zero for NaN; return whether all were finite."""
    values, out, finite = rows.ravel(), white.ravel(), True
    for i in range(len(values)):
        finite &= abs(values[i]) < math.inf
        scaled = min(max(values[i] * scale, -LARGEST_WHITE), LARGEST_WHITE)
        out[i] = 0.0 if math.isnan(values[i]) else scaled
    return finite
