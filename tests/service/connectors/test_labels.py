"""Labels route notifications, and reach a real Prometheus, which answers the Grafana dashboard."""

import json
import subprocess
from contextlib import suppress

import httpx
import pytest

from tests.manual import ROOT
from tests.postgres import free_port
from tests.servers import require_programs, wait_until
from tests.signals import KNOWN_NOISE, episodes

AWKWARD = 'a "b"\n\\ {c},"silenced":true'


@pytest.fixture
def prometheus(tmp_path, server):
    """A function from a query to its series."""
    require_programs("prometheus")
    job = {"job_name": "cusum", "static_configs": [{"targets": [f"127.0.0.1:{server.port}"]}]}
    config = {"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    flags = f"--web.listen-address={address}", "--config.file=prometheus.yml"

    def query(text):
        with suppress(httpx.TransportError):
            reply = httpx.get(
                f"http://{address}/api/v1/query", params={"query": text}, trust_env=False
            )
            return reply.status_code != 503 and reply.raise_for_status().json()["data"]["result"]

    words = ["prometheus", *flags, f"--storage.tsdb.path={tmp_path / 'series'}"]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            yield query
        finally:
            process.kill()


def test_every_panel_of_the_grafana_dashboard_is_answered(server, prometheus):
    for name, labels, count in (("worst", {"site": AWKWARD}, 460), ("sound", None, 300)):
        server.create(name, **KNOWN_NOISE, labels=labels)
        server.post(name, episodes()[:count])
    server.create("new", **KNOWN_NOISE)
    server.create("learning")
    wait_until(lambda: len(prometheus("subspace_cusum_stream_state") or ()) == 4, "a scrape")
    answers = {}
    for panel in json.loads((ROOT / "docker/grafana-dashboard.json").read_text())["panels"]:
        text = panel["targets"][0]["expr"].replace("$stream", ".*").replace("$__range", "7d")
        answers[panel["id"]] = prometheus(text)
    assert [answers[number][0]["value"][1] for number in (1, 2, 3, 4)] == ["1"] * 4
    worst = answers[5][0]
    assert (worst["metric"]["stream"], worst["metric"]["site"]) == ("worst", AWKWARD)
    assert float(worst["value"][1]) > 1
    assert {each["metric"]["stream"] for each in answers[6]} >= {"worst", "sound"}
    assert {each["metric"]["state"] for each in answers[7]} == {"alarm", "unwatched"}


def test_only_so_many_streams_have_series(start_server):
    server = start_server("--max-metric-streams", 1)
    for name in "ab":
        server.create(name)
    assert server.metric('stream_state{state="learning",stream="a"}') == 1
    assert server.metric("unlisted_streams") == 1
    assert 'stream="b"' not in server.http.get("/metrics").text


def test_labels_of_patterns_add_up_and_route_an_alarm_with_its_clear(serve, receiver):
    server = serve(
        f'[[webhooks]]\nname = "north"\nurl = "{receiver.url}"\n'
        'match_labels = { site = ["north", "east"], kind = "pump" }\n'
        '[streams."*"]\nlabels = { kind = "pump", silenced = "no" }\n'
        '[streams."n-*"]\nlabels = { site = "north" }\n'
    )
    for name in ("s-1", "n-1"):
        server.create(name, **KNOWN_NOISE)
        server.post(name, episodes()[:460])
    server.http.patch("/streams/n-1", json={"labels": {"site": "south"}}).raise_for_status()
    for name in ("s-1", "n-1"):
        server.post(name, episodes()[460:])
    alarm, clear = receiver.wait_for(2)
    assert alarm["labels"] == {"kind": "pump", "silenced": "no", "site": "north"}
    assert (alarm["stream"], clear["stream"], clear["alarm"]) == ("n-1", "n-1", alarm["id"])
