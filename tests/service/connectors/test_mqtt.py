import gzip
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.servers import npy, require_programs, wait_until
from tests.service.connectors.peers import Client, write_certificates
from tests.service.connectors.plant import (
    BOTH_PROTOCOLS,
    PUBLISH,
    SUBSCRIBE,
    assert_holds,
    counted,
    held,
    messages,
    mqtt,
    subscribed,
)
from tests.signals import KNOWN_NOISE, episodes


@BOTH_PROTOCOLS
def test_samples_come_in_and_events_go_out(serve, broker, protocol):
    server = subscribed(serve(mqtt(broker.url, SUBSCRIBE + PUBLISH, f'protocol = "{protocol}"')))
    values, streams = episodes(), ["a", "b", "c"]
    with Client(broker, "events/#") as listener:
        broker.publish(messages(values, streams, size=1))
        assert_holds(server, values, streams)
        wait_until(lambda: len(listener.messages) == 6, "the events")
    assert listener.events() == server.events()
    topics = [f"events/{event['stream']}/{event['type']}" for event in server.events()]
    assert [(each.topic, each.qos) for each in listener.messages] == [(t, 1) for t in topics]
    assert counted(server, "stored") == 3000
    wait_until(lambda: broker.log().count("Received PUBACK from cusum") == 3000, "the receipts")
    acknowledged = re.findall(r"Received PUBACK from cusum-\w+ \(Mid: (\d+)", broker.log())
    assert list(map(int, acknowledged)) == list(range(1, 3001))


def test_payloads_are_read_as_request_bodies_are(serve, broker):
    server = subscribed(serve(mqtt(broker.url, SUBSCRIBE + 'read = { exclude = "mode" }')))
    values = episodes()
    table = "\n".join(";".join(map(repr, row)) for row in values[420:440].tolist())
    objects = [dict(zip("012", row, strict=True), mode="on") for row in values[440:].tolist()]
    payloads = [npy(values[:410]), gzip.compress(npy(values[410:420])), table.encode(), objects]
    broker.publish([("plant/pump", payload) for payload in payloads])
    assert_holds(server, values)


def test_topics_name_streams_and_the_first_rule_applies(serve, broker):
    tables = """
        [[mqtt.subscribe]]
        topic = "site/north/+"
        stream = "first-{1}"
        [[mqtt.subscribe]]
        topic = "site/+/#"
        stream = "{2} at {1}"
        [[mqtt.subscribe]]
        topic = "lab/+"
    """
    server = subscribed(serve(mqtt(broker.url, tables)))
    topics = ["site/north/a", "site/south/hall/ü", "lab/{1}"]
    broker.publish([(topic, [1, 2]) for topic in topics] * 2)
    wait_until(lambda: counted(server, "stored") >= 6, "the messages")
    names = ["first-a", "hall.ü at south", "lab.{1}"]
    assert [held(server, name) for name in names] == [2, 2, 2]


def test_bad_messages_are_counted_and_spare_their_neighbours(serve, broker):
    server = subscribed(serve(mqtt(broker.url, more="max_in_flight = 50"), "--max-body", "10KiB"))
    values = episodes()
    flawed = [b"\xff\x00", [1, 2], b"[1, 2, 1e999]", {"x": 1}, b" " * 20_000]
    bad = [("plant/pump", payload) for payload in flawed]
    bad += [(topic, [1, 2, 3]) for topic in ("plant/", "plant/..", "plant/" + "x" * 201)]
    good = messages(values)
    broker.publish(good[:42] + bad * 20 + good[42:])
    assert_holds(server, values)
    assert (counted(server, "refused"), counted(server, "stored")) == (160, 100)
    warnings = server.logged("message refused")
    assert {each["code"] for each in warnings} == {
        "invalid_samples",
        "invalid_stream_name",
        "too_large",
    }
    assert len(warnings) < 10
    assert all(each["topic"].startswith("plant/") and each["cause"] for each in warnings)


@BOTH_PROTOCOLS
def test_a_retained_message_is_taken_only_when_it_is_new(serve, broker, protocol):
    broker.publish([("plant/old", [1, 2, 3])], retain=True)
    server = subscribed(serve(mqtt(broker.url, more=f'protocol = "{protocol}"')))
    broker.publish([("plant/pump", [1, 2, 3]), ("plant/old", b"")], retain=True)
    wait_until(lambda: held(server, "pump"), "the message")
    server.stop()
    subscribed(server.start())
    broker.publish([("plant/pump", [[1, 2, 3]] * 10)], qos=0)
    wait_until(lambda: held(server, "pump") > 10, "the next message")
    assert (held(server, "old"), held(server, "pump")) == (0, 11)
    assert not server.logged("message refused")


def test_two_deployments_keep_their_own_sessions(serve, broker):
    servers = [subscribed(serve(mqtt(broker.url))) for _ in range(2)]
    broker.publish(messages(episodes()))
    for server in servers:
        assert_holds(server, episodes())
        assert len(server.logged("connected to the broker")) == 1


def test_signs_in_a_streams_name_are_escaped_and_events_can_be_retained(serve, broker):
    server = serve(mqtt(broker.url, PUBLISH + 'retain = true\ntypes = "alarm"'))
    server.create("$a+b%23%25", **KNOWN_NOISE)
    alarm, _ = server.post("$a+b%23%25", episodes())["events"]
    wait_until(lambda: server.metric('deliveries_total{outcome="delivered",outlet="mqtt"}'))
    with Client(broker, "events/#") as listener:
        (message,) = wait_until(lambda: listener.messages, "the retained event")
    assert (alarm["stream"], listener.events()) == ("$a+b#%", [alarm])
    assert message.topic == "events/%24a%2Bb%23%25/alarm"


@pytest.fixture
def guarded_broker(start_broker, certificates, tmp_path):
    """Needs TLS, a client certificate and a password, and takes only alarms from that user."""
    require_programs("mosquitto_passwd")
    users, rights = tmp_path / "users", tmp_path / "rights"
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "cusum", "hush hush"], check=True)
    rights.write_text("user cusum\ntopic read plant/#\ntopic write events/+/alarm\n")
    broker = start_broker(
        f"password_file {users}",
        f"acl_file {rights}",
        f"cafile {certificates}/ca.pem",
        f"certfile {certificates}/server.pem",
        f"keyfile {certificates}/server.pem",
        "require_certificate true",
    )
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


CREDENTIALS = """
username = "cusum"
password = { env = "BROKER_PASSWORD" }
ca_file = "certificates/ca.pem"
cert_file = "certificates/client.pem"
"""


def test_tls_credentials_and_a_refused_publication(serve, guarded_broker):
    text = mqtt(guarded_broker.url, SUBSCRIBE + PUBLISH, CREDENTIALS)
    server = subscribed(serve(text, env={"BROKER_PASSWORD": "hush hush"}))
    # Larger than a TLS record, and smaller.
    values = episodes(20)
    batches = [npy(values[:19_000]), *(npy(part) for part in np.split(values[19_000:], 100))]
    with Client(guarded_broker, "events/#") as listener:
        guarded_broker.publish([("plant/pump", batch) for batch in batches])
        assert_holds(server, values)
        (failure, *_) = wait_until(lambda: server.logged("delivery failed"), "the refusal")
        wait_until(lambda: listener.messages, "the alarm")
    assert listener.events() == server.events()[:1]
    assert (failure["event"], failure["cause"]) == (2, "the broker refused: Not authorized")


@pytest.mark.parametrize(
    ("flaw", "cause"),
    [("password", "Not authorized"), ("authority", "verify failed"), ("name", "mismatch")],
)
def test_a_failed_connection_names_its_cause(serve, guarded_broker, certificates, flaw, cause):
    url, password = guarded_broker.url, "hush!" if flaw == "password" else "hush hush"
    if flaw == "authority":
        shutil.copy(write_certificates(certificates / "other") / "ca.pem", certificates)
    if flaw == "name":
        url = url.replace("127.0.0.1", "localhost")
    server = serve(mqtt(url, more=CREDENTIALS), env={"BROKER_PASSWORD": password})
    (warning, *_) = wait_until(lambda: server.logged("no connection to the broker"), "a warning")
    assert cause in warning["cause"]
    assert server.metric("mqtt_subscribed") == 0
    assert "hush" not in server.output()
