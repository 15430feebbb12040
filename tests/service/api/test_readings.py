"""Separate readings, on real servers."""

import gzip
import json
import re
import tomllib

import httpx
import numpy as np
import pytest
from influxdb import InfluxDBClient as InfluxDB1
from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from tests.manual import DOCS, toml_example
from tests.mseed_files import mseed
from tests.readings import NAMES, START, assert_as_if_joined, codes, readings_of, send, stored
from tests.servers import Server, wait_until
from tests.signals import KNOWN_NOISE, assert_problem, episodes

GUIDE = "guides/feeding.md"
SETTINGS = KNOWN_NOISE | {"channels": NAMES, "sample_rate": 10}
VALUES = episodes()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """One for all the tests here, each of which has its own streams."""
    with Server(tmp_path_factory.mktemp("readings"), "--max-waiting", 5000) as running:
        yield running


def test_shuffled_and_repeated_readings_give_the_events_of_joined_rows(server):
    server.create("shuffled", **SETTINGS, max_lateness="1h")
    random, readings = np.random.default_rng(0), readings_of(VALUES)
    order = np.argsort(np.arange(3000) + random.uniform(0, 90, 3000) * (np.arange(3000) > 0))
    for part in np.array_split(order, 60):
        reply = send(server, "shuffled", [readings[place] for place in [*part, *part[:2]]])
        assert (reply["accepted"], reply["repeated"], reply["late"]) == (50, 2, 0)
    assert send(server, "shuffled", readings)["repeated"] == 3000
    assert_as_if_joined(server, "shuffled", SETTINGS, VALUES)


def test_a_new_stream_finds_its_channels_and_its_rate_and_says_so(server):
    reply = send(server, "found", readings_of(VALUES[:100])[::-1])
    assert (reply["rows"], codes(reply["events"])) == (100, ["rate_inferred"])
    assert "10 Hz" in reply["notes"][0]
    detail = server.http.get("/streams/found").json()
    assert (detail["sample_rate"], [each["name"] for each in detail["channels"]]) == (10, NAMES)
    assert detail["readings"] == {"waiting": 0, "late": 0, "max_lateness": 5}
    assert server.http.put("/streams/found", json={}).status_code == 200


def test_rows_close_in_a_silence_and_what_comes_after_is_late(server):
    server.create("late", **SETTINGS, max_lateness="0.2s")
    readings = readings_of(VALUES[:10])
    assert send(server, "late", readings[:-1])["waiting"] == 2
    wait_until(lambda: len(stored(server, "late")) == 10, "the last row")
    reply = send(server, "late", readings[-1:])
    assert (reply["late"], reply["rows"], codes(reply["events"])) == (1, 0, ["late_readings"])
    assert reply["events"][0]["channel_names"] == ["z"]
    assert np.isnan(stored(server, "late")[9, 2])
    assert server.http.get("/streams/late").json()["readings"]["late"] == 1


def test_readings_without_times_are_stamped_on_arrival(server):
    server.create("bare", channels=["x", "y"], sample_rate=0.001)
    send(server, "bare", {"x": 1})
    assert send(server, "bare", [{"channel": "y", "value": 2}])["rows"] == 1
    twice = server.http.post("/streams/bare/readings", json=[{"x": 1}, {"x": 2}])
    assert_problem(twice, 422, "invalid_samples", "no time")


def test_the_bodies_on_the_page_are_read(server):
    table = (DOCS / GUIDE).read_text().split("| body | example |")[1].split("\n\n")[0]
    bodies = [
        *re.findall(r"`(.*?1767607200.*?)`", table),
        "sensor,time,value\nnorth,1767607200,9.7",
    ]
    assert len(bodies) == 5
    for number, body in enumerate(bodies):
        server.create(f"page-{number}", channels=["north"], sample_rate=1)
        server.http.post(f"/streams/page-{number}/readings", content=body).raise_for_status()
        detail = server.http.get(f"/streams/page-{number}").json()
        assert (detail["next_offset"], detail["last_time"]) == (1, "2026-01-05T10:00:00.000Z")


def test_miniseed_of_stations_out_of_step(server):
    names, counts = [f"XX.{name}..BHZ" for name in "ABC"], np.rint(VALUES * 100).astype(int)
    server.create("seismic", channels=names, sample_rate=10, max_lateness="1h")
    pieces = [(0, 0, 700), (1, 0, 1000), (2, 300, 1000), (2, 0, 300), (0, 700, 1000)]
    # After the third, rows 300 to 700 are complete, but must wait for those before them.
    for (column, start, stop), closed in zip(pieces, [0, 0, 0, 700, 1000], strict=True):
        body = mseed(names[column], counts[start:stop, column], start=start / 10)
        reply = server.http.post("/streams/seismic/readings", content=body).json()
        assert reply["next_offset"] == closed
    np.testing.assert_array_equal(stored(server, "seismic"), counts)


def test_a_short_name_keeps_to_one_sensor_and_a_boolean_needs_a_name(server):
    server.create("named", channels=["north", "open"], sample_rate=1)
    path, line = "/streams/named/readings", "gate,host={} north=1,open=true,locked=false {}"
    assert server.http.post(path, content=line.format("a", START)).json()["rows"] == 1
    other = server.http.post(path, content=line.format("b", START + 1))
    assert_problem(other, 422, "invalid_samples", "gate.b.north")
    assert stored(server, "named").tolist() == [[1, 1]]
    server.http.patch("/streams/named", json={"channels": ["north", "open"]})
    assert server.http.post(path, content=line.format("b", START + 1)).json()["rows"] == 1


def test_readings_wait_for_a_sensor_that_the_settings_name(server):
    server.create("held", sample_rate=10, min_sensors=3, max_lateness=0.5)
    readings = readings_of(VALUES[:20])
    reply = send(server, "held", [each for each in readings if each["channel"] != "z"])
    assert (codes(reply["events"]), reply["waiting"]) == (["readings_held"], 40)
    send(server, "held", readings[2::3])
    wait_until(lambda: len(stored(server, "held")) == 20, "the rows")
    np.testing.assert_array_equal(stored(server, "held"), VALUES[:20])


@pytest.mark.parametrize(("field", "channels"), [("id", 3), ("room", 3), ("where", 1)])
def test_a_field_that_names_sensors_keeps_them_apart_or_is_warned_of(server, field, channels):
    server.create(stream := f"by-{field}", sample_rate=10, max_lateness=0.5)
    for each in readings_of(VALUES[:10]):
        send(server, stream, {"time": each["time"], field: each["channel"], "temp": each["value"]})
    wait_until(lambda: len(stored(server, stream)), "the first rows")
    assert stored(server, stream).shape[1] == channels
    warned = {"sensors_merged", "conflicting_readings"} <= {*codes(server.events(stream))}
    assert warned == (channels == 1)


def test_a_clock_that_is_steadily_ahead_is_named(server):
    server.create("ahead", **SETTINGS, max_lateness="0.2s")
    readings = readings_of(VALUES[:30])
    send(server, "ahead", [each | {"time": each["time"] + 3600} for each in readings[::3]])
    send(server, "ahead", [each for each in readings if each["channel"] != "x"])
    wait_until(lambda: len(stored(server, "ahead")) == 30, "the others' rows")
    (warning,) = (each for each in server.events("ahead") if each.get("code") == "clock_ahead")
    assert warning["channel_names"] == ["x"]


def test_a_renamed_channels_old_name_is_refused_and_null_lets_sensors_in(server):
    server.create("renamed", **SETTINGS)
    send(server, "renamed", readings_of(VALUES[:2])[:-1])
    server.http.patch("/streams/renamed", json={"channels": ["u", "y", "z"]}).raise_for_status()
    reading = {"channel": "x", "time": START + 0.2, "value": 1}
    assert server.http.post("/streams/renamed/readings", json=reading).status_code == 422
    assert send(server, "renamed", readings_of(VALUES[:2])[-1:])["rows"] == 1
    np.testing.assert_array_equal(stored(server, "renamed"), VALUES[:2])
    server.http.patch("/streams/renamed", json={"channels": None}).raise_for_status()
    assert codes(send(server, "renamed", reading)["events"]) == ["channel_added"]


def test_sensors_come_and_go_while_the_rest_are_watched(server):
    server.create("growing", sample_rate=10, warmup=200, snr=4)
    values = np.column_stack([VALUES, np.random.default_rng(5).standard_normal(1000)])
    values[:350, 3], names = np.nan, [*NAMES, "new"]
    readings = readings_of(values, names)
    send(server, "growing", readings[:1050])
    events = send(server, "growing", readings[1050:-400])["events"]
    assert codes(events) == ["channel_added", "alarm", "clear", "ready"]
    reply = server.http.patch("/streams/growing", json={"channels": ["new", "z", "x"]}).json()
    assert (reply["state"], reply["events"]) == ("monitoring", [])
    assert send(server, "growing", readings[-400:])["accepted"] == 300
    np.testing.assert_array_equal(stored(server, "growing"), values[:, [3, 2, 0]])
    kept = server.http.get(f"/alarms/{events[1]['id']}/samples").json()
    assert (kept["channels"], len(kept["samples"])) == (["new", "z", "x"], 1000)


def test_rows_close_early_when_too_many_readings_wait(server):
    server.create("crowded", **SETTINGS, max_lateness="1d")
    values = np.column_stack([episodes(3)[:, :2], np.full(3000, np.nan)])
    reply = send(server, "crowded", readings_of(values))
    assert (reply["waiting"], reply["rows"]) == (5000, 500)
    assert "rows_closed_early" in codes(reply["events"])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("keys", lambda name, time, value: {"time": time, name: value}),
        ("nulls", lambda name, time, value: [value if each == name else None for each in NAMES]),
        ("label", lambda name, time, value: {"sensor": name, "time": time, "value": value}),
        ("number", lambda name, time, value: {"sensor_id": ord(name), "value": value}),
    ],
)
def test_separate_readings_that_are_posted_as_rows_get_a_warning(server, kind, message):
    server.create(kind, **({"channels": NAMES} if kind == "keys" else {}))
    for each in readings_of(VALUES[:4]):
        reply = server.http.post(f"/streams/{kind}", json=message(*each.values())).json()
    (warning,) = (e for e in server.events(kind) if e.get("code") == "separate_readings")
    assert "/readings" in warning["message"] in reply["notes"]


def test_rows_with_holes_or_one_senders_name_get_none(server):
    values = np.where(np.random.default_rng(0).random((1000, 3)) < 0.2, np.nan, VALUES)
    for part in np.split(values, 20):
        server.post("holes", part)
        server.http.post("/streams/one", json={"device": "d1", "value": 1}).raise_for_status()
    assert "separate_readings" not in codes(server.events("holes") + server.events("one"))


def test_influxdbs_clients_and_telegrafs_recipe(start_server, tmp_path):
    ours, telegrafs = toml_example(GUIDE, "[streams.bridge]"), toml_example(GUIDE, "[agent]")
    (tmp_path / "cusum.toml").write_text(ours)
    output = tomllib.loads(telegrafs)["outputs"]["influxdb_v2"][0]
    flags = "--config", tmp_path / "cusum.toml", "--token", "admin", "--ingest-token", "sender"
    server, bucket = start_server(*flags, token="admin"), output["bucket"]

    def points(rows):
        return [
            {
                "measurement": "strain",
                "tags": {"probe": name},
                "fields": {"value": value, "unit": "µ"},
                "time": START + row,
            }
            for row in rows
            for name, value in zip(NAMES, VALUES[row].tolist(), strict=True)
        ]

    with InfluxDBClient(
        server.url, "sender", org=output["organization"], enable_gzip=True
    ) as client:
        writer = client.write_api(SYNCHRONOUS)
        writer.write(bucket, record=[Point.from_dict(each, "s") for each in points(range(40))])
        with pytest.raises(ApiException, match="expected line protocol"):
            writer.write(bucket, record="strain value=")
    with (
        InfluxDBClient(server.url, "wrong", org="any") as client,
        pytest.raises(ApiException, match="401"),
    ):
        client.write_api(SYNCHRONOUS).write(bucket, record="strain value=1")
    with InfluxDB1("127.0.0.1", server.port, "any", "sender", bucket, gzip=False) as client:
        client.create_database(bucket)
        client.write_points(points(range(40, 50)), time_precision="s")
    # As the HTTP output sends it, in JSON.
    metrics = [
        {"fields": p["fields"], "name": "strain", "tags": p["tags"], "timestamp": p["time"]}
        for p in points(range(50, 60))
    ]
    body = gzip.compress(json.dumps({"metrics": metrics}).encode())
    server.http.post(f"/streams/{bucket}/readings", content=body).raise_for_status()
    np.testing.assert_array_equal(stored(server, bucket), VALUES[:60])
    assert server.metric('readings_total{outcome="accepted"}') == 180


def test_the_file_may_add_and_remove_channels_and_leave_the_rate_to_the_readings(
    start_server, tmp_path
):
    config = tmp_path / "cusum.toml"
    config.write_text('streams.pump = { channels = ["x", "y", "z"], warmup = 200 }')
    server = start_server("--config", config)
    send(server, "pump", readings_of(VALUES[:300]))
    server.stop()
    config.write_text('streams.pump = { channels = ["z", "x", "u", "v"], warmup = 200 }')
    detail = server.start().http.get("/streams/pump").json()
    assert (detail["state"], detail["next_offset"], detail["sample_rate"]) == (
        "monitoring",
        300,
        10,
    )
    assert [each["health"] for each in detail["channels"]] == ["ok", "ok", "learning", "learning"]


ODD_LINES = {
    "a zero byte": b'log text="a\0b" 1700000001',
    "Latin-1": b'log text="20 \xb0C" 1700000001',
    "a long text": b'log text="' + b'a \\"line\\"\n' * 50 + b'" 1700000001',
    "an endless text": b'log text="never closed 1700000001',
    "a long name": b"m" * 300 + b" value=1 1700000001",
    "infinity": b"x value=1e999 1700000001",
    "no time": b"x value=1 99999999999999",
    "garbage": b"\xff\xfe what",
}


@pytest.mark.parametrize("kind", ODD_LINES)
@pytest.mark.parametrize("path", ["/write?db={}&", "/streams/{}/readings?"])
def test_an_odd_line_from_telegraf_costs_no_other(server, kind, path):
    name = f"odd-{kind}-{len(path)}"
    server.create(name, channels=["x"], sample_rate=1, noise_power=1)
    lines = [b"x value=%d %d" % (row, START + row) for row in range(20)]
    body = b"\n".join([*lines[:9], ODD_LINES[kind], *lines[9:], b"newcomer value=1 1700000001"])
    headers = {"user-agent": "Telegraf/1.34.1 Go/1.24.2"}
    response = server.http.post(path.format(name) + "precision=s", content=body, headers=headers)
    assert response.is_success, response.text
    assert stored(server, name).ravel().tolist() == list(range(20))
    warned = codes(server.events(name, "warning"))
    assert ("lines_skipped" in warned) == (kind not in ("Latin-1", "a long text"))
    assert "unknown_channels" in warned


def test_a_feeds_sensors_beyond_the_limit_stop_no_others_and_old_clients_sign_in(start_server):
    server = start_server("--max-channels", 2, "--token", "a+b", token="a+b")
    server.create("s", sample_rate=1, max_lateness="0.1s")
    assert httpx.get(f"{server.url}/ping", trust_env=False).status_code == 204

    def write(names, rows, password):
        body = "\n".join(f"{name} value={row} {START + row}" for row in rows for name in names)
        query = {"db": "s", "u": "any", "p": password}
        return httpx.post(f"{server.url}/write", params=query, content=body, trust_env=False)

    assert write("xy", range(10), "wrong").status_code == 401
    assert write("xy", range(10), "a+b").status_code == 204
    wait_until(lambda: len(stored(server, "s")) == 10, "the rows")
    assert write("xz", range(10, 20), "a+b").status_code == 204
    wait_until(lambda: len(stored(server, "s")) == 20, "the rows")
    assert "too_many_channels" in codes(server.events("s"))
    assert httpx.get(f"{server.url}/streams", params={"p": "a+b"}, trust_env=False).is_error


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ({"quality": "Good"}, {"quality": "Bad"}),
        ({"quality": 192}, {"quality": 0}),
        ({"Quality": "Uncertain"}, {"Quality": 24}),
        ({"status": "Good"}, {"status": "BadSensorFailure"}),
        ({"StatusCode": 0}, {"StatusCode": 0x808C0000}),
        ({"validity": 1}, {"validity": 0}),
        ({"valid": True}, {"valid": False}),
        ({"q": True}, {"q": False}),
    ],
)
def test_a_reading_of_bad_quality_is_missing(server, good, bad):
    name = f"quality-{bad}"
    server.create(name, sample_rate=1, max_lateness="0.1s")
    for row, flag in enumerate([good, good, bad, good]):
        send(server, name, {"channel": "flow", "time": START + row, "value": row, **flag})
    wait_until(lambda: len(stored(server, name)) == 4, "the rows")
    np.testing.assert_array_equal(stored(server, name), [[0], [1], [np.nan], [3]])


def test_a_station_may_be_named_by_its_code_alone(server):
    server.create("codes", channels=["UH1", "UH2.SHZ"], sample_rate=50, noise_power=1)
    body = b"".join(mseed(f"BW.UH{n}..SHZ", np.arange(100) * n, 50, 0) for n in (2, 1))
    assert server.http.post("/streams/codes/readings", content=body).json()["rows"] == 100
    assert stored(server, "codes")[-1].tolist() == [99, 198]
