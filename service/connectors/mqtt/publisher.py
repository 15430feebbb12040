"""Publishes events at QoS 1, on a connection that a backlog of samples cannot hold up."""

import logging

import orjson

from service.connectors.mqtt import topics
from service.connectors.mqtt.config import MqttConfig, Publication
from service.connectors.mqtt.connection import BrokerError, Connection, Terms
from service.connectors.mqtt.identity import client_id
from service.connectors.outlets.outlet import DeliveryError, RefusedError
from service.connectors.pacing import SparseLog, ask_store
from service.store.changes import StoredEvent
from service.store.store import Store

log = logging.getLogger(__name__)

# The reason codes that blame the event: an invalid topic or payload, and too large a packet.
_EVENTS_FAULT = (0x90, 0x99, 0x95)
_HANG_UPS_BY_CHANCE = 4


class MqttSender:
    def __init__(self, store: Store, config: MqttConfig, publication: Publication) -> None:
        self.address = config.address
        self._store = store
        self._config = config
        self._publication = publication
        self._connection: Connection | None = None
        self._is_sound = False
        self._warnings = SparseLog(log)
        # The event that the broker last answered by hanging up, and how often in a row.
        self._hang_ups = (0, 0)

    async def send(self, event: StoredEvent) -> None:
        values = {"stream": topics.as_level(event.stream), "type": event.type}
        topic = topics.fill(self._publication.topic, values)
        try:
            connection = await self._connected()
        except BrokerError as error:
            self._hang_ups = (0, 0)
            raise DeliveryError(str(error)) from None
        last, count = self._hang_ups
        hang_ups = count if last == event.id else 0
        # A broker that states no limit can only hang up on a packet that is over it.
        is_suspect = hang_ups >= _HANG_UPS_BY_CHANCE
        text = self._fitted(event, connection.terms.room_for_payload(topic), is_suspect)
        # An attempt that is cut short leaves a connection that cannot be trusted.
        self._is_sound = False
        try:
            verdict = await connection.publish(topic, text, retain=self._publication.retain)
        except BrokerError as error:
            self._hang_ups = (event.id, hang_ups + 1)
            raise (RefusedError if is_suspect else DeliveryError)(str(error)) from None
        self._is_sound = True
        if verdict.is_failure:
            blamed = verdict.value in _EVENTS_FAULT
            raise (RefusedError if blamed else DeliveryError)(f"the broker refused: {verdict}")

    async def close(self) -> None:
        connection, self._connection, self._is_sound = self._connection, None, False
        if connection is not None:
            await connection.close()

    def _fitted(self, event: StoredEvent, room: int, is_suspect: bool) -> str:
        """The event, without its longest lists if it is too large, or without any if suspect."""
        if len(event.body.encode()) <= room and not is_suspect:
            return event.body
        fields = orjson.loads(event.body) | {"omitted": []}
        lists = [name for name, value in fields.items() if value and isinstance(value, list | dict)]
        lists.sort(key=lambda name: len(orjson.dumps(fields[name])))
        while lists and (is_suspect or len(orjson.dumps(fields)) > room):
            fields["omitted"].append(lists[-1])
            del fields[lists.pop()]
        if len(text := orjson.dumps(fields)) > room:
            raise RefusedError(f"it takes {len(text)} bytes, and the broker has room for {room}")
        self._warnings.warn("event shortened", event=event.id, omitted=fields["omitted"])
        return text.decode()

    async def _connected(self) -> Connection:
        if self._connection is None or self._connection.closed.done() or not self._is_sound:
            await self.close()
            name = await ask_store(client_id, self._store, self._config)
            self._connection = Connection(self._config, f"{name}-events", persistent=False)
            await self._connection.open()
            self._note(self._connection.terms)
        return self._connection

    def _note(self, terms: Terms) -> None:
        if not terms.qos:
            self._warnings.warn("the broker takes only QoS 0, so events can be lost")
        if self._publication.retain and not terms.retains:
            self._warnings.warn("the broker retains nothing, so events go out without retain")
