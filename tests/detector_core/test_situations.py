"""Each situation comes out right for five seeds in a row, or else for nine of ten."""

from itertools import islice

import numpy as np
import pytest

from tests.detector_core import situations

NAMES = [name.removeprefix("case_") for name in vars(situations) if name.startswith("case_")]


@pytest.mark.parametrize("name", NAMES)
def test_the_outcome_is_right(name):
    make = getattr(situations, f"case_{name}")
    for method in ("subspace", "adaptive"):
        outcomes = (
            situations.is_right(make(np.random.default_rng(seed)), method) for seed in range(10)
        )
        first = [bool(outcome) for outcome in islice(outcomes, 5)]
        assert all(first) or sum(first) + sum(map(bool, outcomes)) >= 9, method
