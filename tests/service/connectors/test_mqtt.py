import gzip
import re
import resource
import shutil
import subprocess

import numpy as np
import pytest

from tests.servers import npy, require_programs, wait_until
from tests.service.connectors.peers import Client, write_certificates
from tests.signals import KNOWN_NOISE, as_the_library_gives, episodes, library_events

SUBSCRIBE = """
[[mqtt.subscribe]]
topic = "plant/+"
stream = "{1}"
settings = { channels = 3, noise_power = 1, snr = 4, arl = 1e9 }
"""
PUBLISH = """
[mqtt.publish]
topic = "events/{stream}/{type}"
max_backoff = 0.1
"""
BOTH_PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def mqtt(url, tables=SUBSCRIBE, more=""):
    return f'[mqtt]\nurl = "{url}"\n{more}\n{tables}'


def subscribed(server):
    wait_until(lambda: server.metric("mqtt_subscribed") == 1, "the subscription")
    return server


def counted(server, outcome):
    return server.metric(f'mqtt_messages_total{{outcome="{outcome}"}}')


def held(server, stream):
    return server.http.get(f"/streams/{stream}").json().get("next_offset", 0)


def messages(values, streams=("pump",), *, size=10, offsets=False, start=0, stop=None):
    return [
        (f"plant/{stream}", {"offset": first, "samples": rows} if offsets else rows)
        for first in range(start, stop or len(values), size)
        for rows in [values[first : first + size].tolist()]
        for stream in streams
    ]


def assert_holds(server, values, streams=("pump",)):
    """Each sample is in each stream once and in order, as the events' statistics show."""
    expected = library_events(KNOWN_NOISE, values)
    assert expected
    for stream in streams:
        wait_until(lambda name=stream: held(server, name) >= len(values), f"{stream}'s samples")
        assert held(server, stream) == len(values)
        events = as_the_library_gives(server.events(stream))
        assert events == as_the_library_gives(expected)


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


@BOTH_PROTOCOLS
def test_a_stop_amid_a_backlog_loses_and_repeats_nothing(serve, broker, protocol):
    server = subscribed(
        serve(mqtt(broker.url, more=f'protocol = "{protocol}"\nmax_in_flight = 20'))
    )
    server.stop()
    values, streams = episodes(2), ["a", "b", "c"]
    broker.publish(messages(values, streams, size=1))
    server.start(ready=False)
    wait_until(lambda: "Received PUBACK" in broker.log(), "the first receipt")
    assert server.stop() == 0
    assert broker.log().count("Received PUBACK") < 6000
    assert_holds(server.start(), values, streams)


@BOTH_PROTOCOLS
def test_with_offsets_kills_of_the_server_change_nothing(serve, broker, protocol):
    server = subscribed(
        serve(mqtt(broker.url, more=f'protocol = "{protocol}"\nmax_in_flight = 20'))
    )
    server.kill()
    values, streams = episodes(2), ["a", "b", "c"]
    broker.publish(messages(values, streams, size=1, offsets=True))
    for _ in range(3):
        goal = broker.log().count("Received PUBACK") + 100
        server.start(ready=False)
        wait_until(lambda goal=goal: broker.log().count("Received PUBACK") > goal, "progress")
        server.kill()
    assert re.search(r"Sending PUBLISH to cusum-\w+ \(d1", broker.log())
    assert_holds(server.start(), values, streams)
    assert not server.logged("samples never arrived")


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_nothing_is_acknowledged_or_stored_twice_across_failing_writes(serve, broker):
    server = subscribed(serve(mqtt(broker.url)))
    # The database's log then ends beyond the limit, and the server's own log before it.
    server.post("ballast", episodes(10))
    limits = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (2**16, limits[1]))
    values, streams = episodes(), ["a", "b"]
    broker.publish(messages(values, streams, stop=500))
    wait_until(lambda: server.logged("messages wait"), "the failure")
    broker.stop()
    assert "Received PUBACK" not in broker.log()
    broker.start().publish(messages(values, streams, start=500))
    wait_until(lambda: counted(server, "repeated") == 100, "the second copies")
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, limits)
    assert_holds(server, values, streams)
    wait_until(lambda: broker.log().count("Received PUBACK") == 200, "the receipts")


def test_a_backlog_larger_than_max_pending_waits_at_the_broker(serve, broker):
    server = subscribed(serve(mqtt(broker.url), "--max-pending", "64KiB"))
    values, streams = episodes(40), ["a", "b", "c"]
    parts = np.split(values, 40)
    broker.publish([(f"plant/{name}", npy(part)) for part in parts for name in streams])
    assert_holds(server, values, streams)
    assert (counted(server, "refused"), server.metric("pending_bytes")) == (0, 0)


def test_a_broker_without_qos_1_is_reported(serve, start_broker):
    broker = start_broker("allow_anonymous true", "max_qos 0")
    server = subscribed(serve(mqtt(broker.url)))
    assert server.logged("the broker grants only QoS 0, so messages can be lost")


def test_the_broker_may_start_late_stop_and_be_killed(serve, broker):
    broker.stop()
    server = serve(mqtt(broker.url, SUBSCRIBE + PUBLISH))
    (warning, *_) = wait_until(lambda: server.logged("no connection to the broker"), "a warning")
    assert warning["cause"] == "Connection refused"
    broker.start()
    subscribed(server).stop()
    values = episodes(2)
    with Client(broker, "events/#") as listener:
        broker.publish(messages(values, offsets=True, stop=1000))
        broker.save()
        assert_holds(server.start(), values[:1000])
        # It comes back as it was saved, and sends those thousand samples again.
        broker.kill()
        wait_until(lambda: server.metric("mqtt_subscribed") == 0, "the gauge")
        broker.start()
        wait_until(lambda: counted(server, "repeated") == 100, "the repeats")
        broker.stop()
        server.create("posted", **KNOWN_NOISE)
        server.post("posted", episodes())
        wait_until(lambda: server.metric('delivery_failing{outlet="mqtt"}'), "a failed delivery")
        broker.start().publish(messages(values, offsets=True, start=1000))
        assert_holds(server, values)
        wait_until(lambda: listener.events()[-1:] == server.events()[-1:], "the last event")
    # The killed broker took some of the first two events with it.
    later = [event for event in listener.events() if event["id"] > 2]
    assert later == server.events()[2:]


def test_a_lost_session_is_reported_and_made_anew(serve, broker):
    server = subscribed(serve(mqtt(broker.url)))
    broker.kill()
    wait_until(lambda: server.metric("mqtt_subscribed") == 0, "the gauge")
    broker.start()
    assert subscribed(server).logged("the broker has lost the session and its messages")
    broker.publish(messages(episodes()))
    assert_holds(server, episodes())


def test_a_stream_closes_up_around_messages_that_the_broker_dropped(serve, start_broker):
    broker = start_broker(general=["max_queued_messages 20"])
    server = subscribed(serve(mqtt(broker.url)))
    server.stop()
    values = episodes()
    broker.publish(messages(values, offsets=True, stop=300))
    subscribed(server.start())
    wait_until(lambda: held(server, "pump") == 200, "the queued messages")
    broker.publish([("plant/pump", {"offset": 10**9, "samples": [1, 2]})])
    broker.publish(messages(values, offsets=True, start=300, stop=400))
    wait_until(lambda: held(server, "pump") == 300, "the messages after the hole")
    assert server.metric("mqtt_missed_samples_total") == 100
    server.kill()
    subscribed(server.start())
    broker.publish(messages(values, size=100, offsets=True))
    assert_holds(server, np.delete(values, slice(200, 300), axis=0))


def test_offsets_may_start_anywhere_and_again_after_a_delete(serve, broker):
    server = subscribed(serve(mqtt(broker.url)))
    values = episodes()
    for first in (10**15, 0):
        halves = [{"offset": first + at, "samples": values[at:][:500].tolist()} for at in (0, 500)]
        broker.publish([("plant/pump", halves[which]) for which in (0, 0, 1)])
        assert_holds(server, values)
        server.http.delete("/streams/pump").raise_for_status()
    assert (counted(server, "repeated"), server.metric("mqtt_missed_samples_total")) == (2, 0)


def test_a_filter_that_leaves_the_file_leaves_the_session(serve, broker, config_file):
    server = subscribed(serve(mqtt(broker.url, SUBSCRIBE.replace("plant/+", "plant/#"))))
    server.stop()
    broker.publish([("plant/a/b", [1, 2, 3]), *messages(episodes(), stop=500)])
    config_file.write_text(mqtt(broker.url))
    subscribed(server.start())
    broker.publish([("plant/a/b", [1, 2, 3]), *messages(episodes(), start=500)])
    assert_holds(server, episodes())
    assert counted(server, "ignored") == 1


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
