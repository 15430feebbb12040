"""Each situation comes out right for at least nine of ten seeds."""

import numpy as np
import pytest

from tests.detector_core import situations

NAMES = [name.removeprefix("case_") for name in vars(situations) if name.startswith("case_")]


@pytest.mark.parametrize("name", NAMES)
def test_the_outcome_is_right(name):
    make = getattr(situations, f"case_{name}")
    cases = [make(np.random.default_rng(seed)) for seed in range(10)]
    for method in ("subspace", "adaptive"):
        assert sum(bool(situations.is_right(case, method)) for case in cases) >= 9, method
