"""A server that was killed while it wrote snapshot format 2 opens whole, and carries on."""

import json
import sqlite3
import zipfile
from contextlib import closing

from service.store import schema
from service.store.sqlite import FILE_NAME
from tests.commands import command
from tests.fixtures.make_format_1 import KEEP_FOR_EVER
from tests.fixtures.make_format_2 import ARCHIVE, CASES, POSITIONS, SHIFT, START_TIME, samples_of
from tests.servers import Server
from tests.signals import assert_holds

_KEPT = ("state", "next_offset", "alarm_index", "accepted", "settings")


def test_streams_keep_their_episodes_patterns_verdicts_silences_and_readings(tmp_path):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name[:5] == "data/"])
        said = json.loads(archive.read("server.json"))
    with Server(tmp_path, *KEEP_FOR_EVER) as server:
        assert_holds(server.events()[: len(said["events"])], said["events"])
        alarms = [event for event in said["events"] if event["type"] == "alarm"]
        queue = server.http.get("/alarms?acknowledged=false&order=worst").json()
        assert queue["count"] == sum(not alarm["acknowledged"] for alarm in alarms)
        assert len(queue["open"]) == sum(
            each["state"] == "alarm" for each in said["streams"].values()
        )
        noted = next(alarm for alarm in alarms if alarm["note"])
        thread = server.http.patch(f"/alarms/{noted['id']}", json={"note": "later"}).json()[
            "thread"
        ]
        assert [(note["author"], note["text"]) for note in thread] == [
            (None, noted["note"]),
            ("anonymous", "later"),
        ]
        assert [each["reason"] for each in said["silences"]["silences"]] == ["new seals"]
        silences = server.http.get("/silences").json()["silences"]
        assert [each["id"] for each in silences] == [
            each["id"] for each in said["silences"]["silences"]
        ]
        for name in CASES:
            then = said["streams"][name]
            assert_holds(
                server.http.get(f"/streams/{name}").json(), {key: then[key] for key in _KEPT}
            )
            rest = samples_of(name)[POSITIONS["alarm"] :].astype("f4")
            events = [e for e in server.post(name, rest)["events"] if e["type"] != "warning"]
            if then["state"] == "alarm":
                assert events.pop(0)["alarm_index"] == then["alarm_index"]
            elif (
                events[0]["onset_index"] < POSITIONS["alarm"]
            ):  # it was waiting for a pattern's name
                assert [event["type"] for event in events[:2]] == ["alarm", "clear"]
                del events[:2]
            alarm = events[0]
            assert SHIFT[0] <= alarm["index"] < SHIFT[0] + 300
            assert "ready" not in [event["type"] for event in events]
        late = [{"time": START_TIME + n, "south": -n} for n in (3, 4)]
        server.http.post("/streams/bridge/readings", json=late).raise_for_status()
        assert server.http.get("/streams/bridge").json()["next_offset"] == 5


def test_flags_are_filled_from_the_stored_activity(open_store, tmp_path, monkeypatch):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path / "released")
    columns = "key, name, revision, activity"
    with closing(sqlite3.connect(tmp_path / "released/data" / FILE_NAME)) as released:
        rows = released.execute(f"SELECT {columns} FROM streams").fetchall()
    flagged = {"silent": ["band", "plain"], "damaged": ["cycles", "plain"], "silenced": ["known"]}
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", schema.MIGRATIONS[:2])
        with open_store().database.write() as session:
            session.insert("streams", columns, [*rows, (1, "unreadable", 1, "x")])
            for flag, names in flagged.items():
                session.execute_many(
                    "UPDATE streams SET activity = replace(activity, ?, ?) WHERE name = ?",
                    [(f'"{flag}":false', f'"{flag}":true', name) for name in names],
                )
    store = open_store()
    assert {flag: sorted(store.flagged_names(flag)) for flag in flagged} == flagged


def test_a_baseline_gets_its_number_and_is_not_lost_to_a_change_of_settings(tmp_path):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name[:5] == "data/"])
    (config := tmp_path / "c.toml").write_text("[streams.context]\nchannels = 4\nmin_sensors = 2\n")
    checked = command("serve", "--check", "--config", config, "--data-dir", tmp_path / "data")
    assert "UNWATCHED" in checked.out, checked
    with Server(tmp_path, *KEEP_FOR_EVER) as server:
        [baseline] = server.http.get("/streams/context/baselines").json()["baselines"]
        assert (baseline["source"], baseline["in_force"]) == ("upgrade", True)
        found = server.http.post("/streams/context/backtest", json={"baseline": "in_force"}).json()
        assert "no longer kept" in found["notes"][0]
        changed = server.http.patch("/streams/context", json={"min_sensors": 2}).json()
        assert changed["events"][-1]["code"] == "baseline_dropped"
        assert (
            server.http.patch("/streams/context", json={"min_sensors": 1}).json()["baseline"] == 1
        )
