"""Designs, builds and sizes the largest-eigenvalue chart."""

from detector_core.design import Design, cusum
from detector_core.methods import subspace
from detector_core.methods.largest_eigenvalue.chart import LargestEigenvalue
from detector_core.methods.largest_eigenvalue.design import (
    best_window,
    expected_delay,
    run_length,
    threshold_and_arl,
)
from detector_core.methods.protocol import Method, Recipe, Request
from detector_core.numerics.arrays import Floats


class _ChartRecipe(Recipe):
    rule = LargestEigenvalue.rule

    def design(self, request: Request) -> Design:
        dimension, snr, arl = request.dimension, request.snr, request.arl
        window = request.window or self.best_window(request)
        if request.threshold is None:
            threshold, arl = threshold_and_arl(dimension, window, arl)
        else:
            threshold, arl = request.threshold, run_length(dimension, window, request.threshold)
        return Design(
            method=request.method,
            dimension=dimension,
            snr=snr,
            window=window,
            drift=0.0,
            threshold=threshold,
            arl=arl,
            expected_delay=expected_delay(dimension, window, threshold, snr, arl),
            oracle_delay=cusum.oracle_delay(snr, 1, arl),
        )

    def build(self, request: Request, design: Design, direction: Floats | None) -> Method:
        if design.window is None:
            raise ValueError(f"method {request.method!r} needs a design with a window")
        return LargestEigenvalue(request.dimension, design.window)

    def memory_needed(self, request: Request, window: int) -> int:
        return subspace.memory_needed(request.dimension, window)

    def changed_score(self, design: Design, snr: float) -> float:
        return snr

    def best_window(self, request: Request) -> int:
        return best_window(request.dimension, request.snr, request.arl)

    def compile_kernels(self, method: str) -> None:
        """Without a design, which would be simulated."""
        subspace.compile_kernels()


RECIPE = _ChartRecipe()
