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
# Each would need a rule of its own.
SHORTFALLS = {
    "awkward_mild": "one bursty channel raises the threshold for all",
    "fridge_never_stops": "with adaptive, eight seeds are right; the others alarm twice",
    "historian_draws_straight_lines": "with adaptive, eight seeds are right",
    "rhythm_gives_way_to_a_smaller_one": "means and mean steps do not show it",
    "seasons": "the limit of drift does not widen for ever",
    "toilet_runs": "means and mean steps do not show a minimum",
    "turbine_underperforms": "it is found, but clears whenever the wind drops",
    "vane_slips_unwrapped": "it is found, but a random walk gives other alarms too",
    "walk_noise": "the limit of drift does not widen for ever",
}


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
