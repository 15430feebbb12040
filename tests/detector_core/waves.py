"""Simulated waves, which reach each sensor at their own time, and bursts on a few sensors."""

import numpy as np
from scipy import signal

from tests.detector_core.signals import of_type

RATE = 100
WEIGHTS = np.array([1.0, -0.8, 0.6, 0.9, -0.7, 1.0])
DELAYS = np.array([0, 35, 12, 60, 21, 48])


def array_noise(count, seed=0, shared=0.0, channels=6):
    drive = np.random.default_rng(seed).standard_normal((count, channels + 1))
    return drive[:, 1:] + shared * drive[:, :1]


def with_wave(samples, start, size, weights=WEIGHTS, delays=DELAYS, length=200, band=None, seed=7):
    """A copy with one waveform added, whose RMS on a channel of weight 1 is `size`."""
    waveform = np.random.default_rng(seed).standard_normal(length + 200)
    if band:
        waveform = signal.sosfilt(signal.butter(4, band, "band", fs=RATE, output="sos"), waveform)
    waveform = size * waveform[200:] / waveform[200:].std()
    changed = samples.copy()
    for channel, (weight, delay) in enumerate(zip(weights, delays, strict=True)):
        changed[start + delay : start + delay + length, channel] += weight * waveform
    return changed


def with_burst(samples, start, size, channels, length=200, seed=8):
    """A copy with one waveform added to these channels at once."""
    weights = np.isin(np.arange(samples.shape[1]), channels)
    return with_wave(samples, start, size, weights, 0 * weights, length, seed=seed)


def episodes_of(detector, samples, **times):
    return of_type(detector.update(samples, **times).events, "alarm", "clear")
