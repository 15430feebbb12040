"""Teaches a monitored stream that an example is normal, and undoes that."""

import numpy as np

from detector_core.baseline.accepted.regimes import FEWEST_SAMPLES, noise_edge
from detector_core.calibration.model import tracking_rate
from detector_core.errors import DetectorError
from detector_core.events import Event
from detector_core.monitoring.monitoring_phase import MonitoringPhase
from detector_core.monitoring.pattern import leading
from detector_core.numerics.arrays import Floats, Integers

MOST_ACCEPTED = 64
MOST_EXAMPLE_VALUES = 1 << 22
_LOOKED_BACK = 256  # kept samples, in which an SNR of 1 is plain


def accept(
    phase: MonitoringPhase, name: str, rows: Floats, times: Integers | None, position: int
) -> None:
    """In place of an example of that name, or of the oldest if there is no room."""
    fewest = FEWEST_SAMPLES * phase.baseline.stride
    most = max(MOST_EXAMPLE_VALUES // rows.shape[1], fewest)
    if not fewest <= len(rows) <= most:
        raise DetectorError(
            "bad_example", f"expected an example of {fewest} to {most} samples, got {len(rows)}"
        )
    if np.isnan(rows).all():
        raise DetectorError("bad_example", "every value of the example is missing")
    if name in phase.accepted or len(phase.accepted) == MOST_ACCEPTED:
        retract(phase, name if name in phase.accepted else phase.accepted[0])
    example = phase.baseline.accept(rows, times, position, tracking_rate(phase.calibration.model))
    phase.watchers.accept(example, rows, times)
    phase.accepted.append(name)


def retract(phase: MonitoringPhase, name: str) -> None:
    """Forget an example that has been accepted."""
    number = phase.accepted.index(name)
    phase.baseline.retract(number)
    phase.watchers.retract(number)
    del phase.accepted[number]


def end_if_explained(phase: MonitoringPhase, index: int, stamp: int) -> list[Event]:
    """The `clear` of the open episode, if accepted patterns are all that is left of it."""
    if not phase.ledger.is_open:
        return []
    past = phase.baseline.excused(phase.recent.latest(len(phase.recent.samples), screened=True))
    onset = phase.ledger.finding.onset[0] if phase.ledger.finding else 0
    count = min(max((index - onset) // phase.baseline.stride, FEWEST_SAMPLES), _LOOKED_BACK)
    latest = past[-count:]
    edge = noise_edge(*latest.shape) * phase.calibration.inflation().for_drift
    return phase.let_go(index, stamp, past if leading(latest, 1)[0][0] <= edge else None)
