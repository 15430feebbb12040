"""Subspace-CUSUM: each sample's energy along the leading directions of the samples after it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats
from detector_core.compiled import kernel
from detector_core.methods.protocol import Rule


def memory_needed(dimension: int, window: int, rank: int = 1, hop: int = 1) -> int:
    """Bytes that one `SubspaceCusum` keeps between calls."""
    return 8 * dimension * (window + hop + dimension + rank)


class SubspaceCusum:
    """Scores a sample by its energy in the leading subspace of the next `window` samples."""

    rule = Rule.CUSUM

    def __init__(self, dimension: int, window: int, rank: int = 1, hop: int = 1) -> None:
        self.lag = window + hop - 1
        self._window, self._hop = window, hop
        self._recent = np.zeros((window + hop, dimension))
        self._directions = np.zeros((rank, dimension))
        self._position = 0

    def score(self, white: Floats) -> Floats:
        """The projected energy of sample i - lag for each arriving sample i."""
        scores = _score(
            white, self._recent, self._directions, self._position, self._window, self._hop
        )
        self._position += len(white)
        return scores

    def state(self) -> dict[str, NDArray[Any]]:
        """Copies of all that `load` needs to carry on with identical scores."""
        return {
            "recent": self._recent.copy(),
            "directions": self._directions.copy(),
            "position": np.array(self._position),
        }

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over the state of a method that was built with the same arguments."""
        self._recent[:] = state["recent"]
        self._directions[:] = state["directions"]
        self._position = int(state["position"])


@kernel()
def _score(
    white: Floats, recent: Floats, directions: Floats, position: int, window: int, hop: int
) -> Floats:
    scores = np.full(len(white), np.nan)
    span, dimension = recent.shape
    future = np.empty((window, dimension))
    for row in range(len(white)):
        now = position + row
        for channel in range(dimension):
            recent[now % span, channel] = white[row, channel]
        scored = now - span + 1
        if scored < 0:
            continue
        if scored % hop == 0:
            for age in range(window):
                for channel in range(dimension):
                    future[age, channel] = recent[(now - age) % span, channel]
            vectors = np.linalg.eigh(future.T @ future)[1]
            for order in range(len(directions)):
                for channel in range(dimension):
                    directions[order, channel] = vectors[channel, dimension - 1 - order]
        energy = 0.0
        for order in range(len(directions)):
            energy += np.dot(directions[order], recent[scored % span]) ** 2
        scores[row] = energy
    return scores
