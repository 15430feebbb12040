"""The recipes for sensors that report separately, against Mosquitto and a SeedLink server."""

import asyncio
import re
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest
from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection
from prometheus_client import CollectorRegistry

from service.connectors.host import Host
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.seedlink.feed import SeedLinkFeed
from service.runtime.config import ServerConfig
from tests.manual import toml_example
from tests.readings import NAMES, START, codes, readings_of, stored
from tests.servers import wait_until
from tests.service.connectors.plant import counted, mqtt, subscribed
from tests.service.connectors.seedlink_server import SeedLinkServer
from tests.signals import episodes

MQTT_RECIPE = toml_example("guides/feeding.md", "plant/+/+")
SEEDLINK_RECIPE = toml_example("guides/seismic.md", "[[seedlink]]")
VALUES = episodes(2)
COUNTS = np.rint(VALUES * 1e5).astype(int)
STATIONS = ["XX.FARM..BHZ", "XX.HILL..BHZ", "XX.MILL..BHZ"]


def test_a_topic_for_each_sensor_with_bare_and_nested_payloads(serve, broker):
    server = subscribed(serve(MQTT_RECIPE.replace("mqtt://127.0.0.1:1883", broker.url)))
    server.create("pump-3", channels=["flow", "on"], sample_rate=0.001)
    nested = [
        (
            f"lab/oven/{each['channel']}",
            {"name": "a", "meta": {"at": each["time"]}, "data": {"celsius": each["value"], "v": 3}},
        )
        for each in readings_of(VALUES[:200])
    ]
    bare = [("flow", b"12.5"), ("flow", b"broken"), ("other", b"1"), ("on", b"ON")]
    broker.publish([*nested, *nested[:9], *((f"plant/pump-3/{n}", body) for n, body in bare)])
    wait_until(lambda: counted(server, "stored") == 612, "the messages")
    wait_until(lambda: len(stored(server, "oven")) == 200, "the rows")
    np.testing.assert_array_equal(stored(server, "oven"), VALUES[:200])
    assert [each["name"] for each in server.http.get("/streams/oven").json()["channels"]] == NAMES
    assert stored(server, "pump-3").tolist() == [[12.5, 1]]
    assert (counted(server, "refused"), codes(server.events("pump-3"))) == (1, ["unknown_channels"])


def test_payloads_that_name_their_channels_and_topics_that_should(serve, broker):
    rules = """subscribe = [
        { topic = "rows/+", stream = "rows" },
        { topic = "named", readings = true },
        { topic = "axes/+", stream = "axes", channel = "{1}" },
    ]"""
    server = subscribed(serve(mqtt(broker.url, rules)))
    readings = readings_of(VALUES[:100])
    axes = [
        (f"axes/{n}", {"t": START + row, "source": "ab"[row % 2], "x": 1, "y": 2})
        for row in range(9)
        for n in "ab"
    ]
    as_rows = [(f"rows/{each['channel']}", each["value"]) for each in readings[:12]]
    broker.publish([*as_rows, *axes, *(("named", each) for each in readings)])
    wait_until(lambda: len(stored(server, "named")) == 100, "the rows")
    wait_until(lambda: len(stored(server, "axes")) == 9, "the rows")
    channels = server.http.get("/streams/axes").json()["channels"]
    assert [each["name"] for each in channels] == ["a.x", "a.y", "b.x", "b.y"]
    assert codes(server.events("rows")) == ["separate_readings"]


@pytest.fixture
def start_seedlink():
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(closing(SeedLinkServer(*arguments)))


def record(source, start, stop):
    """Each station's records for these rows come after the last station's, among other channels."""
    for column, name in enumerate(STATIONS):
        source.add(name, COUNTS[start:stop, column], 20, start / 20)
        source.add(name.replace("BHZ", "BHE"), COUNTS[start:stop, 0], 20, start / 20)


def test_obspys_client_understands_the_test_server(start_seedlink):
    source, client = start_seedlink(3), SeedLinkConnection(timeout=30)
    record(source, 0, 500)
    client.set_sl_address(f"127.0.0.1:{source.port}")
    client.add_stream("XX", "HILL", "BHZ", -1, None)
    samples = []
    while len(samples) < 500:
        trace = client.collect().get_trace()
        assert trace.id == "XX.HILL..BHZ"
        samples += trace.data.tolist()
    client.disconnect()
    assert samples == COUNTS[:500, 1].tolist()


@pytest.mark.parametrize(("version", "stations"), [(3, None), (4, '["XX_*"]')])
def test_seedlink_resumes_after_a_lost_connection_and_a_kill(
    serve, start_seedlink, version, stations
):
    # With version 3, the numbers begin again just where the feed resumes.
    probe = start_seedlink(version)
    record(probe, 0, 700)
    before_wrap = sum(each[0] == "XX_FARM" and each[1] == "BHZ" for each in probe.records)
    source = start_seedlink(version, 2**24 - before_wrap)
    recipe = SEEDLINK_RECIPE.replace("18000", str(source.port))
    server = serve(
        re.sub(r"stations = .*", f"stations = {stations}", recipe) if stations else recipe
    )
    wait_until(lambda: server.metric("seedlink_connected") == 1, "the connection")
    server.create("valley", channels=STATIONS, sample_rate=20, max_lateness="1h")
    record(source, 0, 700)
    wait_until(lambda: len(stored(server, "valley")) == 700, "the first rows")
    source.drop_clients()
    source.add_records(STATIONS[0], source.records[0][3][:70] + bytes(442))
    record(source, 700, 1400)
    wait_until(lambda: len(stored(server, "valley")) == 1400, "the rows after a broken record")
    wait_until(lambda: server.metric('seedlink_records_total{outcome="refused"}') == 1, "its count")
    assert "Steim" in wait_until(lambda: server.logged("record refused"), "its cause")[0]["cause"]
    server.kill()
    record(source, 1400, 2000)
    server.start()
    wait_until(lambda: len(stored(server, "valley")) == 2000, "the rows that came meanwhile")
    np.testing.assert_array_equal(stored(server, "valley"), COUNTS)
    assert "late_readings" not in codes(server.events())
    assert ("SLPROTO 4.0" in source.commands) == (version == 4)
    assert sum(command.startswith("DATA ") for command in source.commands) == 6


def follow(serve, source, more="", lateness="1h"):
    recipe = SEEDLINK_RECIPE.replace("18000", str(source.port))
    declared = f"[streams.valley]\nchannels = {STATIONS}\nsample_rate = 20\n"
    return serve(f"{recipe}{more}\n{declared}max_lateness = '{lateness}'\n")


def test_seedlink_connects_again_when_a_record_stops_halfway(serve, start_seedlink):
    source = start_seedlink(4)
    source.stalls_at = 4
    record(source, 0, 700)
    server = follow(serve, source, "timeout = 1")
    wait_until(lambda: len(stored(server, "valley")) == 700, "the rows")
    np.testing.assert_array_equal(stored(server, "valley"), COUNTS[:700])
    assert "feed_gap" not in codes(server.events())


@pytest.mark.parametrize("version", [3, 4])
def test_seedlink_gets_what_the_ring_still_holds_and_tells_of_the_rest(
    serve, start_seedlink, version
):
    record(source := start_seedlink(version), 0, 500)
    server = follow(serve, source, lateness="5s")  # for which the rows after a gap wait
    wait_until(lambda: len(stored(server, "valley")) == 500, "the first rows")
    source.drop_clients()  # the feed asks again only once its places are stored
    wait_until(lambda: any(each.startswith("DATA ") for each in source.commands), "the feed")
    server.stop()
    record(source, 500, 1000)
    source.oldest = len(source.records)
    record(source, 1000, 2000)
    server.start()
    wait_until(lambda: len(stored(server, "valley")) == 1500, "the rows that the ring holds")
    gaps = wait_until(lambda: [e for e in server.events() if e.get("code") == "feed_gap"], "a gap")
    assert ":25.000Z to " in gaps[0]["message"]


def test_seedlink_stops_in_the_middle_of_a_backlog(start_seedlink):
    """In this process, since one stop in three hung and a server's start takes long."""
    source = start_seedlink(4)
    record(source, 0, 2000)
    source.records *= 200
    config = SeedLinkConfig(url=f"seedlink://127.0.0.1:{source.port}", stream="s", stations="XX_*")

    async def stop_after(count):
        store = SimpleNamespace(cursors_at=lambda prefix: {})
        feed = SeedLinkFeed(config, Host(store, None, None, CollectorRegistry()))
        receiving = asyncio.create_task(feed._receive())
        for _ in range(count):
            await feed._packets.get()
        receiving.cancel()
        await asyncio.wait([receiving], timeout=30)
        assert receiving.cancelled()

    for count in range(1, 25):
        asyncio.run(stop_after(count))


def test_seedlink_creates_its_stream_from_the_stations_that_report(serve, start_seedlink):
    source = start_seedlink(4)
    for start in range(0, 2000, 200):
        record(source, start, start + 200)
    server = serve(SEEDLINK_RECIPE.replace("18000", str(source.port)))
    wait_until(lambda: len(stored(server, "valley")) == 2000, "the rows")
    detail = server.http.get("/streams/valley").json()
    assert [each["name"] for each in detail["channels"]] == STATIONS
    assert (detail["settings"]["min_sensors"], detail["readings"]["max_lateness"]) == (2, 60)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('seedlink = { url = "host:18000", stream = "a", stations = "XX_A" }', "seedlink://HOST"),
        ('seedlink = { url = "seedlink://h.invalid", stream = "a", stations = "A" }', "GE_WLF"),
        (mqtt("mqtt://h.invalid", 'subscribe = { topic = "+", channel = "{1}" }'), "needs stream"),
        (mqtt("mqtt://h.invalid", 'subscribe = { topic = "+", channel = "{2}" }'), "placeholder"),
    ],
)
def test_a_bad_feed_is_refused_with_its_cause(config_file, text, words):
    config_file.write_text(text)
    with pytest.raises(ValueError, match=words):
        ServerConfig(config=config_file)
