"""What every method offers: a `Recipe`, which designs and builds a `Method` for a `Request`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from detector_core import budget

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from detector_core.design import Design
    from detector_core.numerics.arrays import Floats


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
        """Copies of what the method remembers, by what it means: no padding and no layout."""

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Carry on, with identical scores, from the state of a method that was built alike."""


class MethodSettings(Protocol):
    """`Settings`, which lie a layer above. Methods read the ones that `Request` names."""

    @property
    def method(self) -> str:
        """The method's name in the table."""

    @property
    def watcher_count(self) -> int:
        """How many other statistics take a share of the false alarms."""


class Request(NamedTuple):
    """The settings that a method depends on. Streams that agree on these share one design."""

    dimension: int
    method: str
    snr: float = 1.0
    arl: float = 1e6
    rank: int = 1
    hop: int = 1
    window: int | None = None
    drift: float | None = None
    threshold: float | None = None
    after_alarm: str = "hold"

    @classmethod
    def of(cls, settings: MethodSettings, dimension: int) -> Request:
        """The request that these settings make, for white samples of this size."""
        request = cls(int(dimension), *[getattr(settings, name) for name in cls._fields[1:]])
        share = 1 - budget.ARRAY_WATCHERS
        return request._replace(arl=request.arl / share) if settings.watcher_count else request


class Recipe(ABC):
    """How one kind of method is designed, built and sized. Times are in scored samples."""

    rule: Rule
    share = 1.0  # of a design's false alarms that come from these scores

    @abstractmethod
    def design(self, request: Request) -> Design:
        """The parameters that meet the request on white Gaussian noise."""

    @abstractmethod
    def build(self, request: Request, design: Design, direction: Floats | None) -> Method:
        """A method that has seen no samples. `direction` is in white coordinates."""

    @abstractmethod
    def memory_needed(self, request: Request, window: int) -> int:
        """Bytes that the method holds between calls; `window` is 0 if it has none."""

    @abstractmethod
    def changed_score(self, design: Design, snr: float) -> float:
        """The mean score after a change of this SNR; for a chart, what the change adds to it."""

    def best_window(self, request: Request) -> int | None:
        """The window that `design` would choose, found cheaply; None if the method has none."""
        return None

    def lookahead(self, design: Design) -> int:
        """The later samples that a score waits for: a delay that no threshold changes."""
        return 0

    def with_longer_window(self, design: Design, window: int) -> Design | None:
        """The design at the same drift and threshold; None if those depend on the window."""
        return None

    def compile_kernels(self, method: str) -> None:
        """Compile the method's kernels, or load them from the cache, by scoring a sample."""
        import numpy as np

        request = Request(2, method)
        self.build(request, self.design(request), np.ones(2)).score(np.zeros((1, 2)))
