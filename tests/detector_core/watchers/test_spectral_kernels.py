"""The spectral method's parts, against naive references and against their derived laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from benchmarks.scorecard import tones
from detector_core import Detector
from detector_core.baseline.protocol import Whitened
from detector_core.baseline.spectrum.floor import split
from detector_core.baseline.spectrum.frames import steady_level
from detector_core.watchers.spectral.limits import STEPS, log_run_length, threshold_for
from detector_core.watchers.spectral.scores import whiten
from detector_core.watchers.spectral.watcher import Spectral
from tests.detector_core import naive
from tests.detector_core.signals import white


def scores_of(bins, samples):
    ends = np.arange(bins.length, len(samples) + 1, bins.length // 2)
    return bins.scores(
        bins.white_frames(samples.astype(np.float32), np.zeros(samples.shape, bool), ends)
    )


@settings(max_examples=12)
@given(st.integers(1, 10), st.sampled_from([0, 1]), st.integers(0, 99), st.floats(0, 30))
def test_scores_equal_the_reference(channels, resolution, seed, loudness):
    samples = white(400, channels, seed)
    samples[150:] += loudness * np.sin(np.arange(250.0)[:, None] + np.arange(channels))
    samples = samples.astype(np.float32).astype(float)
    bins = Spectral.for_white_noise(channels, None).resolutions[resolution]
    expected = naive.spectral_scores(samples, bins.length, steady_level(len(bins.watched)))
    np.testing.assert_allclose(scores_of(bins, samples), expected, rtol=1e-6, atol=1e-9)


def test_the_statistic_equals_the_reference():
    samples, shown = white(1500, 3).astype(np.float32).astype(float), np.zeros(1500)
    watcher, expected = Spectral.for_white_noise(3, None), np.zeros(1500)
    watcher.set_limits(1e9)
    watcher.run(Whitened(samples, np.zeros((0, 3))), shown, np.zeros(1500, np.int64))
    for bins in watcher.resolutions:
        scores = naive.spectral_scores(samples, bins.length, steady_level(len(bins.watched)))
        for cell in bins.cells:
            pooled = scores[:, cell["first"] :: 2][:, : cell["bins"]].mean(axis=1)
            values = naive.capped_cusum(pooled, cell["drift"], cell["threshold"] / STEPS)
            held = np.repeat(values / cell["threshold"], bins.length // 2)[: 1501 - bins.length]
            expected[bins.length - 1 :] = np.maximum(expected[bins.length - 1 :], held)
    assert 0.2 < expected.max() < 1
    np.testing.assert_allclose(shown, expected, atol=1e-7)


@pytest.mark.parametrize("channels", [1, 6])
def test_scores_on_noise_are_independent_exponentials(channels):
    scores = scores_of(
        Spectral.for_white_noise(channels, None).resolutions[2], white(200_000, channels)
    )
    assert scores.mean() == pytest.approx(1, abs=0.01)
    assert (scores > 5).mean() == pytest.approx(np.exp(-5), rel=0.1)
    for one, other in ((scores[1:], scores[:-1]), (scores[:, 2:], scores[:, :-2])):
        assert np.corrcoef(one.ravel(), other.ravel())[0, 1] < (
            0.01 if len(one) < len(scores) else 0.04
        )


@pytest.mark.parametrize(("drift", "bins"), [(1.6, 1), (2.2, 1), (1.25, 16)])
def test_the_run_length_equals_a_simulations(drift, bins):
    threshold, values, alarms = threshold_for(drift, bins, 1000.0), np.zeros(1000), 0
    for scores in np.random.default_rng(0).gamma(bins, 1 / bins, (2000, 1000)):
        values = np.maximum(values + np.minimum(scores - drift, threshold / STEPS), 0)
        alarms += (values >= threshold).sum()
        values[values >= threshold] = 0
    assert alarms == pytest.approx(2000, rel=0.08)


@pytest.mark.parametrize("frames", [1e6, 1e12, 1e19])
@pytest.mark.parametrize(("drift", "bins"), [(1.6, 1), (2.5, 4), (1.25, 64)])
def test_rare_alarms_get_their_threshold(drift, bins, frames):
    threshold = threshold_for(drift, bins, frames)
    assert log_run_length(threshold, drift, bins) == pytest.approx(np.log(frames), abs=0.02) or (
        threshold == 0.01 and log_run_length(threshold, drift, bins) > np.log(frames)
    )


@settings(max_examples=20)
@given(st.integers(0, 99), st.lists(st.booleans(), min_size=4, max_size=4))
def test_an_absent_channel_is_projected_out(seed, absent):
    random = np.random.default_rng(seed)
    matrix, spectrum = (random.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((4, 4), (4,)))
    matrix, found = matrix.astype(np.complex64), np.empty((1, 1, 4), complex)
    whiten(spectrum[None, None], np.array([absent], float), matrix[None], found)
    columns, whole = matrix[:, absent].astype(complex), matrix @ spectrum
    expected = whole - columns @ np.linalg.pinv(columns) @ whole
    np.testing.assert_allclose(found[0, 0], expected, atol=1e-8)


def test_the_floor_is_far_truer_than_one_bin_and_leaves_the_line_to_itself():
    random, places = np.random.default_rng(0), np.linspace(0, 1, 200)
    roots = np.eye(3) * (1 + 3 * places)[:, None, None] + np.outer([1, 1j, 0], [1, 0, 0])
    frames = roots @ (random.standard_normal((200, 3, 100, 2)) @ [1, 1j]) / np.sqrt(2)
    frames[77] += 50 * np.exp(1j * np.arange(3))[:, None]
    parts, inverse = split(frames @ frames.conj().swapaxes(1, 2) / 100, 100), np.linalg.inv(roots)
    errors = inverse @ parts.floor @ inverse.conj().swapaxes(1, 2) - np.eye(3)
    assert np.sqrt(np.mean(np.abs(errors) ** 2)) < 0.05  # one bin's would be 0.1
    assert np.flatnonzero(parts.lines.any(axis=(1, 2))).tolist() == [77]
    assert np.trace(parts.lines[77]).real == pytest.approx(3 * 50**2, rel=0.05)


def test_the_spectrogram_of_known_noise_is_scipys():
    samples = white(3000, 2)
    detector = Detector(method="spectral", channels=2, noise_power=4.0, sample_rate=100)
    found = detector.spectrogram(samples)
    hertz, _, power = signal.spectrogram(samples[32:], 100, "hann", 256, 128, detrend=False, axis=0)
    np.testing.assert_allclose(found.frequencies, hertz[2:-1])
    np.testing.assert_allclose(found.power, power[2:-1].mean(axis=1).T * 50 / 4, rtol=1e-4)


@pytest.mark.parametrize(
    ("noise", "warmup"), [("white", 0), ("red", 4000), ("mixed resonances", 4000)]
)
def test_the_arl_is_near_the_request(noise, warmup):
    assert 0.8 <= tones.run_length(tones.NOISES[noise], 3, warmup, 5000, alarms=200) <= 3
