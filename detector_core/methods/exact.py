"""The exact CUSUM (Page 1954), for a change whose direction is known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.design import Design, cusum
from detector_core.design.run_length import average_run_length, drift_for, tail_exponent
from detector_core.methods.protocol import Method, Recipe, Request, Rule
from detector_core.numerics.arrays import Floats


class ExactCusum:
    """Scores a sample by its energy along one fixed direction.

    >>> ExactCusum(np.array([0.0, 2.0])).score(np.array([[5.0, 3.0]]))
    array([9.])
    """

    rule = Rule.CUSUM
    lag = 0

    def __init__(self, direction: Floats) -> None:
        largest = np.abs(direction).max()
        if not 0 < largest < np.inf:
            raise ValueError("direction must be finite and point somewhere; got zeros or infinity")
        scaled = np.asarray(direction, dtype=np.float64) / largest
        self._direction = scaled / np.linalg.norm(scaled)

    def score(self, white: Floats) -> Floats:
        """The squared projection of each sample."""
        if white.shape[1] != len(self._direction):
            raise ValueError(f"expected {len(self._direction)} channels, got {white.shape[1]}")
        # Not a matrix product: BLAS rounds differently for different batch sizes.
        return np.asarray(np.einsum("td,d", white, self._direction) ** 2)

    def state(self) -> dict[str, NDArray[Any]]:
        """The direction, which a baseline that has since drifted would not give again."""
        return {"direction": self._direction.copy()}

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over another's direction."""
        direction, size = state.get("direction"), len(self._direction)
        if direction is None or direction.shape != (size,) or not np.isfinite(direction).all():
            raise ValueError(f"expected a state with a direction of {size} finite numbers")
        self._direction[:] = direction


class _ExactRecipe(Recipe):
    rule = ExactCusum.rule

    def design(self, request: Request) -> Design:
        power = 1 + request.snr
        drift = request.drift or drift_for(power, 1, request.arl)
        threshold, arl = cusum.threshold_and_arl(drift, 1, request.arl, request.threshold)
        return Design(
            method=request.method,
            dimension=request.dimension,
            snr=request.snr,
            window=None,
            drift=drift,
            threshold=threshold,
            arl=arl,
            expected_delay=average_run_length(threshold, drift, 1, power),
            tail_exponent=tail_exponent(drift),
            changed_score=power,
            oracle_delay=cusum.oracle_delay(request.snr, 1, arl),
        )

    def build(self, request: Request, design: Design, direction: Floats | None) -> Method:
        if direction is None or len(direction) != request.dimension:
            raise ValueError(f"method 'exact' needs a direction of {request.dimension} numbers")
        return ExactCusum(direction)

    def memory_needed(self, request: Request, window: int) -> int:
        return 8 * request.dimension

    def changed_score(self, design: Design, snr: float) -> float:
        return 1 + snr


RECIPE = _ExactRecipe()
