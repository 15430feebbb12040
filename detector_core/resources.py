"""The memory that a detector will take."""

import math

from detector_core import empirical, methods
from detector_core.baseline.autoregression.fitting import MAX_ORDER
from detector_core.baseline.context.response import MOST_TERMS
from detector_core.baseline.context.stages import CONTEXT_PIECES, CYCLE_PIECES, MOST_INDICATORS
from detector_core.baseline.spectrum.fitting import FEWEST_FRAMES
from detector_core.baseline.spectrum.frames import frame_lengths
from detector_core.inputs.signature import time_scale
from detector_core.monitoring.recent import LONGEST_RECALL
from detector_core.monitoring.warmup_phase import memory_to_fit, plan_warmup
from detector_core.numerics.padding import GROUP
from detector_core.settings import Settings
from detector_core.watchers.coincidence.watcher import crossing_time
from detector_core.watchers.envelope.watcher import LONGEST
from detector_core.watchers.patterns.beam import LONGEST_TAPS
from detector_core.watchers.spectral.history import MOST_AT_ONCE
from detector_core.watchers.spectral.watcher import FRAMES_RECALLED

_FIXED_BYTES = 20_000
_EPISODE_BYTES = 1100  # a channel: its part of the summary, and its latest rows


def memory_needed(settings: Settings, channels: int, *, peak: bool = False) -> int:
    """A cheap upper estimate of the bytes that a detector holds between calls.

    `peak` adds what finishing a warm-up briefly takes on top: about 25 times its own size.
    """
    dimension = max(channels - len(settings.known_subspace or ()), settings.rank)
    window = methods.window_for(settings, dimension)
    recall = LONGEST_RECALL + (window + settings.hop if window else 0)
    held = _FIXED_BYTES + methods.memory_needed(settings, dimension) + recall * (4 * dimension + 8)
    held += _EPISODE_BYTES * channels + _watchers(settings, channels, recall)
    held += 30_000 * bool(settings.active_when)
    if settings.noise_power is not None:
        return held + (24 * channels * dimension if settings.known_subspace else 0) + 200 * channels
    rows = plan_warmup(settings, channels)[0]
    fitting = memory_to_fit(settings, channels, rows) if peak else 0
    if peak and settings.by_frequency:
        fitting += 8 * _spectrum(settings, channels)
    contexts, cycles = len(settings.explaining), len(settings.cycles or ())
    curves = 25 * (
        CONTEXT_PIECES * (contexts + MOST_INDICATORS * bool(contexts)) + CYCLE_PIECES * cycles
    )
    held += channels * (10 * rows + 40 * dimension + 8 * (3 * MAX_ORDER + 128) + curves) + 8 * rows
    held += 8 * MOST_TERMS * (MOST_TERMS + channels) * bool(contexts)
    # The remembered states at three time scales, the views of drift, and the neighbours.
    held += 6 * empirical.STATES * (8 * channels + 24) + channels * (2300 + 16 * channels) + 6000
    return held + fitting


def _watchers(settings: Settings, channels: int, recall: int) -> int:
    held = 0
    if settings.min_sensors > 1:
        lengths = crossing_time(settings.sample_rate, 1).bit_length()
        held += channels * (4 * recall + 150 * lengths + 200)
    if settings.by_frequency:
        held += _spectrum(settings, channels)
    if settings.watches_envelope:  # its frame, sums and normal come to under 130 bytes a value
        held += 130 * channels * min(plan_warmup(settings, channels)[0] // 8, LONGEST)
    for signature in (settings.patterns or {}).values():
        longest = round(max(signature["delays"]) * time_scale(signature, settings.sample_rate))
        held += 4000 + channels * (16 * (longest + channels + GROUP) + 50 * LONGEST_TAPS + 300)
    return held


def _spectrum(settings: Settings, channels: int) -> int:
    learned = settings.noise_power is None
    rows, stride = plan_warmup(settings, channels) if learned else (math.inf, 1)
    lengths = frame_lengths(channels, (settings.sample_rate or 0.0) / stride)
    kept = lengths[:1] + [each for each in lengths[1:] if FEWEST_FRAMES * each * stride <= 2 * rows]
    history = (FRAMES_RECALLED * kept[-1] * stride + MOST_AT_ONCE) * 5 * channels
    # With a band, the matrices reach as far again beyond it.
    matrices = learned * (16 if settings.band else 8) * channels**2
    return history + sum(each // 2 + 4 for each in kept) * (matrices + 32 * channels + 200) + 30_000
