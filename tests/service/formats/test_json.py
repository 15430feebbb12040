import gzip
import json
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan

from service.formats import DecodeLimits, FormatError, decode_body, load_json
from service.formats.json.samples import _timed_and_untimed
from service.formats.source import CHUNK_BYTES
from tests.sample_files import MOMENTS, NAMES, TIMES, VALUES, assert_is_the_recording, read, refusal

ISO = [moment.isoformat() + "Z" for moment in MOMENTS]
MILLISECONDS = (TIMES.astype(np.int64) // 10**6).tolist()
ROWS = VALUES.tolist()
COLUMNS = dict(zip(NAMES, VALUES.T.tolist(), strict=True))
UNTIMED = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
RECORDS = [{"time": time, **record} for time, record in zip(ISO, UNTIMED, strict=True)]


def dump(value, **options):
    return json.dumps(value, ensure_ascii=False, **options)


def lines(values, end="\n", **options):
    return "".join(dump(value, **options) + end for value in values)


SAME_AS_CLEAN = {
    "records": dump(RECORDS),
    "indented": dump(RECORDS, indent=2),
    "escaped": json.dumps(RECORDS),
    "bom": dump(RECORDS).encode("utf-8-sig"),
    "utf-16": lines(RECORDS, "\r\n").encode("utf-16"),
    "cp1252": dump(RECORDS).encode("cp1252"),
    "gzip": gzip.compress(lines(RECORDS).encode()),
    "ndjson": lines(RECORDS),
    "ndjson with blank lines": lines(RECORDS, "\n \n"),
    "ndjson with commas": lines(RECORDS, ",\n"),
    "ndjson of batches": lines([RECORDS[:7], [], RECORDS[7:]]),
    "one indented object after another": lines(RECORDS, indent=1),
    "comments and a last comma": f'// a "[ note\n/* ] */{dump(RECORDS)[:-1]},] # end',
    "code fence": f"```json\n{dump(RECORDS)}\n```\n",
    "keys in any order": dump(
        [RECORDS[0], *(dict(reversed(each.items())) for each in RECORDS[1:])]
    ),
    "quoted numbers": dump([{key: str(cell) for key, cell in each.items()} for each in RECORDS]),
    "labels": dump([{"device": "pump [3", "ok": True, **each} for each in RECORDS]),
    "row numbers": dump([{"seq": n, **each} for n, each in enumerate(RECORDS)]),
    "newest first": dump(RECORDS[::-1]),
    "wrapped": dump({"status": "ok", "data": RECORDS}),
    "columns": dump({"timestamp": MILLISECONDS, **COLUMNS}),
    "pandas columns": dump(
        {name: dict(zip(MILLISECONDS, cells, strict=True)) for name, cells in COLUMNS.items()}
    ),
    "pandas index": dump(dict(zip(ISO, UNTIMED, strict=True))),
    "pandas split": dump({"columns": NAMES, "index": MILLISECONDS, "data": ROWS}),
    "envelope": dump({"samples": ROWS, "channels": NAMES, "times": ISO}),
    "envelope of records": dump({"samples": UNTIMED, "times": [ms / 1000 for ms in MILLISECONDS]}),
    "envelope of columns": dump({"samples": COLUMNS, "times": MILLISECONDS}),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_each_form_reads_as_the_clean_file(form):
    assert_is_the_recording(read(SAME_AS_CLEAN[form]))


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("[1, 2, 3]", None, [[1, 2, 3]]),
        ("[[1, null], [NaN, 4e0]]", None, [[1, nan], [nan, 4]]),
        ("[1, 2]\n[3, 4]", None, [[1, 2], [3, 4]]),
        ('[1, "NaN"]', None, [[1, nan]]),
        ('["2024-01-01T00:00:00Z", 1, 2]', None, [[1, 2]]),
        ('{"a": 1, "b": null}', ("a", "b"), [[1, nan]]),
        ('[{"a": 1}, {"b": 2}]', ("a", "b"), [[1, nan], [nan, 2]]),
        ('{"t": 21.5, "h": 40}', ("t", "h"), [[21.5, 40]]),
        ('{"ts": 1700000000123, "a": 1}', ("a",), [[1]]),
        ('{"NaN": NaN, "// ]": 2}', ("NaN", "// ]"), [[nan, 2]]),
        ('{"acc": {"x": 1, "y": 2}, "rpm": 3}', ("acc.x", "acc.y", "rpm"), [[1, 2, 3]]),
        ('{"time": 1700000000, "values": [1, 2]}', ("0", "1"), [[1, 2]]),
        ('{"values": [1, 2]}', ("0", "1"), [[1, 2]]),
        ('{"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}}', ("a", "b"), [[1, 3], [2, 4]]),
        ('{"samples": [1, 2]}', None, [[1, 2]]),
        ('{"samples": [[1, 2]], "channels": ["index", "t"]}', ("index", "t"), [[1, 2]]),
    ],
)
@pytest.mark.parametrize("padding", ["", " "])
def test_small_bodies_read_alike_by_the_short_cut_and_the_long_way(text, names, values, padding):
    batch = decode_body((padding + text).encode(), "application/x-www-form-urlencoded")
    assert batch.names == names
    np.testing.assert_array_equal(batch.values, values)


def test_an_envelope_carries_offset_start_and_rate():
    batch = read(dump({"samples": ROWS, "offset": 7, "start_time": ISO[0], "sample_rate": 50}))
    assert (batch.offset, batch.start_time, batch.sample_rate) == (7, TIMES[0], 50)
    assert_is_the_recording(batch, None, None)


def test_an_envelope_keeps_its_order_whatever_its_times():
    batch = read(" " + dump({"samples": ROWS, "times": ISO[::-1]}))
    assert_is_the_recording(batch, None, TIMES[::-1])


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("[]", "no_samples", []),
        ('{"samples": []}', "no_samples", []),
        ("{}", "no_channels", []),
        ("[[]]", "no_channels", []),
        ("[1, 2", "malformed", ["cut short"]),
        ("[[1, 2], [3, 4]", "malformed", ["cut short"]),
        ("[1, 2]\n[3 4]\n", "malformed", ["line 2"]),
        ("[1, 2] x", "malformed", ["stray"]),
        ("[[1, 2], 3]", "malformed", ["sample 1"]),
        ("[[1, 2], [3]]", "wrong_width", ["sample 1", "expected 2", "got 1"]),
        ("[[[1]]]", "bad_value", ["sample 0"]),
        ('[1, "x"]', "bad_value", ["'x'"]),
        ('[1, "2"]', "bad_value", ["quotes"]),
        ("[1, true]", "bad_value", ["True"]),
        ("[1, Infinity]", "bad_value", ["Infinity"]),
        ("[1, 1e999]", "bad_value", ["infinity"]),
        ('{"a": 1, "b": "2 V"}', "bad_value", ["'b'", "exclude"]),
        ('{"a": "inf"}', "bad_value", ["infinity"]),
        ('{"a": [1, 2], "b": [3]}', "wrong_width", []),
        ('{"rate": 50, "a": [1, 2], "b": [3, 4]}', "bad_value", ["'a'"]),
        ('{"data": [[1, 2]], "offset": 5}', "malformed", ['"samples"']),
        ('{"samples": [[1]], "ofset": 1}', "malformed", ["'ofset'"]),
        ('{"samples": null}', "malformed", []),
        ('{"samples": [[1]], "offset": -1}', "bad_value", ["offset"]),
        ('{"samples": [[1]], "offset": true}', "bad_value", ["offset"]),
        ('{"samples": [[1]], "times": [1, 2]}', "bad_time", ["expected 1"]),
        ('{"samples": [[1], [2]], "times": [1, null]}', "bad_time", ["times[1]"]),
        ('{"samples": [[1]], "times": [1], "start_time": 1}', "bad_time", ["just one"]),
        ('{"samples": [[1]], "start_time": "noon"}', "bad_time", ["start_time"]),
        ('{"samples": [[1]], "channels": ["a", "b"]}', "wrong_width", []),
        ('{"samples": [1]}\n{"samples": [2]}', "malformed", ["only"]),
    ],
)
def test_refusals_name_the_cause(text, code, words):
    message = refusal(text, code)
    assert all(word in message for word in words), message


@pytest.mark.parametrize("form", [dump, lines, lambda rows: dump({"samples": rows}, indent=0)])
def test_values_that_span_chunks(form):
    rows = [{'a"]': n / 7, "b\\": -n} for n in range(CHUNK_BYTES // 7)]
    text = form(rows)
    assert len(text) > 4 * CHUNK_BYTES
    assert read(text).values.tolist() == [list(row.values()) for row in rows]


def test_a_long_envelope_keeps_its_facts_and_its_line_numbers():
    rows = ",\n".join(["[1.23456789012345, 2.34567890123456]"] * 40_000)
    batch = read(f'{{"channels": ["a", "b"],\n"samples": [{rows}], "offset": 3}}')
    assert (batch.names, batch.offset, len(batch)) == (("a", "b"), 3, 40_000)
    assert "line 40002:" in refusal(f'{{\n"samples": [{rows},\n[1 2]]}}', "malformed")
    assert "line 40001:" in refusal(f'{{"samples": [{rows}],\n"offset" 3}}', "malformed")
    refusal(f'{{"reply": {{"samples": [{rows}]}}}}', "bad_value")


def test_a_key_that_comes_late_is_never_dropped_in_silence():
    text = lines([{"a": 1}] * 5000 + [{"a": 1, "b": 2}])
    assert "sample 5000: 'b'" in refusal(text, "unknown_channel")
    assert read(text, exclude="b").values.shape == (5001, 1)


def test_json_that_is_not_samples():
    assert load_json('{"snr": 2}'.encode("utf-16")) == {"snr": 2}
    for text in ['{"snr": NaN}', "{", "", "[" * 9 + "]" * 9]:
        with pytest.raises(FormatError):
            load_json(text.encode(), DecodeLimits(max_depth=8))


def outcome(decode):
    try:
        found = decode()
    except FormatError as error:
        return error.code, str(error)
    return repr(found), found.values.tobytes()


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**64)
CELLS = NUMBERS | st.sampled_from([None, True, False, "1", "on", [1], {}])


@settings(deadline=None, derandomize=True, max_examples=300)
@given(
    st.sampled_from([NUMBERS, NUMBERS | st.none(), NUMBERS | st.booleans(), CELLS]).flatmap(
        lambda cells: st.lists(st.lists(cells, min_size=2, max_size=3), min_size=1, max_size=3)
    ),
    st.sampled_from(["%s", '{"samples": %s}', '{"samples": %s, "sample_rate": null}']),
)
def test_the_short_cut_reads_arrays_as_the_long_way_does(rows, envelope):
    body = (envelope % dump(rows)).encode()
    assert outcome(lambda: decode_body(body)) == outcome(lambda: decode_body(b" " + body))


@settings(deadline=None, derandomize=True)
@given(
    st.lists(
        st.fixed_dictionaries(
            {"channel": st.sampled_from("ab"), "value": st.floats(-9, 9) | st.none()},
            optional={key: st.sampled_from([1.7e9, 1.8e9, None]) for key in ("time", "timestamp")},
        ),
        min_size=1,
        max_size=4,
    )
)
def test_readings_are_parted_by_whether_each_has_a_time(records):
    def has_time(record):
        return any(record.get(key) for key in ("time", "timestamp"))

    stated = [{k: v for k, v in each.items() if v or k == "value"} for each in records]
    runs = [list(run) for _, run in groupby(stated, has_time)]
    assert list(map(list, _timed_and_untimed(records))) == runs
