import gzip
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.recordings import recording
from tests.servers import Server, npy, receive
from tests.signals import (
    KNOWN_NOISE,
    as_the_library_gives,
    assert_problem,
    episodes,
    library_events,
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("samples")) as running:
        yield running


def held_samples(server, stream):
    trace = server.http.get(f"/streams/{stream}/trace?channels=true").json()
    return [list(row) for row in zip(*(each["max"] for each in trace["channels"]), strict=True)]


def test_a_bare_curl_post_creates_the_stream(server):
    form = {"content-type": "application/x-www-form-urlencoded"}
    response = server.http.post("/streams/bare", content="[1,2,3]", headers=form)
    assert response.json() == {"accepted": 1, "next_offset": 1, "state": "learning", "events": []}
    assert server.http.get("/streams/bare").json()["channel_count"] == 3


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        ("application/json", "[[1, 2], [3, null]]"),
        ("application/json", '[{"b": 2, "a": 1}, {"a": 3}]'),
        ("application/json", '{"samples": [[1, 2], [3, NaN]], "offset": 0}'),
        ("application/x-ndjson", "[1, 2]\n[3, null]\n"),
        ("text/csv", "b,a\n2,1\n,3\n"),
        ("text/csv", gzip.compress(b"a;b\n1;2\n3;\n", mtime=0)),
        ("application/x-npy", npy(np.array([[1, 2], [3, np.nan]], ">f4"))),
    ],
)
def test_every_kind_of_body_gives_the_same_samples(server, content_type, body):
    server.create("kinds", channels=["a", "b"])
    response = server.http.post(
        "/streams/kinds", content=body, headers={"content-type": content_type}
    )
    assert response.json()["accepted"] == 2
    assert held_samples(server, "kinds") == [[1, 2], [3, None]]
    server.http.delete("/streams/kinds")


@pytest.mark.parametrize(
    "body",
    ["", "[1, 2", "[1, 2]", '[1, "x", 3]', "[1, Infinity, 3]", "[[1, 2, 3], [4, 5]]", "true"],
)
def test_a_bad_batch_is_refused_whole(server, body):
    before = server.post("picky", [[1.0, 2, 3]])["next_offset"]
    assert_problem(server.http.post("/streams/picky", content=body), 422, "invalid_samples")
    assert server.http.get("/streams/picky").json()["next_offset"] == before


def test_a_refused_first_batch_leaves_no_stream(server):
    assert server.http.post("/streams/unborn", content="[1, 1e999]").status_code == 422
    assert server.http.post("/streams/unborn?offset=5", content="[1]").json()["next_offset"] == 0
    body = {"samples": [1], "start_time": "2026-01-01T00:00:00Z"}
    assert_problem(server.http.post("/streams/unborn", json=body), 422, "invalid_samples", "rate")
    assert server.http.post("/streams/unborn", content="[]").json()["next_offset"] == 0
    assert_problem(server.http.get("/streams/unborn"), 404, "stream_not_found")


def test_a_refused_first_batch_does_not_settle_the_width(server):
    server.create("open")
    body = {"samples": [1, 2], "start_time": "2026-01-01T00:00:00Z"}
    assert server.http.post("/streams/open", json=body).status_code == 422
    assert server.post("open", [[1.0, 2, 3]])["accepted"] == 1


def test_a_file_whose_lines_curl_has_joined_gets_the_mend(server):
    form = {"content-type": "application/x-www-form-urlencoded"}
    response = server.http.post("/streams/joined", content="x,y1.5,2.53.5,4.5", headers=form)
    assert_problem(response, 422, "invalid_samples", "--data-binary")
    response = server.http.post("/streams/joined", content="1,23,4", headers=form)
    assert "--data-binary" in response.json()["notes"][-1]


def test_a_recording_at_another_rate_is_refused(server):
    server.create("fifty", sample_rate=50)
    response = server.http.post(
        "/streams/fifty", content=recording("seismic/graefenberg.mseed").read_bytes()
    )
    assert_problem(response, 422, "invalid_samples", "50 Hz", "20 Hz")


def test_the_first_reply_points_out_a_likely_label(server):
    first, second = (server.http.post("/streams/rig", json={"x": 1, "anomaly": 0}) for _ in "12")
    assert "'anomaly'" in first.json()["notes"][0]
    assert "notes" not in second.json()


def test_offsets_make_retries_safe(server):
    rows = np.arange(12.0).reshape(6, 2)
    assert server.post("retried", rows[:4], offset=0)["accepted"] == 4
    assert server.post("retried", rows[:4], offset=0)["accepted"] == 0
    assert server.post("retried", rows[2:], offset=2)["accepted"] == 2
    ahead = server.http.post("/streams/retried?offset=7", content=npy(rows))
    assert assert_problem(ahead, 409, "offset_ahead")["next_offset"] == 6
    empty = server.http.post("/streams/retried", json={"samples": [], "offset": 7})
    assert_problem(empty, 409, "offset_ahead")
    assert held_samples(server, "retried") == rows.tolist()


@pytest.mark.parametrize("query", ["ofset=1", "offset=-1", "offset=x", "offset=1", "decimal=dot"])
def test_a_doubtful_query_is_refused(server, query):
    response = server.http.post(f"/streams/doubt?{query}", json={"samples": [1], "offset": 0})
    assert_problem(response, 422, "invalid_parameter", query.partition("=")[0])


def test_the_first_names_stick_and_later_ones_are_matched(server):
    server.post("late-names", [[1.0, 2]])
    server.http.post("/streams/late-names", json={"x": 3, "y": 4}).raise_for_status()
    server.http.post("/streams/late-names", json={"y": 6, "x": 5}).raise_for_status()
    assert held_samples(server, "late-names") == [[1, 2], [3, 4], [5, 6]]
    unknown = server.http.post("/streams/late-names", json={"x": 1, "z": 2})
    assert_problem(unknown, 422, "invalid_samples", "'z'")


def test_events_are_the_librarys_with_the_datas_own_times(server):
    settings, values = KNOWN_NOISE | {"sample_rate": 50}, episodes(2)
    server.create("timed", **settings)
    server.post("timed", values[:100], start_time="2026-01-05T10:00:00Z")
    # A retry that overlaps must not shift the clock.
    replied = server.post("timed", values[50:700], offset=50, start_time="2026-01-05T10:00:01Z")
    replied = replied["events"] + server.post("timed", values[700:])["events"]
    expected = library_events(settings, values, start_time="2026-01-05T10:00:00Z")
    assert [event["type"] for event in expected] == ["alarm", "clear"] * 2
    assert as_the_library_gives(replied, times=True) == expected
    assert replied == server.events("timed")
    assert [replied[1]["alarm"], replied[3]["alarm"]] == [replied[0]["id"], replied[2]["id"]]
    trace = server.http.get("/streams/timed/trace?last=1").json()
    assert trace["time"] == ["2026-01-05T10:00:39.980Z"]


def test_the_trace_and_the_events_agree_on_time_across_a_change_of_rate(server):
    values = episodes(2)
    server.create("clocked", **KNOWN_NOISE | {"sample_rate": 10})
    times = (1.7e9 + np.arange(100) / 10).tolist()
    server.http.post("/streams/clocked", json={"samples": values[:100].tolist(), "times": times})
    events = server.post("clocked", values[100:1000])["events"]
    server.http.patch("/streams/clocked", json={"sample_rate": 40}).raise_for_status()
    events += server.post("clocked", values[1000:])["events"]
    trace = server.http.get("/streams/clocked/trace?points=2000").json()
    assert len(events) == 4
    assert [event["time"] for event in events] == [trace["time"][each["index"]] for each in events]


def test_without_times_events_carry_the_time_of_arrival(server):
    values = episodes()
    onset = library_events(KNOWN_NOISE, values)[0]["onset_index"]
    server.create("untimed", **KNOWN_NOISE)
    start = datetime.now(UTC)
    server.post("untimed", values[: onset + 1])
    between = datetime.now(UTC)
    alarm = server.post("untimed", values[onset + 1 :])["events"][0]
    onset_time, time = (datetime.fromisoformat(alarm[name]) for name in ("onset_time", "time"))
    assert start < onset_time < between < time < datetime.now(UTC)


def test_concurrent_batches_of_one_stream_apply_whole(server):
    with ThreadPoolExecutor(8) as pool:
        batches = [np.full((5, 1), float(number)) for number in range(60)]
        replies = list(pool.map(lambda batch: server.post("crowded", batch), batches))
    held = np.array(held_samples(server, "crowded"))
    assert len(held) == 300
    for batch, reply in zip(batches, replies, strict=True):
        assert (held[reply["next_offset"] - 5 : reply["next_offset"]] == batch).all()


def test_a_socket_answers_every_frame_in_order_and_survives_bad_ones(server):
    values = episodes(3)
    server.create("piped", **KNOWN_NOISE)
    frames = []
    for start in range(0, len(values), 30):
        part = values[start : start + 30]
        frames.append(npy(part) if start % 60 else json.dumps(part.tolist()))
    frames[10:10] = ["[1, 2]", b"\x93NUMPY", "{"]
    with server.socket("/streams/piped/samples") as socket:
        for frame in frames:
            socket.send(frame)
        replies = [receive(socket) for _ in frames]
    assert [reply["code"] for reply in replies[10:13]] == ["invalid_samples"] * 3
    del replies[10:13]
    assert [reply["next_offset"] for reply in replies] == list(range(30, 3001, 30))
    events = [event for reply in replies for event in reply["events"]]
    assert as_the_library_gives(events) == as_the_library_gives(library_events(KNOWN_NOISE, values))
