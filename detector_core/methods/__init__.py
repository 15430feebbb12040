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
    if settings.method == "adaptive":
        from detector_core.methods.adaptive import AdaptiveBank

        # An episode needs headroom, so that the score falls for long enough to end it. A restart
        # needs none, and the bank is then never far from the state that a new run begins in.
        headroom = 2 if settings.after_alarm == "hold" else 1
        return AdaptiveBank(dimension, ceiling=headroom * design.threshold)
    if design.window is None:
        raise ValueError(f"method {settings.method!r} needs a design with a window")
    if settings.method == "largest-eigenvalue":
        from detector_core.methods.largest_eigenvalue import LargestEigenvalue

        return LargestEigenvalue(dimension, design.window)
    from detector_core.methods.subspace import SubspaceCusum

    return SubspaceCusum(dimension, design.window, settings.rank, settings.hop)


def memory_needed(settings: Settings, dimension: int) -> int:
    """Bytes that the method will hold, found without building it or simulating anything."""
    if settings.method == "exact":
        return 8 * dimension
    if settings.method == "adaptive":
        from detector_core.methods import adaptive

        return adaptive.memory_needed(dimension)
    from detector_core.design.choice import window_for
    from detector_core.methods import subspace

    window = window_for(settings, dimension)
    return subspace.memory_needed(dimension, window, settings.rank, settings.hop)
