"""A stream comes back after an upgrade or damage, and its alarms and clears still pair."""

import json
import zipfile

import numpy as np
import pytest

from tests.commands import command
from tests.detector_core.test_snapshot import without_limits
from tests.fixtures import make_arrays_1 as arrays
from tests.fixtures.make_format_1 import KEEP_FOR_EVER
from tests.servers import Server, wait_until
from tests.signals import KNOWN_NOISE, assert_holds, assert_problem, episodes

with zipfile.ZipFile(arrays.ARCHIVE) as _archive:
    SAID = json.loads(_archive.read("server.json"))
SAMPLES = {name: arrays.samples_of(name) for name in arrays.STREAMS}
SAMPLES |= {name: arrays.borderline_samples(size) for name, size in SAID["sizes"].items()}


def upgraded(directory, *flags, rows_per_channel=None):
    """A server for the files that the killed release left, perhaps calibrating otherwise."""
    with zipfile.ZipFile(arrays.ARCHIVE) as archive:
        archive.extractall(directory, [name for name in archive.namelist() if "data/" in name])
    options = {}
    if rows_per_channel is not None:
        change = "from detector_core.calibration import evidence\nevidence._ROWS_PER_CHANNEL = {}"
        (directory / "sitecustomize.py").write_text(change.format(rows_per_channel))
        options = {"launcher": (), "env": {"PYTHONPATH": str(directory)}}
    return Server(directory, *KEEP_FOR_EVER, *flags, **options)


def story(events):
    return [event.get("code", event["type"]) for event in events]


def assert_paired(server, stream):
    events = server.events(stream, "alarm,clear")
    assert len(events) % 2 == (server.http.get(f"/streams/{stream}").json()["state"] == "alarm")
    assert {event["type"] for event in events[::2]} <= {"alarm"}
    for alarm, clear in zip(events[::2], events[1::2], strict=False):
        assert (clear["alarm"], clear["alarm_index"]) == (alarm["id"], alarm["index"])
        assert clear["duration"] == clear["index"] - alarm["index"] >= 0
        assert clear["peak"] >= alarm["statistic"]
    assert [event["index"] for event in events] == sorted(event["index"] for event in events)


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_what_the_killed_release_left_opens_whole_and_carries_on(engine, tmp_path, request):
    flags = ["--database", request.getfixturevalue("address")] if engine == "postgres" else []
    server = upgraded(tmp_path, *flags)
    if flags:
        assert command("migrate", "--data-dir", server.data_dir, *flags).status == 0
    with server, zipfile.ZipFile(arrays.ARCHIVE) as archive:
        for name, said in SAID["streams"].items():
            unaged = {key: value for key, value in said.items() if key != "rate"}
            if said["calibration"]:  # each release derives its own limits from the evidence
                unaged = without_limits(unaged)
                del unaged["threshold"]
            if name == "3-band-hop":  # its snapshot is from the warm-up, which is fitted anew
                unaged = {key: said[key] for key in ("settings", "state", "next_offset")}
            assert_holds(server.http.get(f"/streams/{name}").json(), unaged, rel=1e-4)
        assert_holds(server.events()[: len(SAID["events"])], SAID["events"])
        assert {event["stream"] for event in server.events()[len(SAID["events"]) :]} <= {
            "3-band-hop"
        }
        for name in arrays.STREAMS:
            server.post(name, SAMPLES[name], offset=0)
            expected = json.loads(archive.read(f"{name}/events.json"))
            told = [word for word in story(server.events(name)) if word != "stream_reconciled"]
            if name in ("3-band-hop", "28-exact"):  # on a new baseline, waking is an alarm too
                woken = told.index("channel_recovered") + 1
                assert [told.pop(woken), told.pop(woken)] == ["alarm", "clear"]
            assert told == story(expected)
            assert_paired(server, name)


@pytest.mark.parametrize(
    ("rows_per_channel", "stream", "added"),
    [
        (25, "just-over", ["clear", "stream_reconciled"]),
        (14, "just-under", ["alarm", "stream_reconciled"]),
    ],
)
def test_a_replay_with_other_results_is_reconciled_with_the_log(
    tmp_path, rows_per_channel, stream, added
):
    with upgraded(tmp_path, rows_per_channel=rows_per_channel) as server:
        before = len(server.events(stream))
        with server.socket(f"/streams/{stream}/alarms?types=all") as subscriber:
            detail = server.http.get(f"/streams/{stream}").json()
            assert story(json.loads(subscriber.recv(30)) for _ in added) == added
        [listed] = server.http.get("/streams", params={"search": stream}).json()["streams"]
        assert detail["threshold"] == listed["threshold"] == detail["design"]["threshold"]
        assert detail["threshold"] != SAID["streams"][stream]["threshold"]
        assert detail["state"] == listed["state"] != SAID["streams"][stream]["state"]
        server.kill()
        server.start()
        assert_paired(server, stream)
        assert story(server.events(stream)[before:]) == added
        assert_holds(server.events()[: len(SAID["events"])], SAID["events"])
        for name, values in SAMPLES.items():
            server.post(name, values, offset=0)
            assert_paired(server, name)


def swap_snapshot(server, stream, other):
    """So that a replay goes by other settings, as if by another release."""
    key = "(SELECT key FROM streams WHERE name = ?)"
    taken = f"(SELECT detector FROM snapshots WHERE stream = {key})"
    server.edit_database(
        f"UPDATE snapshots SET detector = {taken} WHERE stream = {key}", other, stream
    )


@pytest.mark.parametrize(
    ("logged", "replayed", "length", "added"),
    [
        ({"threshold": 30}, {"threshold": 400}, 450, ["stream_reconciled"]),
        ({"threshold": 400}, {"threshold": 30}, 450, ["stream_reconciled"]),
        ({"threshold": 30}, {"threshold": 1e6}, 450, ["clear", "stream_reconciled"]),
        ({"threshold": 1e6}, {"threshold": 30}, 450, ["alarm", "stream_reconciled"]),
        ({"threshold": 30}, {"threshold": 900, "drift": 1.01}, 600, ["stream_reconciled"]),
        ({"threshold": 30}, {"threshold": 400}, 900, []),
        ({"after_alarm": "restart"}, {"after_alarm": "restart"}, 450, []),
    ],
)
def test_every_kind_of_disagreement_ends_in_pairs(server, logged, replayed, length, added):
    values = episodes(2)
    for name, settings in (("pump", logged), ("other", replayed)):
        server.create(name, **KNOWN_NOISE | settings)
    server.post("pump", values[:length])
    before = len(server.events("pump"))
    server.kill()
    swap_snapshot(server, "pump", "other")
    server.start()
    assert story(server.post("pump", values[:1], offset=0)["events"]) == added
    assert story(server.events("pump")[before:]) == added
    if "after_alarm" not in logged:
        server.post("pump", values, offset=0)
        assert_paired(server, "pump")


def test_an_alarm_that_has_left_retention_is_not_raised_again(start_server):
    server = start_server("--keep-events", "1s")
    server.create("pump", **KNOWN_NOISE)
    assert server.post("pump", episodes()[:450])["state"] == "alarm"
    wait_until(lambda: not server.events(), "retention")
    server.kill()
    assert story(server.start().post("pump", episodes()[450:])["events"]) == ["clear"]


@pytest.mark.parametrize("settings", [{"noise_power": 1}, {"warmup": 300}])
@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET detector = substr(detector, 1, 40)",
        "DELETE FROM batches WHERE first_index = 430",
    ],
)
def test_relearn_rebuilds_a_damaged_stream_and_keeps_its_history(server, settings, damage):
    values = episodes(2)
    server.create("pump", snr=4, sample_rate=10, **settings)
    first = {"samples": values[:430].tolist(), "channels": list("xyz"), "start_time": 1.7e9}
    server.http.post("/streams/pump", json=first).raise_for_status()
    assert server.post("pump", values[430:450])["state"] == "alarm"
    history, before = server.events(), server.http.get("/streams/pump").json()
    server.kill()
    server.edit_database(damage)
    assert_problem(server.start().http.get("/streams/pump"), 409, "stream_damaged", "relearn")
    rebuilt = server.http.post("/streams/pump/relearn").raise_for_status().json()
    assert story(rebuilt["events"]) == ["clear", "stream_rebuilt"]
    assert (rebuilt["damaged"], rebuilt["next_offset"]) == (False, 450)
    assert rebuilt["settings"] == before["settings"]
    assert [channel["name"] for channel in rebuilt["channels"]] == list("xyz")
    server.kill()
    alarm, _ = server.start().post("pump", values, offset=0)["events"][-2:]
    assert 1400 < alarm["index"] < 1440
    seconds = np.datetime64(alarm["time"].rstrip("Z")).astype("datetime64[ms]").astype(int) / 1000
    assert seconds == pytest.approx(1.7e9 + alarm["index"] / 10, abs=1e-3)
    assert server.events()[: len(history)] == history
    assert server.http.get(f"/alarms/{history[-1]['id']}/samples").json()["samples"]
    assert_paired(server, "pump")


def test_a_stream_whose_settings_are_lost_cannot_be_rebuilt(server):
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", episodes())
    server.kill()
    server.edit_database("UPDATE snapshots SET profile = 'x'")
    refusal = server.start().http.post("/streams/pump/relearn")
    assert "relearn" not in assert_problem(refusal, 409, "stream_damaged", "delete")["detail"]
    assert_problem(server.http.get("/alarms/1/samples"), 409, "stream_damaged", "backup")
