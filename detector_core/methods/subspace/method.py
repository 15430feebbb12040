"""Subspace-CUSUM: each sample's energy along the leading directions of the samples after it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats, aligned_zeros
from detector_core.methods.protocol import Rule
from detector_core.methods.subspace import narrow, panels, wide
from detector_core.methods.subspace.buffer import ANCHOR, OLDEST, OVERHANG, POSITION, STRIDE

LARGEST_NARROW = 32  # the dimension up to which reflections beat Lanczos steps


class _Layout(NamedTuple):
    """How the kernel goes about a stream of given sizes."""

    is_narrow: bool
    stride: int  # samples that one group of windows scores
    shared_count: int  # samples in the wide path's covariance
    buffer_shape: tuple[int, int]
    covariance_shape: tuple[int, int]


def _lay_out(dimension: int, window: int, rank: int, hop: int) -> _Layout:
    if min(dimension, window, rank, hop) < 1 or rank > dimension:
        raise ValueError(
            "expected dimension, window, rank and hop of at least 1, and rank at most dimension; "
            f"got {dimension}, {window}, {rank} and {hop}"
        )
    is_narrow = dimension <= LARGEST_NARROW and hop == 1
    stride = narrow.LANES if is_narrow else hop * _windows_together(dimension, window, hop)
    rows = window + hop - 1 + stride + OVERHANG
    rows += max(rows // 4, 48)  # so that samples seldom have to move back to the buffer's start
    if is_narrow:
        return _Layout(True, stride, 0, (dimension, rows), (dimension, dimension))
    count = -(-dimension // panels.LANES)
    width, shared_count = count * panels.LANES, window + hop - stride
    if (
        2 * shared_count < dimension
    ):  # multiplying by the samples twice is cheaper than by their sum
        return _Layout(False, stride, 0, (rows, width), (0, panels.LANES))
    return _Layout(
        False, stride, shared_count, (rows, width), (width * (count + 1) // 2, panels.LANES)
    )


def _windows_together(dimension: int, window: int, hop: int) -> int:
    """Windows a long hop apart share too little to be worth solving side by side."""
    return 1 if hop > window else min(panels.LANES, 1 + max(dimension, 64) // (4 * hop))


def memory_needed(dimension: int, window: int, rank: int = 1, hop: int = 1) -> int:
    """Bytes that one `SubspaceCusum` keeps between calls."""
    layout = _lay_out(dimension, window, rank, hop)
    floats = math.prod(layout.buffer_shape) + math.prod(layout.covariance_shape) + rank * dimension
    return 8 * floats + 2048  # and the Python objects


def compile_kernels() -> None:
    """Compile both paths, or load them from the cache."""
    for hop in (1, 2):
        SubspaceCusum(1, 1, hop=hop).score(np.zeros((1, 1)))


class SubspaceCusum:
    """Scores a sample by its energy in the leading subspace of the next `window` samples.

    This is the statistic of Xie, Moustakides and Xie, "First-order optimal sequential subspace
    change-point detection". With `hop`, each run of that many samples is scored with the window
    that follows the run. Either way a sample is no part of its own window, so on white noise the
    scores are independent and chi-square with `rank` degrees of freedom.

    With `eigenvalue`, the score is instead the largest eigenvalue of the window's sum of outer
    products, for the largest-eigenvalue chart to build on.

    >>> method = SubspaceCusum(dimension=2, window=2)
    >>> method.score(np.array([[3.0, 4.0], [1.0, 0.0], [2.0, 0.0]])).round(6)
    array([nan, nan,  9.])
    """

    rule = Rule.CUSUM

    def __init__(
        self, dimension: int, window: int, rank: int = 1, hop: int = 1, *, eigenvalue: bool = False
    ) -> None:
        if eigenvalue and (rank, hop) != (1, 1):
            raise ValueError(f"eigenvalue needs rank 1 and hop 1, got {rank} and {hop}")
        layout = _lay_out(dimension, window, rank, hop)
        self.lag = window + hop - 1
        self._plan = np.array(
            [window, hop, rank, layout.stride, layout.shared_count, eigenvalue, 0, 0, -1], np.int64
        )
        buffer = aligned_zeros(layout.buffer_shape, np.float64)
        self._recent = buffer.T if layout.is_narrow else buffer[:, :dimension]
        self._arrays = {
            "covariance": aligned_zeros(layout.covariance_shape, np.float64),
            "wear": np.array([np.inf]),  # so that the first window builds its covariance
        }
        self._kernel: Callable[..., None] = narrow.score_narrow
        if not layout.is_narrow:
            self._kernel = wide.score_wide
            self._arrays["directions"] = np.zeros((rank, dimension))
        self._arguments = (self._plan, buffer, *self._arrays.values())

    def score(self, white: Floats) -> Floats:
        """The projected energy of sample i - lag, for each arriving sample i."""
        if not white.flags.carray:  # any other kind of array would be compiled for afresh
            white = white.copy()
        scores = np.empty(len(white))  # quicker than having the kernel hand back an array
        self._kernel(white, scores, *self._arguments)
        return scores

    def state(self) -> dict[str, NDArray[Any]]:
        """Copies of all that `load` needs to carry on with identical scores."""
        position = int(self._plan[POSITION])
        stop = position - self._plan[OLDEST]
        return {
            "position": np.array(position, np.int64),
            "anchor": np.array(self._plan[ANCHOR]),
            "recent": self._recent[stop - self._samples_needed(position) : stop].copy(),
        } | {name: array.copy() for name, array in self._arrays.items()}

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over the state of a method that was built with the same arguments."""
        position, anchor = int(_checked(state, "position", ())), int(_checked(state, "anchor", ()))
        if not 0 <= position < 2**62:
            raise ValueError(f"expected a position from 0 to 2**62, got {position}")
        count = self._samples_needed(position)
        if not -1 <= anchor <= max(count - self.lag, -1):
            raise ValueError(f"expected an anchor among the windows already complete, got {anchor}")
        recent = _checked(state, "recent", (count, self._recent.shape[1]))
        arrays = {name: _checked(state, name, own.shape) for name, own in self._arrays.items()}
        self._plan[[POSITION, OLDEST, ANCHOR]] = position, position - count, anchor
        self._recent[:count] = recent
        for name, array in arrays.items():
            self._arrays[name][:] = array

    def _samples_needed(self, position: int) -> int:
        """How far back the first sample that the present group scores lies."""
        if position < self.lag:
            return position
        return self.lag + (position - self.lag) % int(self._plan[STRIDE])


def _checked(state: Mapping[str, NDArray[Any]], name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    if name not in state:
        raise ValueError(f"the state has no {name!r}")
    if state[name].shape != shape:
        raise ValueError(f"expected {name!r} of shape {shape}, got {state[name].shape}")
    return state[name]
