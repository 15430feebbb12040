"""Each situation comes out right for five seeds in a row, or else for nine of ten."""

from itertools import islice

import numpy as np
import pytest

from tests.detector_core import plant_situations, situations

CASES = {
    name.removeprefix("case_"): make
    for module in (situations, plant_situations)
    for name, make in vars(module).items()
    if name.startswith("case_")
}
# Each would need a rule of its own. docs/real-noise.md lists them among the limits.
SHORTFALLS = {}


@pytest.mark.parametrize("name", CASES)
def test_the_outcome_is_right(name, request):
    if name in SHORTFALLS:
        request.applymarker(pytest.mark.xfail(reason=SHORTFALLS[name], raises=AssertionError))
    make = CASES[name]
    for method in ("subspace", "adaptive"):
        outcomes = (
            situations.is_right(make(np.random.default_rng(seed)), method) for seed in range(10)
        )
        first = [bool(outcome) for outcome in islice(outcomes, 5)]
        assert all(first) or sum(first) + sum(map(bool, outcomes)) >= 9, method
