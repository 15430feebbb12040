"""Payloads come from pysparkplug, which shares no code with the server."""

import json
import subprocess
import sys
import time

import numpy as np
import pysparkplug as spb
import pytest
from pysparkplug._protobuf.sparkplug_b_pb2 import Payload

from service.connectors.held import HeldStream
from service.connectors.mqtt.connection import Message
from service.connectors.mqtt.ingest import Arrival
from service.connectors.mqtt.sparkplug.node import Node
from service.runtime.config import ServerConfig
from tests.postgres import Postgres
from tests.readings import codes, rows_by_time, send
from tests.servers import wait_until
from tests.service.connectors.peers import Client
from tests.service.connectors.plant import counted, error_of, link, mqtt, subscribed

RULE = """
[[mqtt.subscribe]]
topic = "spBv1.0/#"
format = "sparkplug"
rebirth = {rebirth}
settings = {{ sample_rate = {rate}, max_lateness = "{lateness}s" }}
"""
PUMP = "north.edge.pump"
TYPES = {"Flow": "DOUBLE", "Motor/Trim": "INT16", "Running": "BOOLEAN", "Maker": "STRING"}
ALIASES = {name: alias for alias, name in enumerate(TYPES)}


class Edge:
    """The messages of a node with one pump. Times are in seconds from `start`, in milliseconds."""

    def __init__(self, start):
        self.start, self.seq, self.births = start, 0, 0

    def _metric(self, name, value, at, *, named=False, **flags):
        kind = spb.DataType[TYPES[name]]
        when = self.start + round(1000 * at)
        return spb.Metric(when, name if named else None, kind, value, ALIASES[name], **flags)

    def _message(self, kind, at, *metrics, device="/pump"):
        self.seq = 0 if kind is spb.NBirth else (self.seq + 1) % 256
        payload = kind(self.start + round(1000 * at), self.seq, *metrics)
        body = payload.encode(include_dtypes=kind is not spb.DData)
        return f"spBv1.0/north/{kind.__name__.upper()}/edge{device}", body

    def _bd_seq(self, number):
        return spb.Metric(self.start, "bdSeq", spb.DataType.INT64, number)

    def birth(self, at, flow, trim=-3):
        self.births += 1
        control = spb.Metric(self.start, "Node Control/Rebirth", spb.DataType.BOOLEAN, False)
        node = self._message(spb.NBirth, at, [self._bd_seq(self.births), control], device="")
        values = zip(TYPES, (flow, trim, True, "Acme"), strict=True)
        metrics = [self._metric(name, value, -9999, named=True) for name, value in values]
        device = self._message(spb.DBirth, at, metrics)
        return [node, with_property(device, "engUnit", type=12, string_value="m³/h")]

    def data(self, at, value, name="Flow", *, taken=None):
        metric = self._metric(name, value, taken or at, is_historical=taken is not None)
        return self._message(spb.DData, at, [metric])

    def device_death(self, at):
        return self._message(spb.DDeath, at)

    def will(self, number):
        return "spBv1.0/north/NDEATH/edge", spb.NDeath(None, self._bd_seq(number)).encode()

    def rows(self, server, through):
        """By time, as pairs of flow and trim."""
        last = self.start + 1000 * through
        wait_until(lambda: max(rows_by_time(server, PUMP), default=0) >= last, "the rows")
        rows = rows_by_time(server, PUMP).items()
        return {(at - self.start) / 1000: (*row.values(),) for at, row in rows if at <= last}


def edited(message, edit):
    payload = Payload.FromString(message[1])
    edit(payload)
    return message[0], payload.SerializeToString()


def with_property(message, key, **value):
    def edit(payload):
        payload.metrics[0].properties.keys.append(key)
        payload.metrics[0].properties.values.add(**value)

    return edited(message, edit)


def an_hour_ago():
    return Edge(1000 * (int(time.time()) - 3600))


def serving(serve, broker, *, rebirth=False, rate=1, lateness=300):
    rule = RULE.format(rebirth=str(rebirth).lower(), rate=rate, lateness=lateness)
    return subscribed(serve(mqtt(broker.url, rule)))


def test_values_hold_until_they_change_go_bad_or_their_device_dies(serve, broker):
    server, edge = serving(serve, broker), an_hour_ago()
    messages = [
        *edge.birth(0.5, 1.0),
        edge.data(2, 2.0),
        edge.data(2.5, -32768, "Motor/Trim"),
        edge.data(4, None),
        edge.will(0),  # of an earlier connection
        edge.data(5, 5.0),
        with_property(edge.data(6, 6.0), "Quality", type=3, int_value=500),
        with_property(edge.data(7, 7.0), "Quality", type=3, int_value=192),
        ("spBv1.0/STATE/scada", b'{"online": true}'),
        ("spBv1.0/north/DDATA/edge/pump", b"\xff\xfe not protobuf"),
        edge.device_death(8.5),
        *edge.birth(20, 20.0),
        edge.data(20.1, 12.0, taken=12),
        edge.data(20.1, 13.0, taken=13),
        edge.data(21, 21.0),
        edge.will(2),
        *edge.birth(30, 30.0),
        edge.data(400, 400.0),
    ]
    broker.publish(messages)
    low = -32768
    assert edge.rows(server, 31) == {
        **{1: (1, -3), 2: (2, -3), 3: (2, low), 4: (None, low), 5: (5, low), 6: (None, low)},
        **{7: (7, low), 8: (7, low), 9: (None, None), 12: (12, None)},
        **dict.fromkeys(range(13, 20), (13, None)),
        **{20: (20, -3), 21: (21, -3), 22: (None, None), 30: (30, -3), 31: (30, -3)},
    }
    assert [each["id"] for each in server.http.get("/streams").json()["streams"]] == [PUMP]
    stream = server.http.get(f"/streams/{PUMP}").json()
    channels = [(each["name"], each["unit"]) for each in stream["channels"]]
    assert channels == [("Flow", "m³/h"), ("Motor.Trim", None)]
    assert (stream["readings"]["late"], stream["settings"]["on_change"]) == (0, True)
    assert (counted(server, "ignored"), counted(server, "refused")) == (2, 1)
    error_of(server, "mqtt/subscribe", "expected a Sparkplug B payload")


def test_a_quiet_node_still_gives_rows_and_a_switch_can_be_added(serve, broker):
    server, edge = (
        serving(serve, broker, rate=10, lateness=0.2),
        Edge(time.time_ns() // 10**8 * 100),
    )
    broker.publish(edge.birth(0, 1.0), qos=0)
    assert set(edge.rows(server, 0.5).values()) == {(1, -3)}
    channels = {"channels": ["Flow", "Motor.Trim", "Running"]}
    assert server.http.patch(f"/streams/{PUMP}", json=channels).status_code == 200

    def newest():
        return [*rows_by_time(server, PUMP).popitem()[1].values()]

    wait_until(lambda: newest() == [1, -3, 1], "the switch")
    broker.publish([edge.will(1)])
    wait_until(lambda: newest() == [None] * 3, "the death")


@pytest.mark.parametrize("rebirth", [True, False])
@pytest.mark.parametrize("trouble", ["gap", "alias", "no birth"])
def test_a_rebirth_is_asked_for_only_where_that_is_allowed(serve, broker, trouble, rebirth):
    server, edge = serving(serve, broker, rebirth=rebirth), an_hour_ago()
    messages = [*edge.birth(0, 0.0), edge.data(1, 1.0), edge.data(2, 9, "Motor/Trim")]
    messages += [edge.data(3, 3.0)]
    if trouble == "alias":
        messages[3] = edited(messages[3], lambda sent: setattr(sent.metrics[0], "alias", 77))
    else:
        del messages[slice(3, 4) if trouble == "gap" else slice(2)]
    words = {"gap": "4 came after message 2", "alias": "alias 77", "no birth": "not been heard"}
    with Client(broker, "spBv1.0/north/NCMD/edge") as commands:
        broker.publish(messages, qos=0)
        assert (
            "set rebirth = true" in error_of(server, "mqtt/subscribe", words[trouble])
        ) != rebirth
        wait_until(lambda: len(commands.messages) == rebirth, "the request")
        broker.publish([*edge.birth(5, 5.0), edge.data(400, 0.0)], qos=0)
        rows = edge.rows(server, 5)
        assert server.metric("sparkplug_rebirths_total") == len(commands.messages) == rebirth
        for message in commands.messages:
            request = Payload.FromString(message.payload)
            (metric,) = request.metrics
            assert (metric.name, metric.datatype) == ("Node Control/Rebirth", spb.DataType.BOOLEAN)
            assert metric.boolean_value
            assert request.timestamp
            assert (message.qos, message.retain, request.HasField("seq")) == (0, False, False)
    assert rows[5] == (5, -3)
    if trouble == "gap":  # what the lost message changed is not known
        assert [rows[at] for at in (1, 2, 3)] == [(1, -3), (None, None), (3, None)]


def test_kills_of_either_side_lose_and_double_nothing(serve, broker):
    server, edge = serving(serve, broker), an_hour_ago()
    flows = np.random.default_rng(0).standard_normal(1500).tolist()
    flows[1200:] = [each + 10 for each in flows[1200:]]
    messages = edge.birth(0, flows[0]) + [edge.data(at, flows[at]) for at in range(1, 1500)]
    broker.publish(messages[:700])
    wait_until(lambda: counted(server, "stored"), "the first messages")
    server.kill()
    broker.publish(messages[700:1000])
    server.start()
    wait_until(lambda: counted(server, "stored"), "more messages")
    broker.stop()
    wait_until(lambda: link(server, "mqtt/subscribe")["connected"] is False, "the loss")
    broker.start().publish([*messages[1000:], edge.data(1800, 0.0)])
    assert edge.rows(server, 1499) == {at: (flow, -3) for at, flow in enumerate(flows)}
    assert codes(server.events(PUMP)) == ["ready", "alarm"]
    assert counted(server, "refused") == 0


def test_a_redelivered_message_whose_number_has_come_round_again_is_a_repeat():
    edge, node = an_hour_ago(), Node(lambda name: HeldStream(None, "pump", None))

    def take(messages, is_redelivery):
        sent = (Message(*each, None, False, 1, is_redelivery) for each in messages)
        return {node.take(Arrival(each, None, 0.0, time.time_ns())) for each in sent}

    messages = edge.birth(0, 0.0) + [edge.data(at, 1.0) for at in range(1, 400)]
    assert take(messages[:-2], False) == {"stored"}
    assert take(messages[2:200], True) == {"repeated"}
    assert take(messages[-2:], True) == {"stored"}
    assert node.trouble is None


def test_on_postgresql_a_stream_can_pass_between_held_and_separate_readings(serve, broker):
    rule, edge = RULE.format(rebirth="false", rate=1, lateness=300), an_hour_ago()
    with Postgres() as postgres:
        database = {"SUBSPACE_CUSUM_DATABASE": postgres.new_database()}
        server = subscribed(serve(mqtt(broker.url, rule), env=database))
        broker.publish([*edge.birth(0, 0.0), edge.data(2, 2.0)])
        wait_until(lambda: counted(server, "stored") == 3, "the messages")
        server.kill()
        subscribed(server.start())
        send(server, PUMP, {"time": edge.start / 1000 + 5, "Flow": 5, "Motor.Trim": 5})
        send(server, PUMP, {"time": edge.start / 1000 + 6, "Flow": 6})
        broker.publish([edge.data(8, 8.0), edge.data(400, 0.0)])
        held = {0: (0, -3), 1: (0, -3), 2: (2, -3), 3: (2, -3)}
        assert edge.rows(server, 8) == held | {5: (5, 5), 6: (6, 5), 8: (8, None)}
        server.stop()


def test_a_primary_host_says_whether_it_is_listening(serve, broker):
    rule = RULE.format(rebirth="false", rate=1, lateness=5).replace("0/#", "0/north/#")
    with Client(broker, topic := "spBv1.0/STATE/cusum") as node:

        def told(count):
            wait_until(lambda: len(node.messages) >= count, "the state")
            return [json.loads(each.payload) for each in node.messages]

        server = serve(mqtt(broker.url, rule, 'host_id = "cusum"'))
        (birth,) = told(1)
        assert birth["online"] is True
        broker.publish([(topic, {"online": False, "timestamp": 1})])
        assert told(3)[2] == birth
        server.kill()
        assert told(4)[3] == birth | {"online": False}
        server.start()
        wait_until(lambda: told(5)[-1]["online"], "the second birth")
        server.stop()
        wait_until(lambda: not told(6)[-1]["online"], "the goodbye")
        assert told(6)[-1]["timestamp"] > birth["timestamp"]


def test_a_templates_members_are_channels_and_two_devices_never_share_a_stream(serve, broker):
    rule = (
        '[[mqtt.subscribe]]\ntopic = "spBv1.0/north/#"\nformat = "sparkplug"\nstream = "{device}"'
    )
    server, start = subscribed(serve(mqtt(broker.url, rule))), an_hour_ago().start

    def message(kind, node, seq, at, value):
        payload = Payload(timestamp=start + 1000 * at, seq=seq)
        name = {"name": "Fan", "datatype": 19} if "BIRTH" in kind else {}
        payload.metrics.add(alias=4, **name).template_value.metrics.add(
            name="Speed", datatype=1, int_value=value % 2**32
        )
        device = "/oven" * kind.startswith("D")
        return f"spBv1.0/north/{kind}/{node}{device}", payload.SerializeToString()

    for node, value in (("a", -5), ("b", 7)):
        born = [message(kind, node, seq, 0, 1) for seq, kind in enumerate(("NBIRTH", "DBIRTH"))]
        broker.publish([*born, *(message("DDATA", node, at + 1, at**4, value) for at in (1, 2))])
        wait_until(lambda: len(rows_by_time(server, "oven")) > 2, "the rows")
    error_of(server, "mqtt/subscribe", "oven")
    assert "the stream 'oven' is that of north/a/oven" in server.output()
    assert [*rows_by_time(server, "oven").values()][:3] == [{"Fan.Speed": v} for v in (1, -5, -5)]
    assert [each["id"] for each in server.http.get("/streams").json()["streams"]] == [
        "a",
        "b",
        "oven",
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"topic": "spBv1.0/+/DDATA/#"}, "numbers all its messages together"),
        ({"stream": "{1}"}, "{group}, {node}, {device}"),
        ({"channel": "{node}"}, "drop channel"),
        ({"format": None, "rebirth": True}, 'rebirth needs format = "sparkplug"'),
    ],
)
def test_a_wrong_rule_names_the_cause(changes, words):
    rule = {"topic": "spBv1.0/#", "format": "sparkplug"} | changes
    with pytest.raises(ValueError, match="mqtt") as caught:
        ServerConfig(mqtt={"url": "mqtt://127.0.0.1", "subscribe": rule})
    assert words in str(caught.value)


def test_neither_library_is_imported_unless_it_is_configured(tmp_path, broker):
    script = """
import asyncio, sys
import service.cli.main
from service.runtime.assembly import run_backend
from service.runtime.config import ServerConfig

async def run():
    mqtt = {"url": sys.argv[2], "subscribe": {"topic": "plant"}}
    async with run_backend(ServerConfig(data_dir=sys.argv[1], mqtt=mqtt)):
        print(*sorted({"asyncua", "google.protobuf", "paho"} & sys.modules.keys()))

asyncio.run(run())
"""
    arguments = [sys.executable, "-c", script, tmp_path / "data", broker.url]
    assert subprocess.run(arguments, capture_output=True, text=True).stdout == "paho\n"
