"""The paper's formulas and exact run lengths, from which the methods are designed."""

from importlib import import_module
from typing import Any

from detector_core.design.paper import PaperValues
from detector_core.design.run_length import average_run_length, tail_exponent, threshold_for
from detector_core.design.values import Design

__all__ = [
    "Design",
    "PaperValues",
    "average_run_length",
    "design_for",
    "tail_exponent",
    "threshold_for",
]


def __getattr__(name: str) -> Any:
    # Released under this name. It asks the method, so it lives a layer up, with their table.
    if name != "design_for":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("detector_core.methods").design_for
