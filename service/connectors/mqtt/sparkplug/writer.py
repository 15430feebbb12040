"""From edge nodes' messages to stored readings. Births are stored too, since data needs them."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from detector_core.inputs.timestamps import NO_TIME
from service.connectors.held import HeldStream, write_all
from service.connectors.host import Host, Link
from service.connectors.mqtt import topics
from service.connectors.mqtt.config import MqttConfig, Subscription
from service.connectors.mqtt.connection import Connection
from service.connectors.mqtt.ingest import Arrival, Verdict
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.mqtt.sparkplug.node import Device, Node, Place
from service.connectors.mqtt.sparkplug.payload import Tag, rebirth_request
from service.connectors.pacing import SparseLog, ask_store
from service.problems import ProblemError
from service.store.database import StoreError
from service.store.memos import read_memos, save_memos
from service.streams.committer import as_problem
from service.streams.periodic import cancel, repeat

log = logging.getLogger(__name__)

_BIRTHS, _PLACE = "sparkplug-births/", "sparkplug-place/"
_TICK_SECONDS = 1.0
_REBIRTH_PAUSE_SECONDS = 5.0
_MOST_NODES = 100_000


class SparkplugWriter:
    """A node goes by GROUP/NODE. `has_all_of` says that none of a node's messages is on its way."""

    def __init__(
        self, config: MqttConfig, host: Host, link: Link, has_all_of: Callable[[str], bool]
    ) -> None:
        self._rules = [rule for rule in config.subscribe if rule.format == "sparkplug"]
        self._host, self._link, self._has_all_of = host, link, has_all_of
        self._rebirths, self._warnings = host.metrics(MqttMetrics).rebirths, SparseLog(log)
        self._nodes: dict[str, Node] = {}
        self._turns = defaultdict[str, asyncio.Lock](asyncio.Lock)
        self._owners: dict[str, tuple[str, str]] = {}
        self._asked_at: dict[str, float] = {}
        # How far the nodes' readings are stored, where the database has yet to be told.
        self._unsaved: dict[str, Any] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._connection: Connection | None = None

    async def open(self) -> None:
        database = self._host.store.database
        places = await ask_store(read_memos, database, _PLACE)
        for name, births in (await ask_store(read_memos, database, _BIRTHS)).items():
            with suppress(ProblemError):  # the rules may have changed
                node = self._node(name)
                node.place = Place(*places[name])
                for device, tags in births.items():
                    node.bear(device, [Tag(*each) for each in tags])
        self._tasks.add(repeat(self._tick, _TICK_SECONDS / 4))

    async def close(self) -> None:
        await cancel(self._tasks)
        if self._unsaved:
            with suppress(StoreError):
                await asyncio.to_thread(save_memos, self._host.store.database, self._unsaved)

    def attach(self, connection: Connection) -> None:
        self._connection = connection
        for node in self._nodes.values():
            node.is_in_doubt = True

    async def ask_for_births(self) -> None:
        """Whatever was published at QoS 0 meanwhile is gone, births included."""
        self._asked_at.clear()
        for name in self._nodes:
            self._ask_for_birth(name)

    async def write_some(self, name: str, waiting: list[Arrival]) -> AsyncIterator[Verdict]:
        """A verdict on each, once their readings and the node's place are stored."""
        try:
            node = self._node(name)
        except ProblemError as problem:
            yield problem
            return
        async with self._turns[name]:
            born = dict(node.devices)
            verdicts = [_verdict_on(arrival, node) for arrival in waiting]
            refusals = await write_all(_to_write(node), node.told_until)
            await self._save(name, born, any(each.message.packet_id for each in waiting))
        for arrival, verdict in zip(waiting, verdicts, strict=True):
            device = node.devices.get("".join(arrival.message.topic.split("/")[4:]))
            yield refusals.get(device.stream.name, verdict) if device and device.stream else verdict
        if node.trouble:
            self._complain(name, node.trouble)

    async def _save(self, name: str, born: dict[str, Device], is_acknowledged: bool) -> None:
        node, memos = self._nodes[name], dict[str, Any]()
        if born != node.devices:
            memos[_BIRTHS + name] = {
                own: [tuple(tag) for tag in each.tags] for own, each in node.devices.items()
            }
        if memos or is_acknowledged:
            self._unsaved.pop(_PLACE + name, None)
            memos[_PLACE + name] = tuple(node.place)
            await ask_store(save_memos, self._host.store.database, memos)
        else:  # after a crash, an old place shows as the gap that there has been
            self._unsaved[_PLACE + name] = tuple(node.place)

    async def _tick(self) -> None:
        """A node that is alive and says nothing vouches for its values."""
        for name, node in self._nodes.items():
            if self._has_all_of(name) and not self._turns[name].locked() and _to_write(node):
                task = asyncio.create_task(self._vouch(name))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    async def _vouch(self, name: str) -> None:
        async with self._turns[name]:
            node = self._nodes[name]
            for stream, problem in (await write_all(_to_write(node), node.told_until)).items():
                self._link.note_error(f"{stream}: {problem}")

    def _complain(self, name: str, trouble: str) -> None:
        hint = "" if self._rule_for(name).rebirth else "; set rebirth = true, or restart the node"
        self._link.note_error(f"{name}: {trouble}{hint}")
        self._warnings.warn("a birth is wanted", node=name, cause=trouble + hint)
        # Where a request may be sent, it is repeated until a birth comes.
        if not self._ask_for_birth(name):
            self._nodes[name].trouble = None

    def _ask_for_birth(self, name: str) -> bool:
        """Whether that is allowed."""
        if not self._rule_for(name).rebirth or self._connection is None:
            return False
        if (now := time.monotonic()) >= self._asked_at.get(name, -1e9) + _REBIRTH_PAUSE_SECONDS:
            self._asked_at[name] = now
            self._rebirths.inc()
            self._connection.send(_topic(name, "NCMD"), rebirth_request(time.time_ns()))
        return True

    def _rule_for(self, name: str) -> Subscription:
        for rule in self._rules:
            if topics.captures(rule.topic, _topic(name, "NBIRTH")) is not None:
                return rule
        raise ProblemError("invalid_samples", "no rule takes this node's births")

    def _node(self, name: str) -> Node:
        if name not in self._nodes:
            if len(self._nodes) >= _MOST_NODES:
                raise ProblemError("over_limit", f"expected at most {_MOST_NODES} edge nodes")
            self._nodes[name] = Node(partial(self._new_stream, self._rule_for(name), name))
        return self._nodes[name]

    def _new_stream(self, rule: Subscription, name: str, device: str) -> HeldStream:
        group, node = name.split("/")
        parts = {"group": group, "node": node, "device": device}
        # Where the template cannot tell them apart, the node's own metrics go by the node's name.
        has_own = device or "{node}" in rule.stream
        stream = topics.fill(rule.stream, parts | ({} if has_own else {"device": node})).strip(".")
        held = HeldStream(self._host, stream, rule.settings, rule.read)
        if (owner := self._owners.setdefault(stream, (name, device))) != (name, device):
            taken = f"the stream {stream!r} is that of {'/'.join(owner).rstrip('/')}"
            mend = "name each device's by {group}, {node} and {device}"
            raise ProblemError("invalid_stream_name", f"{taken}; {mend}")
        return held


def _to_write(node: Node) -> list[HeldStream]:
    vouches = node.told_until != NO_TIME
    return [s for s in node.streams if s.has_news or (vouches and s.is_due(_TICK_SECONDS))]


def _verdict_on(arrival: Arrival, node: Node) -> Verdict:
    try:
        return node.take(arrival)
    except Exception as error:
        return as_problem(error)


def _topic(name: str, kind: str) -> str:
    return f"spBv1.0/{name.replace('/', f'/{kind}/')}"
