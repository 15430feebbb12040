import gzip
import os
import pty
import threading
import tracemalloc
from contextlib import suppress
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.cli.output.envelope import Envelope
from tests.commands import START, command, flags, running, write_csv
from tests.recordings import recording
from tests.signals import KNOWN_NOISE, episodes, library_events

VALUES = episodes(2)
KNOWN = flags(KNOWN_NOISE)


def expected(values=VALUES, **settings):
    settings = (settings or KNOWN_NOISE) | {"channels": ["x", "y", "z"], "sample_rate": 50}
    events = library_events(settings, values, start_time=START)
    assert "alarm" in [event["type"] for event in events]
    return events


@pytest.fixture
def csv(tmp_path):
    return write_csv(tmp_path / "run.csv", VALUES)


def test_json_lines_are_the_librarys_events(csv):
    assert command("detect", csv, "--json", *KNOWN).events == expected()


def test_the_rate_comes_from_the_times(csv):
    outcome = command("detect", csv, "--json", "--band", "2,20", "--warmup", 300)
    assert outcome.events == expected(band=(2, 20), warmup=300)
    assert "suggest 50 Hz" in command("detect", csv, "--sample-rate", 100, *KNOWN).err


def test_the_table_has_a_line_for_each_episode(csv):
    alarms = [event for event in expected() if event["type"] == "alarm"]
    _, _, *rows, first, second, summary = command("detect", csv, *KNOWN).out.splitlines()
    assert [first, second] == [f"Episode {n}: {a['explanation']}" for n, a in enumerate(alarms, 1)]
    assert [row.split()[3] for row in rows] == [str(alarm["index"]) for alarm in alarms]
    assert "z (" in rows[0]
    assert summary == "2 episodes in 2,000 samples of 3 channels (40 s at 50 Hz)."


def test_several_files_are_one_recording_matched_by_name(tmp_path):
    first = write_csv(tmp_path / "1.csv", VALUES[:420])
    second = write_csv(tmp_path / "2.csv", VALUES[420:, ::-1], "zyx", first=420)
    assert command("detect", first, second, "--json", *KNOWN).events == expected()
    other = write_csv(tmp_path / "3.csv", VALUES, "xyw")
    command("detect", first, other, *KNOWN).assert_failure("3.csv", "'w'", "--exclude")


def test_a_gzipped_pipe(tmp_path, csv):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(csv.read_bytes())])
    writer.start()
    assert command("detect", pipe, "--json", *KNOWN).events == expected()
    writer.join()


def test_standard_input_with_a_progress_bar_on_the_terminal(csv):
    terminal, its_end = pty.openpty()
    with (
        csv.open() as file,
        running("detect", *KNOWN, stdin=file, stderr=its_end, env={"TERM": "xterm"}) as process,
    ):
        os.close(its_end)
        drawn = b""
        with suppress(OSError):
            while piece := os.read(terminal, 4096):
                drawn += piece
        os.close(terminal)
        assert "2 episodes" in process.stdout.read()
    assert b"2,000 samples" in drawn


def test_training_data_is_the_warm_up_and_is_not_counted(tmp_path):
    normal = np.random.default_rng(5).standard_normal((600, 3))
    train = write_csv(tmp_path / "normal.csv", normal[:, ::-1], "zyx", first=10**6)
    events = command(
        "detect", write_csv(tmp_path / "run.csv", VALUES), "--train", train, "--json"
    ).events
    joined = expected(np.vstack([normal, VALUES]), warmup=600)[1:]
    assert [(each["type"], each["index"] + 600) for each in events] == [
        (each["type"], each["index"]) for each in joined
    ]
    assert 380 < events[0]["onset_index"] <= events[0]["index"] < 460
    command("detect", train, "--train", train, "--warmup", 900).assert_failure("600", "900")
    command("detect", train, "--train", train, *KNOWN).assert_failure("--noise-power")


def test_the_false_alarm_rate_in_force_is_stated(csv):
    assert (
        "false alarm in 5.56 h (1,000,000 samples)" in command("detect", csv, "--warmup", 300).err
    )
    daily = command("detect", csv, "--warmup", 300, "--false-alarm-every", "1d")
    assert "false alarm in 24 h (4,320,000 samples)" in daily.err
    assert "no false-alarm rate" in command("detect", csv, "--noise-power=1", "--threshold=9").err


def test_a_recording_shorter_than_the_warm_up_is_not_called_quiet(csv, tmp_path):
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        outcome = command("detect", csv, "--warmup", 5000, "--plot", tmp_path / "run.svg")
    assert ": nothing was monitored" in (tmp_path / "run.svg").read_text()
    assert outcome.out.startswith("Nothing was monitored")
    assert "--warmup" in outcome.err


def test_an_array_with_a_clock_in_it_is_not_taken_for_sensors(tmp_path):
    path = tmp_path / "run.npy"
    np.save(path, np.column_stack([np.arange(len(VALUES)) / 50, VALUES]))
    command("detect", path).assert_failure("--time-column 0")
    outcome = command("detect", path, "--time-column", 0, *KNOWN)
    assert "2 episodes in 2,000 samples of 3 channels (40 s at 50 Hz)" in outcome.out


def test_a_bad_cell_is_reported_by_file_and_line(csv):
    csv.write_text(csv.read_text() + "2026-01-05T10:00:40,1,oops,3\n")
    command("detect", csv, *KNOWN).assert_failure("run.csv: line 2002, column 'y'", "--missing")


def test_names_stay_text_in_the_table_and_the_picture(tmp_path):
    names = ["[red]x[/]", "\x1b[2Jy", r"$\bad{$<z>"]
    csv, picture = write_csv(tmp_path / "$a^^$.csv", VALUES, names), tmp_path / "run.svg"
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        outcome = command("detect", csv, "--plot", picture, *KNOWN)
    assert outcome.status == 0, outcome.err
    texts = set(ElementTree.parse(picture).getroot().itertext())
    for name in ["[red]x[/]", r"\x1b[2Jy", names[2]]:
        assert name in texts
    assert {"$a^^$.csv: 2 episodes", "Threshold", "Share of episode, %"} <= texts
    assert names[2] in outcome.out
    assert r"\x1b[2Jy" in outcome.out
    assert "\x1b" not in outcome.out + outcome.err


@given(st.lists(st.integers(1, 9000), min_size=1, max_size=4))
def test_the_picture_keeps_every_peak(sizes):
    values = np.random.default_rng(0).standard_normal((sum(sizes), 3))
    envelope = Envelope(1)
    for part in np.split(values, np.cumsum(sizes)[:-1]):
        band = {"expected": part[:, :1], "spread": 0.0, "active": np.ones(len(part))}
        update = SimpleNamespace(**band, statistic=part[:, 1], threshold=part[:, 2])
        envelope.add(part[:, :1], update)
    starts = np.arange(0, len(values), envelope.bin_size)
    low, high = (each[:, [0, -2, -1]] for each in envelope.ranges())
    np.testing.assert_array_equal(low, np.minimum.reduceat(values, starts))
    np.testing.assert_array_equal(high, np.maximum.reduceat(values, starts))


def test_memory_does_not_grow_with_the_file(tmp_path):
    block = "".join(",".join(map(str, row)) + "\n" for row in VALUES[:400].round(2).tolist())

    def peak(blocks):
        (tmp_path / "long.csv").write_text(block * blocks)
        tracemalloc.start()
        outcome = command("detect", tmp_path / "long.csv", *KNOWN)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert f"{400 * blocks:,} samples" in outcome.out
        return most

    peak(1)
    assert peak(1600) < 1.5 * peak(200)


def test_a_real_fault_after_a_transposed_training_file():
    arguments = [recording("tep/d01_te.dat"), "--train", recording("tep/d00.dat"), "--json"]
    alarms = [each for each in command("detect", *arguments).events if each["type"] == "alarm"]
    assert any(160 <= alarm["index"] < 220 for alarm in alarms)


def test_context_explains_a_change_of_load_and_the_sensitivity_is_said(tmp_path):
    values = np.random.default_rng(0).standard_normal((3000, 3))
    values[:, 2] = np.repeat(np.random.default_rng(1).integers(0, 2, 30), 100)
    values[:, 0] += 50 * values[:, 2]
    values[2500:, 0] -= 50 * values[2500:, 2]
    arguments = [write_csv(tmp_path / "run.csv", values), "--warmup", 2000, "--context", "z"]
    outcome = command("detect", *arguments, "--json")
    alarms = [each for each in outcome.events if each["type"] == "alarm"]
    assert 0 <= alarms[0]["index"] - 2500 - np.argmax(values[2500:, 2]) < 20
    assert {alarm["channels"][0]["name"] for alarm in alarms} == {"x"}
    assert "as RMS in each channel's units: 'x' 1" in command("detect", *arguments).err


def test_a_warm_up_that_holds_a_real_fault_is_warned_of():
    outcome = command("detect", recording("tep/d01_te.dat"), "--warmup", 320, "--json")
    assert "warmup_not_steady" in [each.get("code") for each in outcome.events]
