"""One connection to a broker. paho runs in a thread of its own; callers stay on the event loop."""

import asyncio
import math
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from service.connectors.mqtt.config import MqttConfig
from service.connectors.mqtt.host_state import HostState, says_offline

_CONNECT_SECONDS = 15.0
_GOODBYE_SECONDS = 1.0
# The socket is left unread while this much waits for `receive`.
_BUFFER_BYTES = 2**20
_PACKETS_AT_ONCE = 256
_ACCEPTANCE = 0  # stands for CONNECT among the packet ids, which start at 1
_BEING_SENT = -1  # and this for a packet whose id paho has yet to tell
_FILTERS_AT_ONCE = 8  # the most that AWS IoT takes
_PUBLISH_OVERHEAD = 32  # a packet's bytes beside its topic and payload, at most


class BrokerError(Exception):
    """The connection could not be made, or has ended."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    content_type: str | None
    retained: bool
    packet_id: int | None  # None at QoS 0, which has no acknowledgement
    is_redelivery: bool = False

    @property
    def weight(self) -> int:
        """Roughly its bytes in memory."""
        return len(self.topic) + len(self.payload) + 512


class Terms(NamedTuple):
    """What a broker states on accepting a connection. Only MQTT 5 can."""

    packet_bytes: int = 2**28
    qos: int = 1
    retains: bool = True
    session_seconds: float = math.inf

    def room_for_payload(self, topic: str) -> int:
        return self.packet_bytes - len(topic.encode()) - _PUBLISH_OVERHEAD


_PROPERTIES_OF_TERMS = (
    "MaximumPacketSize",
    "MaximumQoS",
    "RetainAvailable",
    "SessionExpiryInterval",
)


class Connection:
    """Used once. paho's own loop is not used, since its select() fails past 1,024 open files."""

    def __init__(self, config: MqttConfig, client_id: str, *, persistent: bool) -> None:
        self.closed: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.terms = Terms()
        self._loop = self.closed.get_loop()
        self._config = config
        self._persistent = persistent
        self._is_v5 = config.protocol == "5"
        self._client = self._new_client(client_id)
        # Sparkplug's, on the connection that subscribes.
        self._state = HostState(config.host_id) if config.host_id and persistent else None
        self._is_online = False
        if self._state:
            self._client.will_set(self._state.topic, self._state.offline, qos=1, retain=True)
        self._commands: deque[Callable[[], object]] = deque()
        self._replies: dict[int, asyncio.Future[Any]] = {}
        self._received: deque[Message] = deque()
        self._arrived = asyncio.Event()
        # One total for each thread to write, so that neither needs a lock.
        self._bytes_in = self._bytes_out = 0
        self._cause: str | None = None
        self._leaving = False
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)

    async def open(self) -> bool:
        """Whether the broker still had the session. Call `close` whatever comes of this."""
        accepted = self._replies[_ACCEPTANCE] = self._loop.create_future()
        threading.Thread(target=self._run, name="mqtt", daemon=True).start()
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                return bool(await self._outcome(accepted))
        except TimeoutError:
            raise BrokerError(f"no answer within {_CONNECT_SECONDS:g} s") from None

    def tell_state(self, *, online: bool) -> None:
        """If it has a `host_id`."""
        if state := self._state:
            self._is_online, payload = online, state.online if online else state.offline
            self._ask(lambda: self._client.publish(state.topic, payload, qos=1, retain=True))

    async def close(self) -> None:
        self._leaving = True
        if self._is_online:  # a broker drops the will of a client that says goodbye
            self.tell_state(online=False)
        self._ask(self._client.disconnect)
        await asyncio.wait([self.closed], timeout=2 * _GOODBYE_SECONDS)

    async def subscribe(self, filters: list[str]) -> list[ReasonCode]:
        fresh_only = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
        wanted = [(each, fresh_only if self._is_v5 else 1) for each in filters]
        answers = await self._in_groups(self._client.subscribe, wanted)
        return [verdict for verdicts in answers for verdict in verdicts]

    async def unsubscribe(self, filters: list[str]) -> None:
        await self._in_groups(self._client.unsubscribe, filters)

    async def _in_groups(self, send: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        def packet_id(start: int) -> Any:
            return send(items[start : start + _FILTERS_AT_ONCE])[1]

        starts = range(0, len(items), _FILTERS_AT_ONCE)
        return [await self._request(partial(packet_id, start)) for start in starts]

    async def publish(self, topic: str, text: str, *, retain: bool) -> ReasonCode:
        properties = _properties(PacketTypes.PUBLISH, ContentType="application/json")
        qos, retain = min(1, self.terms.qos), retain and bool(self.terms.retains)
        arguments = (topic, text, qos, retain, properties if self._is_v5 else None)
        verdict: ReasonCode = await self._request(lambda: self._client.publish(*arguments).mid)
        return verdict

    def send(self, topic: str, payload: bytes) -> None:
        """At QoS 0."""
        self._ask(lambda: self._client.publish(topic, payload))

    async def receive(self) -> list[Message]:
        """At least one message. What came before the connection ended is given first."""
        while not self._received:
            if self.closed.done():
                raise BrokerError(self.closed.result())
            self._arrived.clear()
            await self._arrived.wait()
        messages = [self._received.popleft() for _ in range(len(self._received))]
        self._bytes_out += sum([message.weight for message in messages])
        self._ring()
        if self._state and self._is_online:  # an earlier connection's will may come late
            own = (each.payload for each in messages if each.topic == self._state.topic)
            if any(map(says_offline, own)):
                self.tell_state(online=True)
        return messages

    def acknowledge(self, packet_ids: list[int]) -> None:
        self._ask(lambda: [self._client.ack(packet_id, 1) for packet_id in packet_ids])

    async def _request(self, send: Callable[[], int | None]) -> Any:
        reply = self._loop.create_future()

        def send_and_expect() -> None:
            # At QoS 0, paho reports a packet as sent before the call has returned.
            self._replies[_BEING_SENT] = reply
            packet_id = send() or _ACCEPTANCE
            if self._replies.pop(_BEING_SENT, None):
                self._replies[packet_id] = reply

        self._ask(send_and_expect)
        return await self._outcome(reply)

    async def _outcome(self, reply: asyncio.Future[Any]) -> Any:
        await asyncio.wait([reply, self.closed], return_when=asyncio.FIRST_COMPLETED)
        if not reply.done():
            raise BrokerError(self.closed.result())
        return reply.result()

    def _ask(self, command: Callable[[], object]) -> None:
        self._commands.append(command)
        self._ring()

    def _ring(self) -> None:
        with suppress(OSError):  # rung enough already, or closed
            self._ringer.send(b"!")

    def _finish(self) -> None:
        self._ringer.close()
        self._bell.close()
        self.closed.set_result(self._cause or "the connection closed")
        self._arrived.set()

    def _new_client(self, client_id: str) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self._is_v5 else not self._persistent,
            protocol=paho.MQTTv5 if self._is_v5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if (username := self._config.username) is not None:
            password = self._config.password
            client.username_pw_set(
                username.get_secret_value(), password.get_secret_value() if password else None
            )
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_subscribe = client.on_unsubscribe = client.on_publish = self._on_reply
        client.on_socket_close = self._on_socket_close
        return client

    # Everything below runs in the connection's thread.

    def _run(self) -> None:
        try:
            self._connect()
            with selectors.DefaultSelector() as selector:
                selector.register(self._bell, selectors.EVENT_READ)
                while (link := self._client.socket()) is not None:
                    self._turn(selector, link)
        except Exception as error:
            self._cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            if (link := self._client.socket()) is not None:
                link.close()
        finally:
            self._tell(self._finish)

    def _connect(self) -> None:
        config, session = self._config, dict[str, Any]()
        if config.uses_tls:
            self._client.tls_set_context(config.tls())
        if self._is_v5:
            properties = _properties(
                PacketTypes.CONNECT,
                ReceiveMaximum=config.max_in_flight,
                SessionExpiryInterval=int(config.session_expiry) if self._persistent else 0,
            )
            session = {"clean_start": not self._persistent, "properties": properties}
        port = config.parts.port or (8883 if config.uses_tls else 1883)
        self._client.connect(config.parts.hostname or "", port, int(config.keepalive), **session)
        if isinstance(link := self._client.socket(), socket.socket):
            # The broker waits for acknowledgements, which Nagle's algorithm would hold back.
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _turn(self, selector: selectors.BaseSelector, link: Any) -> None:
        client, reading = self._client, self._has_room()
        wanted = selectors.EVENT_READ * reading | selectors.EVENT_WRITE * client.want_write()
        # TLS may hold decrypted bytes that the selector cannot see.
        held = reading and hasattr(link, "pending") and link.pending()
        if wanted:
            selector.register(link, wanted)
        ready = selector.select(0 if held else 0.25)
        if wanted:
            selector.unregister(link)
        if any(key.fileobj is self._bell for key, _ in ready):
            self._bell.recv(2**16)
        while self._commands:
            self._commands.popleft()()
        if client.want_write():
            client.loop_write()
        if reading:
            self._read()
        client.loop_misc()

    def _has_room(self) -> bool:
        return self._bytes_in - self._bytes_out < _BUFFER_BYTES

    def _read(self) -> None:
        start = self._bytes_in
        for _ in range(_PACKETS_AT_ONCE):
            before = self._bytes_in
            self._client.loop_read()
            if self._bytes_in == before or not self._has_room():
                break
        if self._bytes_in > start:
            self._tell(self._arrived.set)

    def _tell(self, callback: Callable[..., object], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_connect(
        self, client: Any, data: Any, flags: paho.ConnectFlags, reason: ReasonCode, properties: Any
    ) -> None:
        if reason.is_failure:
            hint = '; try protocol = "3.1.1"' if "protocol version" in str(reason) else ""
            self._cause = f"the broker refused: {reason}{hint if self._is_v5 else ''}"
        else:
            stated = zip(_PROPERTIES_OF_TERMS, Terms(), strict=True)
            self.terms = Terms._make(getattr(properties, name, usual) for name, usual in stated)
            self._on_reply(client, data, _ACCEPTANCE, flags.session_present, properties)

    def _on_disconnect(
        self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        if self._cause is None and str(reason) != "Unspecified error":
            self._cause = f"the connection closed: {reason}"

    def _on_reply(self, client: Any, data: Any, packet_id: int, answer: Any, _: Any) -> None:
        if reply := self._replies.pop(packet_id, None) or self._replies.pop(_BEING_SENT, None):
            self._tell(reply.set_result, answer)

    def _on_message(self, client: Any, data: Any, packet: paho.MQTTMessage) -> None:
        try:
            topic = packet.topic
        except UnicodeDecodeError:
            topic = ""  # matches next to nothing, and names no stream
        content_type = getattr(packet.properties, "ContentType", None)
        packet_id = packet.mid if packet.qos else None
        message = Message(
            topic,
            bytes(packet.payload),
            content_type,
            bool(packet.retain),
            packet_id,
            bool(packet.dup),
        )
        self._bytes_in += message.weight
        self._received.append(message)

    def _on_socket_close(self, client: Any, data: Any, link: Any) -> None:
        """Closing on unread bytes sends a reset, which can undo the last acknowledgements."""
        deadline = time.monotonic() + _GOODBYE_SECONDS
        with suppress(OSError):
            link.settimeout(_GOODBYE_SECONDS)
            while self._leaving and link.recv(2**16) and time.monotonic() < deadline:
                pass


def _properties(packet_type: int, **values: object) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
