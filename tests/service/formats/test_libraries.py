"""The formats of the `formats` extra, each written by a library and read back."""

import pickle
import sys
from pathlib import Path

import edfio
import numpy as np
import obspy
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
import soundfile
from nptdms import ChannelObject, TdmsWriter

from tests.commands import command, understood
from tests.sample_files import MOMENTS, NAMES, TIMES, VALUES, read, refusal

COUNTS = np.random.default_rng(0).integers(-30_000, 30_000, (40, 3)).astype(np.int32)
SEISMIC = tuple(f"XX.{station}..LHZ" for station in "ABC")
OBSPY_DATA = Path(obspy.__file__).parent / "io"


def parquet(path):
    times = pyarrow.array(TIMES, pyarrow.timestamp("ns", "Asia/Tokyo"))
    columns = {"note": ["ok"] * 40, **dict(zip(NAMES, VALUES.T, strict=True)), "at": times}
    columns |= {"spectrum": [[1.0, 2.0]] * 40, "about": [{"site": {"kind": "pump"}}] * 40}
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=7)
    return NAMES, VALUES, TIMES


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Pump 3"],
        [],
        ["Time", *NAMES],
        *([t, *v] for t, v in zip(MOMENTS, VALUES.tolist(), strict=True)),
    ]:
        sheet.append(row)
    book.save(path)
    return NAMES, VALUES, TIMES


def wav(path):
    soundfile.write(path, COUNTS << 8, 8000, "PCM_24", format="WAV")
    return ("0", "1", "2"), COUNTS, None


def tdms(path):
    timing = {"wf_increment": 1000.0, "wf_xunit_string": "ms"}
    with TdmsWriter(str(path)) as writer:
        for first, half in zip((0, 20), np.split(VALUES, 2), strict=True):
            timing["wf_start_time"] = TIMES[first].astype("datetime64[us]")
            writer.write_segment(
                [
                    ChannelObject("g", *each, timing)
                    for each in zip(NAMES, half.T.copy(), strict=True)
                ]
            )
    return NAMES, VALUES, TIMES


def edf(path):
    whole = {"physical_range": (-32768, 32767)}
    signals = [edfio.EdfSignal(1.0 * column, 1, label="EEG", **whole) for column in COUNTS.T]
    recording = edfio.Recording(startdate=MOMENTS[0].date())
    edfio.Edf(signals, recording=recording, starttime=MOMENTS[0].time()).write(path)
    return ("EEG", "EEG (2)", "EEG (3)"), COUNTS, TIMES


def labview(path):
    lines = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        "Decimal_Separator\t,",
        "X_Columns\tMulti",
        "***End_of_Header***\t",
    ]
    facts = {"Date": "2024/03/17", "Time": "23:59:50,0000000000", "X0": "0", "Delta_X": "1,0"}
    for rows in (range(20), range(20, 40)):
        lines += [
            "\t",
            "Channels\t3\t\t\t\t\t",
            *(key + f"\t{text}\t" * 3 for key, text in facts.items()),
        ]
        lines += [
            "***End_of_Header***\t",
            "".join(f"X_Value\t{name}\t" for name in NAMES) + "Comment",
        ]
        lines += [
            "\t".join(f"{row}\t{value}" for value in VALUES[row]).replace(".", ",") for row in rows
        ]
        lines.insert(-5, "")
    path.write_bytes("\r\n".join(lines).encode("cp1252"))
    return NAMES, VALUES, TIMES


def traces(rate=1):
    start = obspy.UTCDateTime(MOMENTS[0])
    header = {"network": "XX", "channel": "LHZ", "starttime": start, "sampling_rate": rate}
    return obspy.Stream(
        [
            obspy.Trace(c, header | {"station": s})
            for s, c in zip("ABC", COUNTS.T.copy(), strict=True)
        ]
    )


def slist(path):
    traces().write(str(path), "SLIST")
    return SEISMIC, COUNTS, TIMES


def tspair(path):
    traces().write(str(path), "TSPAIR")
    return SEISMIC, COUNTS, TIMES


def segy(path):
    with pytest.warns(UserWarning, match="CREATING"):
        traces(100).write(str(path), "SEGY", data_encoding=2)
    return ("1", "2", "3"), COUNTS, TIMES[0] + np.arange(40) * np.timedelta64(10, "ms")


BOUNDED, UNBOUNDED = (wav, edf, labview, slist, tspair), (parquet, workbook, tdms, segy)


@pytest.mark.parametrize("write", BOUNDED + UNBOUNDED)
def test_a_file_is_read_back_and_a_request_only_if_it_is_bounded(tmp_path, write):
    names, values, times = write(path := tmp_path / "file")
    found = understood(path)
    assert found.names == names
    np.testing.assert_array_equal(found.values, values)
    np.testing.assert_array_equal(found.times, times)
    np.testing.assert_array_equal(understood(path, "--exclude", names[1]).values, values[:, ::2])
    if write in BOUNDED:
        np.testing.assert_array_equal(read(path.read_bytes()).values, values)
        refusal(path.read_bytes(), "too_large", {"max_values": 100})
    else:
        assert "subspace-cusum send" in refusal(path.read_bytes(), "unsupported_format")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("write", BOUNDED + UNBOUNDED)
def test_a_damaged_file_is_read_in_part_or_refused_in_one_line(tmp_path, write):
    write(path := tmp_path / "file")
    whole = path.read_bytes()
    for kept in (len(whole) // 5, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:kept])
        if (outcome := command("read", path)).status:
            outcome.assert_failure("file")


@pytest.mark.parametrize("form", ["SAC", "SACXY"])
def test_a_sac_file_for_each_channel(tmp_path, form):
    for trace in traces():
        trace.write(str(tmp_path / trace.id), form)
    found = understood(*(tmp_path / name for name in SEISMIC))
    assert found.names == SEISMIC
    np.testing.assert_array_equal(found.values, COUNTS)
    np.testing.assert_array_equal(found.times, TIMES)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("seg2/tests/data/20130107_103041000.CET.3c.cont.0.seg2.gz", "SEG2"),
        ("mseed/tests/data/fullseed.mseed", "MSEED"),
    ],
)
def test_real_files_are_read_as_obspy_reads_them(name, form):
    expected, found = obspy.read(OBSPY_DATA / name, form), understood(OBSPY_DATA / name)
    start = obspy.UTCDateTime(str(found.times[0]))
    assert len(found.names) == len(expected) == 3
    for place, trace in enumerate(expected):
        values = found.values[:, found.names.index(trace.id) if trace.stats.station else place]
        np.testing.assert_array_equal(values[~np.isnan(values)], trace.slice(start).data)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_pickle_that_obspy_would_load_is_not_loaded(tmp_path, protocol):
    content = pickle.dumps((obspy.Stream, Trap(tmp_path / "sprung")), protocol)
    (tmp_path / "file").write_bytes(content)
    command("read", tmp_path / "file").assert_failure()
    labview(tmp_path / "file")
    (tmp_path / "file.pkl").write_bytes(content)
    assert understood(tmp_path / "file").names == NAMES
    assert not (tmp_path / "sprung").exists()


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    workbook(tmp_path / "file")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    command("read", tmp_path / "file").assert_failure("pip install python-calamine")
