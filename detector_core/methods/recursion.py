"""How scores add up to the statistic: the CUSUM of Page (1954), and its two relatives."""

import math
from typing import Any

import numpy as np

from detector_core.methods.protocol import Rule
from detector_core.numerics.compiled import part

STATISTIC = np.dtype(
    [
        ("value", "f8"),
        ("rise", "f8"),  # a CUSUM of the same steps, for the rules that have no zero of their own
        ("age", "i8"),  # how long the evidence has been building, which bounds the onset
    ]
)
# As plain numbers, which kernels take as constants.
CUSUM, CHART = int(Rule.CUSUM), int(Rule.CHART)

_FAINTEST_LOG_RATIO = 0.05


@part()
def add_step(statistic: Any, rule: int, step: float) -> float:
    """Take in a score less the drift, by one of the formulas of `Rule`; return the new value."""
    before = statistic["value"]
    if rule == CUSUM:
        step += max(before, 0.0)
    elif rule != CHART:
        step += before if before > 36.0 else math.log1p(math.exp(before))
    statistic["value"] = step
    return step


@part()
def add_step_and_age(statistic: Any, rule: int, step: float) -> float:
    """`add_step`, which also counts the samples since the evidence last stood at nothing."""
    rise = value = add_step(statistic, rule, step)
    if rule != CUSUM:
        rise = statistic["rise"] = max(statistic["rise"], 0.0) + step - _FAINTEST_LOG_RATIO
    statistic["age"] = (statistic["age"] + 1) * (rise > 0.0)
    return value
