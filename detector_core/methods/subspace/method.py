"""Subspace-CUSUM: each sample's energy along the leading directions of the samples after it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats
from detector_core.methods.protocol import Rule
from detector_core.methods.subspace.lanes import LANES
from detector_core.methods.subspace.scoring import OLDEST, POSITION, score_samples

LARGEST_DIRECT = 40  # the dimension up to which reflections beat Lanczos steps


class _Layout(NamedTuple):
    """How the kernel goes about a stream of given sizes."""

    direct: bool
    group_size: int  # windows solved side by side
    shared_count: int  # samples in the running covariance
    shared_width: int
    capacity: int  # samples that the buffer holds
    width: int  # the dimension, rounded up to whole lanes


def _lay_out(dimension: int, window: int, rank: int, hop: int) -> _Layout:
    if min(dimension, window, rank, hop) < 1 or rank > dimension:
        raise ValueError(
            "expected dimension, window, rank and hop of at least 1, and rank at most dimension; "
            f"got {dimension}, {window}, {rank} and {hop}"
        )
    direct = dimension <= LARGEST_DIRECT
    # Windows a long hop apart share too little to be worth solving together.
    group_size = min(LANES, 1 + max(dimension, 64) // (4 * hop))
    shared_count = max(window - (group_size - 1) * hop, 0)
    if not direct and 2 * shared_count < dimension:
        shared_count = 0  # multiplying by the samples twice is cheaper than by their covariance
    width = -(-dimension // LANES) * LANES
    needed = window + hop - 1 + group_size * hop + LANES
    # The spare rows make it rare to have to move the samples back to the start of the buffer.
    capacity = needed + max(needed // 4, 32)
    shared_width = width if direct or shared_count else 0
    return _Layout(direct, group_size, shared_count, shared_width, capacity, width)


def _aligned_zeros(rows: int, columns: int) -> Floats:
    """A matrix whose rows start on cache lines."""
    block = np.zeros(rows * columns + LANES)
    skip = -block.ctypes.data // 8 % LANES
    return block[skip : skip + rows * columns].reshape(rows, columns)


def memory_needed(dimension: int, window: int, rank: int = 1, hop: int = 1) -> int:
    """Bytes of arrays that one `SubspaceCusum` keeps between calls."""
    layout = _lay_out(dimension, window, rank, hop)
    return 8 * (layout.capacity * layout.width + layout.shared_width**2 + rank * dimension + 24)


def compile_kernels() -> None:
    """Compile both solvers, or load them from the cache."""
    SubspaceCusum(1, 1).score(np.zeros((2, 1)))


class SubspaceCusum:
    """Scores a sample by its energy in the leading subspace of the next `window` samples.

    This is the statistic of Xie, Moustakides and Xie, "First-order optimal sequential subspace
    change-point detection". With `hop`, each run of that many samples is scored with the window
    that follows the run. Either way a sample is no part of its own window, so on white noise the
    scores are independent and chi-square with `rank` degrees of freedom.

    >>> method = SubspaceCusum(dimension=2, window=2)
    >>> method.score(np.array([[3.0, 4.0], [1.0, 0.0], [2.0, 0.0]])).round(6)
    array([nan, nan,  9.])
    """

    rule = Rule.CUSUM

    def __init__(self, dimension: int, window: int, rank: int = 1, hop: int = 1) -> None:
        layout = _lay_out(dimension, window, rank, hop)
        self.lag = window + hop - 1
        self._dimension, self._stride = dimension, layout.group_size * hop
        self._plan = np.array(
            [window, hop, layout.group_size, layout.shared_count, layout.direct, 0, 0], np.int64
        )
        self._recent = _aligned_zeros(layout.capacity, layout.width)
        self._shared = _aligned_zeros(layout.shared_width, layout.shared_width)
        self._directions = np.zeros((rank, dimension))
        self._wear = np.array([np.inf])  # so that the first group builds its covariance

    def score(self, white: Floats) -> Floats:
        """The projected energy of sample i - lag, for each arriving sample i."""
        if not white.flags.carray:  # any other kind of array would be compiled for afresh
            white = white.copy()
        return score_samples(
            white, self._plan, self._recent, self._shared, self._directions, self._wear
        )

    def state(self) -> dict[str, NDArray[Any]]:
        """Copies of all that `load` needs to carry on with identical scores."""
        position, size = int(self._plan[POSITION]), self._dimension
        stop = position - self._plan[OLDEST]
        return {
            "position": np.array(position, np.int64),
            "recent": self._recent[stop - self._samples_needed(position) : stop, :size].copy(),
            "directions": self._directions.copy(),
            "covariance": self._shared[:size, :size].copy(),
            "wear": self._wear.copy(),
        }

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over the state of a method that was built with the same arguments."""
        size = self._dimension
        position = int(_checked(state, "position", ()))
        if position < 0:
            raise ValueError(f"expected a position of at least 0, got {position}")
        recent = _checked(state, "recent", (self._samples_needed(position), size))
        directions = _checked(state, "directions", self._directions.shape)
        covariance = _checked(state, "covariance", self._shared[:size, :size].shape)
        self._wear[:] = _checked(state, "wear", (1,))
        self._plan[POSITION], self._plan[OLDEST] = position, position - len(recent)
        self._recent[: len(recent), :size] = recent
        self._directions[:] = directions
        self._shared[:size, :size] = covariance

    def _samples_needed(self, position: int) -> int:
        """How far back the first sample that the present group scores lies."""
        if position < self.lag:
            return position
        return self.lag + (position - self.lag) % self._stride


def _checked(state: Mapping[str, NDArray[Any]], name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    if name not in state:
        raise ValueError(f"the state has no {name!r}")
    if state[name].shape != shape:
        raise ValueError(f"expected {name!r} of shape {shape}, got {state[name].shape}")
    return state[name]
