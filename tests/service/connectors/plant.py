"""A plant that publishes samples: its configuration, its messages and what should come of them."""

import pytest

from tests.servers import wait_until
from tests.signals import KNOWN_NOISE, as_the_library_gives, library_events

SUBSCRIBE = """
[[mqtt.subscribe]]
topic = "plant/+"
stream = "{1}"
settings = { channels = 3, noise_power = 1, snr = 4, arl = 1e9 }
"""
PUBLISH = """
[mqtt.publish]
topic = "events/{stream}/{type}"
max_backoff = 0.1
"""
BOTH_PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def mqtt(url, tables=SUBSCRIBE, more=""):
    return f'[mqtt]\nurl = "{url}"\n{more}\n{tables}'


def subscribed(server):
    wait_until(lambda: server.metric("mqtt_subscribed") == 1, "the subscription")
    return server


def counted(server, outcome):
    return server.metric(f'mqtt_messages_total{{outcome="{outcome}"}}')


def held(server, stream):
    return server.http.get(f"/streams/{stream}").json().get("next_offset", 0)


def messages(values, streams=("pump",), *, size=10, offsets=False, start=0, stop=None):
    return [
        (f"plant/{stream}", {"offset": first, "samples": rows} if offsets else rows)
        for first in range(start, stop or len(values), size)
        for rows in [values[first : first + size].tolist()]
        for stream in streams
    ]


def assert_holds(server, values, streams=("pump",)):
    """Each sample is in each stream once and in order, as the events' statistics show."""
    expected = library_events(KNOWN_NOISE, values)
    assert expected
    for stream in streams:
        wait_until(lambda name=stream: held(server, name) >= len(values), f"{stream}'s samples")
        assert held(server, stream) == len(values)
        events = as_the_library_gives(server.events(stream))
        assert events == as_the_library_gives(expected)


def link(server, name):
    """How a connector stands."""
    listed = server.http.get("/connectors").json()["connectors"]
    return next(each for each in listed if each["name"] == name)


def error_of(server, name, words):
    """Waits for a connector's last error to have these words."""
    wait_until(lambda: words in (link(server, name)["last_error"] or ""), f"the error {words!r}")
    return link(server, name)["last_error"]
