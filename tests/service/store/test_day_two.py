"""Verdicts, silences, filters and exports on real servers, with each engine."""

import csv
import io

import numpy as np
import pytest

from tests.servers import npy, wait_until
from tests.signals import KNOWN_NOISE, assert_problem, episodes

START = "2026-03-02T08:00:00Z"


@pytest.fixture(params=["sqlite", "postgres"])
def server(request, start_server):
    if request.param == "sqlite":
        return start_server()
    return start_server("--database", request.getfixturevalue("address"))


def types(events):
    return [event["type"] for event in events]


def review(server, event, **changes):
    return server.http.patch(f"/alarms/{event}", json=changes).raise_for_status().json()


def test_a_verdict_teaches_outlives_a_crash_and_can_be_undone(server):
    server.create("pump", **KNOWN_NOISE)
    alarm, _ = server.post("pump", episodes())["events"]
    assert [alarm[name] for name in ("silenced", "acknowledged", "verdict", "note")] == [
        False,
        False,
        None,
        None,
    ]
    review(server, 1, acknowledged=True, note="the crane")
    judged = review(server, 1, verdict="normal")
    assert (judged["note"], judged["acknowledged"], judged["notes"]) == ("the crane", True, [])
    assert server.post("pump", episodes(seed=1))["events"] == []
    server.kill()
    server.start()
    assert server.http.get("/alarms/1").json() == alarm | {
        "acknowledged": True,
        "verdict": "normal",
        "note": "the crane",
        "acknowledged_by": "anonymous",
        "acknowledged_at": judged["acknowledged_at"],
        "notes": [{"author": "anonymous", "time": judged["acknowledged_at"], "text": "the crane"}],
    }
    assert server.post("pump", episodes(seed=2))["events"] == []
    assert types(server.post("pump", episodes(seed=3) * [1, -1, 1])["events"]) == ["alarm", "clear"]
    detail = server.http.get("/streams/pump").json()
    assert detail["accepted"] == ["1"]
    assert detail["false_alarms"] == {
        "samples": 4000,
        "expected": pytest.approx(4e-6),
        "judged_normal": 1,
        "judged_real": 0,
    }

    review(server, 1, verdict=None)
    assert types(server.post("pump", episodes(seed=4))["events"]) == ["alarm", "clear"]
    assert review(server, 5, remember="knock")["verdict"] == "real"
    assert server.post("pump", episodes(seed=5))["events"][-1]["pattern"] == "knock"
    detail = server.http.get("/streams/pump").json()
    assert (detail["false_alarms"]["judged_normal"], detail["false_alarms"]["judged_real"]) == (
        0,
        1,
    )
    assert (list(detail["settings"]["patterns"]), detail["accepted"]) == (["knock"], [])
    by_verdict = {
        verdict: [
            each["id"] for each in server.http.get(f"/alarms?verdict={verdict}").json()["events"]
        ]
        for verdict in ("real", "normal", "none")
    }
    assert by_verdict == {"real": [5], "normal": [], "none": [1, 3, 7]}


def test_a_silence_marks_events_and_ends_by_naming_the_open_alarm(server):
    for name in ("pump-1", "pump-2", "Pump-3"):
        server.create(name, **KNOWN_NOISE)
    server.create("pump-new", warmup=500)
    assert server.post("pump-2", episodes()[:450])["events"][0]["silenced"] is False
    asked = {"streams": ["pump-*"], "duration": "1h", "reason": "new seals"}
    silence = server.http.post("/silences", json=asked).json()
    assert server.post("Pump-3", episodes())["events"][0]["silenced"] is False
    assert "silenced" not in server.post("pump-2", episodes()[450:])["events"][0]
    events = server.post("pump-1", episodes(2)[:1450])["events"]
    assert [(each["type"], each["silenced"]) for each in events] == [
        ("alarm", True),
        ("clear", True),
        ("alarm", True),
    ]
    assert server.post("pump-new", episodes())["state"] == "learning"
    server.kill()
    server.start()
    assert server.http.get("/silences").json() == {"silences": [silence]}
    detail = server.http.get("/streams/pump-new").json()
    assert (detail["warmup"]["seen"], detail["silenced_until"]) == (0, silence["end"])

    assert server.http.delete(f"/silences/{silence['id']}").status_code == 204
    (ended,) = wait_until(lambda: server.events(types="warning"), "the silence's end")
    assert (ended["code"], ended["alarm"]) == ("silence_ended", events[-1]["id"])
    assert "silenced" not in server.post("pump-1", episodes()[450:])["events"][0]
    assert server.post("pump-new", episodes()[500:])["state"] == "monitoring"
    assert_problem(server.http.delete(f"/silences/{silence['id']}"), 404, "silence_not_found")
    assert server.http.post("/silences", json=asked).json()["id"] > silence["id"]


def test_spans_by_time_and_position_in_every_format(server):
    values = episodes(45)
    values[7, 1] = np.nan
    server.create("pump", **KNOWN_NOISE | {"channels": ["=x", "y;", "ž"], "sample_rate": 100})
    server.post("pump", values[:1], start_time=START)
    for part in np.split(values[1:], [10, 11, 30_000]):
        server.post("pump", part)

    def export(**query):
        return server.http.get("/streams/pump/samples", params=query).raise_for_status()

    np.testing.assert_array_equal(np.load(io.BytesIO(export(format="npy").content)), values)
    span = {"from": "2026-03-02T08:00:00.045Z", "to": "2026-03-02T09:07:00+01:00"}
    found = export(**span).json()
    assert found["index"] == list(range(5, 42_000))
    assert (found["time"][0], found["time"][-1]) == (
        "2026-03-02T08:00:00.050Z",
        "2026-03-02T08:06:59.990Z",
    )
    np.testing.assert_array_equal(np.array(found["samples"], float), values[5:42_000])
    assert np.load(io.BytesIO(export(**span, format="npy").content)).shape == (41_995, 3)
    header, *rows = csv.reader(io.StringIO(export(format="csv", to=9).content.decode("utf-8-sig")))
    assert header == ["index", "time", "'=x", "y;", "ž"]
    np.testing.assert_array_equal(
        [[float(cell or "nan") for cell in row[2:]] for row in rows], values[:9]
    )
    assert export(**{"from": "2027-01-01"}).json()["samples"] == []
    assert server.http.get("/streams/pump/position?time=2026-03-02T08:05:00Z").json() == {
        "index": 30_000
    }

    during = server.http.get(
        "/alarms",
        params={"from": "2026-03-02T08:00:10Z", "to": "2026-03-02T08:00:30Z", "stream": "pump"},
    )
    assert [event["index"] // 1000 for event in during.json()["events"]] == [1, 1, 2, 2]
    assert server.http.get("/alarms?stream=fan").json()["events"] == []
    assert server.http.post("/detect", content=npy(values[:9])).json()["monitored"] == 0
