"""The statistics that a detector can watch, all behind one protocol."""

from typing import TYPE_CHECKING

from detector_core.arrays import Floats
from detector_core.methods.protocol import Method, Rule
from detector_core.settings import Settings

if TYPE_CHECKING:
    from detector_core.design import Design

__all__ = ["Method", "Rule", "build_method", "memory_needed"]

# The methods are imported when first used, so that the protocol loads neither Numba nor SciPy.


def build_method(
    settings: Settings, design: "Design", dimension: int, direction: Floats | None = None
) -> Method:
    """A fresh method for white samples; `direction` is the exact method's, in their coordinates."""
    if settings.method == "exact":
        from detector_core.methods.exact import ExactCusum

        if direction is None or len(direction) != dimension:
            raise ValueError(f"method 'exact' needs a direction of {dimension} numbers")
        return ExactCusum(direction)
    if design.window is None:
        raise ValueError(f"method {settings.method!r} needs a design with a window")
    from detector_core.methods.subspace import SubspaceCusum

    return SubspaceCusum(dimension, design.window, settings.rank, settings.hop)


def memory_needed(settings: Settings, dimension: int) -> int:
    """Bytes that the method will hold, found without building it or simulating anything."""
    if settings.method == "exact":
        return 8 * dimension
    from detector_core.design.subspace import best_window
    from detector_core.methods import subspace

    window = settings.window or best_window(dimension, settings.snr, settings.rank, settings.arl)
    return subspace.memory_needed(dimension, window, settings.rank, settings.hop)
