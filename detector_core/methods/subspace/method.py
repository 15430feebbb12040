"""Subspace-CUSUM: each sample's energy along the leading directions of the samples after it."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detector_core.methods.protocol import Rule
from detector_core.methods.subspace import narrow, panels, wide
from detector_core.methods.subspace.buffer import ANCHOR, HOP, OLDEST, OVERHANG, POSITION
from detector_core.numerics.arrays import Floats, Integers, aligned_zeros
from detector_core.snapshot.fields import checked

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
        SubspaceCusum(1, 1, hop=hop).score(np.zeros((2, 1)))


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
        self._layout = layout
        self._scatter = aligned_zeros(layout.covariance_shape, np.float64)
        self._wear = np.array([np.inf])  # so that the first window builds its scatter matrix
        self._directions = np.zeros((rank, dimension))
        self._own = self._plan, buffer, self._scatter, self._wear
        self._room = narrow.room_needed(dimension, rank)

    def score(self, white: Floats) -> Floats:
        """The projected energy of sample i - lag, for each arriving sample i."""
        if not white.flags.carray:  # any other kind of array would be compiled for afresh
            white = white.copy()
        scores = np.empty(len(white))  # quicker than having the kernel hand back an array
        if self._layout.is_narrow:
            narrow.score_narrow(white, scores, *self._own, np.empty(self._room))
        else:
            wide.score_wide(white, scores, *self._own, self._directions)
        return scores

    def state(self) -> dict[str, NDArray[Any]]:
        """The latest `samples` of the `position` taken so far, and with a hop the `directions`.

        Those decide the scores. `scatter`, the lower triangle of the running sum of outer products
        over the samples `scatter_span`, is there only so that even their rounding stays the same.
        """
        _, hop, _, _, _, _, position, oldest, anchor = self._plan.tolist()
        count = self._samples_needed(position)
        samples = self._recent[position - oldest - count : position - oldest].copy()
        state = {"position": np.array(position), "samples": samples}
        if hop > 1:
            state["directions"] = self._directions.copy()
        if span := self._scatter_span(position, anchor):
            cells, _ = _triangle_cells(samples.shape[1], self._layout.is_narrow)
            triangle = self._scatter.take(cells)
            wear = np.array(self._wear[0])
            state |= {"scatter": triangle, "scatter_span": np.array(span), "scatter_wear": wear}
        return state

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from the state of a method with the same arguments, whichever path it took."""
        hop, dimension = int(self._plan[HOP]), self._recent.shape[1]
        position = int(checked(state, "position"))
        if not 0 <= position < 2**62:
            raise ValueError(f"expected a position from 0 to 2**62, got {position}")
        samples = checked(state, "samples", -1, dimension)
        unscored = self._samples_needed(position, hop)
        if len(samples) < unscored:
            raise ValueError(f"expected at least {unscored} samples, got {len(samples)}")
        directions = checked(state, "directions", *self._directions.shape) if hop > 1 else 0.0
        span, anchor = None, -1
        if "scatter" in state:
            triangle = checked(state, "scatter", dimension * (dimension + 1) // 2).astype(float)
            wear, span = checked(state, "scatter_wear"), checked(state, "scatter_span", 2).tolist()
            if self._layout.is_narrow:
                anchor = min(
                    max(span[0] - position + len(samples) - 1, -1), len(samples) - self.lag
                )

        self._plan[[POSITION, OLDEST, ANCHOR]], self._wear[0] = (0, 0, -1), np.inf
        fits = len(samples) == self._samples_needed(position)
        if not fits or span != self._scatter_span(position, anchor):
            # Saved by a kernel that groups its windows otherwise: find the rest from the samples.
            self.score(np.array(samples[len(samples) - unscored :], float, order="C"))
            return
        self._plan[[POSITION, OLDEST]] = position, position - len(samples)
        self._recent[: len(samples)], self._directions[:] = samples, directions
        if span:
            self._plan[ANCHOR], self._wear[0] = anchor, wear
            for cells in _triangle_cells(dimension, self._layout.is_narrow):
                self._scatter.put(cells, triangle)

    def _samples_needed(self, position: int, stride: int | None = None) -> int:
        """How far back the first sample that the present group scores lies."""
        if position < self.lag:
            return position
        return self.lag + (position - self.lag) % (stride or self._layout.stride)

    def _scatter_span(self, position: int, anchor: int) -> list[int] | None:
        """The first sample in the running sum and the first after it; None while there is none."""
        if position <= self.lag or not len(self._scatter):
            return None
        layout, held = self._layout, self._samples_needed(position)
        if layout.is_narrow:
            first = position - held + anchor + 1
            return [first, first + self.lag]
        first = position - held + (layout.stride if held > self.lag else 0)
        return [first, first + layout.shared_count]


@lru_cache(maxsize=16)  # the state is saved before each batch, in case that must be taken back
def _triangle_cells(dimension: int, is_narrow: bool) -> tuple[Integers, Integers]:
    """Where a path keeps the lower triangle of its scatter matrix, and where the mirror image.

    A panel holds its diagonal block whole. Any other cell is its own image.
    """
    rows, columns = np.tril_indices(dimension)
    if is_narrow:
        return (rows * dimension + columns,) * 2
    panel, lane = np.divmod(rows, panels.LANES)
    start = panels.panel_start(panel)
    cells = (start + columns) * panels.LANES + lane
    images = (start + rows) * panels.LANES + columns % panels.LANES
    return cells, np.where(columns >= rows - lane, images, cells)
