"""The kernel that learns the usual step between times, and finds the steps that break it."""

from typing import Any

import numpy as np

from detector_core.inputs.faults import CALM
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part

RHYTHM = np.dtype(
    [
        ("last", "i8"),
        ("period", "f8"),
        ("jitter", "f8"),
        ("steps", "i8"),
        ("repeats", "i8"),
        ("since_repeat", "i8"),
        ("since_backward", "i8"),
    ],
    align=True,
)
CODES = ("time_gap", "time_repeated", "time_backward", "rate_mismatch")
_GAP, _REPEATED, _BACKWARD, _OTHER_RATE = range(4)
_STEPS_TO_TRUST = 8
# Gaps are judged by the times' own rhythm, so that stating a sample rate changes no event. Until
# that rhythm is known, only a step of this many stated periods is one.
_PLAIN_GAP = 10
_STEPS_TO_COMPARE = 64
_RATE_TOLERANCE = 1.2
_MEMORY = 128


@kernel()
def find_faults(stamps: Integers, rhythms: Records, stated_period: float, faults: Floats) -> int:
    """Write each fault's row, kind, step and samples missed to `faults`, and count them."""
    rhythm, found = rhythms[0], 0
    for i in range(len(stamps)):
        last, rhythm["last"] = rhythm["last"], stamps[i]
        if stamps[i] == NO_TIME or last == NO_TIME:
            continue
        # Times of opposite sign may be further apart than 64 bits hold.
        same_side = (stamps[i] < 0) == (last < 0)
        step = float(stamps[i] - last) if same_side else float(stamps[i]) - float(last)
        kind, missed = -1, 0.0
        if step == 0:
            kind = _REPEATED if rhythm["since_repeat"] >= CALM else -1
            rhythm["since_repeat"] = -1
        elif step < 0:
            kind = _BACKWARD if rhythm["since_backward"] >= CALM else -1
            rhythm["since_backward"] = -1
        else:
            # A coarse clock repeats itself and then catches up, which is no gap.
            missed = _take_step(rhythm, step / (1 + rhythm["repeats"]), stated_period)
            kind = _GAP if missed else -1
            if stated_period and rhythm["steps"] == _STEPS_TO_COMPARE:
                ratio = rhythm["period"] / stated_period
                # Dropped samples lengthen the mean step too, but they also make it uneven.
                is_plain = abs(rhythm["period"] - stated_period) > 2 * rhythm["jitter"]
                if is_plain and not 1 / _RATE_TOLERANCE < ratio < _RATE_TOLERANCE:
                    faults[found, 0], faults[found, 1] = i, _OTHER_RATE
                    faults[found, 2], faults[found, 3] = rhythm["period"], 0.0
                    found += 1
        rhythm["repeats"] = rhythm["repeats"] + 1 if step == 0 else 0
        rhythm["since_repeat"] += 1
        rhythm["since_backward"] += 1
        if kind >= 0:
            faults[found, 0], faults[found, 1] = i, kind
            faults[found, 2], faults[found, 3] = step, missed
            found += 1
    return found


@part()
def _take_step(rhythm: Any, step: float, stated_period: float) -> float:
    """Learn from a forward step, and return how many samples it skips: zero unless it is a gap."""
    period, missed = rhythm["period"], 0.0
    if rhythm["steps"] >= _STEPS_TO_TRUST and step > 1.5 * period + 8 * rhythm["jitter"]:
        missed = min(max(1.0, np.rint(step / period) - 1), 1e15)
    elif rhythm["steps"] < _STEPS_TO_TRUST and 0.0 < _PLAIN_GAP * stated_period < step:
        missed = min(np.rint(step / stated_period) - 1, 1e15)
    if rhythm["steps"] == 0:
        period = rhythm["period"] = step
    rhythm["steps"] += 1
    rate = 1 / min(rhythm["steps"], _MEMORY)
    deviation = min(step - period, 2 * period)
    rhythm["period"] += rate * deviation
    rhythm["jitter"] += rate * (abs(deviation) - rhythm["jitter"])
    return missed
