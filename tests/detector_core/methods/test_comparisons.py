"""The two methods that the paper compares Subspace-CUSUM with."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core.methods.exact import ExactCusum
from detector_core.methods.largest_eigenvalue.chart import LargestEigenvalue


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_exact_score_is_the_energy_along_the_direction_at_any_length(scale):
    x = np.random.default_rng(0).standard_normal((50, 2))
    scores = ExactCusum(scale * np.array([3.0, -4.0])).score(x)
    assert scores == pytest.approx((0.6 * x[:, 0] - 0.8 * x[:, 1]) ** 2)


def test_the_exact_method_takes_over_the_saved_direction():
    method = ExactCusum(np.array([1.0, 0.0]))
    method.load(ExactCusum(np.array([0.0, 1.0])).state())
    assert method.score(np.array([[2.0, 3.0]])) == [9]
    with pytest.raises(ValueError, match="direction of 2 finite numbers"):
        method.load(ExactCusum(np.ones(3)).state())


def test_the_exact_method_refuses_no_direction_and_a_wrong_width():
    with pytest.raises(ValueError, match="point somewhere"):
        ExactCusum(np.zeros(3))
    with pytest.raises(ValueError, match="expected 3 channels, got 2"):
        ExactCusum(np.ones(3)).score(np.ones((1, 2)))


@pytest.mark.parametrize(("dimension", "window"), [(1, 1), (1, 9), (5, 20), (12, 3), (60, 70)])
def test_the_chart_matches_numpy_also_after_a_huge_sample(dimension, window):
    x = np.random.default_rng(1).standard_normal((200, dimension))
    x[80] *= 1e9
    expected = [np.nan] * (window - 1) + [
        np.linalg.norm(x[end - window : end], 2) ** 2 / window for end in range(window, 201)
    ]
    assert LargestEigenvalue(dimension, window).score(x) == pytest.approx(expected, nan_ok=True)


@given(st.booleans(), st.integers(1, 45), st.lists(st.integers(0, 60), max_size=5))
def test_scores_survive_any_split_and_any_reload(chart, dimension, cuts):
    x = np.random.default_rng(2).standard_normal((60, dimension))

    def build():
        return LargestEigenvalue(dimension, 7) if chart else ExactCusum(x[0])

    method, parts = build(), []
    for part in np.split(x, sorted(cuts)):
        parts.append(method.score(part))
        state, method = method.state(), build()
        method.load(state)
    assert np.array_equal(np.concatenate(parts), build().score(x), equal_nan=True)
