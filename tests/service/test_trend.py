import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.store.batches import TimeSource, Timing
from service.streams.trend import _rebinned, extended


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


@settings(derandomize=True)
@given(st.lists(st.tuples(st.sampled_from([0, 0.4, 1, 3, 31, -2]), st.integers(1, 5)), max_size=60))
def test_a_batch_within_one_step_is_added_as_if_all_were_binned_again(batches):
    trend, time = None, 10**18
    for pause, length in batches:
        time, values = time + round(pause * 1e9), np.arange(length) + pause + 3.0
        expected = _rebinned(trend, np.full(length, time), values)
        trend = extended(trend, Timing(TimeSource.ARRIVAL, time), values, values > 0)
        assert trend | {"means": None} == expected | {"means": None}
        np.testing.assert_allclose(*(np.array(t["means"], float) for t in (trend, expected)), 0.01)
