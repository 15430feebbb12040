"""Explained alarms, stored bands, words, units and the ranked fleet, on a real server."""

import csv
import io
import json

import numpy as np
import pytest

from detector_core import Detector
from subspace_cusum import Client, RefusedError
from tests.fleet import DAY, FAULTY, HEALTHY, SETTINGS, START, add_pump, as_csv
from tests.servers import wait_until
from tests.signals import KNOWN_NOISE, assert_problem, episodes

MODES = {"context": ["speed"], "active_when": {"channel": "mode", "equals": "AUTO"}}
MODES |= {name: SETTINGS[name] for name in ("settle", "sample_rate", "warmup")}


def band(server, stream, **query):
    reply = server.http.get(f"/streams/{stream}/samples", params={"expected": True, **query})
    found = reply.raise_for_status().json()
    return np.array([found["expected"], found["spread"]], float), np.array(found["active"])


def test_an_alarm_says_what_is_wrong_and_where(server):
    *_, alarm = add_pump(server, "pump", FAULTY)["events"]
    lead = alarm["channels"][0]
    assert (lead["name"], lead["unit"], lead["change"]) == ("winding temperature", "°C", "rise")
    measured, expected = (f"{lead[name]:.1f} °C" for name in ("measured", "expected"))
    assert alarm["explanation"].startswith(
        f"winding temperature is {measured}; {expected} is expected at this speed. It has been"
    )
    assert f"since Monday 30 Mar {alarm['onset_time'][11:16]} UTC" in alarm["explanation"]
    assert alarm["labels"] == {"site": "south"}
    [row] = csv.DictReader(io.StringIO(server.http.get("/alarms?format=csv").text))
    assert (row["explanation"], row["labels"]) == (alarm["explanation"], "site=south")


def test_the_band_is_the_one_that_was_in_force_whatever_came_later(server):
    update = Detector(**SETTINGS).update(FAULTY, start_time=START, explain=True)
    live = np.array([update.expected, update.spread])
    *_, alarm = add_pump(server, "pump", FAULTY)["events"]
    channels = SETTINGS["channels"]
    server.http.patch("/streams/pump", json={"warmup": 500}).raise_for_status()
    server.http.post("/streams/pump/relearn").raise_for_status()
    server.post("pump", FAULTY[-3 * DAY :])
    server.http.patch("/streams/pump", json={"channels": channels[::-1]}).raise_for_status()
    server.post("pump", FAULTY[-DAY:, ::-1].copy())
    server.kill()
    server.start()

    stored, active = band(server, "pump")
    np.testing.assert_allclose(stored[:, : len(FAULTY), ::-1], live, rtol=1e-9)
    np.testing.assert_array_equal(active[: len(FAULTY)], update.active)
    earlier, later = (
        np.nanmean(e[-DAY:] - FAULTY[-DAY:, 2]) for e in (live[0, :, 2], stored[0, :, 3])
    )
    assert abs(later) < abs(earlier) / 3  # the fault is the new normal
    first = alarm["index"]
    part, _ = band(server, "pump", **{"from": first, "to": first + 5})
    np.testing.assert_allclose(part[:, :, ::-1], live[:, first : first + 5], atol=0.01)
    around = server.http.get(f"/alarms/{alarm['id']}/samples?expected=true").json()
    assert around["expected"][around["index"].index(first)][3] == pytest.approx(part[0, 0, 3], 1e-3)


def test_the_band_outlives_ordinary_retention_with_its_alarm(start_server):
    server = start_server("--keep-samples-size", "1B")
    *_, alarm = add_pump(server, "pump", FAULTY)["events"]
    server.http.post("/streams/pump/relearn").raise_for_status()
    wait_until(lambda: server.metric('retained_bytes{kind="samples"}') == 0, "retention")
    server.post("pump", HEALTHY)
    around = server.http.get(f"/alarms/{alarm['id']}/samples?expected=true").json()
    expected = around["expected"][around["index"].index(alarm["index"])][2]
    assert expected == pytest.approx(alarm["channels"][0]["expected"], abs=5)


def test_traces_and_tables_have_the_band_too(server):
    add_pump(server, "pump", FAULTY)
    (expected, spread), active = band(server, "pump", **{"from": len(FAULTY) - 900})
    query = {"last": 900, "points": 900, "channel": "flow", "expected": True}
    trace = server.http.get("/streams/pump/trace", params=query).json()
    low = np.array(trace["channels"][0]["low"], float)
    np.testing.assert_allclose(low, (expected - 3 * spread)[:, 0])
    assert trace["active"] == active.tolist() != [True] * 900
    text = server.http.get("/streams/pump/samples?expected=true&format=csv").text
    last = list(csv.DictReader(io.StringIO(text)))[-1]
    assert float(last["flow expected"]) == pytest.approx(expected[-1, 0])
    refused = server.http.get("/streams/pump/samples?expected=true&format=npy")
    assert_problem(refused, 422, "invalid_parameter", "json or csv")


def test_a_file_gives_its_units_and_its_words(server):
    server.create("pump", **MODES)
    reply = server.http.post("/streams/pump", content=as_csv(FAULTY)).raise_for_status().json()
    assert reply["events"][-1]["channels"][0]["unit"] == "°C"
    assert not any("mode" in note for note in reply["notes"])
    server.kill()
    server.start()
    units = {
        each["name"]: each["unit"] for each in server.http.get("/streams/pump").json()["channels"]
    }
    assert (units["flow"], units["Current [A]"], units["mode"]) == ("m³/h", "A", None)
    exported = csv.DictReader(io.StringIO(server.http.get("/streams/pump/samples?format=csv").text))
    assert [row["mode"] == "AUTO" for row in exported] == (FAULTY[:, 5] > 0).tolist()
    query = {"settings": json.dumps(MODES)}
    found = server.http.post("/detect", content=as_csv(FAULTY), params=query).json()
    assert found["events"][-1]["explanation"] == reply["events"][-1]["explanation"]
    assert any(found["trace"]["channels"][0]["low"])


WORDED = {"channels": ["flow", "mode"], "noise_power": 1, "sample_rate": 1}
WORDED["active_when"] = {"channel": "mode", "equals": ["AUTO", "=1+1"]}
WORDS = ["AUTO"] * 3 + ["MAINT"] * 3 + ["=1+1"] * 3
T = 1767225600
PAIRS = list(enumerate(WORDS))
BODIES = {
    "arrays": ("", json.dumps([[0.5, word] for word in WORDS])),
    "records": ("", json.dumps([{"mode": word, "flow": 0.5} for word in WORDS])),
    "envelope": (
        "",
        json.dumps({"channels": ["mode", "flow"], "samples": [[w, 0.5] for w in WORDS]}),
    ),
    "table": ("", "mode,flow\n" + "".join(f"{word},0.5\n" for word in WORDS)),
    "newest first": (
        "",
        "time,mode,flow\n" + "".join(f"{T + n},{w},0.5\n" for n, w in PAIRS[::-1]),
    ),
    "messages": (
        "/readings",
        json.dumps([{"time": T + n, "mode": w, "flow": 0.5} for n, w in PAIRS]),
    ),
    "readings": (
        "/readings",
        json.dumps(
            [
                {"time": T + n, "channel": name, "value": value}
                for n, word in PAIRS
                for name, value in (("flow", 0.5), ("mode", word))
            ]
        ),
    ),
    "historian": (
        "/readings",
        "time,tag,value,unit\n"
        + "".join(f"{T + n},flow,0.5,l/s\n{T + n},mode,{w},\n" for n, w in PAIRS),
    ),
    "lines": ("/readings", "".join(f'p flow=0.5,mode="{w}",note="hi" {T + n}\n' for n, w in PAIRS)),
    "senml": (
        "/readings",
        json.dumps(
            [
                {"n": name, "t": T + n, **value}
                for n, word in PAIRS
                for name, value in (("flow", {"v": 0.5, "u": "l/s"}), ("mode", {"vs": word}))
            ]
        ),
    ),
}


def test_words_come_in_every_shape(server):
    for name, (route, body) in BODIES.items():
        server.create(name, **WORDED, **({"max_lateness": "0.05s"} if route else {}))
        reply = server.http.post(f"/streams/{name}{route}", content=body)
        assert reply.status_code == 200, (name, reply.text)
        assert "left out" not in reply.text, name
        path = f"/streams/{name}"
        wait_until(lambda: server.http.get(path).json()["next_offset"] == 9, name)  # noqa: B023
        assert band(server, name)[1].tolist() == [word != "MAINT" for word in WORDS], name
        text = server.http.get(f"{path}/samples?format=csv").text
        assert [row[3] for row in csv.reader(io.StringIO(text))][1::3] == ["AUTO", "MAINT", "'=1+1"]
        unit = server.http.get(path).json()["channels"][0]["unit"]
        assert unit == ("l/s" if name in ("historian", "senml") else None)


def test_a_word_where_a_number_is_due_is_still_refused(server):
    server.create("pump", **WORDED)
    refused = server.http.post("/streams/pump", json=[["AUTO", "AUTO"]])
    assert_problem(refused, 422, "invalid_samples", "expected a number, got 'AUTO'")
    reading = [{"time": T, "channel": "flow", "value": "AUTO"}]
    assert_problem(server.http.post("/streams/pump/readings", json=reading), 422, "invalid_samples")
    with Client(server.url) as client:
        assert client.send("pump", [[0.5, "MAINT"], [None, "AUTO"]])["accepted"] == 2
        assert np.isnan(client.samples("pump", expected=True).expected[:, 0]).tolist() == [
            True,
            False,
        ]
        with pytest.raises(RefusedError, match="expected a number"):
            client.send("pump", ["high", "AUTO"])


def test_the_fleet_is_ranked_filtered_and_grouped(server):
    add_pump(server, "worst", FAULTY)
    add_pump(server, "sound", HEALTHY[: 32 * DAY], labels={"site": "north", "kind": "pump"})
    add_pump(server, "stopped", HEALTHY[: np.flatnonzero(HEALTHY[:, 5] == 0)[-1]])
    dead = episodes()[:300]
    dead[100:, 1] = 0.0
    for name in ("dead", "new"):
        server.create(name, **KNOWN_NOISE, labels={"site": "north"})
    server.post("dead", dead)
    server.post("learning", dead)
    server.stop()
    server.start()

    def listed(**query):
        return server.http.get("/streams", params=query).raise_for_status().json()

    def names(**query):
        return [each["id"] for each in listed(**query)["streams"]]

    conditions = {each["id"]: each["condition"] for each in listed()["streams"]}
    assert conditions == {
        **{"worst": "alarm", "sound": "ok", "stopped": "inactive"},
        **{"dead": "degraded", "new": "unwatched", "learning": "learning"},
    }
    assert server.metric("loaded_streams") == 0
    ranked = names(sort="-deviation")
    assert (ranked[0], ranked[-1]) == ("worst", "learning")
    assert names(sort="attention", group="site")[:3] == ["worst", "stopped", "new"]
    assert names(label=["site=north", "kind"]) == ["sound"]
    assert names(label=["site=north", "site=south"], condition="alarm") == ["worst"]
    assert listed(label="site=south")["conditions"] == {"alarm": 1, "inactive": 1}
    second = listed(sort="-deviation", limit=2, after=listed(sort="-deviation", limit=2)["next"])
    assert [each["id"] for each in second["streams"]] == ranked[2:4]
    with Client(server.url) as client:
        [worst, _] = client.streams(labels={"site": "south"}, sort="-deviation")
    means, step = worst["trend"]["deviation"], worst["trend"]["step_seconds"]
    assert 10 < len(means) * step / 86400 < 13
    assert means[0] < 0.5 < 5 < means[-1]
    assert_problem(server.http.get("/streams?sort=-deviation&after=x"), 422, "invalid_parameter")
