"""Files whose sensors do not share rows, and the faults of loggers and devices."""

import csv
import io
import json
import subprocess
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.formats import FormatError
from tests.commands import command, running, understood, write_csv
from tests.mseed_files import mseed
from tests.recordings import recording
from tests.sample_files import NAMES, TIMES, VALUES, assert_is_the_recording, read, refusal, table
from tests.signals import episodes

SENSORS = ("north", "mid", "south")
ISO = [f"{time}Z" for time in TIMES.astype("datetime64[s]")]
EPOCH = TIMES.astype("datetime64[s]").astype(int).tolist()
CELLS = [(row, c, VALUES[row, c].item()) for row in range(40) for c in range(3)]
# The header, a reading's line, and the channels' names.
SHAPES = {
    "named": (
        "Tag,Time,Value,Quality",
        lambda r, c, v: f"{SENSORS[c]},{ISO[r]},{v},{192 - r % 2}",
        SENSORS,
    ),
    "any word": ("bearing;ts;temp", lambda r, c, v: f"{SENSORS[c]};{EPOCH[r]};{v}", SENSORS),
    "numbered": ("time,sensor_id,value", lambda r, c, v: f"{ISO[r]},{c + 1},{v}", "123"),
    "id": ("id,value,received", lambda r, c, v: f"{c + 7},{v},{EPOCH[r]}", "789"),
    "any number": ("time,bearing,value", lambda r, c, v: f"{ISO[r]},{c},{v}", "012"),
    "serial": (
        "device,time,temp,unit",
        lambda r, c, v: f"28-{c}f,{ISO[r]},{v},{'CFK'[c]}",
        ["28-0f", "28-1f", "28-2f"],
    ),
    "glued id": ("tagid,temp,t_stamp", lambda r, c, v: f"{c + 1},{v},{EPOCH[r]}000", "123"),
    "plain noun": ("time,unit,temp", lambda r, c, v: f"{ISO[r]},{c + 1},{v}", "123"),
    "radio": (
        "",
        lambda r, c, v: json.dumps(
            {"time": ISO[r], "model": "A", "channel": "A", "id": c + 7, "t2": v}
        ),
        "789",
    ),
    "two keys": (
        "time,site,metric,value",
        lambda r, c, v: f"{ISO[r]},{'aab'[c]},{'tpt'[c]},{v}",
        ["a.t", "a.p", "b.t"],
    ),
    "sparse": (
        "time,north,mid,south",
        lambda r, c, v: f"{ISO[r]}{',' * (c + 1)}{v}{',' * (2 - c)}",
        SENSORS,
    ),
    "records": (
        "",
        lambda r, c, v: json.dumps({"t": EPOCH[r], "room": SENSORS[c], "x": v, "ok": True}),
        SENSORS,
    ),
    "line protocol": (
        "# DML",
        lambda r, c, v: f'm\\ x,k={SENSORS[c]},a=b v={v},s="a b",on=t {EPOCH[r]}',
        SENSORS,
    ),
    "senml": (
        "",
        lambda r, c, v: json.dumps([{"bt": EPOCH[0], "n": SENSORS[c], "t": r, "v": v}]),
        SENSORS,
    ),
}
ORDERS = {
    "by time": CELLS,
    "by sensor": sorted(CELLS, key=lambda cell: cell[1]),
    "newest first": CELLS[::-1],
    "shuffled": [CELLS[place] for place in np.random.default_rng(0).permutation(120)],
}


def saved(tmp_path, content, name="file"):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def assert_reads(arguments, names, values=VALUES, times=TIMES):
    found = understood(*arguments)
    assert sorted(found.names) == sorted(names)
    np.testing.assert_array_equal(found.values[:, [found.names.index(n) for n in names]], values)
    np.testing.assert_array_equal(found.times, times)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_one_reading_a_row_in_any_order(tmp_path, shape, order):
    header, line, names = SHAPES[shape]
    text = "\n".join([header, *(line(*cell) for cell in ORDERS[order]), ""])
    assert_reads([saved(tmp_path, text)], names)


@pytest.mark.parametrize(
    ("column", "flags"), [("room", []), ("sensor_id", []), ("room", ["--exclude=room"])]
)
def test_a_second_sensor_far_down_a_file_is_not_merged_with_the_first(tmp_path, column, flags):
    values = np.random.default_rng(0).standard_normal((7000, 4))
    names = ["hall", "attic"] if column == "room" else ["1", "2"]
    lines = [
        f"{name},{EPOCH[0] + row},{x},{y}\n"
        for place, name in enumerate(names)
        for row, (x, y) in enumerate(values[:, 2 * place : 2 * place + 2].tolist())
    ]
    path = saved(tmp_path, f"{column},time,x,y\n" + "".join(lines))
    times = TIMES[0] + np.arange(7000) * np.timedelta64(1, "s")
    assert_reads(
        [path, *flags], [f"{name}.{axis}" for name in names for axis in "xy"], values, times
    )
    assert understood(path, "--channel-column=none").values.shape[0] == 14_000


@pytest.mark.parametrize("column", ["status", "device", "phase"])
def test_a_label_that_changes_now_and_then_splits_nothing(column):
    header, *lines = table().splitlines()
    labelled = [f"{line},{'ab'[row >= 25]}" for row, line in enumerate(lines)]
    assert_is_the_recording(read("\n".join([f"{header},{column}", *labelled])))


ORDINARY = {
    "a remark called tag": ("tag", lambda row: (row, "warn" if row % 7 == 0 else "ok")),
    "a source": ("source", lambda row: (row, "gps" if row % 5 < 2 else "net")),
    "a packet counter": ("id", lambda row: (row, row % 4)),
    "a count within each second": ("sub", lambda row: (row // 4, row % 4)),
    "runs that start alike": ("run", lambda row: (row % 20, "ab"[row // 20])),
    "a swap as the clock is set": ("device", lambda row: (row - 3 * (row // 20), "ab"[row // 20])),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_tables_are_not_split(case):
    column, cells = ORDINARY[case]
    lines = [f"{ISO[cells(r)[0]]},{x},{y},{cells(r)[1]}" for r, (x, y, _) in enumerate(VALUES)]
    batch = read("\n".join([f"time,x,y,{column}", *lines]))
    np.testing.assert_array_equal(batch.values[:, :2], VALUES[:, :2])


def test_irregular_sensors_in_order_of_time_are_told_apart_by_their_levels(tmp_path):
    random = np.random.default_rng(0)
    times, places = EPOCH[0] + np.cumsum(random.exponential(9, 600)), random.integers(0, 3, 600)
    values = 10 * places + random.standard_normal(600) / 3
    lines = [f"{t:.3f},{SENSORS[c]},{v}" for t, c, v in zip(times, places, values, strict=True)]
    found = understood(saved(tmp_path, "\n".join(["time,where,temp", *lines])))
    assert sorted(found.names) == sorted(SENSORS)
    assert np.nanstd(found.values, axis=0).max() < 1


def test_grades_counts_and_a_coarse_clock_split_nothing():
    random = np.random.default_rng(0)
    lines = [
        f"{ISO[row // 10]},{x},{random.integers(511, 514)},{random.integers(999)},"
        f"{'ab'[int(x > 0)]}"
        for row, x in enumerate(random.standard_normal(400))
    ]
    batch = read("\n".join(["time,x,sensor,counts,grade", *lines]))
    assert (batch.names, len(batch)) == (("x", "sensor", "counts"), 400)


def test_a_date_among_a_devices_facts_is_not_the_time_of_its_neighbours():
    messages = [
        {"Time": time, "DS": {"Temp": 20}, "ENERGY": {"TotalStartTime": ISO[0], "Power": row}}
        for row, time in enumerate(ISO)
    ]
    assert read(json.dumps(messages)).values[:, 1].tolist() == list(range(40))


def test_each_sensors_series_goes_through_the_repeated_hour_by_itself():
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    lines = [f"{tag},2025-10-26 {at}:00,{n}" for tag in "ab" for n, at in enumerate(clock)]
    batch = read("\n".join(["tag,time,value", *lines]), time_zone="Europe/Berlin")
    assert batch.values.tolist() == [[n, n] for n in range(6)]


def test_sensors_can_be_picked_and_their_words_are_missing(tmp_path):
    lines = [
        f"{SENSORS[c]},{ISO[r]},{'I/O Timeout' if (r, c) == (5, 0) else v}" for r, c, v in CELLS
    ]
    lines += [f"door,{ISO[3]},open"]
    path, values = saved(tmp_path, "\n".join(["tag,time,value", *lines])), VALUES.copy()
    values[5, 0] = np.nan
    assert_reads([path], SENSORS, values)
    assert_reads([path, "--columns=s*,north"], ["south", "north"], values[:, [2, 0]])
    assert_reads([path, "--exclude=mid"], ["north", "south"], values[:, [0, 2]])
    command("read", path, "--columns=absent").assert_failure("none is left")


def test_series_side_by_side_each_have_their_own_times(tmp_path):
    rows = [
        f"{ISO[r]},{VALUES[r, 0]},{f'{ISO[r + 2]},{VALUES[r + 2, 1]}' if r < 38 else ','}"
        for r in range(40)
    ]
    values = VALUES[:, :2].copy()
    values[:2, 1] = np.nan
    assert_reads([saved(tmp_path, "\n".join(["Time,a,Time,b", *rows]))], "ab", values)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("time,value", "{0}_2024-03-1{1}.csv"),
        ("time,value", "{0}_day{1}.csv"),
        ("time,{0}", "{1}{0}.txt"),
        ("time,temp", "{0}/{1}.csv"),
    ],
)
def test_a_file_for_each_sensor_and_day(tmp_path, header, name):
    paths = [
        saved(
            tmp_path,
            "\n".join([header.format(sensor), *(f"{ISO[r]},{VALUES[r, c]}" for r in rows)]),
            name.format(sensor, day),
        )
        for c, sensor in enumerate(SENSORS)
        for day, rows in enumerate([range(20), range(20, 40)])
    ]
    assert_reads(paths, SENSORS)


def test_two_exports_of_the_same_sensors_stay_one_after_the_other(tmp_path):
    amended = table().replace(str(VALUES[5, 0]), "0")
    found = understood(saved(tmp_path, table(), "a"), saved(tmp_path, amended, "b"))
    assert (found.names, len(found.values)) == (NAMES, 80)


def test_separate_readings_give_the_episodes_of_joined_ones(tmp_path):
    wide = write_csv(tmp_path / "wide.csv", episodes())
    rows = list(csv.DictReader(io.StringIO(wide.read_text())))
    lines = [f"{name},{row['time']},{row[name]}" for name in "xyz" for row in rows]
    long, flags = saved(tmp_path, "\n".join(["tag,time,value", *lines])), ["--json", "--warmup=300"]
    assert command("detect", long, *flags).events == command("detect", wide, *flags).events != []


def test_a_live_pipe_gives_its_rows_before_it_ends():
    start = int(time.time()) - 20
    with running("read", stderr=subprocess.DEVNULL) as process:
        process.stdin.writelines(
            f"m,k={k} value={row} {start + row}\n" for row in range(20) for k in "ab"
        )
        process.stdin.flush()
        lines = [process.stdout.readline() for _ in range(21)]
    assert (lines[0], lines[20][24:]) == ("time,m.a,m.b\n", ",19.0,19.0\n")


ADVICE = {"time_record.uff": "UFF", "station_line_above_numbers.dat": "--skip-lines 2"}


@pytest.mark.parametrize("kind", ["exports", "plant-exports"])
def test_the_shared_exports_are_read_rightly_or_refused(kind):
    folder = recording(kind)
    for name, right in json.loads((folder / "expected.json").read_text()).items():
        given = folder / name, *right.get("options", ())
        if right["may_be_refused"] and (outcome := command("read", *given)).status:
            outcome.assert_failure(name, ADVICE.get(name, ""))
            continue
        found, width = understood(*given), len(right["first_row"])
        # Its notes allow a last row with no values, and the constant columns.
        assert len(found.values) - (name == "hobo_logged_events.csv") == right["rows"], name
        first_row = right["first_row"] + [0, 0] * ("repeated_names" in name)
        assert found.values[0].tolist() == pytest.approx(first_row, rel=1e-15, abs=0), name
        assert list(found.names[:width]) == (right["channels"] or list(found.names)), name
        first = None if found.times is None else f"{found.times[0].astype('datetime64[s]')}Z"
        assert first == right["first_time"], name
        assert "sample_rate" not in right or f"at {right['sample_rate']:g} Hz" in found.notes, name


HEADER, *LINES = table().splitlines()
LOGGERS = {
    "cut in its time": table() + "2024-03-18T0",
    "cut in an exponent": table() + "2024-03-18T00:00:30,1,2,3e-",
    "zeros after a power cut": table() + "2024-03-18T00:00:30,1" + "\0" * 99,
    "remarks among the rows": "\n".join(
        [HEADER, *LINES[:9], "Battery low", f"{ISO[9]},Card changed", *LINES[9:]]
    ),
    "a remark after a row": "\n".join([HEADER, *LINES[:-1], f"{LINES[-1]},stopped by user"]),
    "a constant time first": "\n".join(
        [f"start,{HEADER}", *(f"2020-01-01 00:00:00,{line}" for line in LINES)]
    ),
    "a time of day first": "\n".join(
        [f"uptime,{HEADER}", *(f"0:00:{n:02},{line}" for n, line in enumerate(LINES))]
    ),
    "ndjson cut short": "".join(
        json.dumps({"time": t, **dict(zip(NAMES, row, strict=True))}) + "\n"
        for t, row in zip(ISO, VALUES.tolist(), strict=True)
    )
    + '{"time": "20',
}


@pytest.mark.parametrize("case", LOGGERS)
def test_what_loggers_leave_in_their_files(tmp_path, case):
    assert_reads([saved(tmp_path, LOGGERS[case])], NAMES)


def test_a_column_of_remarks_that_begin_far_down_is_no_channel(tmp_path):
    lines = [f"{row % 7}.5,{row % 5},{'Logged' * (row == 39_990)}\n" for row in range(40_000)]
    found = understood(saved(tmp_path, "a,b,Host Connected\n" + "".join(lines)))
    assert (found.names, len(found.values)) == (("a", "b"), 40_000)


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("Date Time (GMT-05:00)", 5),
        ("Time [UTC+5:30]", -5.5),
        ("Zeit (MEZ)", -1),
        ("Time (Asia/Tokyo)", -9),
        ("Time (UTC)", 0),
    ],
)
def test_a_zone_in_the_header(name, hours):
    text = table(header=(name, *NAMES))
    assert_is_the_recording(read(text), times=TIMES + np.timedelta64(int(hours * 60), "m"))
    assert_is_the_recording(read(text, time_zone="UTC"))


def test_repeated_names_are_numbered():
    assert read("a,a,a (2),a\n1,2,3,4").names == ("a", "a (3)", "a (2)", "a (4)")


def test_a_devices_text_booleans_and_arrays():
    message = json.dumps({"id": "3fa9", "acc": [1, 2, 3], "door": True, "tags": ["a"], "t2": 4})
    assert read(message).names == ("acc.0", "acc.1", "acc.2", "t2")
    assert read(message, columns="door,t2").values.tolist() == [[1, 4]]
    assert "array" in refusal(json.dumps({"time": 1, "x": [1] * 9, "y": [2] * 9}), "bad_value")


def test_a_stream_takes_the_booleans_that_it_names_and_refuses_words_for_a_channel(server):
    server.create("door", channels=["open", "x"], noise_power=1)
    server.http.post("/streams/door", json={"open": True, "x": 2, "mode": "eco"}).raise_for_status()
    channels = server.http.get("/streams/door/trace?channels=true").json()["channels"]
    assert [each["max"] for each in channels] == [[1], [2]]
    assert "'broken'" in server.http.post("/streams/door", json={"open": 1, "x": "broken"}).text


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "filler",
    [b"", bytes(512), b"000007" + b" " * 506, bytes(77)],
    ids=["none", "zeros", "blank", "odd"],
)
def test_miniseed_with_filler_and_a_cut_last_record(version, filler):
    samples = np.arange(300.0)
    first, second, third = (
        mseed("XX.A..BHZ", samples[s : s + 50], start=s / 10, version=version) for s in (0, 50, 100)
    )
    for end in (filler, third[:20], third[:-9]):
        np.testing.assert_array_equal(
            read(first + filler + second + end).values[:, 0], samples[:100]
        )


@given(
    st.lists(
        st.sampled_from([*' ,="\\\n#', "m", "v=1", "1e999", "9" * 19, "é", "i", "t", "-"]),
        max_size=12,
    )
)
def test_any_line_protocol_is_read_or_refused(pieces):
    try:
        batch = read("m v=1 1700000000\n" + "".join(pieces))
    except FormatError:
        return
    assert batch.values[0, 0] == 1
