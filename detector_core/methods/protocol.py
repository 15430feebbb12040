"""What every method offers the detector."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, Protocol

from numpy.typing import NDArray

from detector_core.arrays import Floats


class Rule(IntEnum):
    """How scores add up to the statistic S, given the drift d."""

    CUSUM = 0  # S = max(S, 0) + score - d
    SHIRYAEV_ROBERTS = 1  # S = log(1 + exp(S)) + score - d
    CHART = 2  # S = score


class Method(Protocol):
    """Turns white, unit-power samples into one score each. It knows nothing of alarms."""

    @property
    def rule(self) -> Rule:
        """How the scores add up."""

    @property
    def lag(self) -> int:
        """The score given on arrival of sample i belongs to sample i - lag."""

    def score(self, white: Floats) -> Floats:
        """Score C-contiguous, finite samples (n, dimension); NaN while there is no score yet.

        The result does not depend on how the samples are split into calls.
        """

    def state(self) -> dict[str, NDArray[Any]]:
        """Copies of all that `load` needs to carry on with identical scores."""

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take over the state of a method that was built with the same arguments."""
