"""From the weakest change and the false-alarm rate to a window, a drift and a threshold."""

from detector_core.design.choice import design_for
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
