"""Runs the configured connectors. Only one process of those that share a database may."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cached_property
from typing import Protocol

from prometheus_client import CollectorRegistry

from service.connectors.config import ConnectorOptions
from service.connectors.metrics import ConnectorMetrics
from service.connectors.outlet import Cursor, Outlet, Sender
from service.connectors.tables import OutletConfig
from service.store.store import Store
from service.streams.intake import Intake
from service.streams.subscribers import EventFeed


class Connector(Protocol):
    async def start(self) -> None:
        """Begin in the background, without waiting for the other side."""

    async def stop(self) -> None: ...


class Connectors:
    """The configured connectors, with the parts of the service that they use."""

    def __init__(
        self,
        config: ConnectorOptions,
        store: Store,
        feed: EventFeed,
        intake: Intake,
        registry: CollectorRegistry,
    ) -> None:
        self._config, self._store, self._feed, self._intake = config, store, feed, intake
        self._registry = registry
        self._cursors: dict[tuple[str, str], Cursor] = {}
        # The address that links begin with, once the server listens.
        self.dashboard: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """May be left and entered again. Leave it before the streams and the feed stop."""
        async with AsyncExitStack() as stack:
            for connector in self._connectors():
                await connector.start()
                stack.push_async_callback(connector.stop)
            yield

    @cached_property
    def _metrics(self) -> ConnectorMetrics:
        """On first use, so that a server which runs no connector reports none as down."""
        return ConnectorMetrics(self._registry)

    def _connectors(self) -> Iterator[Connector]:
        """Outlets come first, so that they start before the subscriber and stop after it."""
        for webhook in self._config.webhooks:
            from service.connectors.webhooks import WebhookSender

            yield self._outlet(f"webhook/{webhook.name}", webhook, WebhookSender(webhook))
        for notify in self._config.notify:
            from service.connectors.notify import GroupingOutlet, senders_for

            for recipient, sender in senders_for(notify, self.dashboard).items():
                yield self._outlet(
                    f"notify/{notify.name}", notify, sender, GroupingOutlet, recipient
                )
        for manager in self._config.alertmanager:
            from service.connectors.alertmanager import AlertmanagerSender, RepeatingOutlet

            alerts = AlertmanagerSender(manager, self.dashboard)
            yield self._outlet(f"alertmanager/{manager.name}", manager, alerts, RepeatingOutlet)
        if (mqtt := self._config.mqtt) is not None:
            from service.connectors.mqtt.publisher import MqttSender
            from service.connectors.mqtt.subscriber import Subscriber

            if mqtt.publish is not None:
                publisher = MqttSender(self._store, mqtt, mqtt.publish)
                yield self._outlet("mqtt", mqtt.publish, publisher)
            if mqtt.subscribe:
                yield Subscriber(mqtt, self._intake, self._store, self._metrics)
        for seedlink in self._config.seedlink:
            from service.connectors.seedlink.feed import SeedLinkFeed

            yield SeedLinkFeed(seedlink, self._intake, self._store, self._metrics)

    def _outlet(
        self,
        name: str,
        config: OutletConfig,
        sender: Sender,
        kind: type[Outlet] = Outlet,
        recipient: str = "",
    ) -> Outlet:
        cursor = self._cursors.setdefault((name, recipient), Cursor(self._store, name, recipient))
        return kind(name, config, sender, self._feed, self._store, self._metrics, cursor)
