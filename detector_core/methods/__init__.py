"""The statistics that a detector can watch, all behind one protocol and listed in `table`."""

# The settings import this package, so it must load without NumPy, SciPy and Numba.
from __future__ import annotations

from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING

from detector_core import budget
from detector_core.methods.protocol import Method, MethodSettings, Recipe, Request, Rule
from detector_core.methods.table import METHODS

if TYPE_CHECKING:
    from detector_core.design import Design
    from detector_core.numerics.arrays import Floats

__all__ = ["Method", "Rule", "build_method", "design_for", "memory_needed"]


@cache
def recipe_of(method: str) -> Recipe:
    """How the method of this name is designed, built and sized."""
    recipe: Recipe = import_module(f"{__name__}.{METHODS[method].module}").RECIPE
    return recipe


def design_for(settings: MethodSettings, dimension: int) -> Design:
    """The design for white samples of this size, with the settings' overrides in force.

    >>> from detector_core import Settings
    >>> design = design_for(Settings(snr=1, arl=1e4, window=20), 5)
    >>> round(design.drift, 4), round(design.threshold, 2)
    (1.2533, 30.31)
    """
    request = Request.of(settings, dimension)
    if dimension < request.rank:
        raise ValueError(f"expected a dimension of at least {request.rank}, got {dimension}")
    design = _design(request)
    share = 1 - budget.ARRAY_WATCHERS  # the method's, but the design speaks for the whole detector
    return replace(design, arl=design.arl * share) if settings.watcher_count else design


@lru_cache(maxsize=1024)
def _design(request: Request) -> Design:
    return recipe_of(request.method).design(request)


def window_for(settings: MethodSettings, dimension: int) -> int | None:
    """The window, if the method has one, without the rest of its design."""
    request = Request.of(settings, dimension)
    return request.window or recipe_of(settings.method).best_window(request)


def build_method(
    settings: MethodSettings, design: Design, dimension: int, direction: Floats | None = None
) -> Method:
    """A fresh method for white samples; `direction` is the exact method's, in their coordinates."""
    return recipe_of(settings.method).build(Request.of(settings, dimension), design, direction)


def memory_needed(settings: MethodSettings, dimension: int) -> int:
    """Bytes that the method will hold, found without building it or simulating anything."""
    window = window_for(settings, dimension) or 0
    return recipe_of(settings.method).memory_needed(Request.of(settings, dimension), window)
