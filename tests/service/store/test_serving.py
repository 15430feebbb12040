"""Real servers on each engine, without Ray."""

import pytest

from tests.postgres import PASSWORD
from tests.servers import ServerExitedError, npy, receive, wait_until
from tests.signals import (
    KNOWN_NOISE,
    as_the_library_gives,
    assert_problem,
    episodes,
    library_events,
)


def test_a_server_rides_out_a_crash_of_postgresql_and_its_own(start_server, postgres, address):
    server, values = start_server(env={"SUBSPACE_CUSUM_DATABASE": address}), episodes(3)
    server.create("pump", **KNOWN_NOISE)
    with server.socket("/alarms?since=0") as socket:
        server.post("pump", values[:1430])
        with postgres.stopped():
            refused = server.http.post("/streams/pump", content=npy(values[1430:]))
            for response in (refused, server.http.get("/streams"), server.http.get("/alarms")):
                assert_problem(response, 503, "unavailable")
                assert response.headers["retry-after"] == "1"
                assert PASSWORD not in response.text
            assert_problem(server.http.get("/readyz"), 503, "not_ready", "database")
            assert server.http.get("/healthz").status_code == 200
            assert server.metric("ready") == 0
        wait_until(lambda: server.http.get("/readyz").status_code == 200, "readiness")
        server.post("pump", values[1430:2430])
        heard = [receive(socket) for _ in range(5)]
    assert server.metric("disk_used_bytes") > values[:2430].nbytes
    server.kill()
    server.start().post("pump", values[2430:])
    assert server.events()[:5] == heard
    expected = library_events(KNOWN_NOISE, values)
    assert as_the_library_gives(server.events()) == as_the_library_gives(expected)
    assert server.stop() == 0
    assert PASSWORD not in server.output()


def test_a_second_server_without_ray_is_refused(start_server, address):
    start_server("--database", address)
    with pytest.raises(ServerExitedError, match="another server is using this database"):
        start_server("--database", address)


def test_the_default_server_imports_neither_ray_nor_psycopg(start_server):
    server = start_server(launcher=(), env={"PYTHONPROFILEIMPORTTIME": "1"})
    server.post("pump", episodes())
    assert server.metric("samples_total") == 1000
    assert server.stop() == 0
    lines = [line for line in server.output().splitlines() if line.startswith("import time:")]
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "sqlite3" in packages
    assert not packages & {"ray", "psycopg"}
