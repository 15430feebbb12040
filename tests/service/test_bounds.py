"""Limits, retention and slow or silent peers."""

import gzip
import json
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from detector_core import Settings, memory_needed
from tests.servers import npy, receive, wait_until
from tests.signals import (
    CHATTY,
    KNOWN_NOISE,
    as_the_library_gives,
    assert_problem,
    episodes,
    library_events,
    loud,
)


def start_post(server, length, more=""):
    """A connection that has promised a body, and sent none of it."""
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    head = (
        f"POST /streams/big HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n{more}\r\n"
    )
    connection.sendall(head.encode())
    return connection


def test_a_body_over_the_limit_is_refused_before_it_is_read(start_server):
    server = start_server("--max-body", "10kB")
    with start_post(server, 10**12) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    row = b"[1, 2, 3]\n"
    for body in (row * 1001, iter([row * 600] * 2), gzip.compress(row * 100_000)):
        assert_problem(
            server.http.post("/streams/big", content=body), 413, "too_large", "9.766 KiB"
        )
    assert server.http.post("/streams/big", content=row * 1000).json()["next_offset"] == 1000
    with server.socket("/streams/big/samples") as sender:
        sender.send(row * 1001)
        with pytest.raises(ConnectionClosedError, match="1009"):
            sender.recv(30)


def test_deep_json_is_refused(server):
    deep = "[" * 5000 + "]" * 5000
    for method, body in [("POST", deep), ("PUT", f'{{"band": {deep}}}')]:
        assert_problem(server.http.request(method, "/streams/x", content=body), 413, "too_large")


def test_a_batch_of_too_many_events_is_refused_whole(server):
    settings, values = CHATTY | {"channels": 100}, episodes(3, channels=100)
    server.create("chatty", **settings)
    server.post("chatty", values[:100])
    response = server.http.post("/streams/chatty", content=npy(loud(20_000, 100)))
    assert_problem(response, 413, "too_large", "events")
    assert server.post("chatty", values[100:])["next_offset"] == len(values)
    expected = library_events(settings, values)
    assert as_the_library_gives(server.events()) == as_the_library_gives(expected)


def test_settings_over_a_limit_are_refused(start_server):
    server = start_server("--max-channels", 500, "--max-streams", 2, "--max-stream-memory", "50MB")
    for settings, limit in [
        ({"channels": 501}, "max_channels"),
        ({"window": 10**6}, "max_window"),
        ({"channels": 100, "warmup": 10**8}, "max_stream_memory"),
        ({"channels": 30, "warmup": 100_000}, "max_stream_memory"),
        ({"channels": 500, "noise_power": 1, "window": 50_000}, "max_stream_memory"),
    ]:
        assert_problem(server.http.put("/streams/x", json=settings), 422, "over_limit", limit)
    assert_problem(server.http.post("/streams/x", json=[0] * 501), 413, "too_large", "channels")
    server.create("unsized", warmup=10**8)
    assert_problem(server.http.post("/streams/unsized", json=[0] * 100), 422, "over_limit")
    server.create("small", **KNOWN_NOISE)
    assert_problem(server.http.patch("/streams/small", json={"window": 10**6}), 422, "over_limit")
    assert_problem(server.http.post("/streams/third", json=[1]), 409, "too_many_streams")
    server.http.delete("/streams/small")
    assert server.post("third", [[1.0]])["accepted"] == 1


def test_a_lowered_limit_spares_old_streams_and_binds_designed_windows(server):
    server.create("old", **KNOWN_NOISE | {"window": 500})
    server.post("old", episodes())
    server.stop()
    server.flags += ["--max-window", "100"]
    assert server.start().post("old", episodes())["next_offset"] == 2000
    assert server.http.patch("/streams/old", json={"window": 50}).is_success
    weak = server.http.put("/streams/new", json=KNOWN_NOISE | {"snr": 0.1})
    assert_problem(weak, 422, "over_limit", "max_window")


def test_long_events_come_in_shorter_pages(server):
    names = [f"{number:0200}" for number in range(100)]
    server.create("chatty", **CHATTY | {"channels": names})
    events = server.post("chatty", loud(300, len(names)))["events"]
    assert len(server.http.get("/alarms?limit=1000").content) < 3e6 < len(json.dumps(events))
    assert server.events() == events


def test_overload_is_a_429_that_spares_small_batches(start_server):
    server = start_server("--max-pending", "1MB")
    bulk = npy(np.zeros((20_000, 1)))
    with server.socket("/streams/bulk/samples") as sender:
        with start_post(server, 960_000, "Expect: 100-continue\r\n") as upload:
            assert upload.recv(100).startswith(b"HTTP/1.1 100")
            assert server.post("early", np.zeros((20_000, 1)))["accepted"] == 20_000
            upload.sendall(bytes(950_000))
            wait_until(lambda: server.metric("pending_bytes") == 950_000)
            response = server.http.post("/streams/bulk", content=bulk)
            assert_problem(response, 429, "overloaded")
            assert response.headers["retry-after"] == "1"
            sender.send(bulk)
            assert server.post("live", np.zeros((7000, 1)))["accepted"] == 7000
            assert server.http.get("/streams/bulk").status_code == 404
        assert receive(sender)["accepted"] == 20_000
    assert server.metric("pending_bytes") == 0


def test_a_trickling_upload_times_out(start_server):
    with start_post(start_server("--client-timeout", "500ms"), 4000) as connection:
        while not select.select([connection], [], [], 0.02)[0]:
            connection.sendall(b" ")
        assert connection.recv(100).startswith(b"HTTP/1.1 408")


def test_subscribers_are_limited(start_server):
    server = start_server("--max-subscribers", 1)
    with server.socket("/alarms"):
        with pytest.raises(InvalidStatus) as refusal, server.socket("/alarms"):
            pass
        assert json.loads(refusal.value.response.body)["code"] == "too_many_subscribers"
    wait_until(lambda: server.metric("subscribers") == 0)
    with server.socket("/alarms"):
        assert server.metric("subscribers") == 1


def test_a_subscriber_that_stops_reading_is_dropped_and_resumes(start_server):
    server = start_server("--client-timeout", "2s")
    names = [f"{number:0200}" for number in range(40)]
    server.create("chatty", **CHATTY | {"channels": names})
    heard = []
    with (
        server.socket("/alarms", max_queue=1) as stalled,
        server.socket("/alarms", max_queue=None) as healthy,
    ):
        last = server.post("chatty", loud(1500, len(names)))["events"][-1]["id"]
        assert [receive(healthy)["id"] for _ in range(last)] == list(range(1, last + 1))
        wait_until(lambda: server.metric("dropped_sockets_total") == 1)
        wait_until(lambda: server.metric("subscribers") == 1)
        with pytest.raises(ConnectionClosedError):
            heard.extend(json.loads(frame)["id"] for frame in stalled)
    assert len(heard) < last
    with server.socket(f"/alarms?since={heard[-1]}") as resumed:
        heard += [receive(resumed)["id"] for _ in range(last - len(heard))]
    assert heard == list(range(1, last + 1))


@pytest.mark.parametrize(
    "slow", [{"noise_power": 1, "window": 1700}, {"warmup": 8000}], ids=["detection", "design"]
)
def test_slow_work_holds_up_neither_other_streams_nor_the_probes(server, slow):
    """Either takes tens of seconds, and the server is killed long before it ends."""
    server.create("huge", channels=1000, **slow)
    server.create("small", **KNOWN_NOISE)
    values = np.random.default_rng(0).standard_normal((8000, 1000)).astype(np.float32)
    with ThreadPoolExecutor(1) as pool:
        huge = pool.submit(server.post, "huge", values)
        # The claim doubles once the body has been decoded, and detection starts.
        wait_until(lambda: server.metric("pending_bytes") >= 2 * values.nbytes)
        for number in range(10):
            server.post("small", [[0.0, 0, 0]])
            server.create(f"new-{number}", channels=3, snr=1 + number)
            assert server.http.get("/readyz").is_success
        assert not huge.done()
        server.kill()


def test_retention_keeps_the_samples_around_alarms(start_server):
    server = start_server("--keep-samples-size", "100kB", "--alarm-margin", 50)
    values = np.vstack([episodes(), np.random.default_rng(1).standard_normal((59_000, 3))])
    server.create("pump", **KNOWN_NOISE)
    for part in np.split(values, 150):
        server.post("pump", part)

    def held():
        return server.http.get("/streams/pump/trace?last=60000&points=20000").json()["index"]

    alarm = server.events()[0]
    span = range(alarm["onset_index"] - 50, alarm["index"] + 51)
    wait_until(lambda: not [index for index in held() if span.stop <= index < 30_000])
    assert held()[0] in span
    server.stop()
    server.start()
    wait_until(lambda: server.metric('retained_bytes{kind="samples"}') <= 100_000)
    assert held()[-1] > 59_990
    assert server.http.get("/alarms/1/samples").json()["samples"] == values[span].tolist()


def test_a_cursor_older_than_retention_is_told_so(start_server):
    server = start_server("--keep-events", "200ms", "--keep-samples", "200ms", "--idle-after", "1s")
    server.create("pump", **KNOWN_NOISE)
    server.create("quiet", **KNOWN_NOISE)
    server.post("pump", episodes(2))
    wait_until(lambda: server.events() == [])
    for path in ("/alarms?since=3", "/streams/pump/alarms?since=3"):
        assert assert_problem(server.http.get(path), 410, "cursor_expired")["oldest_since"] == 4
        with server.socket(path) as subscriber:
            assert receive(subscriber)["code"] == "cursor_expired"
    assert server.http.get("/alarms?since=4").is_success
    assert server.http.get("/streams/quiet/alarms?since=3").is_success
    for kind in ("samples", "events"):
        wait_until(lambda kind=kind: server.metric(f'retained_bytes{{kind="{kind}"}}') == 0)
    assert server.post("pump", episodes())["events"][0]["id"] == 5


def test_idle_streams_leave_memory_and_return(start_server):
    server, values = start_server("--idle-after", "100ms"), episodes()
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", values[:430])
    wait_until(lambda: server.metric("loaded_streams") == 0)
    server.post("pump", values[430:])
    expected = library_events(KNOWN_NOISE, values)
    assert as_the_library_gives(server.events()) == as_the_library_gives(expected)


def test_streams_take_turns_when_memory_is_short(start_server):
    settings = {"channels": 100, "noise_power": 1, "window": 2000}
    one = memory_needed(Settings(**settings), 100)
    server = start_server("--max-loaded-memory", int(2.5 * one))
    server.create("a", **settings)
    server.create("b", **settings)
    server.post("b", np.zeros((1, 100)))
    assert server.http.patch("/streams/b", json={"channels": 1}).status_code == 422
    assert_problem(server.http.put("/streams/c", json=settings), 429, "overloaded")
    wait_until(lambda: server.http.put("/streams/c", json=settings).status_code == 201)
    wait_until(lambda: server.http.post("/streams/a", json=[0] * 100).is_success)
    assert server.metric("loaded_streams") <= 2


def test_a_stream_that_stops_sending_raises_one_warning(start_server):
    server = start_server("--silent-after", "100ms")
    with server.socket("/alarms?types=warning") as subscriber:
        server.post("pump", [[1.0]])
        assert receive(subscriber)["code"] == "stream_silent"
        assert server.http.get("/streams/pump").json()["silent"]
        # Another stream's warning shows that the watch has been round again.
        server.post("other", [[1.0]])
        assert receive(subscriber)["stream"] == "other"
    assert [event["code"] for event in server.post("pump", [[2.0]])["events"]] == ["stream_resumed"]
