"""The baseline's compiled stages against SciPy and NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from detector_core import Settings
from detector_core.baseline import bandpass
from detector_core.baseline.autoregression.fitting import fit_channels
from detector_core.baseline.learned import fit_baseline
from detector_core.baseline.mixing import in_slabs, mixed
from detector_core.baseline.robust import habit, volatility_clustering
from tests.detector_core.signals import coloured, white


@pytest.mark.parametrize("channels", [1, 5, 8, 19])
@pytest.mark.parametrize("band", [None, (0.5, 3.0)])
def test_the_baseline_equals_a_chain_of_library_filters(channels, band):
    samples, stride, rate = coloured(3000, channels), 3 if band else 1, 0.01
    settings = Settings(band=band, sample_rate=20)
    baseline = fit_baseline(samples[:1500], None, 0, settings, stride, 0.0).baseline
    saved = baseline.state()["stages"]
    fitted, weights = saved["autoregression"]["channels"], saved["autoregression"]["predictors"][0]
    usual_inverse, gains = saved["gain"]["gains"][1].copy(), np.ones(channels)
    matrix = saved["whitening"]["matrix"]
    found = baseline.whiten(samples[1500:], None, 1500, rate, False).white

    values = (samples - fitted["centre"]) * fitted["inverse_scale"]
    expected = np.column_stack(
        [signal.lfilter([1, *-weights[c, ::-1]], 1, values[:, c]) for c in range(channels)]
    )
    level, odds = np.zeros((2, channels))
    for row in expected[1500:]:
        away = row - level
        odds = np.clip(odds + (away**2 - row**2) / 2, -4, 4)
        row[:] = np.where((odds > 0) & (abs(level) > 0.3), row, away)
        level += rate / stride * np.clip(away, -3, 3)
    if band:
        sections = signal.butter(4, band, "bandpass", fs=20, output="sos")
        expected = signal.sosfilt(sections, expected, axis=0) / np.sqrt(2 * 2.5 / 20)
    expected = expected[1500::stride]
    for c, knots in enumerate(saved["compressor"]["knots"].T if "compressor" in saved else ()):
        sizes = np.array([0, *knots, 1e3])
        scores = [saved["compressor"]["weights"][:, c] @ np.minimum(s, sizes[1:]) for s in sizes]
        expected[:, c] = np.sign(expected[:, c]) * np.interp(abs(expected[:, c]), sizes, scores)
    expected = expected @ matrix
    for row in expected:
        row *= gains
        gains *= 1 - rate / 2 * (np.minimum(row**2, 9) * usual_inverse - (gains <= 1.05))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@given(width=st.integers(2, 20), seed=st.integers(0, 99))
def test_uncertain_values_are_discounted_by_ridge_regression(width, seed):
    random = np.random.default_rng(seed)
    matrix, row = np.eye(width) + 0.1 * white(width, width, seed), random.standard_normal(width)
    uncertainty = random.uniform(0.01, 1, width) * (random.random(width) < 0.4)
    explained = matrix.T * uncertainty @ matrix
    expected = np.linalg.solve(np.eye(width) + explained, row @ matrix)
    found = mixed(row[None], uncertainty[None], in_slabs(matrix), width)[0]
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_the_autoregression_is_recovered_despite_holes_and_glitches():
    samples = coloured(8000, 3, common=0.0)
    samples[np.random.default_rng(0).random(samples.shape) < 0.05] = np.nan
    samples[::400, 1] = -(2.0**31)
    channels, weights, _ = fit_channels(samples, 0.0, np.zeros(8000, bool), None, None, False)
    np.testing.assert_allclose(weights, [[-0.5, 1.2]] * 3, atol=0.03)
    np.testing.assert_allclose(channels["inverse_scale"], 1, atol=0.04)
    np.testing.assert_allclose(channels["centre"], [1000, 2000, 3000], atol=0.2)


def test_fresh_data_comes_out_white():
    samples = coloured(25_000, 8)
    baseline = fit_baseline(samples[:5000], None, 0, Settings(), 1, 0.0).baseline
    fresh = baseline.whiten(samples[5000:], None, 5000, 0.0, False).white
    np.testing.assert_allclose(np.cov(fresh.T), np.eye(8), atol=0.08)
    np.testing.assert_allclose(fresh[1:].T @ fresh[:-1] / len(fresh), 0, atol=0.05)


def test_the_compressor_gives_heavy_tails_nearly_the_quantiles_of_a_gaussian():
    samples = np.random.default_rng(0).standard_t(2, (60_000, 2))
    baseline = fit_baseline(samples[:20_000], None, 0, Settings(), 1, 0.0).baseline
    fresh = baseline.whiten(samples[20_000:], None, 20_000, 0.0, False).white
    assert np.quantile(abs(samples), 0.999) > 25
    np.testing.assert_allclose(
        np.quantile(abs(fresh), [0.9, 0.99, 0.999]), [1.6, 2.6, 3.3], rtol=0.2
    )


@pytest.mark.parametrize(
    ("stretches", "is_habit"),
    [
        ([(100, 110), (700, 710)], False),
        ([(100, 900)], False),
        ([(9, 10), (700, 710), (1999, 2000)], True),
    ],
)
def test_a_habit_takes_three_separate_times(stretches, is_habit):
    sizes = abs(white(2000, 1))
    for start, stop in stretches:
        sizes[start:stop] += 50
    assert (habit(sizes)[0] > 50) == is_habit


def test_volatility_clustering_is_standard_normal_on_steady_noise_even_with_heavy_tails():
    random = np.random.default_rng(0)
    values = [
        volatility_clustering(random.standard_t(4, (1000, 1)) + random.standard_t(4, (1000, 5)))
        for _ in range(300)
    ]
    assert abs(np.mean(values)) < 0.2
    assert 0.8 < np.std(values) < 1.2
    assert (
        volatility_clustering(white(1000, 5) * np.exp(0.3 * np.sin(np.arange(1000) / 30))[:, None])
        > 5
    )


@pytest.mark.parametrize(
    ("band", "rate", "stride"), [((0.5, 3), 20, 3), ((10, 20), 50, 1), ((100, 101), 1000, 550)]
)
def test_the_stride_leaves_room_for_the_band(band, rate, stride):
    found = bandpass.best_stride(band, rate)
    assert 0.9 * stride <= found <= stride
