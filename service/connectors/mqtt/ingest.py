"""From a stream's waiting messages to stored samples, however long the store takes."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple, TypeVar

from service.connectors.metrics import ConnectorMetrics
from service.connectors.mqtt.config import Subscription
from service.connectors.mqtt.connection import Message
from service.connectors.mqtt.offsets import OffsetBridge
from service.connectors.pacing import Backoff, SparseLog
from service.formats.batch import Batch, join_batches
from service.problems import ProblemError
from service.store.store import Store
from service.streams.committer import as_problem
from service.streams.intake import Claim, Instructions, Intake

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Verdict = Literal["stored", "repeated", "ignored"] | ProblemError
_BYTES_AT_ONCE = 2**20
_LONGEST_PAUSE_SECONDS = 2.0
# A message that breaks the server must not hold up every other for ever.
_ATTEMPTS_ON_A_FAULT = 3


class Arrival(NamedTuple):
    message: Message
    rule: Subscription
    time: float  # by time.perf_counter


class MessageWriter:
    def __init__(self, intake: Intake, store: Store, metrics: ConnectorMetrics) -> None:
        self._intake, self._store = intake, store
        self._bridge = OffsetBridge(intake, store, metrics)
        self._warnings = SparseLog(log)

    async def write_some(self, name: str, waiting: list[Arrival]) -> AsyncIterator[Verdict]:
        """The verdicts on the first few messages, in order, each once it is final."""
        claim = Claim(self._intake)
        try:
            decoded = await self._patiently(name, partial(self._decode, waiting, claim))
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

    async def _decode(self, waiting: list[Arrival], claim: Claim) -> list[Batch | Verdict]:
        decoded: list[Batch | Verdict] = []
        size = 0
        for message, rule, _ in waiting:
            try:
                batch = await self._intake.decode(
                    message.payload, message.content_type, Instructions(rule.read)
                )
                decoded.append(batch if len(batch) else "ignored")
                size += batch.values.nbytes
            except Exception as error:
                decoded.append(as_problem(error))
            if size >= _BYTES_AT_ONCE:
                break
        claim.grow_to(size)
        return decoded

    async def _write(self, name: str, first: Arrival, run: list[Batch]) -> AsyncIterator[Verdict]:
        """A run shares one commit, so a stream's rate is not bound by the disk's flushes."""
        batch = join_batches(run)
        try:
            accepted = await self._patiently(name, partial(self._store_batch, name, first, batch))
        except ProblemError as problem:
            if len(run) == 1:
                yield problem
                return
            # Only the messages at fault are refused.
            for half in (run[: len(run) // 2], run[len(run) // 2 :]):
                async for verdict in self._write(name, first, half):
                    yield verdict
            return
        skipped = len(batch) - accepted
        for part in run:
            skipped -= len(part)
            yield "repeated" if skipped >= 0 else "stored"

    async def _store_batch(self, name: str, first: Arrival, batch: Batch) -> int:
        settings = first.rule.settings
        # Asked each time, since a deleted stream would otherwise come back with the defaults.
        if settings is not None and await asyncio.to_thread(self._store.stream, name) is None:
            try:
                await self._intake.streams.create(name, settings)
            except ProblemError as problem:
                if problem.code != "stream_exists":
                    raise
        return await self._bridge.store(name, batch, first.time)

    async def _patiently(self, name: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """Outlast a busy or failing server. Raises only what waiting cannot mend."""
        backoff, faults = Backoff(_LONGEST_PAUSE_SECONDS), 0
        while True:
            try:
                return await attempt()
            except Exception as error:
                problem = as_problem(error)
            if problem.retry_after is None:
                faults += 1
                if problem.status < 500 or faults == _ATTEMPTS_ON_A_FAULT:
                    raise problem
            self._warnings.warn("messages wait", code=problem.code, stream=name, cause=str(problem))
            await asyncio.sleep(backoff.next_pause())


def _runs(decoded: list[Batch | Verdict]) -> Iterator[list[Batch] | Verdict]:
    """Batches that can be joined, and the verdicts that lie between them."""
    run: list[Batch] = []
    for item in decoded:
        if run and not (isinstance(item, Batch) and _continues(run[-1], item)):
            yield run
            run = []
        if isinstance(item, Batch):
            run.append(item)
        else:
            yield item
    if run:
        yield run


def _continues(earlier: Batch, later: Batch) -> bool:
    return (
        later.offset == (None if earlier.offset is None else earlier.offset + len(earlier))
        and later.names == earlier.names
        and later.values.shape[1] == earlier.values.shape[1]
        and later.sample_rate == earlier.sample_rate
        and (later.times is None) == (earlier.times is None)
        and later.start_time is None
        and earlier.start_time is None
    )
