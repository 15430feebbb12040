"""Sensors, whole episodes and remembered patterns, in the command and on a server."""

import json

import numpy as np
import pytest

from tests.commands import command, write_csv
from tests.detector_core.waves import DELAYS, array_noise, with_burst, with_wave

NAMES = "abcdef"
LEARNED = ("--warmup", 2000)


@pytest.fixture
def run(tmp_path):
    """At 50 Hz: a clear wave at 2,500, two bursts, and a faint repeat at 6,000."""
    samples = with_wave(with_wave(array_noise(7000), 2500, 10), 6000, 0.55, seed=3)
    samples = with_burst(with_burst(samples, 3800, 20, [1], 50), 4800, 20, [1], 50)
    return write_csv(tmp_path / "run.csv", samples, NAMES)


def alarms(outcome):
    return [event for event in outcome.events if event["type"] == "alarm"]


def test_the_table_gives_each_sensors_arrival_and_suggests_min_sensors(run):
    outcome = command("detect", run, *LEARNED, "--sensors", "pump=a,c")
    wave = outcome.out.splitlines()[2]
    assert "began on pump, then e +0.4" in wave
    assert wave.split(", ")[-1].startswith("d +1.2")
    assert "2 of the 3 episodes sit on one sensor" in outcome.err
    quieter = command("detect", run, *LEARNED, "--min-sensors", 2)
    assert "--min-sensors" not in quieter.err
    assert " b (100%)" not in quieter.out


def test_an_event_in_the_last_window_is_reported(tmp_path):
    path = write_csv(tmp_path / "run.csv", with_burst(array_noise(500), 480, 100, [2], 20), NAMES)
    [alarm] = command("detect", path, "--noise-power", 1, "--json").events
    assert (alarm["index"], alarm["onset_index"]) == (499, 480)
    assert "to the end" in command("detect", path, "--noise-power", 1).out


def test_onsets_count_from_the_recordings_start_after_training(tmp_path, run):
    train = write_csv(tmp_path / "normal.csv", array_noise(2000, 1), NAMES)
    clear = command("detect", run, "--train", train, "--json").events[1]
    onsets = {channel["name"]: channel["onset_index"] for channel in clear["channels"]}
    assert [onsets[name] for name in NAMES] == pytest.approx(2500 + DELAYS, abs=3)


def test_a_span_is_remembered_saved_and_found_again(tmp_path, run, server):
    saved = tmp_path / "patterns.json"
    remember = ("remember", run, *LEARNED, "--name", "<knock>")
    printed = command(*remember, "--from", 2400, "--to", 2900)
    assert "6 channels, with delays of up to 1.2 s" in printed.err
    times = np.loadtxt(run, str, delimiter=",", skiprows=1, usecols=0)
    for start, stop in (("48s", "58s"), (times[2400], times[2900])):
        command(*remember, "--from", start, "--to", stop, "--save", saved)
        assert json.loads(saved.read_text()) == json.loads(printed.out)
    command("remember", run, *LEARNED, "--name=b", "--from=3750", "--to=3900", "--save", saved)

    found = alarms(command("detect", run, *LEARNED, "--patterns", saved, "--json"))
    assert [alarm["pattern"] for alarm in found] == ["<knock>", "b", "b", "<knock>"]
    assert "a repeat of '<knock>'" in command("detect", run, *LEARNED, "--patterns", saved).out
    command("send", run, *LEARNED, "--patterns", saved, "--stream=sent", "--url", server.url)
    assert [(one["index"], one["pattern"]) for one in server.events("sent", "alarm")] == [
        (one["index"], one["pattern"]) for one in found
    ]


def test_a_running_stream_takes_a_saved_file_and_keeps_it_through_a_kill(tmp_path, run, server):
    saved, lines = tmp_path / "patterns.json", run.read_text().splitlines(keepends=True)
    command("remember", run, "--name=knock", "--from=2400", "--to=2900", "--save", saved)
    server.create("array", warmup=2000, min_sensors=2, sensors={"pump": ["a", "c"]})
    server.http.post("/streams/array", content="".join(lines[:5500])).raise_for_status()
    reply = server.http.patch("/streams/array", content=saved.read_bytes()).json()
    assert (reply["state"], list(reply["settings"]["patterns"])) == ("monitoring", ["knock"])
    server.kill()
    server.start()
    server.http.post(
        "/streams/array", content="".join([lines[0], *lines[5500:]])
    ).raise_for_status()
    assert [one["pattern"] for one in server.events("array", "alarm")] == [None, "knock"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--from", "soon"), "--from: expected a sample's number"),
        (("--from", "48.5"), "--from: expected a sample's number"),
        (("--from", 9000), "no samples lie between"),
        (("--from", 2100, "--to", 2400), "nothing in the example stands out"),
        (("--sensors", "a,b"), "pump=x,y"),
        (("--sensors", "s=a", "--sensors", "s=b"), "'s' twice"),
    ],
)
def test_a_failed_remember_leaves_the_file_alone(tmp_path, run, flags, words):
    saved = tmp_path / "patterns.json"
    saved.write_text("{}")
    command("remember", run, *LEARNED, "--name=p", "--save", saved, *flags).assert_failure(words)
    assert saved.read_text() == "{}"


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "expected patterns as JSON"), ("[]", "JSON object"), ('{"p": {}}', "at p.channels")],
)
def test_a_file_that_holds_no_patterns_is_named_and_never_overwritten(tmp_path, run, text, words):
    path = tmp_path / "other.json"
    path.write_text(text)
    command("detect", run, "--patterns", path).assert_failure("other.json", words)
    command("remember", run, "--name=p", "--save", path).assert_failure("other.json")
    assert path.read_text() == text
