"""Scores on Gaussian noise, where the truth is known. Each run learns its own baseline."""

import numpy as np
from scipy.signal import lfilter

from detector_core import Detector

CHANNELS = 5
ARL = 1e4


def coloured_noise(random, count, channels=CHANNELS):
    """Resonant and smooth sources, each with its own spectrum, mixed onto offset channels."""
    sources = np.empty((count + 500, channels))
    for source in sources.T:
        pole = random.uniform(0.3, 0.95) * np.exp(1j * random.uniform(0, np.pi / 2))
        denominator = [1, -2 * pole.real, abs(pole) ** 2]
        source[:] = lfilter([1], denominator, random.standard_normal(len(source)))
    mixed = sources[500:] @ random.standard_normal((channels, channels))
    return mixed + random.uniform(-100, 100, channels)


def coloured_run_length(method, runs=40, warmup=5000, length=50_000):
    """Monitored samples for each false alarm, over the ARL asked, and the number of alarms."""
    random, alarms, monitored = np.random.default_rng(0), 0, 0
    for _ in range(runs):
        detector = Detector(method=method, arl=ARL, warmup=warmup, after_alarm="restart")
        events = detector.update(coloured_noise(random, warmup + length)).events
        alarms += sum(event.type == "alarm" for event in events)
        monitored += length
    return monitored / max(alarms, 1) / ARL, alarms


def white_delays(method, baselines=40, changes=10):
    """Mean delay at an SNR of 1: learned from 5,000 samples, and with the noise power known."""
    random, delays = np.random.default_rng(0), {"learned": [], "known": []}
    for _ in range(baselines):
        noise = random.standard_normal((5000, CHANNELS))
        saved = {}
        for name, settings in (("learned", {"warmup": 5000}), ("known", {"noise_power": 1.0})):
            detector = Detector(method=method, arl=ARL, after_alarm="restart", **settings)
            detector.update(noise)
            saved[name] = detector.snapshot()
        for _ in range(changes):
            direction = random.standard_normal(CHANNELS)
            samples = random.standard_normal((3200, CHANNELS))
            samples[200:] += np.outer(
                random.standard_normal(3000), direction / np.hypot.reduce(direction)
            )
            for name, snapshot in saved.items():
                detector = Detector.restore(snapshot)
                detector.update(samples[:200])
                delays[name].append(_first_alarm(detector, samples[200:]))
    return float(np.mean(delays["learned"])), float(np.mean(delays["known"]))


def _first_alarm(detector, samples):
    origin = detector.position
    for start in range(0, len(samples), 100):
        for event in detector.update(samples[start : start + 100]).events:
            if event.type == "alarm":
                return event.index - origin + 1
    return len(samples)
