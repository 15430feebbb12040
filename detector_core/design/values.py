"""The values that a detector runs on."""

from dataclasses import asdict, dataclass
from typing import Any

from detector_core.design.paper import PaperValues


@dataclass(frozen=True)
class Design:
    """A method's parameters and what they promise on white Gaussian noise. Times are in samples.

    Attributes:
        method: The method's name.
        dimension: Size of the white samples.
        snr: The change that `expected_delay` is for; at rank above 1, in each direction.
        window: Samples that the method holds; None if it holds none.
        drift: Taken from every score; 0 for the methods that need none.
        threshold: The statistic alarms on reaching it.
        arl: Mean time between false alarms: the request, unless an override decides it.
        expected_delay: Mean time from a change to the alarm, with the statistic starting at zero.
        rank: Dimension of the emerging subspace.
        hop: Samples between refreshes of the direction.
        tail_exponent: The paper's delta-infinity, the slope of log ARL against the threshold.
        changed_score: Mean score after the change, which Lemma 1 approximates.
        oracle_delay: The delay of the exact CUSUM, which is told the direction, at the same ARL.
        paper: The paper's closed forms, for Subspace-CUSUM at rank 1.
    """

    method: str
    dimension: int
    snr: float
    window: int | None
    drift: float
    threshold: float
    arl: float
    expected_delay: float
    rank: int = 1
    hop: int = 1
    tail_exponent: float | None = None
    changed_score: float | None = None
    oracle_delay: float | None = None
    paper: PaperValues | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON, with no NaN or infinity."""
        return asdict(self)
