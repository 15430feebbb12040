"""No input produces a 500, and real replies match the OpenAPI document."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays, scalar_dtypes

from detector_core import Settings
from tests.servers import Server, npy, receive
from tests.signals import KNOWN_NOISE, episodes

numbers = st.floats() | st.integers() | st.none()
documents = st.recursive(
    numbers | st.booleans() | st.text(max_size=5) | st.datetimes().map(str),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["samples", "offset", "times", "start_time", "0"]), inner)
    ),
    max_leaves=12,
)
rows = st.lists(st.lists(numbers, min_size=3, max_size=3), min_size=1, max_size=3)
envelopes = st.fixed_dictionaries(
    {"samples": rows},
    optional={
        "offset": st.integers(-1, 10**20),
        "start_time": documents,
        "times": st.lists(numbers | st.datetimes().map(str), min_size=1, max_size=3),
    },
)
frames = st.one_of(
    st.binary(),
    st.text(),
    (documents | rows | envelopes).map(json.dumps),
    arrays(scalar_dtypes(), array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)).map(npy),
    st.integers(0, 200).map(lambda length: npy(np.ones((3, 3)))[:length]),
)
edges = st.sampled_from([None, 0, 1, 2, 3, 10, 1e-300, 0.01, 1.0000001, 1e6, 1e15, 1e308, 2**31])
signatures = st.fixed_dictionaries(
    {
        "channels": st.just(["0", "2"]),
        "weights": st.lists(st.sampled_from([0, 1, -1e-300, 1e308]), min_size=2, max_size=2),
        "delays": st.lists(st.sampled_from([0, 0.5, 30_000]), min_size=2, max_size=2),
        "band": st.sampled_from([[0, 0.5], [0, 1e-300], [0.49, 0.5]]),
        "spectrum": st.lists(st.sampled_from([-300, 0, 300]), min_size=2, max_size=3),
        "duration": st.sampled_from([1, 2**31]),
        "coherence": st.sampled_from([1e-300, 1]),
        "sample_rate": st.sampled_from([0, 1e-300, 1e9]),
    }
)
setting_values = {
    "method": st.sampled_from(["subspace", "adaptive", "spectral", "exact", "largest-eigenvalue"]),
    "after_alarm": st.sampled_from(["hold", "restart", "relearn"]),
    "false_alarm_every": st.sampled_from(["1ms", "1d", "9999y", ""]),
    "sensors": st.dictionaries(st.text(max_size=1), st.lists(st.sampled_from("0129"), max_size=3)),
    "patterns": st.fixed_dictionaries({"p": signatures}),
    "band": st.lists(edges, min_size=2, max_size=2),
    "direction": st.lists(edges, min_size=3, max_size=3),
    "known_subspace": st.lists(st.lists(edges, min_size=3, max_size=3), min_size=1, max_size=2),
}
some_settings = st.lists(st.sampled_from(list(Settings.model_fields)), max_size=3).flatmap(
    lambda names: st.fixed_dictionaries({name: setting_values.get(name, edges) for name in names})
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    limits = ("--max-channels", 64, "--max-stream-memory", "64MB")
    with Server(tmp_path_factory.mktemp("fuzz"), *limits) as running:
        yield running


def test_schemathesis_finds_no_fault(server, tmp_path):
    server.create("pump-3", **KNOWN_NOISE)
    server.post("pump-3", episodes())
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
    command += ["--seed", "1", "--max-examples", "20", "--generation-database", "none"]
    command += ["--checks", f"{checks},response_schema_conformance"]
    command += ["--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"]
    (tmp_path / "hooks.py").write_text(
        "import schemathesis\nschemathesis.serializer.alias('application/x-ndjson', 'text/plain')"
    )
    environment = os.environ | {"SCHEMATHESIS_HOOKS": "hooks"}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr
    assert "passed" in result.stdout


def test_any_frame_gets_one_reply_and_a_refused_one_changes_nothing(server):
    server.create("frames", channels=3, sample_rate=10, warmup=200)
    with server.socket("/streams/frames/samples") as socket:

        def exchange(frame):
            socket.send(frame)
            return receive(socket)

        @settings(max_examples=400)
        @given(frames)
        def check(frame):
            before, reply = exchange("[]")["next_offset"], exchange(frame)
            assert reply.get("status", 200) < 500, server.output()
            assert exchange("[]")["next_offset"] == before + reply.get("accepted", 0)

        check()
    assert server.http.get("/streams/frames/trace?channels=true").json()["index"]


@settings(max_examples=150)
@given(some_settings, some_settings)
def test_any_settings_either_work_or_are_refused(server, first, second):
    server.http.delete("/streams/tuned")
    statuses = [server.http.put("/streams/tuned", json=first).status_code]
    for _ in range(2):
        statuses.append(server.http.post("/streams/tuned", content=npy(episodes())).status_code)
        statuses.append(server.http.patch("/streams/tuned", json=second).status_code)
    assert max(statuses) < 500, server.output()[-3000:]
