"""Readings that have been acknowledged, but whose rows are still open, on each engine."""

import numpy as np
import pytest

from tests.readings import NAMES, assert_as_if_joined, codes, readings_of, send, stored
from tests.servers import wait_until
from tests.signals import KNOWN_NOISE, episodes

SETTINGS = KNOWN_NOISE | {"channels": NAMES, "sample_rate": 10}
VALUES = episodes()


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_waiting_readings_survive_kills(start_server, request, engine):
    flags = ["--database", request.getfixturevalue("address")] if engine == "postgres" else []
    server, readings = start_server(*flags), readings_of(VALUES)
    server.create("pump", **SETTINGS, max_lateness="1h")
    server.create("new", max_lateness="1h")
    server.create("quiet", **SETTINGS, max_lateness="1s")
    # One sensor is 30 rows behind, so that readings wait whenever the server dies.
    readings.sort(key=lambda each: each["time"] + 3 * (each["channel"] == "y"))
    for number, part in enumerate(np.array_split(np.array(readings), 50)):
        reply = send(server, "pump", part.tolist())
        if number in (0, 21):
            assert reply["waiting"] >= 60
            send(server, "new", part[:2].tolist())
            send(server, "quiet", part[:1].tolist() * (not number))
            server.kill()
            server.start()
    assert_as_if_joined(server, "pump", SETTINGS, VALUES)
    assert server.http.get("/streams/new").json()["readings"]["waiting"] == 4
    wait_until(lambda: len(stored(server, "quiet")) == 1, "a row that nobody completes")
    assert server.http.delete("/streams/new").status_code == 204


def test_a_damaged_journal_costs_only_the_readings_in_it(server):
    server.create("pump", **SETTINGS, max_lateness="1h")
    readings = readings_of(VALUES[:20])
    send(server, "pump", readings[:31])
    server.stop()
    server.edit_database("UPDATE journal SET body = x'00'")
    reply = send(server.start(), "pump", readings)
    assert (codes(reply["events"])[0], reply["late"]) == ("readings_lost", 30)
    np.testing.assert_array_equal(stored(server, "pump"), VALUES[:20])
