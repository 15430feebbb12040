import json
import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from detector_core import Settings
from detector_core.design import average_run_length, design_for
from detector_core.methods import build_method, memory_needed
from tests.detector_core.signals import white

METHODS = {
    "subspace": {"window": 20},
    "adaptive": {},
    "exact": {"direction": [1, 0, 0, 0, 0]},
    "largest-eigenvalue": {"window": 20},
}


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def test_the_papers_example_gets_the_papers_drift_and_the_exact_threshold():
    design = design_for(Settings(window=20, arl=1e3), 5)
    assert design.drift == pytest.approx(1.6 * math.log(1.6) / 0.6)
    assert design.tail_exponent == pytest.approx((1 - 1 / 1.6) / 2)
    assert design.threshold == pytest.approx(18.476, rel=1e-3)
    assert design.paper.drift == pytest.approx(design.drift)
    assert average_run_length(design.paper.threshold, design.drift) == pytest.approx(34e3, rel=0.02)


def test_the_papers_window_can_be_too_short_for_its_own_lemma():
    design = design_for(Settings(arl=1e4), 100)
    assert (design.paper.window, design.paper.shortest_window) == (139, 198)
    assert design.paper.drift is design.paper.expected_delay is None
    assert design.window > 198


def test_the_exact_cusum_is_the_oracle():
    design = design_for(Settings(method="exact", direction=[1, 0], arl=1e4), 2)
    assert design.drift == pytest.approx(2 * math.log(2))
    assert design.threshold == pytest.approx(24.606, rel=1e-3)
    assert design.window is None
    assert design.expected_delay == design.oracle_delay


@pytest.mark.parametrize("size", [1, 3])
def test_with_no_direction_to_find_the_window_is_as_short_as_it_can_be(size):
    design = design_for(Settings(rank=size), size)
    assert design.window == size
    assert design.expected_delay == pytest.approx(size + design.oracle_delay)


@pytest.mark.parametrize("window", [1, 2, 8, 37])
def test_a_short_window_gets_a_drift_between_the_two_mean_scores(window):
    design = design_for(Settings(window=window), 20)
    assert 1 < design.drift < design.changed_score


@pytest.mark.parametrize("method", METHODS)
def test_a_given_threshold_decides_the_arl(method):
    asked = Settings(method=method, **METHODS[method])
    threshold = design_for(asked.changed(arl=5e4), 5).threshold
    design = design_for(asked.changed(threshold=threshold), 5)
    assert design.threshold == threshold
    assert design.arl == pytest.approx(5e4, rel=1e-4)


def test_a_drift_too_high_for_the_request_reports_the_true_arl():
    design = design_for(Settings(drift=12, arl=100), 5)
    assert design.drift == 12
    assert design.arl == pytest.approx(1880, rel=0.01)  # 1 / P(chi-squared > 12)


def test_hop_costs_delay_and_nothing_else():
    plain, hopping = design_for(Settings(), 8), design_for(Settings(hop=10), 8)
    assert hopping.threshold == plain.threshold
    assert hopping.expected_delay == pytest.approx(plain.expected_delay + 9)


def test_streams_that_differ_in_other_settings_share_a_design():
    assert design_for(Settings(channels=["a", "b"]), 2) is design_for(Settings(warmup=500), 2)


def test_a_rank_above_the_dimension_is_refused():
    with pytest.raises(ValueError, match="dimension of at least 3, got 2"):
        design_for(Settings(rank=3), 2)


def test_the_exact_method_needs_its_direction():
    asked = Settings(method="exact", direction=[1, 0])
    with pytest.raises(ValueError, match="needs a direction of 2 numbers"):
        build_method(asked, design_for(asked, 2), 2)


@pytest.mark.parametrize("method", ["subspace", "adaptive", "largest-eigenvalue"])
def test_memory_needed_covers_the_state(method):
    asked = Settings(method=method)
    built = build_method(asked, design_for(asked, 100), 100)
    built.score(white(1000, 100))
    size = sum(array.nbytes for array in built.state().values())
    assert size <= memory_needed(asked, 100) < 20 * size


@settings(max_examples=100)
@given(
    dimension=st.integers(1, 4000),
    snr=powers_of_ten(-3, 6),
    arl=powers_of_ten(1, 15),
    rank=st.integers(1, 4) | st.integers(1, 4000),
)
def test_every_request_within_the_bounds_is_met(dimension, snr, arl, rank):
    rank = min(rank, dimension)
    design = design_for(Settings(snr=snr, arl=arl, rank=rank), dimension)
    assert design.arl == arl
    assert design.window >= rank
    assert design.drift > rank
    assert design.oracle_delay <= design.expected_delay <= design.window + 1.01 * arl


@settings(max_examples=100)
@given(
    method=st.sampled_from(list(METHODS)),
    dimension=st.sampled_from([300, 4000, 2**31]),
    window=st.none() | st.integers(1, 2**31),
    drift=st.none() | powers_of_ten(1e-12, 3) | st.just(1e308),
    threshold=st.none() | powers_of_ten(-6, 6) | st.sampled_from([5e-324, 1e308]),
)
def test_any_override_gives_plain_json(method, dimension, window, drift, threshold):
    chosen = {
        "subspace": {"window": window, "drift": drift},
        "exact": {"direction": [1], "drift": drift},
        "largest-eigenvalue": {"window": window and max(window, 40)},
        "adaptive": {},
    }[method]
    assume(drift is None or drift > 1)
    design = design_for(Settings(method=method, threshold=threshold, **chosen), dimension)
    json.dumps(design.to_dict(), allow_nan=False)
    assert design.threshold > 0
    assert design.arl >= 1
