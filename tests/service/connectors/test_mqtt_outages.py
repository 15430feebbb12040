import re
import resource

import numpy as np
import pytest

from tests.servers import npy, wait_until
from tests.service.connectors.peers import Client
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
    for _ in range(2):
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
    broker = start_broker(queue=20)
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
    # Sent again from the start: one message is all old, and the next reaches past the hole.
    broker.publish(
        messages(values, offsets=True, stop=10) + messages(values, size=1000, offsets=True)
    )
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


@pytest.mark.parametrize("declared", ["", "[streams.pump]\nwindow = 7"])
def test_a_stream_deleted_amid_a_backlog_comes_back_with_its_settings(serve, broker, declared):
    server = subscribed(serve(f"{mqtt(broker.url, more='max_in_flight = 1')}\n{declared}"))
    broker.publish(messages(episodes(5), size=1))

    def settings_once_fed():
        status = server.http.get("/streams/pump").json()
        return status.get("next_offset") and status["settings"]

    first = wait_until(settings_once_fed)
    for _ in range(20):
        server.http.delete("/streams/pump").raise_for_status()
        assert wait_until(settings_once_fed) == first


def test_a_filter_that_leaves_the_file_leaves_the_session(serve, broker, config_file):
    server = subscribed(serve(mqtt(broker.url, SUBSCRIBE.replace("plant/+", "plant/#"))))
    server.stop()
    broker.publish([("plant/a/b", [1, 2, 3]), *messages(episodes(), stop=500)])
    config_file.write_text(mqtt(broker.url))
    subscribed(server.start())
    broker.publish([("plant/a/b", [1, 2, 3]), *messages(episodes(), start=500)])
    assert_holds(server, episodes())
    assert counted(server, "ignored") == 1
