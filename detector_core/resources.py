"""What a detector costs before it runs: memory, and compiling."""

import numpy as np

from detector_core import methods
from detector_core.baseline.autoregression.fitting import MAX_ORDER
from detector_core.baseline.context.stages import CONTEXT_PIECES, CYCLE_PIECES
from detector_core.detector import Detector
from detector_core.inputs.signature import time_scale
from detector_core.methods.table import METHODS
from detector_core.monitoring.recent import LONGEST_RECALL
from detector_core.monitoring.warmup_phase import plan_warmup
from detector_core.numerics.padding import GROUP
from detector_core.settings import Settings
from detector_core.watchers.coincidence.watcher import crossing_time
from detector_core.watchers.patterns.beam import LONGEST_TAPS

_FIXED_BYTES = 20_000
_SUMMARY_BYTES = 500


def memory_needed(settings: Settings, channels: int, *, peak: bool = False) -> int:
    """A cheap upper estimate of the bytes that a detector holds between calls.

    `peak` adds what finishing a warm-up briefly takes on top: about ten times its own size.
    """
    dimension = max(channels - len(settings.known_subspace or ()), settings.rank)
    window = methods.window_for(settings, dimension)
    recall = LONGEST_RECALL + (window + settings.hop if window else 0)
    held = _FIXED_BYTES + methods.memory_needed(settings, dimension) + recall * (4 * dimension + 8)
    held += _SUMMARY_BYTES * channels + _watchers(settings, channels, recall)
    if settings.noise_power is not None:
        return held + (24 * channels * dimension if settings.known_subspace else 0) + 200 * channels
    rows = plan_warmup(settings, channels)[0]
    fitting = rows * (80 * channels + 400) + 64 * channels**2 if peak else 0
    times = 8 * rows
    pieces = CONTEXT_PIECES * len(settings.context or ()) + CYCLE_PIECES * len(
        settings.cycles or ()
    )
    curves = 16 * (pieces + pieces // CONTEXT_PIECES)
    return (
        held
        + fitting
        + times
        + channels * (10 * rows + 40 * dimension + 8 * (3 * MAX_ORDER + 128) + curves)
    )


def _watchers(settings: Settings, channels: int, recall: int) -> int:
    held = 0
    if settings.min_sensors > 1:
        lengths = crossing_time(settings.sample_rate, 1).bit_length()
        held += channels * (4 * recall + 150 * lengths + 200)
    for signature in (settings.patterns or {}).values():
        longest = round(max(signature["delays"]) * time_scale(signature, settings.sample_rate))
        held += 4000 + channels * (16 * (longest + channels + GROUP) + 50 * LONGEST_TAPS + 300)
    return held


def compile_kernels() -> None:
    """Compile every kernel, or load it from the disk cache, so that no sample has to wait."""
    for method in METHODS:
        methods.recipe_of(method).compile_kernels(method)
    rows = np.random.default_rng(0).standard_normal((60, 2))
    learned = Detector(warmup=40, band=(0.1, 0.4), sample_rate=1.0, window=2)
    learned.update(rows, start_time=0)
    learned.update(rows, start_time=1000)
    awkward = np.column_stack([rows[:, 0] ** 9, np.arange(60.0) ** 2, rows[:, 1]])
    Detector(warmup=40, context=["2"]).update(awkward)
    known = Detector(channels=2, noise_power=1.0, window=2)
    known.update(rows)
    known.update(rows[0])
    array = Detector(warmup=40, min_sensors=2)
    array.update(rows)
    array.remember("loud", 100 * rows[:, [0, 0]])
    array.update(100 * rows[:, [0, 0]])
