from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from service.formats import Batch, FormatError, parse_time
from service.formats.times.sample_rate import infer_sample_rate
from tests.sample_files import (
    MOMENTS,
    NAMES,
    TIMES,
    VALUES,
    assert_is_the_recording,
    read,
    refusal,
    table,
)


def epoch(moment):
    return int(moment.replace(tzinfo=UTC).timestamp())


def since_start(moment):
    return (moment - MOMENTS[0]).seconds


def at_offset(minutes, pattern):
    zone = timezone(timedelta(minutes=minutes))
    return lambda moment: moment.replace(tzinfo=UTC).astimezone(zone).strftime(pattern)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y-%m-%dT%H:%M:%S.000000000+00:00",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y-%jT%H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_written_times(pattern):
    assert_is_the_recording(read(table(";", time=lambda moment: moment.strftime(pattern))))


@pytest.mark.parametrize(
    "time",
    [
        at_offset(330, "%Y-%m-%dT%H:%M:%S+05:30"),
        at_offset(-240, "%Y-%m-%d %H:%M:%S %z"),
        at_offset(60, "%d.%m.%Y %H:%M:%S CET"),
        lambda at: f"{at.month}/{at.day}/{at.year} {at.hour}:{at:%M:%S}",
        lambda at: str(epoch(at)),
        lambda at: f"{epoch(at)}.000",
        lambda at: str(epoch(at) * 10**3),
        lambda at: str(epoch(at) * 10**6),
        lambda at: str(epoch(at) * 10**9),
        lambda at: f"{epoch(at) / 86400 + 25569:.10f}",
    ],
)
def test_zones_epochs_and_spreadsheet_days(time):
    assert_is_the_recording(read(table(time=time)))


def test_a_time_in_several_columns():
    for names, pattern in [
        (("Datum", "Uhrzeit"), "%d.%m.%Y,%H:%M:%S"),
        (("date", "time"), "%Y%m%d,%H%M%S"),
        (("timestamp", "ms"), "%Y-%m-%d %H:%M:%S,0"),
        (("year", "month", "day", "hour", "minute", "second"), "%Y,%m,%d,%H,%M,%S"),
    ]:
        text = table(time=f"{{:{pattern}}}".format, header=(*names, *NAMES))
        assert_is_the_recording(read(text))
    text = table(" ", time="{:%m/%d/%Y %I:%M:%S %p}".format, header=None)
    assert_is_the_recording(read(text), None)


@pytest.mark.parametrize("time", [datetime.isoformat, lambda at: str(epoch(at))])
@pytest.mark.parametrize("header", [None, ("", *NAMES), ("aika", *NAMES), ("ts", *NAMES)])
def test_a_time_is_known_without_its_name(time, header):
    assert_is_the_recording(read(table(time=time, header=header)), header and NAMES)


@pytest.mark.parametrize(
    ("name", "time", "rate"),
    [
        ("time", lambda at: f"{since_start(at) / 50}", 50),
        ("t", lambda at: f"{since_start(at) / 50}", 50),
        ("Time (ms)", lambda at: f"{since_start(at) * 20}", 50),
        ("elapsed_min", lambda at: f"{since_start(at) * 3}", 1 / 180),
        ("Time", lambda at: f"{40000 + since_start(at) / 100:.2f}", 100),
        ("Time", "{:%H:%M:%S}".format, 1),
        ("Time", "{:%M:%S}.0".format, 1),
        (None, lambda at: f"{since_start(at) / 50}", 50),
    ],
)
def test_a_clock_with_no_date_gives_only_a_rate(name, time, rate):
    batch = read(table(time=time, header=name and (name, *NAMES)))
    assert_is_the_recording(batch, name and NAMES, None)
    assert infer_sample_rate(batch) == rate


@pytest.mark.parametrize("name", [None, "", "Unnamed: 0", "#", "index", "Sample No", "n", "Lp."])
@pytest.mark.parametrize("first", [0, 1, 5000])
def test_a_row_number_is_no_sensor(name, first):
    header = None if name is None else (name, *NAMES)
    batch = read(table(time=lambda at: str(first + since_start(at)), header=header))
    assert_is_the_recording(batch, header and NAMES, None)
    assert infer_sample_rate(batch) is None


@pytest.mark.parametrize(("clock", "times"), [(epoch, TIMES), (since_start, None)])
def test_a_time_or_row_number_in_the_last_column(clock, times):
    lines = table(time=lambda at: str(clock(at)), header=("logged", *NAMES)).splitlines()
    moved = [",".join(line.partition(",")[::-2]) for line in lines]
    assert_is_the_recording(read("\n".join(moved)), NAMES, times)
    assert_is_the_recording(read("\n".join(moved[1:])), None, times)


def test_epoch_times_with_the_newest_first():
    lines = table(time=lambda at: str(epoch(at)), header=None).splitlines()
    assert_is_the_recording(read("\n".join(lines[::-1])), None)


def test_row_labels_with_no_name_above_them():
    text = table(" ", time=lambda at: f'"{since_start(at) + 1}"', header=('"a"', '"b"', '"c"'))
    assert_is_the_recording(read(text), ("a", "b", "c"), None)


def test_a_row_number_and_a_time_together():
    def both(moment):
        return f"{since_start(moment)},{since_start(moment) / 4}"

    batch = read(table(time=both, header=None))
    assert_is_the_recording(batch, None, None)
    assert infer_sample_rate(batch) == 4


@pytest.mark.parametrize("name", ["T", "N", "I", "NO", "cycle time", "T_min", "index", "count"])
def test_a_sensor_with_a_suggestive_name_stays(name):
    names = (name, "b", "c")
    assert_is_the_recording(read(table(time=None, header=names)), names, None)


def test_the_user_has_the_last_word():
    counted = table(time=lambda at: str(since_start(at)), header=("n", *NAMES))
    assert read(counted, columns="n,pressure").names == ("n", "pressure")
    assert infer_sample_rate(read(counted, time_column="n", time_unit="ms")) == 1000
    stopwatch = table(time=lambda at: str(since_start(at) / 2), header=None)
    assert "time_column=none" in read(stopwatch).notes[0]
    assert read(stopwatch, time_column="none").values.shape == (len(VALUES), 4)
    odd = table(time="{:%Ss%Mm%Hh %d %m %Y}".format)
    assert "time_format" in refusal(odd, "bad_time")
    assert_is_the_recording(read(odd, time_format="%Ss%Mm%Hh %d %m %Y"))


def test_day_or_month_first_is_never_guessed():
    text = "time,a\n01/02/2024 10:00,1\n"
    assert "line 2" in refusal(text, "ambiguous")
    assert read(text, date_order="dmy").times[0] == np.datetime64("2024-02-01T10:00")
    assert read(text, date_order="mdy").times[0] == np.datetime64("2024-01-02T10:00")
    assert read(text + "01/13/2024 10:00,1").times[0] == np.datetime64("2024-01-02T10:00")
    assert "time_zone" in refusal("time,a\n2024-01-01 10:00 IST,1", "ambiguous")


def test_local_times_run_on_through_the_hour_that_comes_twice():
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "".join(f"2024-10-27 {each},1\n" for each in clock)
    times = read(text, time_zone="Europe/Berlin").times
    assert times[0] == np.datetime64("2024-10-26T23:30")
    assert (np.diff(times) == np.timedelta64(30, "m")).all()


@pytest.mark.parametrize(
    "bad",
    ["", "soon", "2023-02-29 10:00", "2024-01-01 25:00", "9999-01-01 10:00", "10:00:01", "17"],
)
def test_a_bad_time_is_refused_with_its_line(bad):
    assert "line 3" in refusal(f"time,a\n2024-01-01 10:00,1\n{bad},2\n", "bad_time")


def test_nanoseconds_survive():
    assert str(read("2024-01-01T00:00:00.123456789Z,1").times[0]).endswith(".123456789")


def test_one_time():
    assert parse_time("2024-03-18T00:59:50+01:00") == TIMES[0]
    assert parse_time("2024-03-18T00:59:50 01:00") == TIMES[0]
    assert parse_time(str(epoch(MOMENTS[0]))) == TIMES[0]
    with pytest.raises(FormatError, match="'10:00'"):
        parse_time("10:00")


@pytest.mark.parametrize(
    ("rate", "resolution", "jitter", "dropped"),
    [
        (50, 1e-3, 0, 0),
        (256, 1e-3, 0, 0),
        (800, 1e-3, 0, 0),
        (44100, 1e-6, 0, 0),
        (10, 1, 0, 0),
        (1 / 180, 1, 0, 0),
        (1, 1, 0, 0.06),
        (100, 1e-6, 1e-3, 0.01),
        (12.5, 1e-3, 5e-3, 0),
    ],
)
def test_the_rate_survives_rounding_jitter_and_gaps(rate, resolution, jitter, dropped):
    generator = np.random.default_rng(0)
    seconds = np.arange(2000) / rate + generator.normal(0, jitter, 2000)
    seconds = np.floor(seconds[generator.random(2000) >= dropped] / resolution + 1e-6) * resolution
    seconds[1000:] += 3600
    assert infer_sample_rate(Batch(np.zeros((len(seconds), 1)), elapsed=seconds)) == rate
