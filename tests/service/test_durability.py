"""Nothing acknowledged is lost: not to a kill, a power cut, a full disk or a damaged row."""

import os
import re
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pytest
from websockets.exceptions import WebSocketException

from service.store.sqlite import FILE_NAME
from tests.recordings import missing
from tests.servers import (
    Server,
    ServerExitedError,
    npy,
    receive,
    require_namespaces,
    require_programs,
    wait_until,
)
from tests.signals import (
    KNOWN_NOISE,
    as_the_library_gives,
    assert_problem,
    episodes,
    library_events,
)

KILLS = 50
STREAMS = {
    "known": KNOWN_NOISE,
    "learned": {"channels": 3, "warmup": 380, "snr": 4},
    "adaptive": {"channels": 3, "noise_power": 1, "method": "adaptive"},
    "restarting": KNOWN_NOISE | {"after_alarm": "restart"},
}
BATCH = 125


def assert_undisturbed(server, stream, settings, values):
    assert server.http.get(f"/streams/{stream}").json()["next_offset"] == len(values)
    expected = as_the_library_gives(library_events(settings, values))
    assert expected
    assert as_the_library_gives(server.events(stream)) == expected


def test_kills_under_ingest_change_no_event(start_server):
    server = start_server("--silent-after", "1h")
    for stream, settings in STREAMS.items():
        server.create(stream, **settings)
    done, abandoned, last_id = threading.Event(), threading.Event(), []
    acknowledged = dict.fromkeys(STREAMS, 0)

    def values_at(stream, offset):
        seed = [list(STREAMS).index(stream), offset // 1000]
        return episodes(seed=seed)[offset % 1000 :][:BATCH]

    def send(stream):
        with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client:
            while not abandoned.is_set():
                offset = acknowledged[stream]
                try:
                    body = npy(values_at(stream, offset))
                    response = client.post(f"/streams/{stream}?offset={offset}", content=body)
                except httpx.TransportError:
                    abandoned.wait(0.02)
                    continue
                # A lost batch would show here, as an offset beyond the stream's end.
                assert response.status_code == 200, response.text
                acknowledged[stream] += BATCH
                if done.is_set():
                    return

    def subscribe():
        heard = []
        while not abandoned.is_set() and not (heard and heard[-1]["id"] in last_id):
            since = heard[-1]["id"] if heard else 0
            try:
                with server.socket(f"/alarms?types=all&since={since}") as socket:
                    while True:
                        heard.append(receive(socket, 0.5))
            except (OSError, WebSocketException):
                abandoned.wait(0.02)
        return heard

    generator = np.random.default_rng(0)
    with ThreadPoolExecutor(len(STREAMS) + 1) as pool:
        senders, subscriber = [pool.submit(send, name) for name in STREAMS], pool.submit(subscribe)
        try:
            for _ in range(KILLS):
                goal = sum(acknowledged.values()) + BATCH * generator.integers(1, 40)
                wait_until(lambda goal=goal: sum(acknowledged.values()) >= goal, "ingest")
                server.kill()
                server.start(ready=False)
            done.set()
            for sender in senders:
                sender.result()
            stored = server.events()
            last_id.append(stored[-1]["id"])
            assert subscriber.result(60) == stored
        finally:
            abandoned.set()

    assert [event["id"] for event in stored] == list(range(1, len(stored) + 1))
    for stream, settings in STREAMS.items():
        values = np.vstack([values_at(stream, at) for at in range(0, acknowledged[stream], BATCH)])
        assert_undisturbed(server, stream, settings, values)


@pytest.mark.parametrize(("flag", "flushed"), [("--sync", True), ("--no-sync", False)])
def test_a_reply_follows_the_flush_to_disk(start_server, tmp_path, flag, flushed):
    require_programs("strace")
    server, calls = start_server(flag), tmp_path / "calls"
    server.post("pump", [[1.0]])
    watched = "trace=pwrite64,fsync,fdatasync,write,writev,sendto,sendmsg"
    command = ["strace", "-f", "-y", "-e", watched, "-o", calls, "-p", str(server.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
        if "attached" not in tracer.stderr.readline():
            missing("this user may not trace processes")
        for _ in range(5):
            server.post("pump", [[1.0]])
        server.kill()
    kinds = {"w": r"pwrite64\(.*-wal>", "s": r"sync\b.*= 0$", "r": r"HTTP/1\.1 200"}
    lines = calls.read_text().splitlines()
    order = "".join(kind for line in lines for kind, call in kinds.items() if re.search(call, line))
    assert re.fullmatch("(w+sr){5}" if flushed else "(w+r){5}", order), order


def test_sigterm_finishes_the_requests_in_progress(server):
    values = episodes(50)
    server.create("pump", **KNOWN_NOISE)

    def body_cut_by_the_signal():
        whole = npy(values)
        yield whole[:1000]
        wait_until(lambda: server.metric("pending_bytes"))
        os.kill(server.pid, signal.SIGTERM)
        wait_until(lambda: not is_listening(server))
        yield whole[1000:]

    with server.socket("/alarms") as subscriber:
        response = server.http.post("/streams/pump", content=body_cut_by_the_signal())
        assert response.json()["accepted"] == len(values)
        with pytest.raises(WebSocketException, match="1012"):
            subscriber.recv(30)
    assert server.stop() == 0
    assert_undisturbed(server.start(), "pump", KNOWN_NOISE, values)


def is_listening(server):
    with suppress(httpx.TransportError):
        return httpx.get(f"{server.url}/healthz", trust_env=False).is_success
    return False


def ride_out_a_bad_disk(server, spoil, mend, status, code):
    values = episodes(40)
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", values[:430])
    spoil()
    for _ in range(2):
        response = server.http.post("/streams/pump", content=npy(values[430:]))
        assert_problem(response, status, code)
        assert "retry-after" in response.headers
        assert_undisturbed(server, "pump", KNOWN_NOISE, values[:430])
    assert_problem(server.http.get("/readyz"), 503, "not_ready", "writes are failing")
    assert server.http.get("/healthz").is_success
    mend()
    assert server.http.get("/readyz").is_success
    server.post("pump", values[430:], offset=430)
    assert_undisturbed(server, "pump", KNOWN_NOISE, values)


def test_a_full_disk_refuses_samples_and_heals(tmp_path):
    require_namespaces()
    (tmp_path / "data").mkdir()
    mount = f'mount -t tmpfs -o size=8m disk {tmp_path}/data && exec "$@"'
    launcher = ("unshare", "--map-root-user", "--mount", "sh", "-c", mount, "-")
    with Server(tmp_path, launcher=launcher) as server:
        ballast = Path(f"/proc/{server.pid}/root{server.data_dir}/ballast")

        def fill():
            with pytest.raises(OSError, match="No space"):
                ballast.write_bytes(bytes(8 * 2**20))

        ride_out_a_bad_disk(server, fill, ballast.unlink, 507, "disk_full")


def test_failing_writes_refuse_samples_and_heal(server):
    def limit_files_to(size):
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    spoil, mend = lambda: limit_files_to(50_000), lambda: limit_files_to(resource.RLIM_INFINITY)
    ride_out_a_bad_disk(server, spoil, mend, 503, "unavailable")


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET detector = substr(detector, 1, 40) WHERE stream = {}",
        "UPDATE snapshots SET profile = 'x' WHERE stream = {}",
        "UPDATE batches SET samples = zeroblob(length(samples)) WHERE stream = {}",
        "DELETE FROM batches WHERE first_index = 0 AND stream = {}",
    ],
)
def test_a_damaged_stream_does_not_stop_the_others(server, damage):
    values = episodes(2)
    for stream in ("broken", "sound"):
        server.create(stream, **KNOWN_NOISE)
        server.post(stream, values[:500])
        server.post(stream, values[500:1000])
    server.kill()
    server.edit_database(damage.format("(SELECT key FROM streams WHERE name = 'broken')"))
    server.start()
    for _ in range(2):
        response = server.http.post("/streams/broken", json=[1, 2, 3])
        assert_problem(response, 409, "stream_damaged", "delete the stream")
    assert [event["code"] for event in server.events(types="warning")] == ["stream_damaged"]
    assert [each["damaged"] for each in server.http.get("/streams").json()["streams"]] == [1, 0]
    assert server.metric('troubled_streams{trouble="damaged"}') == 1
    server.post("sound", values[1000:])
    assert_undisturbed(server, "sound", KNOWN_NOISE, values)
    assert server.http.delete("/streams/broken").status_code == 204
    assert server.post("broken", values)["next_offset"] == 2000


def test_damaged_samples_are_not_handed_out(server):
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", episodes())
    server.edit_database("UPDATE batches SET samples = zeroblob(length(samples))")
    for path in ("/alarms/1/samples", "/streams/pump/trace?channels=true"):
        assert_problem(server.http.get(path), 409, "stream_damaged", "checksum")


def test_a_second_server_and_a_newer_database_are_refused(server, start_server):
    with pytest.raises(ServerExitedError, match=r"^error: another server is using the data"):
        start_server("--data-dir", server.data_dir)
    with pytest.raises(ServerExitedError, match=r"cannot listen on 127\.0\.0\.1 port"):
        start_server("--port", server.port)
    server.stop()
    server.edit_database("UPDATE counters SET value = 99 WHERE name = 'version'")
    before = (server.data_dir / FILE_NAME).read_bytes()
    with pytest.raises(ServerExitedError, match="format version 99"):
        server.start()
    assert (server.data_dir / FILE_NAME).read_bytes() == before


def test_a_backup_taken_under_ingest_carries_on(server, start_server, tmp_path):
    server.create("pump", **KNOWN_NOISE)
    sent = [episodes(seed=0)]
    server.post("pump", sent[0])
    command = [sys.executable, "-m", "service", "backup", tmp_path / "copy"]
    command += ["--data-dir", server.data_dir]
    with subprocess.Popen(command) as backup:
        while backup.poll() is None and len(sent) < 500:
            sent.append(episodes(seed=len(sent)))
            server.post("pump", sent[-1])
    assert backup.returncode == 0
    assert "exists" in subprocess.run(command, capture_output=True, text=True).stderr
    restored = start_server("--data-dir", tmp_path / "copy")
    assert restored.http.get("/streams/pump").json()["next_offset"] >= 1000
    values = np.vstack([*sent, episodes()])
    restored.post("pump", values, offset=0)
    assert_undisturbed(restored, "pump", KNOWN_NOISE, values)
    # A subscriber of the original must not miss what the copy goes on to raise.
    since = server.post("pump", episodes())["events"][-1]["id"]
    assert (
        restored.events()[-1]
        in restored.http.get(f"/alarms?since={since}&order=newest").json()["events"]
    )


@pytest.mark.parametrize(("context", "first"), [("load", {"load": 1, "y": 2}), ("0", [1, 2])])
def test_context_may_name_channels_that_only_the_batches_give(tmp_path, context, first):
    with Server(tmp_path) as server:
        server.create("fan", context=[context])
        for sample in (first, {"load": 2, "y": 3}):
            server.http.post("/streams/fan", json=[sample]).raise_for_status()
        server.kill()
        server.start()
        assert server.http.get("/streams/fan").json()["next_offset"] == 2
        assert server.http.put("/streams/fan", json={"context": [context]}).status_code == 200
        retuned = server.http.patch("/streams/fan", json={"snr": 2}).json()
        assert server.http.put("/streams/copy", json=retuned["settings"]).status_code == 201
