import gzip
import io
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from service.formats import FormatError, ReadOptions, decode_body
from subspace_cusum.rows import Rows
from tests.sample_files import NAMES, TIMES, VALUES, assert_is_the_recording, read, refusal
from tests.servers import npy

WHOLE = np.arange(12).reshape(4, 3)


@pytest.mark.parametrize("kind", ["f2", "f4", "f8", "g", "i1", "u2", "i4", "i8", "u8"])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("order", "CF")
def test_any_numeric_type_and_order(kind, byte_order, order):
    body = npy(WHOLE.astype(byte_order + kind, order=order))
    for batch in (read(body), read(gzip.compress(body))):
        assert batch.values.tolist() == WHOLE.tolist()
        assert batch.values.dtype == np.float64
        assert batch.values.flags.c_contiguous


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_every_version(version):
    file = io.BytesIO()
    np.lib.format.write_array(file, VALUES, version)
    assert_is_the_recording(read(file.getvalue()), None, None)


def test_doubles_are_not_copied():
    body = npy(VALUES)
    assert np.shares_memory(read(body).values, np.frombuffer(body, np.uint8))


def test_one_dimension_is_one_sample_unless_turned():
    assert read(npy(np.arange(3))).values.tolist() == [[0, 1, 2]]
    assert read(npy(np.arange(3)), transpose=True).values.tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("order", "CF")
def test_a_file_of_many_blocks_either_way_up(order):
    values = np.random.default_rng(0).integers(100, size=(100_000, 3)).astype("i2", order=order)
    np.testing.assert_array_equal(read(npy(values), exclude="1").values, values[:, [0, 2]])
    np.testing.assert_array_equal(read(npy(values.T), transpose=True).values, values)


def test_named_fields_and_times():
    records = np.rec.fromarrays([TIMES, *VALUES.T], names=["when", *NAMES])
    assert_is_the_recording(read(npy(records)))
    epoch = np.column_stack([TIMES.astype(np.int64) / 1e9, VALUES])
    assert_is_the_recording(read(npy(epoch), time_column="0"), None)


class Touchy:
    loaded = False

    def __reduce__(self):
        return setattr, (Touchy, "loaded", True)


def test_objects_are_never_unpickled():
    assert "real numbers" in refusal(npy(np.array([[Touchy()]])), "unsupported_format")
    assert not Touchy.loaded


@pytest.mark.parametrize(
    ("body", "code", "word"),
    [
        (npy(WHOLE.astype(complex)), "unsupported_format", "imaginary"),
        (npy(np.array([["a"]])), "unsupported_format", "U1"),
        (npy(np.zeros((2, 2, 2))), "wrong_width", "shape"),
        (npy(np.float64(1)), "wrong_width", "shape"),
        (npy(np.zeros((0, 3))), "no_samples", "shape"),
        (npy(np.array([[1], [np.inf]])), "bad_value", "sample 1"),
        (npy(WHOLE)[:-1], "malformed", "promises"),
        (npy(WHOLE) * 2, "malformed", "promises"),
        (npy(WHOLE)[:20], "malformed", "header"),
    ],
    ids=range(9),
)
def test_refusals_name_the_cause(body, code, word):
    assert word in refusal(body, code)


WORDS = "x", "y", "value", "quality", "id", "sensor", "year", "month", "day", "index", "ms", "t"
ODD_NAMES = st.sampled_from([*WORDS, "time", "_time", "a  b", "", "updated_at", "n" * 100])


@settings(deadline=None, derandomize=True, max_examples=300)
@given(
    st.none() | st.lists(ODD_NAMES | st.text(max_size=3), min_size=3, max_size=3),
    st.none() | st.integers(-(2**63) + 1, 2**63 - 99),
    st.sampled_from([1, 9]),
    st.sampled_from([0, 2020, 1.7e9, np.nan]),
)
def test_the_client_s_arrays_say_what_its_json_does_or_are_refused(names, start, count, level):
    times = None if start is None else (start + np.arange(count)[::-1]).astype("M8[ns]")
    rows = Rows.of(level + np.arange(count * 3.0).reshape(-1, 3), times, names)
    assume(rows.fits_arrays)
    try:
        batch = decode_body(rows.arrays(), worded=None)
    except FormatError as error:
        assert error.code == "malformed"  # noqa: PT017
        assert not (set(names or "x") <= set(WORDS) and len(set(names or "abc")) == 3) or (
            abs(start) > 9.2e18
        )
    else:
        options = ReadOptions(time_column="none") if names else None
        by_json = decode_body(rows.body(), None, options, worded=None)
        np.testing.assert_equal(vars_of(batch), vars_of(by_json))


def vars_of(batch):
    return {field.name: getattr(batch, field.name) for field in fields(batch)}


def records(field, cells):
    return npy(np.array(cells).view([(field, np.array(cells).dtype)]))


FOUR_TIMES = np.arange(4).astype("M8[ns]")


@pytest.mark.parametrize(
    "rest",
    [
        npy(WHOLE),
        records("time", FOUR_TIMES[:3]),
        records("time", FOUR_TIMES)[:-1],
        records("time", FOUR_TIMES)[:40],
        records("time", FOUR_TIMES) + b"\n",
        records("time", np.arange(4)),
        records("time", np.array(["NaT"] * 4, "M8[ns]")),
        records("channel", [1, 2, 3]),
        records("channel", ["a", "b", "\ud800"]),
        records("channel", list("abc")) + records("time", FOUR_TIMES),
    ],
    ids=range(10),
)
def test_nothing_else_may_follow_the_values(rest):
    with pytest.raises(FormatError, match="header promises"):
        decode_body(npy(WHOLE) + rest)
