"""What an alarm says of a change: when it began, how strong it is and which channels carry it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from detector_core.baseline.protocol import Baseline
from detector_core.monitoring.pattern import Pattern
from detector_core.numerics.arrays import Floats, unit_vector
from detector_core.watchers.envelope.findings import fault_at
from detector_core.watchers.envelope.watcher import Envelope
from detector_core.watchers.protocol import Departure

SETTLED = 1e300  # evidence that no later look at the spectrum overrules


class Description(NamedTuple):
    """The change fills the last `length` kept samples."""

    cause: str
    length: int
    snr: float
    direction: Floats
    shares: Floats
    # With the spectral method: the middle, lowest and highest frequency in cycles a sample, and
    # their log odds. If it is `narrow`, the three fields above come from that range alone.
    frequencies: Sequence[float] | None = None
    evidence: float = 0.0
    narrow: bool = False
    onset_time: int | None = None  # where the samples that are held may not reach back to it
    order: float | None = None  # with `speed`, and the name that it has among `fault_orders`
    fault: str | None = None

    def in_hertz(self, sample_rate: float | None) -> dict[str, Any]:
        """The frequencies as an event's fields, where they are known."""
        if self.frequencies is None or sample_rate is None:
            return {}
        middle, low, high = (frequency * sample_rate for frequency in self.frequencies)
        return {
            "frequency": middle,
            "frequency_range": (low, high),
            "order": self.order,
            "fault": self.fault,
        }

    @classmethod
    def of_envelope(
        cls, envelope: Envelope, baseline: Baseline, rate: float, named: Mapping[str, float]
    ) -> "Description":
        """What that watcher holds."""
        found, sizes = envelope.found(60 * rate), np.zeros(len(baseline.noise()))
        sizes[envelope.columns] = np.sqrt(found.sizes)
        change = Departure(found.cause, sizes, np.array([found.rows]), np.array([found.time]))
        return cls.of_departure(change, baseline)._replace(
            frequencies=None if found.rate is None else [found.rate] * 3,
            evidence=SETTLED,
            narrow=True,
            order=found.order,
            fault=fault_at(found.order, named) if found.order else None,
        )

    @classmethod
    def of_pattern(
        cls, cause: str, pattern: Pattern, baseline: Baseline, brief: bool
    ) -> "Description":
        """A change that was found in the white samples; `brief` if in a handful of them."""
        directions = _without_chance(pattern, baseline) if brief else pattern.directions
        in_units, in_noise = baseline.to_channels(directions)
        shares = unit_vector(np.sqrt(np.maximum(pattern.snrs, 1e-9) @ in_noise**2)) ** 2
        return cls(cause, pattern.length, float(pattern.snrs[0]), unit_vector(in_units[0]), shares)

    @classmethod
    def of_departure(cls, departure: Departure, baseline: Baseline) -> "Description":
        """A change that was found in the residuals."""
        cause, sizes, ages, times = departure
        noise = np.nan_to_num(baseline.noise(), posinf=1.0)
        direction, shares = unit_vector(unit_vector(sizes) * noise), unit_vector(sizes) ** 2
        found = cls(cause, max(int(ages.max()), 1), float(sizes @ sizes), direction, shares)
        return found._replace(onset_time=int(times[np.argmax(ages)]))


def _without_chance(pattern: Pattern, baseline: Baseline) -> Floats:
    """The directions, less what a noise that all channels share may have put into them.

    Undoing the whitening magnifies the error along such a noise until it drowns the change. This is
    ridge regression, with the prior's size estimated from the result.
    """
    directions = estimate = pattern.directions
    to_noise = baseline.to_channels(np.eye(directions.shape[1]))[1]
    spread = to_noise @ to_noise.T * len(to_noise) / (pattern.length * max(pattern.snrs[0], 1.0))
    for _ in range(3):
        prior = max(float(((estimate[0] @ to_noise) ** 2).sum()), 1e-12)
        estimate = np.linalg.inv(np.eye(len(spread)) + spread / prior).dot(directions.T).T
    return estimate
