"""Posts events to a receiver, signed as Standard Webhooks specifies."""

import base64
import hashlib
import hmac
import time
from collections.abc import Iterator
from types import MappingProxyType

from service.connectors.host import Host
from service.connectors.outlets.config import WebhookConfig, signing_key
from service.connectors.outlets.outlet import GoneError, Outlet
from service.connectors.outlets.posting import Poster
from service.store.changes import StoredEvent
from service.store.event_fields import as_raised


class WebhookSender(Poster):
    failures = MappingProxyType({**Poster.failures, 410: GoneError})

    def __init__(self, config: WebhookConfig) -> None:
        super().__init__(config)
        self._keys = [signing_key(secret) for secret in config.secret]

    async def send(self, event: StoredEvent) -> None:
        await self.post(self._peer.url.get_secret_value(), event.body.encode(), self._stamp(event))

    def _stamp(self, event: StoredEvent) -> dict[str, str]:
        # Receivers drop ids that they have seen, and another database counts from 1 as well.
        message_id = (
            f"evt_{event.id}_{hashlib.sha256(as_raised(event.body).encode()).hexdigest()[:16]}"
        )
        now = str(int(time.time()))
        headers = {"webhook-id": message_id, "webhook-timestamp": now}
        signed = f"{message_id}.{now}.".encode() + event.body.encode()
        digests = [base64.b64encode(hmac.digest(key, signed, "sha256")) for key in self._keys]
        if digests:
            headers["webhook-signature"] = " ".join(f"v1,{each.decode()}" for each in digests)
        return headers


def connectors(config: WebhookConfig, host: Host) -> Iterator[Outlet]:
    yield Outlet(f"webhook/{config.name}", config, WebhookSender(config), host)
