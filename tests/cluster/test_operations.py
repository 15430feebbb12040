"""What an operator does to a cluster: use every route, resize it, and lose Ray's head."""

import pickle

import numpy as np
import pytest

from service.cluster.host import Call, Parcel
from service.formats import Batch
from tests.cluster.ray_nodes import RAY_WARNINGS, RayNodes
from tests.postgres import free_port
from tests.readings import NAMES, readings_of, send, stored
from tests.servers import ServerExitedError, npy, receive, wait_until
from tests.signals import (
    KNOWN_NOISE,
    as_the_library_gives,
    assert_problem,
    episodes,
    library_events,
)
from tests.training_round import KEEP_ONE, go_through_training

pytestmark = [pytest.mark.timeout(900), *map(pytest.mark.filterwarnings, RAY_WARNINGS)]


def test_training_goes_through_the_actors(start_front_end):
    go_through_training(front_end := start_front_end(*KEEP_ONE))
    assert front_end.stop() == 0  # a kill would leave its actors to the next test


@pytest.mark.parametrize(
    ("address", "complaint"),
    [
        ("local", "expected --ray to be the head's HOST:PORT"),
        ("ray://127.0.0.1:{}", "expected --ray to be the head's HOST:PORT"),
        ("127.0.0.1:{}", "cannot reach Ray's head"),
    ],
)
def test_a_bad_ray_address_is_refused(start_server, postgres, address, complaint):
    with pytest.raises(ServerExitedError, match=complaint):
        start_server("--database", postgres.new_schema(), "--ray", address.format(free_port()))


def test_any_front_end_takes_any_request(start_front_end, nodes, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text("silent_after = 2\n[streams.declared]\nsnr = 3\n[streams.'fan-*']\nsnr = 5\n")
    one, other = start_front_end("--config", config), start_front_end("--config", config)
    assert other.http.get("/streams/declared").json()["settings"]["snr"] == 3

    one.create("pump", **KNOWN_NOISE)
    assert other.http.put("/streams/pump", json=KNOWN_NOISE).status_code == 200
    assert_problem(other.http.put("/streams/pump", json={}), 409, "stream_exists")
    assert_problem(one.http.post("/streams/pump", json=[1, 2]), 422, "invalid_samples")
    ahead = one.http.post("/streams/pump?offset=9", json=[1, 2, 3])
    assert assert_problem(ahead, 409, "offset_ahead")["next_offset"] == 0

    # Each sensor's readings by another way, and a last row that only the actor's timer closes.
    one.create("apart", channels=NAMES, sample_rate=10, max_lateness="3s")
    readings = readings_of(episodes()[:50])
    for place, front_end in enumerate((one, other, one)):
        reply = send(front_end, "apart", readings[place:-1:3])
    assert (reply["rows"], reply["waiting"]) == (49, 2)
    wait_until(lambda: len(stored(other, "apart")) == 50, "the last row")
    assert one.http.delete("/streams/apart").status_code == 204

    # A pattern's settings, a silence and a verdict reach the actor by either front end.
    other.post("fan-1", episodes()[:9])
    assert one.http.get("/streams/fan-1").json()["settings"]["snr"] == 5
    one.http.delete("/streams/fan-1")
    one.create("fan-2", **KNOWN_NOISE)
    silence = one.http.post("/silences", json={"streams": ["fan-*"], "duration": "1h"}).json()
    (alarm,) = other.post("fan-2", episodes()[:460])["events"]
    assert alarm["silenced"]
    other.http.delete(f"/silences/{silence['id']}")
    assert wait_until(lambda: one.events("fan-2", "warning"))[0]["alarm"] == alarm["id"]
    judged = other.http.patch(f"/alarms/{alarm['id']}", json={"verdict": "normal"}).json()
    assert judged["events"][-1]["type"] == "clear"
    assert one.post("fan-2", episodes(seed=1))["state"] == "monitoring"
    assert len(one.events("fan-2", "alarm")) == 1
    assert len(one.http.post("/streams/fan-2/backtest").json()["events"]) == 4
    one.http.delete("/streams/fan-2")

    # Frames sent ahead of their replies, with one too large to travel within Ray's call.
    quiet = np.random.default_rng(0).standard_normal((450_000, 3))
    frames = [*np.split(episodes(), 50), quiet, *np.split(episodes(seed=1)[:450], 30)]
    with other.socket("/streams/pump/samples") as socket:
        for frame in frames:
            socket.send(npy(frame))
        offsets = [receive(socket)["next_offset"] for _ in frames]
    assert offsets == np.cumsum([len(frame) for frame in frames]).tolist()
    expected = as_the_library_gives(library_events(KNOWN_NOISE, np.concatenate(frames)))
    alarms = one.events("pump", types="alarm,clear")
    assert as_the_library_gives(alarms) == [each for each in expected if each["type"] != "warning"]
    assert one.http.get(f"/alarms/{alarms[0]['id']}/samples").status_code == 200
    assert one.http.get("/streams/pump/trace").json()["next_offset"] == offsets[-1]

    assert "clear" in [e["type"] for e in one.http.post("/streams/pump/rearm").json()["events"]]
    assert other.http.patch("/streams/pump", json={"snr": 2}).json()["settings"]["snr"] == 2
    assert one.http.post("/streams/declared/relearn").json()["state"] == "learning"
    assert other.http.delete("/streams/pump").status_code == 204
    assert_problem(one.http.get("/streams/pump"), 404, "stream_not_found")

    for name in "abcd":
        one.post(name, episodes()[:1])
    wait_until(lambda: len(other.events()) >= 4, "warnings of silence")
    silent = [(event["stream"], event["code"]) for event in other.events()]
    assert sorted(silent) == [(name, "stream_silent") for name in "abcd"]

    with pytest.raises(ServerExitedError, match="ray_actors is 2 there and 3 here"):
        start_front_end("--config", config, actors=3)
    assert one.stop() == 0
    assert other.post("a", episodes()[:1])["next_offset"] == 2
    assert other.stop() == 0
    wait_until(lambda: not nodes.actors(), "the last front end to end the actors")


def test_streams_carry_on_through_a_repeated_call_a_resize_and_a_new_head(start_front_end, nodes):
    import ray

    values, names = episodes(3), list("abcd")
    front_end = start_front_end(actors=1)
    for name in names:
        front_end.create(name, **KNOWN_NOISE)

    # What a retry by Ray is: the same call again, on the actor's next life.
    calls = [Call("ingest", name, (Batch(values[:430]), f"request-{name}")) for name in "ab"]
    calls += [Call("ingest", name, (Batch(values[:430], offset=0), None)) for name in "cd"]
    parcel = pickle.dumps(Parcel("test", 0, calls))
    with ray.init(nodes.address, log_to_driver=False):
        (named,) = ray.util.list_named_actors(all_namespaces=True)
        actor = ray.get_actor(**named)
        first = pickle.loads(ray.get(actor.apply.remote(parcel)))
        nodes.actors()[0].kill()
        wait_until(lambda: front_end.http.get("/readyz").status_code == 503, "the loss to show")
        wait_until(lambda: front_end.http.get("/readyz").status_code == 200, "a restart", 180)
        again = pickle.loads(ray.get(actor.apply.remote(parcel)))
    assert [len(reply.events) for reply in first] == [1] * 4
    assert again[:2] == first[:2]
    assert [reply.fields["next_offset"] for reply in again] == [430] * 4

    # Killed, so its actor stays behind for the next front end to clear away.
    (old_actor,) = nodes.actors()
    front_end.kill()
    front_end = start_front_end(actors=2)
    wait_until(lambda: old_actor not in nodes.actors(), "the old actor to end")
    assert len(nodes.actors()) == 2
    for name in names:
        assert front_end.post(name, values[430:1430])["next_offset"] == 1430

    nodes.kill(nodes.head)
    wait_until(lambda: front_end._exit_code() is not None, "the front end to exit", 120)
    assert front_end.stop() != 0
    nodes.close()
    with RayNodes(workers=1) as new_nodes:
        front_end.flags[1], front_end.env = new_nodes.address, front_end.env | new_nodes.env
        front_end.start()
        expected = as_the_library_gives(library_events(KNOWN_NOISE, values))
        for name in names:
            assert front_end.post(name, values[1430:])["next_offset"] == len(values)
            assert as_the_library_gives(front_end.events(name)) == expected
