"""Publishes events at QoS 1, on a connection that a backlog of samples cannot hold up."""

from service.connectors.mqtt import topics
from service.connectors.mqtt.config import MqttConfig, Publication
from service.connectors.mqtt.connection import BrokerError, Connection
from service.connectors.mqtt.identity import client_id
from service.connectors.outlet import DeliveryError
from service.connectors.pacing import ask_store
from service.store.changes import StoredEvent
from service.store.store import Store


class MqttSender:
    def __init__(self, store: Store, config: MqttConfig, publication: Publication) -> None:
        self.address = config.address
        self._store = store
        self._config = config
        self._publication = publication
        self._connection: Connection | None = None
        self._is_sound = False

    async def send(self, event: StoredEvent) -> None:
        values = {"stream": topics.as_level(event.stream), "type": event.type}
        topic = topics.fill(self._publication.topic, values)
        try:
            connection = await self._connected()
            # An attempt that is cut short leaves a connection that cannot be trusted.
            self._is_sound = False
            verdict = await connection.publish(topic, event.body, retain=self._publication.retain)
            self._is_sound = True
        except BrokerError as error:
            raise DeliveryError(str(error)) from None
        if verdict.is_failure:
            raise DeliveryError(f"the broker refused: {verdict}")

    async def close(self) -> None:
        connection, self._connection, self._is_sound = self._connection, None, False
        if connection is not None:
            await connection.close()

    async def _connected(self) -> Connection:
        if self._connection is None or self._connection.closed.done() or not self._is_sound:
            await self.close()
            name = await ask_store(client_id, self._store, self._config)
            self._connection = Connection(self._config, f"{name}-events", persistent=False)
            await self._connection.open()
        return self._connection
