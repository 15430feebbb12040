"""Alarms on new correlated patterns in sensor arrays, by Subspace-CUSUM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from detector_core.errors import DetectorError, SnapshotError
from detector_core.events import (
    Alarm,
    ChannelOnset,
    ChannelShare,
    Clear,
    Event,
    Ready,
    SensorWarning,
)
from detector_core.settings import Settings

if TYPE_CHECKING:
    from detector_core.design import Design
    from detector_core.detector import Detector, Update
    from detector_core.methods import design_for
    from detector_core.rehearsal import compile_kernels
    from detector_core.resources import memory_needed
    from detector_core.watchers.envelope.watcher import EnvelopeSpectrum
    from detector_core.watchers.spectral.spectrogram import Spectrogram

__all__ = [
    "Alarm",
    "ChannelOnset",
    "ChannelShare",
    "Clear",
    "Design",
    "Detector",
    "DetectorError",
    "EnvelopeSpectrum",
    "Event",
    "Ready",
    "SensorWarning",
    "Settings",
    "SnapshotError",
    "Spectrogram",
    "Update",
    "compile_kernels",
    "design_for",
    "memory_needed",
]

# Numba and SciPy take a second to import, which a client that only reads events need not pay.
_LAZY_MODULES = {
    "Design": "design",
    "design_for": "methods",
    "Detector": "detector",
    "Update": "detector",
    "Spectrogram": "detector",
    "EnvelopeSpectrum": "detector",
    "compile_kernels": "rehearsal",
    "memory_needed": "resources",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return list(__all__)
