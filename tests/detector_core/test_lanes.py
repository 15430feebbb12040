"""The vector type against NumPy, in both precisions."""

import numba
import numpy as np
import pytest

from detector_core.numerics import lanes


@numba.njit
def every_operation(left_floats, right_floats, result_floats):
    left, right = lanes.as_lanes(left_floats, 4)[1], lanes.as_lanes(right_floats, 4)[1]
    results = lanes.as_lanes(result_floats, 4)
    total = 1  # a plain number until it meets lanes
    for _ in range(3):
        total += left * right
    results[0, 0] = total
    results[1, 0] = (2 - left) / right - abs(-left)
    results[2, 0] = lanes.sqrt(right) + lanes.exp(left) + lanes.log(right)
    results[3, 0] = lanes.where((left > 0) & ~(right <= 2.0), left, 7) + lanes.maximum(left, 1.0)
    results[4, 0] = lanes.running_sum(left) + lanes.lane_numbers(left)
    results[5, 0] = 9.0
    plain = lanes.lane_sum(left), lanes.lane_maximum(left), lanes.in_lane(left, 3)
    return plain, lanes.any_lane(left > 2.5), lanes.any_lane(left > 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_operation_matches_numpy(dtype):
    left, right = np.array([[-1.5, 3, 0.25, 2], [4, 0.5, 3, 9]], dtype)
    results = np.zeros((6, 4), dtype)
    # One float in, so that the vectors are not aligned.
    padded = [np.r_[np.zeros(5, dtype), vector][1:] for vector in (left, right)]
    assert every_operation(*padded, results) == ((3.75, 3, 2), True, False)
    expected = [
        1 + 3 * left * right,
        (2 - left) / right - abs(left),
        np.sqrt(right) + np.exp(left) + np.log(right),
        np.where((left > 0) & (right > 2), left, 7) + np.maximum(left, 1),
        np.cumsum(left) + np.arange(4),
        np.full(4, 9),
    ]
    np.testing.assert_allclose(results, expected, rtol=10 * np.finfo(dtype).eps)
