"""Batches, saved state, memory and bad arguments."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector_core.methods.subspace import SubspaceCusum, compile_kernels, memory_needed
from detector_core.methods.subspace import method as layouts
from detector_core.methods.subspace.narrow import score_narrow
from detector_core.methods.subspace.wide import score_wide

SIZES = [(5, 20, 1, 1), (9, 3, 2, 1), (50, 70, 1, 1), (50, 12, 2, 1), (20, 60, 1, 4), (7, 5, 1, 30)]


def spiky_noise(rows, dimension, seed=0):
    rng = np.random.default_rng(seed)
    spikes = rng.choice([1, 0, 1e4, 1e9], (rows, 1), p=[0.97, 0.01, 0.01, 0.01])
    return rng.standard_normal((rows, dimension)) * spikes


@pytest.mark.parametrize("sizes", SIZES)
def test_one_sample_at_a_time_across_saves_gives_the_same_bits(sizes):
    x = spiky_noise(400, sizes[0])
    method, scores = SubspaceCusum(*sizes), []
    for sample in x:
        scores.append(method.score(sample[None])[0])
        state, method = method.state(), SubspaceCusum(*sizes)
        method.load(state)
    np.testing.assert_array_equal(scores, SubspaceCusum(*sizes).score(x))


@settings(max_examples=100)
@given(
    dimension=st.integers(1, 70),
    window=st.integers(1, 90),
    rank=st.integers(1, 3),
    hop=st.sampled_from([1, 1, 1, 2, 5, 33]),
    cuts=st.lists(st.integers(0, 300), max_size=25),
    seed=st.integers(0, 2**32),
)
def test_any_split_gives_the_same_bits(dimension, window, rank, hop, cuts, seed):
    sizes = dimension, window, min(rank, dimension), hop
    x = spiky_noise(300, dimension, seed)
    method, scores = SubspaceCusum(*sizes), []
    for number, batch in enumerate(np.split(x, sorted(cuts))):
        scores.append(method.score(batch))
        if number % 3 == 1:  # loading must also wipe out what a used method holds
            state, method = method.state(), SubspaceCusum(*sizes)
            method.score(x[::-1] * 1e20)
            method.load(state)
    np.testing.assert_array_equal(np.concatenate(scores), SubspaceCusum(*sizes).score(x))


@pytest.mark.parametrize("sizes", SIZES)
def test_neither_samples_nor_state_are_aliased(sizes):
    x = spiky_noise(200, sizes[0])
    expected = SubspaceCusum(*sizes).score(x)
    method, batch = SubspaceCusum(*sizes), x[:111].copy()
    method.score(batch)
    np.testing.assert_array_equal(batch, x[:111])
    for array in (batch, *method.state().values()):
        array[...] = 7
    np.testing.assert_array_equal(method.score(x[111:]), expected[111:])


@settings(max_examples=100)
@given(
    dimension=st.integers(1, 40),
    window=st.integers(2, 60),
    hop=st.sampled_from([1, 1, 3]),
    cut=st.integers(0, 200),
    to_narrow=st.booleans(),
)
def test_a_state_carries_over_to_a_kernel_of_another_layout(dimension, window, hop, cut, to_narrow):
    x = np.random.default_rng(0).standard_normal((250, dimension))
    x[:, 0] *= 9  # so that rounding cannot turn the leading direction
    methods = [SubspaceCusum(dimension, window, hop=hop)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layouts, "LARGEST_NARROW", 0 if dimension <= 32 else 64)
        patch.setattr(layouts, "_windows_together", lambda *_: 3)
        methods.append(SubspaceCusum(dimension, window, hop=hop))
    saving, loading = methods[::-1] if to_narrow else methods
    saving.score(x[:cut])
    loading.load(saving.state())
    np.testing.assert_allclose(loading.score(x[cut:]), saving.score(x[cut:]), atol=1e-4)


def test_streams_on_several_threads_do_not_disturb_each_other():
    def run(sizes):
        return SubspaceCusum(*sizes).score(spiky_noise(3000, sizes[0]))

    with ThreadPoolExecutor(4) as pool:
        for sizes, scores in zip(SIZES * 2, pool.map(run, SIZES * 2), strict=True):
            np.testing.assert_array_equal(scores, run(sizes))


def test_read_only_and_strided_samples_need_no_more_compiling():
    compile_kernels()
    x = spiky_noise(60, 4)
    frozen = np.frombuffer(x.tobytes()).reshape(x.shape)
    for hop in (1, 2):
        expected = SubspaceCusum(4, 9, hop=hop).score(x)
        for other in (frozen, np.asfortranarray(x)):
            np.testing.assert_array_equal(SubspaceCusum(4, 9, hop=hop).score(other), expected)
    assert len(score_narrow.signatures) == len(score_wide.signatures) == 1


@pytest.mark.parametrize("sizes", [(5, 20, 1, 1), (64, 256, 2, 1), (1024, 200, 1, 100)])
def test_memory_needed_is_what_a_stream_keeps(sizes):
    compile_kernels()
    x = spiky_noise(700, sizes[0])
    tracemalloc.start()
    method = SubspaceCusum(*sizes)
    method.score(x)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept == pytest.approx(memory_needed(*sizes), rel=0.01, abs=2000)


@pytest.mark.parametrize("sizes", [(0, 5, 1, 1), (3, 0, 1, 1), (3, 5, 4, 1), (3, 5, 1, 0)])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(ValueError, match="at least 1, and rank at most dimension"):
        SubspaceCusum(*sizes)


def test_eigenvalue_with_a_hop_is_refused():
    with pytest.raises(ValueError, match="needs rank 1 and hop 1"):
        SubspaceCusum(3, 5, hop=2, eigenvalue=True)


@pytest.mark.parametrize("hop", [1, 2])
def test_samples_of_another_width_are_refused(hop):
    with pytest.raises(ValueError, match="dimension"):
        SubspaceCusum(3, 5, hop=hop).score(np.zeros((4, 9)))


@pytest.mark.parametrize("hop", [1, 2])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("position", np.array(-1)),
        ("samples", np.zeros((2, 3))),
        ("scatter", np.zeros(99)),
        ("scatter_wear", None),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(hop, name, value):
    x = spiky_noise(80, 3)
    other, method = SubspaceCusum(3, 20, hop=hop), SubspaceCusum(3, 20, hop=hop)
    other.score(x[50:])
    method.score(x[:40])
    state = {
        key: array for key, array in (other.state() | {name: value}).items() if array is not None
    }
    with pytest.raises(ValueError, match=name):
        method.load(state)
    np.testing.assert_array_equal(method.score(x[40:]), SubspaceCusum(3, 20, hop=hop).score(x)[40:])
