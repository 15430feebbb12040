"""Designs, builds and sizes Subspace-CUSUM."""

from dataclasses import replace

from detector_core.design import Design, cusum, subspace, tail_exponent
from detector_core.design.paper import paper_values
from detector_core.methods.protocol import Method, Recipe, Request
from detector_core.methods.subspace.method import SubspaceCusum, compile_kernels, memory_needed
from detector_core.numerics.arrays import Floats


class SubspaceRecipe(Recipe):
    """The paper's method."""

    rule = SubspaceCusum.rule

    def design(self, request: Request) -> Design:
        dimension, snr, rank, hop = request.dimension, request.snr, request.rank, request.hop
        window = request.window or self.best_window(request)
        drift = request.drift or subspace.best_drift(dimension, window, snr, rank, request.arl)
        threshold, arl = cusum.threshold_and_arl(drift, rank, request.arl, request.threshold)
        delay = subspace.expected_delay(dimension, window, snr, rank, drift, threshold, hop)
        return Design(
            method=request.method,
            dimension=dimension,
            snr=snr,
            window=window,
            drift=drift,
            threshold=threshold,
            arl=arl,
            expected_delay=delay,
            rank=rank,
            hop=hop,
            tail_exponent=tail_exponent(drift, rank),
            changed_score=rank * subspace.score_power(dimension, window, snr, rank),
            oracle_delay=cusum.oracle_delay(snr, rank, arl),
            paper=paper_values(dimension, snr, arl, request.window) if rank == 1 else None,
        )

    def build(self, request: Request, design: Design, direction: Floats | None) -> Method:
        if design.window is None:
            raise ValueError(f"method {request.method!r} needs a design with a window")
        return SubspaceCusum(request.dimension, design.window, request.rank, request.hop)

    def memory_needed(self, request: Request, window: int) -> int:
        return memory_needed(request.dimension, window, request.rank, request.hop)

    def changed_score(self, design: Design, snr: float) -> float:
        assert design.window is not None
        return design.rank * subspace.score_power(design.dimension, design.window, snr, design.rank)

    def best_window(self, request: Request) -> int:
        return subspace.best_window(request.dimension, request.snr, request.rank, request.arl)

    def lookahead(self, design: Design) -> int:
        return design.window or 0

    def with_longer_window(self, design: Design, window: int) -> Design:
        """Scores on noise do not depend on the window, so a surer direction is all gain."""
        dimension, snr, rank = design.dimension, design.snr, design.rank
        longer = replace(design, window=window)
        delay = subspace.expected_delay(
            dimension, window, snr, rank, design.drift, design.threshold, design.hop
        )
        return replace(longer, expected_delay=delay, changed_score=self.changed_score(longer, snr))

    def compile_kernels(self, method: str) -> None:
        compile_kernels()


RECIPE = SubspaceRecipe()
