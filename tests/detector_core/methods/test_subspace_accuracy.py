"""The kernel against `numpy.linalg.eigh`, on ordinary and on awkward data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from detector_core.methods.subspace import SubspaceCusum
from detector_core.methods.subspace.method import LARGEST_NARROW
from tests.detector_core import naive

WIDE = LARGEST_NARROW + 3
both_paths = pytest.mark.parametrize("dimension", [6, WIDE])


def check_promise(x, window, rank=1, hop=1, tolerance=1e-6):
    """Assert the documented accuracy, and return the share of scores that it covers."""
    lag = window + hop - 1
    scores = SubspaceCusum(x.shape[1], window, rank, hop).score(x)
    assert np.isnan(scores[:lag]).all()
    scores, energy = scores[lag:], np.sum(x[:-lag] ** 2, axis=1)
    assert np.all((scores >= 0) & (scores <= energy * (1 + 1e-9)))
    values = np.pad(naive.eigenvalues(x, window, hop)[lag:], [(0, 0), (0, 1)])
    last = values[:, rank - 1]
    covered = (last - values[:, rank] > 1e-3 * last) & (last > 1e-3 * values[:, 0])
    error = np.abs(scores - naive.subspace_scores(x, window, rank, hop)[lag:])
    assert np.all(error[covered] <= tolerance * energy[covered])
    return covered.mean()


def noise(rows, dimension, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, dimension))


def rotation(dimension, seed=1):
    return np.linalg.qr(noise(dimension, dimension, seed))[0]


def cycle_with(spectrum):
    """Samples of which any len(spectrum) in a row have exactly these eigenvalues."""
    dimension = len(spectrum)
    cycle = rotation(dimension) * np.sqrt(spectrum) @ rotation(dimension, seed=3)
    return np.tile(cycle, (6, 1))[: dimension + 24]


@pytest.mark.parametrize(
    ("dimension", "window", "rank", "hop"),
    [
        (5, 20, 1, 1),
        (16, 64, 1, 1),
        (64, 256, 1, 1),
        (256, 1024, 1, 1),
        (1, 1, 1, 1),
        (1, 7, 1, 3),
        (2, 1, 1, 1),
        (LARGEST_NARROW, 5, 2, 1),
        (LARGEST_NARROW + 1, 1, 1, 1),
        (100, 30, 1, 1),
        (8, 40, 3, 1),
        (4, 9, 4, 1),
        (4, 9, 4, 2),
        (50, 120, 4, 1),
        (50, 120, 2, 5),
        (12, 4, 1, 9),
        (130, 300, 1, 40),
    ],
)
def test_white_noise(dimension, window, rank, hop):
    extra = 150 if dimension < 200 else 12
    assert check_promise(noise(window + hop + extra, dimension), window, rank, hop) > 0.9


@both_paths
@pytest.mark.parametrize("hop", [1, 3])
@pytest.mark.parametrize("size", [1e3, 1e9, 1e150])
def test_a_huge_sample_leaves_no_trace(dimension, size, hop):
    x = noise(420, dimension)
    x[[0, 97, 98, 211]] *= size
    assert check_promise(x, 60, hop=hop) > 0.95


@both_paths
def test_a_steady_decay_leaves_no_trace(dimension):
    x = noise(400, dimension) * np.logspace(60, 0, 400)[:, None]
    assert check_promise(x, 50) > 0.9


@both_paths
def test_rounding_does_not_build_up(dimension):
    x = noise(140_000 if dimension < WIDE else 40_000, dimension) + 3
    scores = SubspaceCusum(dimension, 50).score(x)
    expected = naive.subspace_scores(x[-100:], 50)
    np.testing.assert_allclose(scores[-50:], expected[-50:], rtol=1e-8)


@both_paths
@pytest.mark.parametrize("turned", [False, True])
def test_the_leader_changes_to_an_orthogonal_direction(dimension, turned):
    # Every sample lies on an axis, so the eigenvectors never move: only their order changes.
    rng = np.random.default_rng(2)
    x = np.eye(dimension)[rng.integers(0, 4, 500)] * rng.uniform(0.9, 1.1, (500, 1))
    x = x @ rotation(dimension) if turned else x
    assert check_promise(x, 40) > 0.9


@pytest.mark.parametrize("dimension", [6, LARGEST_NARROW, WIDE, 150])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("rest", ["crowded", "spread", "far"])
def test_a_gap_just_over_a_thousandth(dimension, rank, rest):
    lower = {
        "crowded": 1 - np.linspace(0, 1, dimension - rank) ** 2,
        "spread": np.linspace(1, 0, dimension - rank),
        "far": np.r_[1, np.full(dimension - rank - 1, 1e-6)],
    }[rest]
    spectrum = np.r_[np.ones(rank), lower * (1 - 1.01e-3)]
    assert check_promise(cycle_with(spectrum), dimension, rank) == 1


@pytest.mark.parametrize("dimension", [6, LARGEST_NARROW, WIDE])
@pytest.mark.parametrize("tied", [2, 5])
def test_ties_and_near_ties_do_not_upset_the_subspace_they_span(dimension, tied):
    for apart in (0, 1e-15, 1e-13, 1e-10, 1e-7, 1e-4):
        spectrum = np.r_[1 + apart * np.arange(tied), np.linspace(0.998, 0.5, dimension - tied)]
        x = cycle_with(spectrum)
        assert check_promise(x, dimension, rank=tied) == 1
        check_promise(x, dimension, rank=1)
        check_promise(cycle_with(1 + apart * np.arange(dimension)), dimension, rank=tied)


@both_paths
@pytest.mark.parametrize("snr", [1e2, 1e6, 1e16])
@pytest.mark.parametrize(("sources", "rank"), [(1, 1), (5, 1), (3, 3)])
def test_strong_signals(dimension, snr, sources, rank):
    x = noise(200, dimension)
    x[60:] += np.sqrt(snr) * noise(140, sources, seed=4) @ rotation(dimension)[:sources]
    assert check_promise(x, 45, rank) > 0.9


@both_paths
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(dimension, scale):
    x = noise(150, dimension)
    scores = SubspaceCusum(dimension, 50).score(x * scale)
    np.testing.assert_allclose(scores / scale**2, naive.subspace_scores(x, 50), atol=1e-6)


@both_paths
@pytest.mark.parametrize("scale", [1e-155, 1e-161, 1e-200, 5e-324])
def test_squares_that_underflow_give_finite_scores(dimension, scale):
    x = noise(100, dimension) * scale
    x[::40] = 1.0
    scores = SubspaceCusum(dimension, 30, rank=2).score(x)[30:]
    assert np.all((scores >= 0) & (scores <= dimension * (1 + 1e-9)))


@both_paths
def test_dead_constant_and_duplicate_channels(dimension):
    x = noise(200, dimension)
    x[:, [0, -1]], x[:, 2], x[:, 3] = 0.0, 1.5, x[:, 4]
    assert check_promise(x, 40) > 0.9
    assert check_promise(x, 40, rank=2) > 0.9


@both_paths
@pytest.mark.parametrize("window", [1, 3, 40])
def test_a_window_of_zeros_does_not_favour_the_sample_before_it(dimension, window):
    # Any direction is as good as another there, but it must not be the sample's own.
    x = np.zeros((600, window + 1, dimension))
    x[:, 0] = noise(600, dimension)
    scores = SubspaceCusum(dimension, window, rank=2).score(x.reshape(-1, dimension))
    assert stats.kstest(scores[window :: window + 1], stats.chi2(2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("dimension", "window", "rank", "hop", "count"),
    [
        (5, 20, 1, 1, 400_000),
        (20, 4, 1, 1, 100_000),
        (8, 30, 3, 1, 100_000),
        (WIDE, 60, 1, 1, 60_000),
        (WIDE, 10, 2, 1, 40_000),
        (30, 40, 1, 16, 100_000),
    ],
)
def test_scores_of_noise_are_independent_chi_square(dimension, window, rank, hop, count):
    method = SubspaceCusum(dimension, window, rank, hop)
    scores = method.score(noise(count + method.lag, dimension))[method.lag :]
    assert stats.kstest(scores, stats.chi2(rank).cdf).pvalue > 1e-3
    standard = (scores - rank) / np.sqrt(2 * rank)
    assert abs(standard.mean()) < 4 / np.sqrt(count)
    for apart in (1, 2, hop + 1, window):
        assert abs(np.mean(standard[apart:] * standard[:-apart])) < 4 / np.sqrt(count)


@pytest.mark.parametrize("hop", [4, 25])
def test_a_hop_delays_the_alarm_by_no_more_than_itself(hop):
    def delay(seed, hop):
        change = 40 + seed % 25  # at every phase of the hop
        x = noise(300, 8, seed)
        x[:change] *= 0.5  # too quiet for a false alarm
        x[change:, 0] *= 2
        statistic = naive.cusum(SubspaceCusum(8, 15, hop=hop).score(x), drift=1.7)
        return np.flatnonzero(statistic >= 20)[0] - change

    extra = np.array([delay(seed, hop) - delay(seed, 1) for seed in range(300)])
    assert 0 < extra.mean() <= hop


@both_paths
@pytest.mark.parametrize("window", [3, 50])
def test_eigenvalue_as_the_score(dimension, window):
    x = noise(200, dimension)
    x[70] *= 1e9
    scores = SubspaceCusum(dimension, window, eigenvalue=True).score(x)
    np.testing.assert_allclose(scores, naive.eigenvalues(x, window)[:, 0], rtol=1e-6)


@st.composite
def awkward_streams(draw):
    dimension = draw(st.integers(1, 12) | st.integers(LARGEST_NARROW - 1, LARGEST_NARROW + 10))
    window, hop = draw(st.integers(1, 50)), draw(st.sampled_from([1, 1, 1, 2, 7, 20]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    stretches = {
        "noise": lambda shape: rng.standard_normal(shape),
        "zeros": np.zeros,
        "constant": lambda shape: np.ones(shape) * rng.standard_normal(dimension),
        "counts": lambda shape: rng.integers(-1, 2, shape) * 1.0,
        "sparse": lambda shape: (rng.random(shape) < 0.05) * 1.0,
        "axes": lambda shape: np.eye(dimension)[np.arange(shape[0]) % dimension],
        "heavy": lambda shape: rng.standard_cauchy(shape) ** 3,
        "graded": lambda shape: rng.standard_normal(shape) * np.logspace(0, -30, dimension),
    }
    kinds = st.tuples(st.sampled_from(list(stretches)), st.sampled_from([1, 1, 1e-9, 1e9, 1e60]))
    parts = draw(st.lists(kinds, min_size=1, max_size=4))
    rows = (window + hop + 40) // len(parts) + 1
    x = np.vstack([stretches[kind]((rows, dimension)) * scale for kind, scale in parts])
    return x, window, draw(st.integers(1, min(dimension, 3))), hop


@settings(max_examples=120)
@given(awkward_streams())
def test_the_promise_holds_on_any_stream(stream):
    check_promise(*stream)
