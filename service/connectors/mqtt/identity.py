"""The client id, under which a broker keeps the session."""

import secrets
import threading

from service.connectors.mqtt.config import MqttConfig
from service.store.store import Store

_NAME = "mqtt-identity"
_drawing = threading.Lock()


def client_id(store: Store, config: MqttConfig) -> str:
    """Blocks. One for each database, so that two deployments never take each other's messages."""
    if config.client_id is not None:
        return config.client_id
    with _drawing:
        if (number := store.cursor(_NAME)) is None:
            store.save_cursor(_NAME, number := secrets.randbits(40))
    # With "-events" added, this is the 23 characters that every broker must accept.
    return f"cusum-{number:010x}"
