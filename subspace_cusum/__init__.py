"""What a Python program imports: the server's `Client`, and the `Detector` itself."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from subspace_cusum.errors import ClientError, RefusedError

if TYPE_CHECKING:
    from detector_core import (
        Alarm,
        ChannelOnset,
        ChannelShare,
        Clear,
        Design,
        Detector,
        DetectorError,
        EnvelopeSpectrum,
        Event,
        Ready,
        SensorWarning,
        Settings,
        SnapshotError,
        Spectrogram,
        Update,
        compile_kernels,
        design_for,
        memory_needed,
    )
    from subspace_cusum.client import Client, Samples

__all__ = [
    "Alarm",
    "ChannelOnset",
    "ChannelShare",
    "Clear",
    "Client",
    "ClientError",
    "Design",
    "Detector",
    "DetectorError",
    "EnvelopeSpectrum",
    "Event",
    "Ready",
    "RefusedError",
    "Samples",
    "SensorWarning",
    "Settings",
    "SnapshotError",
    "Spectrogram",
    "Update",
    "compile_kernels",
    "design_for",
    "memory_needed",
]

if not TYPE_CHECKING:
    # On first use, so that a program which only sends samples never loads Numba.
    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = "subspace_cusum.client" if name in ("Client", "Samples") else "detector_core"
        return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return list(__all__)
