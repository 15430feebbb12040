"""Sparkplug's STATE, by which edge nodes know whether their primary host is listening."""

import time

import orjson


class HostState:
    """For one connection, whose will and birth must have the same time."""

    def __init__(self, host_id: str) -> None:
        self.topic = state_topic(host_id)
        now = time.time_ns() // 10**6
        self.online, self.offline = (
            orjson.dumps({"online": online, "timestamp": now}) for online in (True, False)
        )


def state_topic(host_id: str) -> str:
    return f"spBv1.0/STATE/{host_id}"


def says_offline(payload: bytes) -> bool:
    try:
        return orjson.loads(payload)["online"] is False
    except (ValueError, LookupError, TypeError):
        return False
