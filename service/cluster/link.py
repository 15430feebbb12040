"""A front end's line to one actor: keeps each stream's calls in order, and sends parcels."""

import asyncio
import logging
import secrets
import time
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, Protocol

from service.cluster.host import Call, Health, Parcel, unavailable
from service.problems import ProblemError
from service.store.acting import acting
from service.store.changes import RECEIPT_SECONDS
from service.store.database import StoreError
from service.store.store import Store
from service.streams.committer import as_problem
from service.streams.periodic import cancel, repeat
from service.streams.protocol import Reply, resolve

log = logging.getLogger(__name__)

# A call to Ray costs as much as several small batches, so those that gather while one parcel is
# out share the next. A parcel that takes longer than this no longer holds the next one back.
_GATHER_SECONDS = 0.02
# A parcel is answered as a whole, so more than this travels by itself.
_SHARED_STREAM_BYTES = 2**18
_PARCEL_BYTES = 2**22
# A call may rightly take minutes. It is given up only if the actor answers nothing else either.
_SLOW_SECONDS = 1.0
_ANSWER_SECONDS = 8.0
_CHECK_SECONDS = 0.25


class AwayError(Exception):
    """The actor could not be reached. What was sent may have run, or may yet."""


class Actor(Protocol):
    """A Host somewhere else. Both methods raise AwayError."""

    async def health(self) -> Health: ...

    async def apply(self, parcel: Parcel) -> list[Any]: ...


@dataclass(slots=True)
class _Waiting:
    call: Call
    size: int
    request: str | None
    lane: str
    future: asyncio.Future[Any]


class Link:
    def __init__(self, name: str, actor: Actor, store: Store) -> None:
        self._name = name
        self._actor = actor
        self._store = store
        self._sender = secrets.token_hex(8)
        self._epoch = 0
        self._why_away: str | None = "it is starting"
        self._check: asyncio.Task[str | None] | None = None
        self._queues: dict[str, list[_Waiting]] = {}
        # Streams with calls under way. Their later calls wait, since Ray does not keep order.
        self._out: set[str] = set()
        self._has_work = asyncio.Event()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._loops = [
            asyncio.create_task(self._send_parcels()),
            repeat(self._watch, _CHECK_SECONDS),
        ]

    def submit(
        self, call: Call, size: int | None, request: str | None, lane: str | None = None
    ) -> asyncio.Future[Any]:
        """`size` is a batch's, and None for any other call, which may take long.

        Calls keep their order within a `lane`, which by default is their stream's.
        """
        if self._why_away is not None:
            raise unavailable(self._why_away, stored=False)
        future = asyncio.get_running_loop().create_future()
        size = _SHARED_STREAM_BYTES if size is None else size
        lane, call = lane or call.stream, call._replace(user=acting.get())
        self._queues.setdefault(lane, []).append(_Waiting(call, size, request, lane, future))
        self._has_work.set()
        return future

    async def why_not_ready(self) -> str | None:
        # One that is away is being asked all the time, and its answer may take long.
        reason = self._why_away or await self._ask_actor()
        return reason and f"{self._name}: {reason}"

    async def close(self) -> None:
        """Finish what was accepted."""
        while self._queues or self._out:
            await asyncio.sleep(_GATHER_SECONDS)
        await cancel([*self._loops, *self._tasks])

    async def _send_parcels(self) -> None:
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            shared: list[_Waiting] = []
            shared_size = 0
            for stream in [name for name in self._queues if name not in self._out]:
                queue = self._queues.pop(stream)
                self._out.add(stream)
                if (size := sum([waiting.size for waiting in queue])) >= _SHARED_STREAM_BYTES:
                    self._spawn(self._deliver(queue))
                    continue
                shared += queue
                if (shared_size := shared_size + size) >= _PARCEL_BYTES:
                    self._spawn(self._deliver(shared))
                    shared, shared_size = [], 0
            if shared:
                await asyncio.wait([self._spawn(self._deliver(shared))], timeout=_GATHER_SECONDS)

    async def _deliver(self, group: list[_Waiting]) -> None:
        try:
            results = await self._results(group)
        except Exception as error:
            results = [as_problem(error)] * len(group)
        for waiting, result in zip(group, results, strict=True):
            self._out.discard(waiting.lane)
            resolve(waiting.future, result)
        self._has_work.set()

    async def _results(self, group: list[_Waiting]) -> list[Any]:
        if self._why_away is not None:
            return [unavailable(self._why_away, stored=False)] * len(group)
        sent = time.monotonic()
        try:
            results = await self._exchange([waiting.call for waiting in group])
        except AwayError as error:
            self._epoch += 1
            self._note(str(error))
            results = [unavailable(str(error), stored=None)] * len(group)
        doubtful = {
            waiting.request: result
            for waiting, result in zip(group, results, strict=True)
            if waiting.request and isinstance(result, ProblemError) and _leaves_doubt(result)
        }
        fates = await asyncio.to_thread(self._fates, doubtful, sent) if doubtful else {}
        return [
            fates.get(each.request or "", result)
            for each, result in zip(group, results, strict=True)
        ]

    async def _exchange(self, calls: list[Call]) -> list[Any]:
        answer = self._spawn(self._actor.apply(Parcel(self._sender, self._epoch, calls)))
        try:
            while not (await asyncio.wait([answer], timeout=_SLOW_SECONDS))[0]:
                await asyncio.wait([answer, self._checking()], return_when=asyncio.FIRST_COMPLETED)
                if not answer.done() and self._why_away is not None:
                    raise AwayError(self._why_away)
            return list(answer.result())
        finally:
            answer.cancel()

    def _fates(self, doubtful: dict[str, ProblemError], sent: float) -> dict[str, Any]:
        """Each batch was stored and gets its reply, or never will be. Blocks."""
        fates: dict[str, Any] = {}
        try:
            self._store.bar_requests(list(doubtful))
            for request in doubtful:
                if receipt := self._store.receipt(request):
                    fates[request] = Reply.from_receipt(*receipt)
                elif time.monotonic() - sent < RECEIPT_SECONDS / 2:
                    fates[request] = unavailable(self._why_away or "a write failed", stored=False)
        except StoreError:
            pass  # the refusals stand, and say that the outcome is unknown
        return fates

    async def _watch(self) -> None:
        if self._why_away is not None:
            await self._ask_actor()

    async def _ask_actor(self) -> str | None:
        return await asyncio.shield(self._checking())

    def _checking(self) -> asyncio.Task[str | None]:
        """The one question that is out at a time."""

        async def check() -> str | None:
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    health = await self._actor.health()
            except TimeoutError:
                health = Health(False, f"no answer came in {_ANSWER_SECONDS:.0f} s")
            except AwayError as error:
                health = Health(False, str(error))
            self._note(None if health.takes_calls else health.why_not_ready)
            return health.why_not_ready

        if self._check is None or self._check.done():
            self._check = self._spawn(check())
        return self._check

    def _note(self, why_away: str | None) -> None:
        if why_away is None and self._why_away is not None:
            log.info("actor ready", extra={"actor": self._name})
        elif why_away is not None and self._why_away is None:
            log.error("actor away", extra={"actor": self._name, "cause": why_away})
        self._why_away = why_away

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _leaves_doubt(problem: ProblemError) -> bool:
    return problem.code == "unavailable" and problem.extra.get("stored") is not False
