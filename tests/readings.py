"""Samples as the separate readings of sensors at 10 Hz, and what a server has made of those."""

import numpy as np

from tests.signals import as_the_library_gives, library_events

NAMES = ["x", "y", "z"]
START = 1_700_000_000


def readings_of(values, names=NAMES):
    return [
        {"channel": name, "time": START + row / 10, "value": value}
        for row, sample in enumerate(values.tolist())
        for name, value in zip(names, sample, strict=True)
        if not np.isnan(value)
    ]


def send(server, stream, readings):
    response = server.http.post(f"/streams/{stream}/readings", json=readings)
    assert response.status_code == 200, response.text
    return response.json()


def stored(server, stream):
    """Its rows; none if there is no such stream yet."""
    query = {"channels": True, "points": 20_000}
    channels = server.http.get(f"/streams/{stream}/trace", params=query).json().get("channels", ())
    return np.array([channel["min"] for channel in channels], float).T


def codes(events):
    return [event.get("code", event["type"]) for event in events]


def assert_as_if_joined(server, stream, settings, values):
    np.testing.assert_array_equal(stored(server, stream), values)
    expected = library_events(settings, values, start_time=START)
    assert "alarm" in codes(expected)
    events = as_the_library_gives(server.events(stream), times=True)
    assert events == as_the_library_gives(expected, times=True)


def rows_by_time(server, stream):
    """Its rows, each by its time in milliseconds and by channel; none if it is not there yet."""
    found = server.http.get(f"/streams/{stream}/samples", params={"format": "json"}).json()
    times = [int(np.datetime64(t.rstrip("Z"), "ms").astype(int)) for t in found.get("time", ())]
    assert times == sorted(set(times))
    rows = [dict(zip(found["channels"], row, strict=True)) for row in found.get("samples", ())]
    return dict(zip(times, rows, strict=True))
