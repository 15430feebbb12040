import gzip
import io

import numpy as np
import pytest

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
