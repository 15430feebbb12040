"""What every watcher offers."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.protocol import Whitened
from detector_core.numerics.arrays import Floats, Integers
from detector_core.snapshot.fields import State


class Watcher(Protocol):
    """Follows a statistic of its own. Once that is at its limit, it holds an episode for a time."""

    @property
    def holds(self) -> bool:
        """Whether it has found an event, and not yet its end."""

    @property
    def reach(self) -> int:
        """How many kept samples an event may have begun before it is found."""

    @property
    def running(self) -> list[NDArray[np.generic]]:
        """The arrays that `run` writes into, in place. It changes nothing else."""

    def run(self, whitened: Whitened, shown: Floats, marks: Integers) -> None:
        """Take kept samples. How they are split into calls must not change a bit.

        For each, raise `shown` to the statistic over its limit, and set the bits of `marks`.
        """

    def rearm(self) -> None:
        """Forget the evidence so far."""

    def state(self) -> State:
        """The fitted and running values, for a snapshot."""


class Departure(NamedTuple):
    """For each channel: how far it is from normal, for how many kept samples, and since when."""

    cause: str
    sizes: Floats  # in units of its spread
    ages: Integers  # zero where it is not out
    times: Integers


# Bits of `marks`: the watcher has begun or ceased to hold; too few sensors are left.
TURNED, STARVED = 1, 2
