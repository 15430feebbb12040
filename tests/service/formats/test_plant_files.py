"""Quality flags, times in parts, and files whose top is not like the rest."""

import numpy as np
import pytest

from tests.commands import command, understood
from tests.servers import npy

TIMES = [f"2026-03-17T09:00:{second:02}Z" for second in range(12)]
NAN = np.nan


def read(tmp_path, header, row, *flags, count=12):
    path = tmp_path / "file.csv"
    path.write_text("\n".join([header, *map(row, range(count))]).lstrip() + "\n")
    return understood(path, *flags)


@pytest.mark.parametrize(
    ("header", "good", "bad", "third"),
    [
        ("a,a_quality,b,b_quality", "1.5,192,2.5,192", "0,0,2.5,192", [NAN, 2.5]),
        ("a,Quality,b,Quality", "1.5,Good,2.5,Good", "1.5,Good,0,Bad", [1.5, NAN]),
        ("a,b,Status a", "1.5,2.5,0x00000000", "0,2.5,0x80000000", [NAN, 2.5]),
        ("a,b,quality", "1.5,2.5,0", "0,0,1", [NAN, NAN]),
        ("a,b,validity", "1.5,2.5,1", "0,0,0", [NAN, NAN]),
        ("a,b,quality", "1.5,2.5,", "0,0,Comm Failure", [NAN, NAN]),
        ("a,b,status", "1.5,2.5,RUNNING", "7,8,FAULT", [7, 8]),
    ],
)
def test_a_flag_is_no_channel_and_hides_what_it_calls_bad(tmp_path, header, good, bad, third):
    found = read(tmp_path, f"time,{header}", lambda n: f"{TIMES[n]},{bad if n == 2 else good}")
    assert found.names == ("a", "b")
    np.testing.assert_array_equal(found.values[1:4], [[1.5, 2.5], third, [1.5, 2.5]])


@pytest.mark.parametrize(
    ("name", "cells", "flags"),
    [
        ("status", (0, 1), ()),
        ("a_status", (0, 2), ()),
        ("air quality", (0, 192), ()),
        ("quality", (5, 7), ()),
        ("q", (0, 1), ()),
        ("quality", (0, 192), ("--columns", "a,quality")),
    ],
)
def test_a_measurement_of_such_a_name_stays_a_channel(tmp_path, name, cells, flags):
    found = read(tmp_path, f"time,a,{name}", lambda n: f"{TIMES[n]},1.5,{cells[n % 2]}", *flags)
    assert (found.names, found.values[:2].tolist()) == (("a", name), [[1.5, c] for c in cells])


@pytest.mark.parametrize("line", ['opc flow={},Quality="{}" {}', "opc,quality={1} flow={0} {2}"])
def test_line_protocol_has_flags_as_fields_or_tags(tmp_path, line):
    found = read(
        tmp_path, "", lambda n: line.format(n, "Bad" if n == 2 else "Good", 1773738000 + n)
    )
    assert found.names == ("flow",)
    np.testing.assert_array_equal(found.values[:4, 0], [0, 1, NAN, 3])


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("Year,Day,hhmm", "2026,76,9{:02}", "09:00"),
        ("Year,DOY,PST", "2026,76,{}", "08:00"),
        ("year,jday,hour,minute", "2026,76,9,{}", "09:00"),
        ("Year_RTM,Day_RTM,Hour_Minute_RTM", "2026,76,9{:02}", "09:00"),
        ("year,jday,month,day,hour,min", "2026,76,3,17,9,{}", "09:00"),
        ("", "2026,76,3,17,9,{}", "09:00"),
        ("", "2026,3,17,9,{}", "09:00"),
        ("Date (DD/MM/YYYY),HST", "17/03/2026,09:{:02}", "19:00"),
    ],
)
def test_a_time_in_parts(tmp_path, header, row, first):
    found = read(tmp_path, header and f"{header},a", lambda n: f"{row.format(n)},{n % 3}.5")
    assert found.values.shape == (12, 1)
    np.testing.assert_array_equal(found.times, np.datetime64(f"2026-03-17T{first}") + np.arange(12))


def test_a_zone_of_several_meanings_and_an_empty_channel_are_told_of(tmp_path):
    found = read(tmp_path, "Date,CST,a,b", lambda n: f"2026-03-17,09:{n:02},1.5,")
    assert "CST names several zones" in found.notes
    assert "no value at all for 'b'" in found.notes


def test_a_sensor_that_is_dead_at_the_top_is_not_taken_for_remarks(tmp_path):
    path = tmp_path / "file.csv"
    path.write_text("a,b\n" + "1.5,Shutdown\n" * 600 + "1.5,2.5\n" * 100)
    command("read", path).assert_failure("'b' begins with words", "--missing")
    assert understood(path, "--missing", "Shutdown").values[-1].tolist() == [1.5, 2.5]


def test_any_channels_name_survives_an_export(server, tmp_path):
    names = ["+b", "time", "index", "quality", "=c", "year"]
    values = np.random.default_rng(0).integers(0, 2, (30, 6)).astype(float)
    server.create("s", channels=names, noise_power=1, sample_rate=1)
    server.http.post("/streams/s?start_time=2026-03-17T09:00:00Z", content=npy(values))
    path = tmp_path / "export.csv"
    path.write_bytes(server.http.get("/streams/s/samples?format=csv").content)
    np.testing.assert_array_equal(understood(path).values, values)
    assert command("detect", path, "--noise-power", 1, "--channels", ",".join(names)).status == 0
    assert server.http.post("/streams/s", content=path.read_bytes()).json()["accepted"] == 30
