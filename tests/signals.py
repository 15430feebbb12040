"""Seeded samples with known episodes, for the service's tests."""

import numpy as np
import pytest

from detector_core import Detector

KNOWN_NOISE = {"channels": 3, "noise_power": 1, "snr": 4, "arl": 1e9}
# An alarm every few samples of a strong signal.
CHATTY = {"channels": 3, "noise_power": 1, "window": 2, "after_alarm": "restart", "arl": 1e6}


def episodes(count=1, *, seed=0, channels=3, length=1000):
    """`count` stretches of noise, each with a strong signal from sample 400 to 460."""
    generator = np.random.default_rng(seed)
    values = generator.standard_normal((count, length, channels))
    pattern = np.linspace(1, 3, channels)
    values[:, 400:460] += 2 * generator.standard_normal((count, 60, 1)) * pattern
    return values.reshape(-1, channels)


def loud(length, channels=3):
    """So strong that every sample raises an alarm under CHATTY."""
    return np.full((length, channels), 100.0)


def library_events(settings, values, **times):
    return [event.to_dict() for event in Detector(**settings).update(values, **times).events]


def as_the_library_gives(events, *, times=False):
    """Events without what the service adds."""
    added = {"id", "stream", "alarm", "silenced", "acknowledged", "verdict", "note"}
    added |= {"acknowledged_by", "acknowledged_at", "notes"}
    added |= set() if times else {"time", "onset_time"}
    return [{name: value for name, value in event.items() if name not in added} for event in events]


def assert_problem(response, status, code, *words):
    problem = response.json()
    assert (response.status_code, problem.get("code")) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    for word in words:
        assert word in problem["detail"]
    return problem


def assert_holds(now, then, rel=0):
    """JSON says all that it once said. Later releases may add fields."""
    if isinstance(then, dict):
        for name in then:
            assert_holds(now[name], then[name], rel)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, rel)
    else:
        assert now == (pytest.approx(then, rel, rel) if isinstance(then, float) else then)


def hum_and_fault():
    """At 1 kHz: mains hum throughout, and a faint tone of 212 Hz from sample 7,000 to 10,000."""
    rows = np.arange(14_000)[:, None]
    hum, fault = (np.sin(2 * np.pi * hertz * rows / 1000 + [0, 1, 2]) for hertz in (50, 212))
    noise = np.random.default_rng(0).standard_normal((14_000, 3))
    return noise + 3 * hum + 0.35 * fault * ((rows >= 7000) & (rows < 10_000))
