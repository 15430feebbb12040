import gzip
import io

import numpy as np
import pytest
from numpy import nan

from service.formats import FormatError, ReadOptions, decode_body, match_channels
from service.formats.source import CHUNK_BYTES
from tests.sample_files import MOMENTS, NAMES, VALUES, assert_is_the_recording, read, refusal, table

CLEAN = table()
HEADER, BODY = CLEAN.split("\n", 1)
LINES = CLEAN.splitlines()
BARE = table(time=None, header=None)


def german(number, group=""):
    return f"{number:,.4f}".translate(str.maketrans({",": group, ".": ","}))


def each_line(text, form):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in members": gzip.compress(CLEAN[:500].encode()) + gzip.compress(CLEAN[500:].encode()),
    "semicolons": table(";"),
    "decimal commas": table(";", german),
    "decimal commas and tabs": table("\t", german),
    "quoted decimal commas": table(",", lambda number: f'"{german(number)}"'),
    "thousands points": table(";", lambda number: german(number, ".")),
    "thousands spaces": table(";", lambda number: german(number, "\u202f")),
    "thousands commas": table(",", '"{:,.4f}"'.format),
    "thousands apostrophes": table(";", lambda number: f"{number:,.4f}".replace(",", "'")),
    "typographic minus": table(",", lambda number: str(number).replace("-", "\u2212")),
    "brackets": table(",", lambda number: f"({-number})" if number < 0 else str(number)),
    "fortran exponents": table(",", lambda number: f"{number:.12E}".replace("E", "D")),
    "all quoted": each_line(table('","'), '"{}"'),
    "space after comma": table(", "),
    "aligned": table("  ", "{:12}".format),
    "aligned, with a space in the time": table("  ", "{:12}".format, str),
    "markdown": each_line(table(" | "), "| {} |").replace("\n", "\n|---|--:|--:|--:|\n", 1),
    "code fence": f"```csv\n{CLEAN}```\n",
    "separator line": "sep=;\n" + table(";"),
    "trailing separator": each_line(CLEAN, "{},"),
    "trailing separator below the header only": HEADER + "\n" + each_line(BODY, "{},"),
    "trailing separator in the header only": HEADER + ",\n" + BODY,
    "title": "Pump 3, test of 17 March\n\n" + CLEAN,
    "padded title": "Report,,,\n2024-03-17,,,\n,,,\n" + CLEAN,
    "metadata": "[Setup]\nRate,1\nChannels,3,,\nRange,-10,10\n[Data]\n" + CLEAN,
    "long metadata": "".join(f"Key {n},{n}\n" for n in range(200)) + CLEAN,
    "groups above the header": "When,Sensors,Sensors,Sensors\n" + CLEAN,
    "units": f"{HEADER}\nUTC,mm/s,°C,bar\n{BODY}",
    "odd units": f"{HEADER}\n,furlongs,kelvins,torr\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-,-\n{BODY}",
    "logger's rows": f'"TOA5","rig"\n{HEADER}\n"TS","","",""\n"","Smp","Avg","Smp"\n{BODY}',
    "comments": "# made by, hand\n" + "\n".join([*LINES[:9], "#" + LINES[3], *LINES[9:], "% end"]),
    "commented header": f"# rig: 3\n# {CLEAN}",
    "blank rows": "\n\n" + "\n".join([*LINES[:5], "", "  ", ",,,", *LINES[5:], ",,,", ""]),
    "two files joined": "\n".join([*LINES[:20], "\ufeff" + HEADER, *LINES[20:]]),
    "totals": CLEAN + "Total,1,2,3\nMean,1,2,3\n",
    "footer": CLEAN + "\nEnd of export\n",
    "room for remarks in the header only": f"{HEADER},Comment\n{BODY}",
    "line break in a name": CLEAN.replace("vib x", '"vib\nx"'),
    "remarks": HEADER + ",Remarks\n" + each_line(BODY, '{},"fine, really"'),
    "remarks over two lines": HEADER + ",Remarks\n" + each_line(BODY, '{},"fine,\nreally"'),
    "label first": "Device," + HEADER + "\n" + each_line(BODY, "pump-3,{}"),
    "newest first": "\n".join([HEADER, *LINES[:0:-1]]),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_each_form_reads_as_the_clean_file(form):
    assert_is_the_recording(read(SAME_AS_CLEAN[form]))


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        BARE.replace(",", "\t"),
        BARE.replace(",", "   "),
        table(" ", german, None, None),
        table(";", german, None, None),
        each_line(BARE, "{},"),
        "A title\n" + BARE,
        "# three sensors\n" + BARE,
    ],
)
def test_a_table_needs_no_header(text):
    assert_is_the_recording(read(text), None, None)


def test_the_headers_of_instruments():
    scope = table(time=lambda at: f"{(at - MOMENTS[0]).seconds * 1e-5:+E}", header=None)
    assert_is_the_recording(
        read("x-axis,1,2,3\nsecond,Volt,Volt,Volt\n" + scope), tuple("123"), None
    )
    buoy = table(" ", time="{:%Y %m %d %H %M %S}".format, header=None)
    buoy = "#YY MM DD hh mm ss a b c\n#yr mo dy hr mn sec degT m/s hPa\n" + buoy
    assert_is_the_recording(read(buoy), tuple("abc"))
    names = ("Acc X [g]", "Acc Y [g]", "Load (N)")
    assert_is_the_recording(read(table(" ", time=None, header=names)), names, None)


def test_numpy_and_pandas_headers_are_not_samples():
    file = io.BytesIO()
    np.savetxt(file, VALUES, header="a b c")
    assert_is_the_recording(read(file.getvalue()), ("a", "b", "c"), None)
    assert_is_the_recording(read("0,1,2\n" + BARE), ("0", "1", "2"), None)
    assert_is_the_recording(
        read(table(header=("time", "400", "450", "500"))), ("400", "450", "500")
    )


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1,2,3", None, [[1, 2, 3]]),
        ("1,2,", None, [[1, 2, nan]]),
        ("1,,3\n,5,6", None, [[1, nan, 3], [nan, 5, 6]]),
        ("0,1,2\n3,4,5", None, [[0, 1, 2], [3, 4, 5]]),
        ("1,2,3\n4.5,5,6", None, [[1, 2, 3], [4.5, 5, 6]]),
        ("nan,nan\n1,2", None, [[nan, nan], [1, 2]]),
        ("a,b\nNA,NA\n1,2", ("a", "b"), [[nan, nan], [1, 2]]),
        ("a,b\nnan,nan", ("a", "b"), [[nan, nan]]),
        ("a,b\n#N/A,2", ("a", "b"), [[nan, 2]]),
        ("a;b\n1,5;2", ("a", "b"), [[1.5, 2]]),
        ("m,g\n1,2", ("m", "g"), [[1, 2]]),
        ("E,N,Z\n1,1,1\n5,2,0\n3,7,2", ("E", "N", "Z"), [[1, 1, 1], [5, 2, 0], [3, 7, 2]]),
        ("x\n1.5\n2", ("x",), [[1.5], [2]]),
        ('pipe 2",b\n1,2\n3,4', ('pipe 2"', "b"), [[1, 2], [3, 4]]),
        ("1e9,0.5,2", None, [[1e9, 0.5, 2]]),
        ("1.234\t5\n2.345\t6", None, [[1.234, 5], [2.345, 6]]),
    ],
)
def test_small_bodies(text, names, values):
    batch = read(text)
    assert batch.names == names
    np.testing.assert_array_equal(batch.values, values)


@pytest.mark.parametrize("word", ["", "NaN", "NA", "n/a", "NULL", "None", "-", "?", "#DIV/0!"])
def test_spellings_of_a_missing_value(word):
    np.testing.assert_array_equal(read(f"a,b\n1,2\n{word},4\n").values, [[1, 2], [nan, 4]])


def test_the_users_own_spellings_of_a_missing_value():
    np.testing.assert_array_equal(
        read("1,-9999.0\n2,3", missing="-9999").values, [[1, nan], [2, 3]]
    )
    np.testing.assert_array_equal(read("1,2\nBad,3", missing="bad").values, [[1, 2], [nan, 3]])


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("", "no_samples", ["empty"]),
        ("hello", "malformed", ["'hello'"]),
        ("a,b,c\n", "malformed", ["'a,b,c'"]),
        ("a,b\n1,x", "bad_value", ["line 2", "'b'", "'x'"]),
        ("a,b\n1,x\n3,4", "bad_value", ["line 2", "'x'"]),
        ("1,x,3\n4,5,6", "bad_value", ["line 1", "'x'"]),
        ("x,2,3\n4,5,6", "bad_value", ["line 1", "'x'"]),
        ("a,b\n1,2\nx,y\n3,4", "bad_value", ["line 3"]),
        ("a,b\n1,2\nx,y", "bad_value", ["line 3"]),
        ("a,b\n1,2\nSensor restarted\n3,4", "bad_value", ["line 3"]),
        ("a,b\n1,2\n1\u0771,2", "bad_value", ["line 3"]),
        ("a,b\n1,2\n1\U000fffff,2", "bad_value", ["line 3"]),
        ("a,b\n1,2\n1_000,2", "bad_value", ["line 3"]),
        ("a,b\n1,2\n10²,2", "bad_value", ["line 3"]),
        ("a,b\n" + "1,12.5 V\n" * 20, "bad_value", ["'12.5 V'"]),
        ("a,b\n1,2\n3,inf", "bad_value", ["line 3", "infinity"]),
        ("a,b\n1,2\n3,1e999", "bad_value", ["infinity"]),
        ("a;b\n1,5;2\n0.5;3", "bad_value", ["line 3", "decimal comma"]),
        ("1,2,3\n4,5", "wrong_width", ["line 2"]),
        ("1,2\n3,4,5\n6,7,8\n1,2,3", "wrong_width", ["line 2"]),
        ("a,b\n1,2,3\n4,5,6", "wrong_width", ["2 names", "3 cells"]),
        ("a,b,c\n1,2\n4,5", "wrong_width", ["3 names"]),
        ("a,b,c\n1,2\n4,5,6\n7,8,9", "wrong_width", ["line 2"]),
        ("a,b\n1,5,2,5\n3,5,4,5", "wrong_width", ["2 names", "4 cells"]),
        ("a;b\n1.234;5\n987;6", "ambiguous", ["'1.234'", "decimal=comma"]),
        ('a,b\n"1,234",5', "ambiguous", ["'1,234'", "decimal=point"]),
        ("level\n1,5\n2,25", "ambiguous", ["decimal=comma"]),
        (table(",", german, None, None), "ambiguous", ["decimal marks"]),
        ("101,102,103\n" + BARE, "ambiguous", ["header=true"]),
        ("where,x,y\n" + "a,1,4\nb,2,6\nc,3,5\n" * 4, "ambiguous", ["'where'", "channel_column"]),
        ("давление,ток\n1,2".encode("cp1251"), "bad_encoding", ["encoding=cp1251"]),
        ("圧力,温度\n1,2".encode("shift_jis"), "bad_encoding", ["encoding"]),
        (b"PK\x03\x04....", "unsupported_format", ["Excel", "CSV"]),
        (bytes(range(256)), "unsupported_format", ["binary"]),
        (gzip.compress(CLEAN.encode())[:-9], "malformed", ["cut short"]),
    ],
)
def test_refusals_name_the_cause(text, code, words):
    message = refusal(text, code)
    assert all(word in message for word in words), message


def test_options_settle_what_is_ambiguous():
    assert read("a;b\n1.234;5\n987;6", decimal="comma").values.tolist() == [[1234, 5], [987, 6]]
    assert read('a,b\n"1,234",5', decimal="point").values.tolist() == [[1234, 5]]
    assert read("level\n1,5\n2,25", decimal=",").values.tolist() == [[1.5], [2.25]]
    assert read("ток,b\n1,2".encode("cp1251"), encoding="cp1251").names == ("ток", "b")
    assert decode_body("ток,b\n1,2".encode("koi8-r"), "text/csv; charset=KOI8-R").names[0] == "ток"
    assert read("1:2\n3:4", delimiter=":").values.tolist() == [[1, 2], [3, 4]]
    assert read("7,8\n1,2", header=True).names == ("7", "8")
    assert len(read("0,1,2\n" + BARE, header=False)) == len(VALUES) + 1
    assert read("9,9,9\n1,2", skip_lines=1).values.tolist() == [[1, 2]]


def test_a_message_spells_an_option_for_its_reader():
    with pytest.raises(FormatError) as caught:
        read("time,a\n01/02/2024 10:00,1")
    assert "date_order=dmy" in str(caught.value)
    assert "--date-order dmy" in caught.value.for_command()


@pytest.mark.parametrize(
    "bad", [{"encoding": "rot13"}, {"delimiter": "ab"}, {"time_zone": "../x"}, {"colums": "a"}]
)
def test_bad_options_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ReadOptions(**bad)


def test_columns_are_picked_by_name_pattern_or_position():
    assert read(CLEAN, columns="PRESSURE,vib*").names == ("pressure", "vib x")
    np.testing.assert_array_equal(read(CLEAN, columns="3,1").values, VALUES[:, [2, 0]])
    assert read(CLEAN, exclude="temp*").names == ("vib x", "pressure")
    np.testing.assert_array_equal(read(BARE, exclude="1").values, VALUES[:, [0, 2]])
    assert "'pressure'" in refusal(CLEAN, "bad_option", columns="presure")
    assert "'presure'" in read(CLEAN, exclude="presure").notes[0]
    refusal(CLEAN, "no_channels", exclude="*")


def test_named_columns_are_matched_by_name():
    batch = read("c,a\n3,1")
    np.testing.assert_array_equal(match_channels(batch, ("a", "b", "c")), [[1, nan, 3]])
    assert match_channels(batch, ("0", "1")).tolist() == [[3, 1]]
    with pytest.raises(FormatError, match="got 'c'"):
        match_channels(batch, ("a", "b"))
    with pytest.raises(FormatError, match="expected 3 values a sample, got 2"):
        match_channels(read("1,2"), ("a", "b", "c"))


def test_what_is_left_out_is_noted():
    assert read(CLEAN).notes == ()
    for form, word in [
        ("remarks", "'Remarks'"),
        ("totals", "line 42"),
        ("title", "line 1"),
        ("cp1252", "1252"),
        ("newest first", "reversed"),
    ]:
        assert word in " ".join(read(SAME_AS_CLEAN[form]).notes)


def test_channels_in_rows():
    turned = "\n".join(map(",".join, zip(*(line.split(",") for line in LINES), strict=True)))
    assert_is_the_recording(read(turned, transpose=True))
    assert read(turned, transpose=True, exclude="pressure").names == NAMES[:2]


def test_a_wide_table_is_turned_only_on_strong_evidence():
    def text(values):
        return "\n".join(" ".join(map(str, row)) for row in values.tolist())

    noise = np.random.default_rng(0).normal(size=(12, 100))
    scales = np.geomspace(0.01, 1000, 12)[:, None]
    assert read(text(scales * (100 + noise))).values.shape == (100, 12)
    assert read(text(scales * (100 + noise)), transpose=False).values.shape == (12, 100)
    assert read(text(noise)).values.shape == (12, 100)
    common_mode = 1000 * noise[:, :1] + noise
    assert read(text(common_mode)).values.shape == (12, 100)


def test_what_first_shows_in_a_later_block_is_still_right():
    rows = CHUNK_BYTES // 4 + 100
    start = "a;b\n" + "1;2\n" * rows
    assert read(start + "1,5;2\n").values[-1].tolist() == [1.5, 2]
    assert read(start + "1.5;2\n").values[-1].tolist() == [1.5, 2]
    assert "'1.234'" in refusal(start + "1.234;2\n", "ambiguous")
    assert f"line {rows + 2}," in refusal(start + "x;2\n", "bad_value")
    assert "column 2" in refusal("1,2,\n" * rows + "1,2,3\n", "ambiguous")
