"""Messages in hand. Streams advance side by side; acknowledgements leave in order of arrival."""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

from service.connectors.host import Host, Link
from service.connectors.mqtt import topics
from service.connectors.mqtt.config import MqttConfig, Subscription
from service.connectors.mqtt.connection import Connection, Message
from service.connectors.mqtt.ingest import Arrival, MessageWriter, Verdict
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.pacing import SparseLog
from service.problems import ProblemError
from service.streams.in_process import require_stream_name
from service.streams.periodic import cancel

if TYPE_CHECKING:
    from service.connectors.mqtt.sparkplug.writer import SparkplugWriter

log = logging.getLogger(__name__)

_MESSAGES_AT_ONCE = 1024
_TOPICS_REMEMBERED = 4096


@dataclass(slots=True)
class _Debt:
    """An acknowledgement that the broker is owed, once the message is dealt with."""

    packet_id: int
    fingerprint: int
    is_due: bool = False


class Inbox:
    """Outlives connections, so that a message which comes again on the next is stored once."""

    def __init__(self, config: MqttConfig, host: Host, link: Link) -> None:
        intake, metrics, self._link = host.intake, host.metrics(MqttMetrics), link
        self._rules = config.subscribe
        self._route = lru_cache(_TOPICS_REMEMBERED)(self._find_route)
        self._writer = MessageWriter(intake, host.store, metrics)
        self._sparkplug: SparkplugWriter | None = None
        if any(rule.format == "sparkplug" for rule in config.subscribe):
            from service.connectors.mqtt.sparkplug import writer

            self._sparkplug = writer.SparkplugWriter(config, host, link, self._has_all_of)
        self._counts = metrics.messages
        self._warnings = SparseLog(log)
        self._connection: Connection | None = None
        self._debts: deque[_Debt] = deque()
        self._old_debts: dict[int, _Debt] = {}
        self._queues: dict[str, deque[tuple[Arrival, _Debt | None]]] = {}
        self._workers: set[asyncio.Task[None]] = set()
        self._bytes_free = intake.max_pending // 4
        self._progress = asyncio.Event()
        self._will_pay = False

    async def open(self) -> None:
        if self._sparkplug:
            await self._sparkplug.open()

    async def note_subscribed(self) -> None:
        if self._sparkplug:
            await self._sparkplug.ask_for_births()

    def _has_all_of(self, name: str) -> bool:
        """Whether no message for this queue can be waiting, here or at the broker."""
        return bool(self._link.connected) and self._bytes_free >= 0 and name not in self._queues

    def attach(self, connection: Connection, *, resumed: bool) -> None:
        if self._sparkplug:
            self._sparkplug.attach(connection)
        unpaid = self._old_debts | {debt.packet_id: debt for debt in self._debts}
        self._old_debts = unpaid if resumed else {}
        self._debts.clear()
        self._connection = connection

    async def wait_for_room(self) -> None:
        while self._bytes_free < 0:
            self._progress.clear()
            await self._progress.wait()

    async def drain(self) -> None:
        while self._workers:
            await asyncio.wait(self._workers)

    async def abandon(self) -> None:
        """Stop. The broker still holds whatever was not acknowledged."""
        await cancel(self._workers)
        if self._sparkplug:
            await self._sparkplug.close()
        self._pay()

    def add(self, message: Message) -> None:
        debt = None
        if message.packet_id is not None:
            debt = _Debt(message.packet_id, hash((message.topic, message.payload)))
            # A broker may not reuse a packet id before it is acknowledged.
            old = self._old_debts.pop(debt.packet_id, None)
            if old is not None and old.fingerprint == debt.fingerprint:
                self._debts.append(old)
                self._counts["repeated"].inc()
                self._pay_soon()
                return
            self._debts.append(debt)
        # A retained message is a copy of an old one, and an empty message only erases that copy.
        if message.retained or not message.payload or not (route := self._route(message.topic)):
            self._settle(message, debt, "ignored")
            return
        rule, name = route
        try:
            arrival = Arrival(message, rule, time.perf_counter(), time.time_ns())
            self._queue_of(name, rule).append((arrival, debt))
            self._bytes_free -= message.weight
        except ProblemError as problem:
            self._settle(message, debt, problem)

    def _find_route(self, topic: str) -> tuple[Subscription, str] | None:
        for rule in self._rules:
            if topics.captures(rule.topic, topic) is not None:
                name = topics.edge_node(topic) if rule.format else rule.stream_for(topic)
                return None if name is None else (rule, name)
        return None

    def _queue_of(self, name: str, rule: Subscription) -> deque[tuple[Arrival, _Debt | None]]:
        """A stream's, or an edge node's, whose name has a slash."""
        if name not in self._queues:
            if rule.format is None:
                require_stream_name(name)
            self._queues[name] = deque()
            worker = asyncio.create_task(self._work_through(name))
            self._workers.add(worker)
            worker.add_done_callback(self._workers.discard)
        return self._queues[name]

    async def _work_through(self, name: str) -> None:
        """One write at a time, since a later one must not overtake one that has to be retried."""
        queue = self._queues[name]
        writer = self._sparkplug if self._sparkplug and "/" in name else self._writer
        while queue:
            waiting = [arrival for arrival, _ in islice(queue, _MESSAGES_AT_ONCE)]
            async for verdict in writer.write_some(name, waiting):
                arrival, debt = queue.popleft()
                self._bytes_free += arrival.message.weight
                self._settle(arrival.message, debt, verdict)
            self._progress.set()
        del self._queues[name]

    def _settle(self, message: Message, debt: _Debt | None, verdict: Verdict) -> None:
        if isinstance(verdict, ProblemError):
            self._counts["refused"].inc()
            self._link.note_error(f"a message on {message.topic:.300} was refused: {verdict}")
            self._warnings.warn(
                "message refused", code=verdict.code, topic=message.topic[:300], cause=str(verdict)
            )
        else:
            self._counts[verdict].inc()
        if verdict == "stored":
            self._link.note_reading()
        if verdict == "repeated" and topics.edge_node(message.topic) is None:
            self._warnings.warn(
                "message skipped, since the stream is past its offset", topic=message.topic[:300]
            )
        if debt is not None:
            debt.is_due = True
            self._pay_soon()

    def _pay_soon(self) -> None:
        if not self._will_pay:
            self._will_pay = True
            asyncio.get_running_loop().call_soon(self._pay)

    def _pay(self) -> None:
        self._will_pay = False
        if self._connection is None or self._connection.closed.done():
            return
        packet_ids = []
        while self._debts and self._debts[0].is_due:
            packet_ids.append(self._debts.popleft().packet_id)
        if packet_ids:
            self._connection.acknowledge(packet_ids)
