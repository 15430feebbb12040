import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.store.batches import TimeSource, Timing
from service.streams.trend import extended


@given(st.lists(st.integers(1, 5000), min_size=1, max_size=20), st.sampled_from([1e7, 6e10, 3e12]))
def test_the_trend_of_a_ramp_is_that_ramp_however_it_is_batched(lengths, step):
    trend, first = None, 0
    for length in lengths:
        seconds = (first + np.arange(length)) * step / 1e9
        timing = Timing(TimeSource.STARTED, round(first * step), step)
        trend, first = extended(trend, timing, seconds, np.ones(length, bool)), first + length
    assert len(trend["means"]) <= 32
    assert trend["slot"] == round((first - 1) * step) // trend["step"]
    for age, mean in enumerate(reversed(trend["means"])):
        middle = (trend["slot"] - age + 0.5) * trend["step"] / 1e9
        assert mean is None or mean == pytest.approx(middle, abs=trend["step"] / 2e9 + middle / 50)


def test_a_clock_that_was_far_ahead_does_not_stop_the_trend():
    trend, one = None, np.ones(1)
    for time, value in ((10**18, 9), (10**17, 2)):
        trend = extended(trend, Timing(TimeSource.ARRIVAL, time), value * one, one > 0)
    assert trend["means"] == [2]
