"""Runs the configured connectors. Only one process of those that share a database may."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Protocol

from service.connectors.outlet import Outlet

if TYPE_CHECKING:
    from service.backend import Backend


class Connector(Protocol):
    async def start(self) -> None:
        """Begin in the background, without waiting for the other side."""

    async def stop(self) -> None: ...


@asynccontextmanager
async def run_connectors(backend: "Backend") -> AsyncIterator[None]:
    """May be left and entered again. Leave it before the streams and the feed stop."""
    async with AsyncExitStack() as stack:
        for connector in _connectors(backend):
            await connector.start()
            stack.push_async_callback(connector.stop)
        yield


def _connectors(backend: "Backend") -> Iterator[Connector]:
    """Outlets come first, so that they start before the subscriber and stop after it."""
    for webhook in backend.config.webhooks:
        from service.connectors.webhooks import WebhookSender

        yield Outlet(backend, f"webhook/{webhook.name}", webhook, WebhookSender(webhook))
    if (mqtt := backend.config.mqtt) is not None:
        from service.connectors.mqtt.publisher import MqttSender
        from service.connectors.mqtt.subscriber import Subscriber

        if mqtt.publish is not None:
            sender = MqttSender(backend.store, mqtt, mqtt.publish)
            yield Outlet(backend, "mqtt", mqtt.publish, sender)
        if mqtt.subscribe:
            yield Subscriber(backend, mqtt)
