"""What a detector costs before it runs: memory, and compiling."""

import numpy as np

from detector_core import methods
from detector_core.detector import Detector
from detector_core.settings import Settings


def memory_needed(settings: Settings, channels: int) -> int:
    """An upper estimate of the bytes that a detector holds, cheap enough to ask first."""
    warmup = 0 if settings.noise_power else settings.warmup or max(1000, 20 * channels)
    return methods.memory_needed(settings, channels) + 8 * channels * (warmup + 4 * channels + 512)


def compile_kernels() -> None:
    """Compile every kernel, or load it from the disk cache, so that no sample has to wait."""
    Detector(warmup=200).update(np.random.default_rng(0).standard_normal((400, 3)))
