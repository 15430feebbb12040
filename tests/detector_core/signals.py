"""Simulated streams, and short ways to ask what a detector made of them."""

import json

import numpy as np
from scipy.signal import lfilter


def white(count, channels=4, seed=0):
    return np.random.default_rng(seed).standard_normal((count, channels))


def coloured(count, channels=4, seed=0, common=3.0):
    """Smooth noise on offset channels, most of it common to all of them."""
    drive = white(count + 200, channels + 1, seed)
    smooth = lfilter([1], [1, -1.2, 0.5], drive[:, 1:] + common * drive[:, :1], axis=0)
    return smooth[200:] + 1000 * np.arange(1, channels + 1)


def with_change(samples, start, stop, snr, direction=None, seed=99):
    """A copy with a rank-one white signal added, by default along (1, -1, 1, ...)."""
    if direction is None:
        direction = (-1.0) ** np.arange(samples.shape[1])
    unit = np.array(direction, float) / np.linalg.norm(direction)
    changed = samples.copy()
    part = changed[start:stop]
    part += np.sqrt(snr) * white(len(part), 1, seed) * unit
    return changed


def of_type(events, *types):
    return [event for event in events if event.type in types]


def codes(events):
    return [event.code for event in of_type(events, "warning")]


def as_json(events):
    """Fails on NaN and infinity."""
    return json.dumps([event.to_dict() for event in events], allow_nan=False)
