"""Keeps a persistent subscription alive, and passes its messages to the inbox."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from service.connectors.host import Connector, Host, Link
from service.connectors.mqtt.config import MqttConfig
from service.connectors.mqtt.connection import BrokerError, Connection
from service.connectors.mqtt.identity import client_id, say_whose_session
from service.connectors.mqtt.inbox import Inbox
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.mqtt.publisher import MqttSender
from service.connectors.outlets.outlet import Outlet
from service.connectors.pacing import (
    LASTING_SECONDS,
    LONGEST_RECONNECT_PAUSE,
    SparseLog,
    ask_store,
    keep_connected,
)
from service.store.database import StoreError
from service.streams.periodic import cancel

log = logging.getLogger(__name__)

_DRAIN_SECONDS = 5.0
_BRIEF_BY_CHANCE = 2


def connectors(config: MqttConfig, host: Host) -> Iterator[Connector]:
    """The outlet comes first, so that it starts before the subscriber and stops after it."""
    if host.is_fresh_copy:
        with suppress(StoreError):
            say_whose_session(host.store, config)
    if config.publish is not None:
        yield Outlet("mqtt", config.publish, MqttSender(host.store, config, config.publish), host)
    if config.subscribe:
        yield Subscriber(config, host)


class Subscriber:
    def __init__(self, config: MqttConfig, host: Host) -> None:
        self.link = Link("mqtt/subscribe", config.address)
        self._store = host.store
        self._config = config
        self._inbox = Inbox(config, host, self.link)
        self._subscribed = host.metrics(MqttMetrics).subscribed
        self._warnings = SparseLog(log)
        self._about: dict[str, Any] = {"address": config.address}
        self._connection: Connection | None = None
        self._was_accepted = False
        self._brief_spells = 0

    async def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        """Store and acknowledge what is in hand, so that the broker repeats none of it."""
        await cancel([self._task])
        with suppress(TimeoutError):
            await asyncio.wait_for(self._inbox.drain(), _DRAIN_SECONDS)
        await self._inbox.abandon()
        await self._disconnect()

    async def _disconnect(self) -> None:
        if self._connection is not None:
            await self._connection.close()

    async def _run(self) -> None:
        self._about["client_id"] = await ask_store(client_id, self._store, self._config)
        await self._inbox.open()
        await keep_connected(self._session, self.link)

    async def _session(self) -> None:
        await self._disconnect()
        began, self._was_accepted, name = time.monotonic(), False, self._about["client_id"]
        try:
            self._connection = Connection(self._config, name, persistent=True)
            await self._listen(self._connection, name)
        except* BrokerError as errors:
            cause = str(errors.exceptions[0])
            self.link.note_error(cause)
            self._warnings.warn("no connection to the broker", cause=cause, **self._about)
            self._suspect_a_rival(cause, time.monotonic() - began)
        finally:
            self.link.connected = False

    def _suspect_a_rival(self, cause: str, lasted: float) -> None:
        """Only some brokers say so. The others hang up each time that the rival comes back."""
        is_brief = self._was_accepted and lasted < LONGEST_RECONNECT_PAUSE + LASTING_SECONDS
        self._brief_spells = self._brief_spells + 1 if is_brief else 0
        is_stated = "taken over" in cause
        if is_stated or self._brief_spells >= _BRIEF_BY_CHANCE:
            self._warnings.warn(
                "session taken over",
                hint=f"another client {'uses' if is_stated else 'seems to use'} this client id and "
                "takes its messages; stop it, or give it another client_id",
                **self._about,
            )

    async def _listen(self, connection: Connection, name: str) -> None:
        resumed = await connection.open()
        self._was_accepted = True
        if (granted := connection.terms.session_seconds) < int(self._config.session_expiry):
            shorter = "the broker keeps the session for less than session_expiry"
            self._warnings.warn(shorter, seconds=granted, **self._about)
        self._inbox.attach(connection, resumed=resumed)
        log.info("connected to the broker", extra=self._about | {"resumed": resumed})
        async with asyncio.TaskGroup() as tasks:
            # Side by side, since the broker's answer may queue behind the session's backlog.
            tasks.create_task(self._hold_subscriptions(connection, name, resumed))
            while True:
                await self._inbox.wait_for_room()
                for message in await connection.receive():
                    self._inbox.add(message)

    async def _hold_subscriptions(self, connection: Connection, name: str, resumed: bool) -> None:
        try:
            # If the connection ends, `receive` says so once its last messages are taken.
            with suppress(BrokerError):
                await self._update_session(connection, f"mqtt-filter/{name} ", resumed)
                self._subscribed.set(1)
                self.link.connected = True
                connection.tell_state(online=True)
                await self._inbox.note_subscribed()
                await asyncio.shield(connection.closed)
        finally:
            self._subscribed.set(0)

    async def _update_session(self, connection: Connection, prefix: str, resumed: bool) -> None:
        """A session keeps its filters and cannot list them, so the database remembers them."""
        store, wanted = self._store, self._config.filters
        known = [key.removeprefix(prefix) for key in await ask_store(store.cursors, prefix)]
        if known and not resumed:
            log.warning("the broker has lost the session and its messages", extra=self._about)
        for topic_filter in set(wanted) - set(known):
            await ask_store(store.save_cursor, prefix + topic_filter, 0)
        refused = await self._subscribe(connection, wanted)
        if stale := sorted(set(known) - set(wanted)):
            await connection.unsubscribe(stale)
            for topic_filter in stale:
                await ask_store(store.delete_cursor, prefix + topic_filter)
        while refused:
            await asyncio.sleep(LONGEST_RECONNECT_PAUSE)
            refused = await self._subscribe(connection, refused)

    async def _subscribe(self, connection: Connection, filters: list[str]) -> list[str]:
        """Gives the filters that the broker refused."""
        refused = []
        for topic_filter, verdict in zip(filters, await connection.subscribe(filters), strict=True):
            about = self._about | {"topic": topic_filter}
            if verdict.is_failure:
                log.error("subscription refused", extra=about | {"cause": str(verdict)})
                self.link.note_error(f"the subscription to {topic_filter!r} was refused: {verdict}")
                refused.append(topic_filter)
            elif verdict.value == 0:
                log.warning("the broker grants only QoS 0, so messages can be lost", extra=about)
        return refused
