"""A Shewhart chart of the largest eigenvalue in a sliding window (Roy's test, repeated)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.methods.protocol import Rule
from detector_core.methods.subspace import SubspaceCusum
from detector_core.numerics.arrays import Floats


class LargestEigenvalue:
    """Scores each arrival by the largest eigenvalue of the last `window` samples' covariance.

    >>> chart = LargestEigenvalue(dimension=2, window=2)
    >>> chart.score(np.array([[4.0, 0.0], [0.0, 2.0], [0.0, 2.0]])).round(6)
    array([nan,  8.,  4.])
    """

    rule = Rule.CHART
    lag = 0

    def __init__(self, dimension: int, window: int) -> None:
        self._window = window
        self._solver = SubspaceCusum(dimension, window, eigenvalue=True)
        # The solver's first window follows a sample to be scored, which the chart has no use for.
        self._solver.score(np.zeros((1, dimension)))

    def score(self, white: Floats) -> Floats:
        """NaN until the window is full."""
        return self._solver.score(white) / self._window

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of the window and its running covariance."""
        return self._solver.state()

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over the state of a chart of the same size."""
        self._solver.load(state)
