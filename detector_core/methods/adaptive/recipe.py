"""Designs, builds and sizes the adaptive method."""

from detector_core.design import Design, cusum
from detector_core.design.paper import information
from detector_core.methods.adaptive.bank import AdaptiveBank, memory_needed
from detector_core.methods.adaptive.design import expected_delay, run_length, threshold_for
from detector_core.methods.protocol import Method, Recipe, Request
from detector_core.numerics.arrays import Floats


class _AdaptiveRecipe(Recipe):
    rule = AdaptiveBank.rule

    def design(self, request: Request) -> Design:
        dimension, snr, arl = request.dimension, request.snr, request.arl
        if request.threshold is None:
            threshold = threshold_for(dimension, arl)
        else:
            threshold, arl = request.threshold, run_length(dimension, request.threshold)
        return Design(
            method=request.method,
            dimension=dimension,
            snr=snr,
            window=None,
            drift=0.0,
            threshold=threshold,
            arl=arl,
            expected_delay=min(expected_delay(dimension, threshold, snr), arl),
            oracle_delay=cusum.oracle_delay(snr, 1, arl),
        )

    def build(self, request: Request, design: Design, direction: Floats | None) -> Method:
        # An episode needs headroom, so that the score falls for long enough to end it. A restart
        # needs none, and the bank is then never far from the state that a new run begins in.
        headroom = 2 if request.after_alarm == "hold" else 1
        return AdaptiveBank(request.dimension, ceiling=headroom * design.threshold)

    def memory_needed(self, request: Request, window: int) -> int:
        return memory_needed(request.dimension)

    def changed_score(self, design: Design, snr: float) -> float:
        return information(1 + snr)


RECIPE = _AdaptiveRecipe()
