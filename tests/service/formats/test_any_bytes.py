"""Any bytes give a sound batch or a FormatError, and limits act before the memory is spent."""

import gzip
import json
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from service.formats import (
    DecodeLimits,
    FormatError,
    ReadOptions,
    decode_body,
    load_json,
    parse_time,
)
from service.formats.batch import join_batches
from service.formats.context import DecodeContext
from service.formats.dispatch import decode_source
from service.formats.source import Source
from tests.mseed_files import mseed
from tests.sample_files import NAMES, TIMES, VALUES, read, refusal, table
from tests.servers import npy

LIMITS = DecodeLimits(max_bytes=2**16, max_channels=64, max_depth=8, max_values=2**15)
CELLS = [
    *("", " ", "0", "1", "2", "-1.5", "1,5", "1.234", "1e308", "-1e308", "1e999", "nan", "NA", "-"),
    *("1700000000", "45000.123456789", "20240101", "2024-01-01", "10:00:01", "01/02/2024", "PM"),
    *("2024-01-01T10:00:00Z", "2261-12-31 24:00", "1678-01-01 00:00+23:59", "9999 days 9999:00"),
    *(
        "time",
        "t",
        "date",
        "index",
        "year",
        "month",
        "day",
        "a",
        "Total",
        "°C",
        "#",
        '"',
        '"a"',
        "٣",
    ),
]
KEYS = [
    *("samples", "offset", "times", "start_time", "channels", "sample_rate", "columns", "data"),
    *("index", "values", "time", "t", "a", "0", "1", "", "2024-01-01"),
]
SEEDS = [
    table().encode(),
    table(";").encode("utf-16"),
    gzip.compress(table().encode(), mtime=0),
    json.dumps({"samples": VALUES[:3].tolist(), "times": [1, 2, 3], "offset": 0}).encode(),
    npy(VALUES[:2]),
    npy(np.rec.fromarrays([TIMES[:2], ["a", "b"], *VALUES[:2].T], names=["t", "u", *NAMES])),
    mseed("XX.A..BHZ", np.arange(50)) + mseed("XX.B..BHZ", np.arange(50.0), rate=25),
    mseed("XX.A..BHZ", np.arange(50), version=3),
]

cells = st.sampled_from(CELLS)
tables = st.builds(
    lambda rows, delimiter, repeats: "\n".join(map(delimiter.join, rows + rows[-1:] * repeats)),
    st.integers(1, 4).flatmap(
        lambda width: st.lists(st.lists(cells, min_size=width, max_size=width + 1), max_size=5)
    ),
    st.sampled_from(",;\t |"),
    st.sampled_from([0, 9]),
)
json_texts = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | cells,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=12,
).map(json.dumps)


@st.composite
def damaged(draw):
    body = bytearray(draw(st.sampled_from(SEEDS)))
    for _ in range(draw(st.integers(1, 4))):
        place = draw(st.integers(0, min(len(body), 130)) | st.integers(0, len(body)))
        patch = draw(st.binary(min_size=1, max_size=4))
        body[place : place + draw(st.sampled_from([len(patch), len(patch), 0, 9999]))] = patch
    return bytes(body)


options = st.just({}) | st.lists(
    st.sampled_from(
        [
            *(("columns", "1,a"), ("columns", "*"), ("exclude", "0"), ("missing", "1,inf")),
            *(("encoding", "utf-16"), ("encoding", "utf-7"), ("encoding", "shift_jis")),
            *(("delimiter", " "), ("delimiter", "#"), ("decimal", "comma"), ("skip_lines", 1)),
            *(("header", True), ("header", False), ("transpose", True), ("resample", 7.3)),
            *(("time_column", "0"), ("time_column", "0,1"), ("time_column", "none")),
            *(("time_format", "%Y-%m-%d"), ("time_format", "%Y%Y"), ("date_order", "ymd")),
            *(("time_unit", "excel"), ("time_unit", "d"), ("time_zone", "Europe/Berlin")),
        ]
    ),
    max_size=3,
).map(dict)


def assert_sound_or_refused(body, chosen):
    try:
        batch = decode_body(body, None, ReadOptions(**chosen), LIMITS)
    except FormatError as error:
        message = str(error)
    else:
        rows, width = batch.values.shape
        assert batch.values.dtype == np.float64
        assert batch.values.flags.c_contiguous
        assert rows
        assert 0 < width <= LIMITS.max_channels
        assert not np.isinf(batch.values).any()
        assert batch.names is None or len(set(filter(None, batch.names))) == width
        assert batch.times is None or (batch.times.shape, batch.times.dtype) == ((rows,), "M8[ns]")
        message = " ".join(batch.notes)
    assert message.isprintable()


@settings(max_examples=300)
@given(st.binary() | st.text().map(str.encode) | damaged(), options)
def test_any_bytes(body, chosen):
    assert_sound_or_refused(body, chosen)


@settings(max_examples=300)
@given(tables, options)
def test_any_table(text, chosen):
    assert_sound_or_refused(text.encode(), chosen)


@settings(max_examples=200)
@given(st.lists(json_texts, min_size=1, max_size=2).map("\n".join), options)
def test_any_json(text, chosen):
    assert_sound_or_refused(text.encode(), chosen)
    with suppress(FormatError):
        load_json(text.encode())


@settings(max_examples=100)
@given(
    st.dictionaries(st.sampled_from([*KEYS, "date", "year"]), st.floats(0, 2e9) | cells, max_size=3)
)
def test_the_short_cut_agrees_with_the_long_way(record):
    def outcome(text):
        try:
            return repr(decode_body(text.encode()))
        except FormatError as error:
            return error.code

    assert outcome(json.dumps(record)) == outcome(" " + json.dumps(record))


@given(st.text() | cells)
def test_any_time(text):
    with suppress(FormatError):
        assert not np.isnat(parse_time(text))


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 12), st.integers(2, 4)),
        elements=st.floats(allow_infinity=False),
    ),
    st.sampled_from(["csv", "german", "ndjson", "array"]),
    st.integers(1, 200),
)
def test_values_come_back_exactly_however_the_bytes_arrive(values, form, size):
    names = ["time", *(f"é{n}" for n in range(values.shape[1]))]
    rows = [[str(time), *row] for time, row in zip(TIMES, values.tolist(), strict=False)]
    records = [dict(zip(names, row, strict=True)) for row in rows]
    text = "\r\n".join(",".join(map(str, row)) for row in [names, *rows])
    body = {
        "csv": text,
        "german": text.replace(",", ";").replace(".", ","),
        "ndjson": "\n".join(map(json.dumps, records)),
        "array": json.dumps(records, indent=1),
    }[form].encode()
    pieces = (body[start : start + size] for start in range(0, len(body), size))
    source = Source(chunk for piece in pieces for chunk in (piece, b""))
    batch = join_batches(list(decode_source(source, DecodeContext(ReadOptions(), LIMITS))))
    np.testing.assert_array_equal(batch.values, values)
    np.testing.assert_array_equal(batch.times, TIMES[: len(values)])


def npy_header(text):
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode()


MEBIBYTE = 2**20
OVER_A_LIMIT = {
    "size": lambda: b"1\n" * 3 * MEBIBYTE,
    "gzip": lambda: gzip.compress(b" " * MEBIBYTE, 1) * 200,
    "nesting": lambda: b"[" * 4 * MEBIBYTE,
    "closed nesting": lambda: b"[" * 500 + b"]" * 500,
    "json values": lambda: b'{"samples": [' + b"[]," * MEBIBYTE + b"[]]}",
    "json channels": lambda: b"[" + b"1," * 1000 + b"1]",
    "sparse keys": lambda: json.dumps([{f"k{n}": 1} for n in range(4000)]).encode(),
    "table channels": lambda: b"1," * 2 * MEBIBYTE,
    "table values": lambda: b"1,2\n" * MEBIBYTE,
    "npy shape": lambda: npy_header(
        "{'descr': '<f8', 'fortran_order': False, 'shape': (99999999999, 3), }"
    ),
    "npy header": lambda: b"\x93NUMPY\x02\x00\xff\xff\xff\x7f{}",
    "npy widening": lambda: npy(np.zeros((MEBIBYTE, 4), "i1")),
    "mseed gaps": lambda: b"".join(mseed("XX.A..BHZ", [1], start=900 * n) for n in range(500)),
}


@pytest.mark.parametrize("case", OVER_A_LIMIT)
def test_a_limit_acts_before_the_memory_is_spent(case):
    body = OVER_A_LIMIT[case]()
    read(mseed("XX.A..BHZ", [1]))  # so that no import is counted
    limits = {"max_bytes": 5 * MEBIBYTE, "max_channels": 64, "max_values": 10_000}
    tracemalloc.start()
    try:
        refusal(body, "too_large", limits)
        assert tracemalloc.get_traced_memory()[1] < 12 * MEBIBYTE
    finally:
        tracemalloc.stop()
