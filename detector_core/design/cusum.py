"""What the designs of all CUSUMs of energies share, and the bound that they are compared with."""

import math

from detector_core.design.run_length import average_run_length, drift_for, threshold_for


def threshold_and_arl(
    drift: float, rank: int, arl: float, threshold: float | None
) -> tuple[float, float]:
    """The threshold for this ARL, unless one is given, and the ARL that it really has."""
    threshold = threshold or threshold_for(drift, rank, arl)
    found = average_run_length(threshold, drift, rank)
    return threshold, arl if math.isclose(found, arl, rel_tol=1e-4) else found


def oracle_delay(snr: float, rank: int, arl: float) -> float | None:
    """The delay of the CUSUM that knows the direction, which no method beats (Moustakides 1986).

    None for an ARL that no setting could ask for, which only an override gives.
    """
    if not 10 <= arl <= 1e15:
        return None
    drift = drift_for(1 + snr, rank, arl)
    return average_run_length(threshold_for(drift, rank, arl), drift, rank, 1 + snr)
