"""From a stream's waiting messages to stored samples, however long the store takes."""

import logging
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from service.connectors.mqtt.config import Subscription
from service.connectors.mqtt.connection import Message
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.mqtt.offsets import OffsetBridge
from service.connectors.mqtt.topics import edge_node
from service.connectors.pacing import SparseLog
from service.connectors.patience import patiently
from service.formats.batch import Batch, join_batches
from service.formats.errors import FormatError
from service.formats.readings import Readings, gather_readings
from service.problems import ProblemError
from service.store.store import Store
from service.streams.committer import as_problem
from service.streams.intake import Claim, Instructions, Intake, samples_problem

log = logging.getLogger(__name__)

Payload = Batch | Readings
Verdict = Literal["stored", "repeated", "ignored"] | ProblemError
_BYTES_AT_ONCE = 2**20


class Arrival(NamedTuple):
    message: Message
    rule: Subscription
    time: float  # by time.perf_counter
    clock: int  # by time.time_ns


class MessageWriter:
    def __init__(self, intake: Intake, store: Store, metrics: MqttMetrics) -> None:
        self._intake = intake
        self._bridge = OffsetBridge(intake, store, metrics)
        self._warnings = SparseLog(log)

    async def write_some(self, name: str, waiting: list[Arrival]) -> AsyncIterator[Verdict]:
        """The verdicts on the first few messages, in order, each once it is final."""
        claim = Claim(self._intake)
        try:
            decoded = await patiently(partial(self._decode, waiting, claim), name, self._warnings)
            done = 0
            for run in _runs(decoded):
                if isinstance(run, list):
                    async for verdict in self._write(name, waiting[done], run):
                        done += 1
                        yield verdict
                else:
                    done += 1
                    yield run
        finally:
            claim.release()

    async def _decode(self, waiting: list[Arrival], claim: Claim) -> list[Payload | Verdict]:
        decoded: list[Payload | Verdict] = []
        size = 0
        for arrival in waiting:
            try:
                payload = await self._payload_of(arrival)
                decoded.append(payload if len(payload) else "ignored")
                size += payload.values.nbytes
            except Exception as error:
                problem = as_problem(error)
                if edge_node(arrival.message.topic):
                    problem = ProblemError(problem.code, 'its rule needs format = "sparkplug"')
                decoded.append(problem)
            if size >= _BYTES_AT_ONCE:
                break
        claim.grow_to(size)
        return decoded

    async def _payload_of(self, arrival: Arrival) -> Payload:
        message, rule = arrival.message, arrival.rule
        body = message.payload, message.content_type
        if not rule.joins:
            batch = await self._intake.decode(*body, Instructions(rule.options))
            # So that the stream can tell when several sensors' topics feed it as if they were one.
            batch.labels["topic"] = [message.topic] * len(batch)
            return batch
        channel = rule.channel_for(message.topic)
        readings = await self._intake.decode_readings(
            *body, rule.options, arrival.clock, has_sensor_name=channel is not None, from_feed=True
        )
        if channel is not None:
            if rule.value is not None and len(readings.paths) == 1:
                readings = replace(readings, paths=(("",),))
            readings = readings.under(channel)
        try:
            readings.check_names()
        except FormatError as error:
            raise samples_problem(error) from error
        return readings

    async def _write(self, name: str, first: Arrival, run: list[Payload]) -> AsyncIterator[Verdict]:
        """A run shares one commit, so a stream's rate is not bound by the disk's flushes."""
        try:
            store = partial(self._store_run, name, first, run)
            skipped = await patiently(store, name, self._warnings)
        except ProblemError as problem:
            if len(run) == 1:
                yield problem
                return
            # Only the messages at fault are refused.
            for half in (run[: len(run) // 2], run[len(run) // 2 :]):
                async for verdict in self._write(name, first, half):
                    yield verdict
            return
        for part in run:
            skipped -= len(part)
            yield "repeated" if skipped >= 0 else "stored"

    async def _store_run(self, name: str, first: Arrival, run: list[Payload]) -> int:
        """How many of the first samples the stream had already."""
        if readings := [each for each in run if isinstance(each, Readings)]:
            gathered = gather_readings(readings)
            gathered.settings = first.rule.settings
            await self._intake.join(name, gathered, first.time)
            return 0
        batch = join_batches([each for each in run if isinstance(each, Batch)])
        batch.settings = first.rule.settings
        return len(batch) - await self._bridge.store(name, batch, first.time)


def _runs(decoded: list[Payload | Verdict]) -> Iterator[list[Payload] | Verdict]:
    """Payloads that can be stored as one, and the verdicts that lie between them."""
    run: list[Payload] = []
    for item in decoded:
        if run and not (isinstance(item, Payload) and _continues(run[-1], item)):
            yield run
            run = []
        if isinstance(item, Payload):
            run.append(item)
        else:
            yield item
    if run:
        yield run


def _continues(earlier: Payload, later: Payload) -> bool:
    if isinstance(earlier, Readings) or isinstance(later, Readings):
        return type(earlier) is type(later)
    return (
        later.offset == (None if earlier.offset is None else earlier.offset + len(earlier))
        and later.names == earlier.names
        and later.values.shape[1] == earlier.values.shape[1]
        and later.sample_rate == earlier.sample_rate
        and (later.times is None) == (earlier.times is None)
        and later.start_time is None
        and earlier.start_time is None
    )
