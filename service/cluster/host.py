"""What runs in an actor: its share of the streams, in the same code as a single server's."""

import asyncio
from contextlib import suppress
from importlib.metadata import version
from typing import Any, NamedTuple

from service.cluster.options import ClusterOptions
from service.cluster.plan import SHARED_OPTIONS, owner
from service.problems import ProblemError
from service.store.acting import CONFIGURATION, acting
from service.store.database import StoreError
from service.store.postgres.database import PostgresDatabase
from service.store.store import Store
from service.streams.committer import as_problem
from service.streams.in_process import InProcessStreams

_CONNECTIONS = 4


class Call(NamedTuple):
    """A method of Streams, and its arguments."""

    method: str
    stream: str  # empty for a method that takes none
    arguments: tuple[Any, ...]
    user: str = CONFIGURATION


class Parcel(NamedTuple):
    """Calls that travel together, and start in this order."""

    sender: str
    epoch: int  # rises whenever the sender gives up on a parcel
    calls: list[Call]


class Health(NamedTuple):
    takes_calls: bool  # even while writes fail, since deleting a stream may be the cure
    why_not_ready: str | None


class Host:
    def __init__(self, address: str, terms: dict[str, Any], number: int) -> None:
        self._address = address
        self._terms = terms
        self._number = number
        self._version = version("subspace-cusum")
        self._streams: InProcessStreams | None = None
        self._opening = asyncio.Lock()
        self._epochs: dict[str, int] = {}
        self._is_warm = False

    async def health(self) -> Health:
        reason = await self._why_not_ready()
        return Health(self._is_warm, reason)

    async def apply(self, parcel: Parcel) -> list[Any]:
        """Each call's result, or its ProblemError."""
        if not self._is_warm and (reason := await self._why_not_ready()):
            return [unavailable(reason, stored=False)] * len(parcel.calls)
        # Ray does not keep order, and the sender may have sent later calls on the same streams.
        if parcel.epoch < self._epochs.get(parcel.sender, 0):
            return [unavailable("the call came too late", stored=False)] * len(parcel.calls)
        self._epochs[parcel.sender] = parcel.epoch
        return await asyncio.gather(*map(self._result, parcel.calls))

    async def stop(self) -> None:
        """Leave every stream quick to recover."""
        if self._streams is not None:
            with suppress(ProblemError):
                await self._streams.stop()
            self._database.close()

    async def _why_not_ready(self) -> str | None:
        """Also opens the store, which the constructor must not: Ray never retries a failed one."""
        if self._version != self._terms["version"]:
            return f"its node has version {self._version}, not {self._terms['version']}"
        try:
            async with self._opening:
                streams = self._streams or await self._open()
        except StoreError as error:
            return str(error)
        reason = await streams.why_not_ready()
        self._is_warm |= reason is None
        return reason

    async def _open(self) -> InProcessStreams:
        config = ClusterOptions(**{name: self._terms[name] for name in SHARED_OPTIONS})
        self._database = await asyncio.to_thread(
            PostgresDatabase, self._address, sync=config.sync, connections=_CONNECTIONS
        )
        self._streams = InProcessStreams(
            Store(self._database),
            config,
            owns=lambda name: owner(name, config.ray_actors) == self._number,
        )
        await self._streams.start()
        return self._streams

    async def _result(self, call: Call) -> Any:
        acting.set(call.user)
        try:
            stream = [call.stream] if call.stream else []
            return await getattr(self._streams, call.method)(*stream, *call.arguments)
        except Exception as error:
            return as_problem(error)


def unavailable(cause: str, *, stored: bool | None) -> ProblemError:
    """`stored` is False where that is certain, and None where nobody can tell."""
    advice = "nothing was stored, so send it again" if stored is False else "retry with offset"
    return ProblemError(
        "unavailable",
        f"the stream's actor cannot take this now ({cause}); {advice}",
        {"stored": stored},
    )
