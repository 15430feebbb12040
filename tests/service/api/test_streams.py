from urllib.parse import quote

import numpy as np
import pytest

from detector_core import Detector
from tests.signals import KNOWN_NOISE, assert_problem, episodes, library_events, loud


def test_put_is_repeatable_and_refuses_other_settings(server):
    created = server.create("pump", noise_power=1, arl=1e4)
    assert (created["id"], created["settings"]["arl"]) == ("pump", 1e4)
    server.post("pump", episodes())
    for same in ({}, {"snr": 1}, {"channels": 3}):
        response = server.http.put("/streams/pump", json={"noise_power": 1, "arl": 1e4} | same)
        assert (response.status_code, response.json()["next_offset"]) == (200, 1000)
    for other in ({"arl": 1e5}, {"channels": 4}):
        response = server.http.put("/streams/pump", json={"noise_power": 1, "arl": 1e4} | other)
        assert_problem(response, 409, "stream_exists", "retune")


def test_bad_settings_are_refused_with_the_mend(server):
    for body, mend in [
        ('{"treshold": 3}', "'threshold'"),
        ('{"false_alarm_every": "1d"}', "sample_rate"),
        ('{"snr": "high"}', "snr"),
        ('{"snr": NaN}', ""),
        ('{"channels": 2, "rank": 3}', "lower rank"),
        ("[1]", "object"),
        ("{", ""),
    ]:
        assert_problem(server.http.put("/streams/x", content=body), 422, "invalid_settings", mend)
    assert server.http.get("/streams").json()["total"] == 0


def test_patch_keeps_the_history_and_the_baseline(server):
    server.create("pump", warmup=1500, arl=1e4)
    server.post("pump", np.random.default_rng(0).standard_normal((2000, 3)))
    before = server.http.get("/streams/pump").json()
    after = server.http.patch("/streams/pump", json={"arl": 1e9}).json()
    assert (after["state"], after["next_offset"]) == ("monitoring", 2000)
    assert after["design"]["threshold"] > before["design"]["threshold"]
    assert after["design"]["threshold"] >= after["model_design"]["threshold"]
    assert server.events("pump")[0]["type"] == "ready"
    for bad in ({"channels": 4}, {"band": [1, 2]}, {"self": 1}):
        assert_problem(server.http.patch("/streams/pump", json=bad), 422, "invalid_settings")
    server.kill()
    assert server.start().http.get("/streams/pump").json()["design"] == after["design"]
    assert server.http.patch("/streams/pump", json={"arl": None}).json()["settings"]["arl"] == 1e6


def test_rearm_clears_an_alarm_and_relearn_starts_a_warm_up(server):
    server.create("known", **KNOWN_NOISE)
    (alarm,) = server.post("known", episodes()[:450])["events"]
    rearmed = server.http.post("/streams/known/rearm").json()
    assert rearmed["state"] == "monitoring"
    assert [(event["type"], event["alarm"]) for event in rearmed["events"]] == [
        ("clear", alarm["id"])
    ]
    assert_problem(server.http.post("/streams/known/relearn"), 422, "invalid_settings")

    server.create("learned", warmup=300)
    assert server.post("learned", episodes()[:350])["state"] == "monitoring"
    assert server.http.post("/streams/learned/relearn").json()["state"] == "learning"
    server.post("learned", episodes()[:100])
    assert server.http.get("/streams/learned").json()["warmup"]["seen"] == 100


def test_delete_removes_the_history_and_never_reuses_ids(server):
    server.create("pump", **KNOWN_NOISE)
    first = server.post("pump", episodes())["events"]
    assert server.http.delete("/streams/pump").status_code == 204
    assert server.events() == []
    for method in ("GET", "DELETE", "PATCH"):
        assert_problem(server.http.request(method, "/streams/pump"), 404, "stream_not_found")
    server.create("pump", **KNOWN_NOISE)
    again = server.post("pump", episodes())
    assert again["next_offset"] == 1000
    assert again["events"][0]["id"] > first[-1]["id"]


def test_the_list_pages_searches_and_filters(server):
    names = ["a_1", "ab1", "b%", "c", "d"]
    for name in names:
        server.create(quote(name), **KNOWN_NOISE)
    server.post("c", loud(50))

    def listed(**query):
        page = server.http.get("/streams", params=query).json()
        return [stream["id"] for stream in page["streams"]], page["next"], page["total"]

    assert listed(limit=2) == (names[:2], "ab1", 5)
    assert listed(limit=3, after="ab1") == (names[2:], None, 5)
    assert listed(search="A_") == (["a_1"], None, 1)
    assert listed(search="%") == (["b%"], None, 1)
    (alarmed,) = server.http.get("/streams?state=alarm").json()["streams"]
    assert (alarmed["id"], alarmed["last_alarm"]["type"]) == ("c", "alarm")
    assert alarmed["statistic"] >= alarmed["threshold"]


def test_names_stay_text(server):
    for name in ["<img src=x>", "'; DROP TABLE streams; --", "泵 №3", '"}{"', "a?b#c%"]:
        path = quote(name, safe="")
        server.create(path, **KNOWN_NOISE)
        assert server.post(path, episodes())["events"][0]["stream"] == name
        assert server.events(path)[0]["stream"] == name
    assert server.logged("alarm")[0]["stream"] == "<img src=x>"
    for path in ["a%0Ab", "%00", "%ff", "%1b[31m", "x" * 201]:
        assert_problem(server.http.post(f"/streams/{path}", json=[1]), 422, "invalid_stream_name")


@pytest.mark.parametrize("points", [1, 7, 100, 20_000])
def test_the_trace_keeps_the_peaks(server, points):
    values = episodes(25)
    values[7, 0] = np.nan
    server.create("pump", **KNOWN_NOISE)
    for part in np.split(values, [1, 2, 500, 24_000]):
        server.post("pump", part)
    statistic = Detector(**KNOWN_NOISE).update(values).statistic
    query = {"points": points, "last": 25_000, "channels": True}
    trace = server.http.get("/streams/pump/trace", params=query).json()
    size = trace["samples_per_point"]
    assert 0.5 * points <= len(trace["index"]) <= points
    np.testing.assert_array_equal(np.array(trace["statistic"], float), statistic[trace["index"]])
    for place, index in list(enumerate(trace["index"]))[:: max(1, points // 50)]:
        bucket = slice(index // size * size, (index // size + 1) * size)
        np.testing.assert_equal(statistic[index], np.fmax.reduce(statistic[bucket]))
        assert trace["channels"][1]["min"][place] == values[bucket, 1].min()
        assert trace["channels"][0]["max"][place] == np.nanmax(values[bucket, 0])


def test_the_trace_gives_chosen_channels_and_an_earlier_stretch(server):
    server.create("pump", channels=["a", "b", "c"])
    assert server.http.get("/streams/pump/trace?channels=true").json()["index"] == []
    server.post("pump", np.arange(30.0).reshape(10, 3))
    trace = server.http.get("/streams/pump/trace?channel=c&channel=a&end=4&last=2").json()
    assert [(each["name"], each["max"]) for each in trace["channels"]] == [
        ("c", [8, 11]),
        ("a", [6, 9]),
    ]
    assert_problem(
        server.http.get("/streams/pump/trace?channel=d"), 422, "invalid_parameter", "'d'"
    )


def test_unknown_routes_and_methods_get_problem_documents(server):
    assert_problem(server.http.get("/stream"), 404, "not_found")
    response = server.http.request("OPTIONS", "/streams/x")
    assert_problem(response, 405, "method_not_allowed")
    assert response.headers["allow"] == "GET, POST, PUT, PATCH, DELETE"
    for path, mend in [("/streams?stat=alarm", "state"), ("/alarms?type=ready", "types")]:
        assert_problem(server.http.get(path), 422, "invalid_parameter", mend)
    assert_problem(server.http.get("/streams?limit=0"), 422, "invalid_parameter", "limit")


@pytest.mark.parametrize("named_by", ["settings", "batch"])
def test_baselines_and_history_follow_the_channels_names(server, named_by):
    names, values = ["volt", "amp", "bar"], episodes(3) + np.array([230, 5, 2])
    server.create("pump", warmup=380, snr=4, channels=names if named_by == "settings" else None)
    first = {"samples": values[:800].tolist(), "channels": names}
    alarm = server.http.post("/streams/pump", json=first).json()["events"][1]
    for order, start in (([1, 2, 0], 800), ([2, 1, 0], 1200)):
        moved = [names[place] for place in order]
        reply = server.http.patch("/streams/pump", json={"channels": moved}).json()
        assert ([each["name"] for each in reply["channels"]], reply["events"]) == (moved, [])
        server.post("pump", values[start : start + 400, order])
        server.kill()
        server.start()
    expected = library_events({"channels": names, "warmup": 380, "snr": 4}, values[:1600])
    assert [(e["type"], e["index"], e.get("channels")) for e in server.events()] == [
        (e["type"], e["index"], e.get("channels")) for e in expected
    ]
    around = server.http.get(f"/alarms/{alarm['id']}/samples").json()
    assert around["channels"] == moved
    assert around["index"][-1] > 1200
    np.testing.assert_array_equal(around["samples"], values[around["index"]][:, order])

    server.http.patch(
        "/streams/pump", json={"channels": ["amp", "volt", "flow"]}
    ).raise_for_status()
    server.post("pump", [[5.0, 230.0, 77.0]])
    trace = server.http.get("/streams/pump/trace?channels=true&points=2000").json()
    held = {channel["name"]: channel["max"] for channel in trace["channels"]}
    assert held["volt"] == [*values[:1600, 0], 230.0]
    assert held["flow"] == [None] * 1600 + [77.0]
