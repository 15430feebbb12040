"""The largest-eigenvalue chart, which the paper compares Subspace-CUSUM with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats
from detector_core.compiled import kernel
from detector_core.methods.protocol import Rule


class LargestEigenvalue:
    """Scores each arrival by the largest eigenvalue of the last `window` samples' covariance."""

    rule = Rule.CHART
    lag = 0

    def __init__(self, dimension: int, window: int) -> None:
        self._window, self._recent = window, np.zeros((0, dimension))

    def score(self, white: Floats) -> Floats:
        """NaN until the window is full."""
        samples = np.concatenate([self._recent, white])
        self._recent = samples[max(len(samples) - self._window + 1, 0) :].copy()
        return _eigenvalues(samples, self._window)[len(samples) - len(white) :]

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of the window."""
        return {"recent": self._recent.copy()}

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over another chart's window."""
        self._recent = state["recent"].copy()


@kernel()
def _eigenvalues(samples: Floats, window: int) -> Floats:
    scores = np.full(len(samples), np.nan)
    for end in range(window, len(samples) + 1):
        block = samples[end - window : end].copy()
        scores[end - 1] = np.linalg.eigvalsh(block.T @ block)[-1] / window
    return scores
