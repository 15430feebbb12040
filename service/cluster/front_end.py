"""The streams as a front end sees them: every call goes to the actor that has the stream.

A batch without an offset is stored with a receipt, so a call that arrives twice applies once. When
an actor fails during such a call, the receipt settles it: the client gets the ordinary reply, or a
503 with `"stored": false`, after which that batch can never be applied.
"""

import asyncio
import itertools
import secrets
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from detector_core import Settings
from service.cluster.host import Call
from service.cluster.link import Actor, Link
from service.cluster.plan import owner
from service.formats import Batch
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.store import Store
from service.streams.fitting import Training
from service.streams.in_process import require_stream_name
from service.streams.protocol import Reply


class RemoteStreams:
    """Implements Streams, given the actors by name in the order of their numbers."""

    def __init__(self, store: Store, actors: Mapping[str, Actor]) -> None:
        self._store = store
        self._actors = actors
        # Rising, so that new receipts fall side by side in their index.
        sender = secrets.token_hex(8)
        self._requests = (f"{sender}{number:012x}" for number in itertools.count())

    async def start(self) -> None:
        self._links = [Link(name, actor, self._store) for name, actor in self._actors.items()]

    async def stop(self) -> None:
        await asyncio.gather(*(link.close() for link in self._links))

    async def why_not_ready(self) -> str | None:
        answers = await asyncio.gather(*(link.why_not_ready() for link in self._links))
        if reasons := [reason for reason in answers if reason]:
            return f"{len(reasons)} of {len(answers)} actors are not ready; {reasons[0]}"
        return None

    async def ingest(self, name: str, batch: Batch, request: str | None = None) -> Reply:
        # An offset already makes a batch safe to repeat, and a receipt costs a row.
        if request is None and batch.offset is None:
            request = next(self._requests)
        call = Call("ingest", name, (batch, request))
        reply: Reply = await self._link(name).submit(call, batch.values.nbytes, request)
        return reply

    async def join(self, name: str, readings: Readings, request: str | None = None) -> Reply:
        request = request or next(self._requests)
        call = Call("join", name, (readings, request))
        reply: Reply = await self._link(name).submit(call, readings.size, request)
        return reply

    async def create(self, name: str, settings: Settings) -> tuple[bool, Reply]:
        created, reply = await self._call("create", name, settings)
        return created, reply

    async def declare(self, name: str, settings: Settings) -> Reply:
        return Reply(*await self._call("declare", name, settings))

    async def retune(self, name: str, changes: dict[str, Any]) -> Reply:
        return Reply(*await self._call("retune", name, changes))

    async def foresee(self, name: str, changes: dict[str, Any]) -> Reply:
        return Reply(*await self._call("foresee", name, changes))

    async def inherit(self, name: str) -> Reply:
        return Reply(*await self._call("inherit", name))

    async def train(self, name: str, asked: Training) -> Reply:
        call = Call("train", name, (asked,))
        return Reply(*await self._link(name).submit(call, None, None, lane=f"{name}/training"))

    async def activate(self, name: str, number: int) -> Reply:
        return Reply(*await self._call("activate", name, number))

    async def review(self, name: str, event_id: int, changes: dict[str, Any]) -> Reply:
        return Reply(*await self._call("review", name, event_id, changes))

    async def reload_silences(self) -> None:
        async def reload(link: Link) -> None:
            with suppress(ProblemError):  # an actor that is away reads them when it is back
                await link.submit(Call("reload_silences", "", ()), None, None)

        await asyncio.gather(*map(reload, self._links))

    async def rearm(self, name: str) -> Reply:
        return Reply(*await self._call("rearm", name))

    async def relearn(self, name: str) -> Reply:
        return Reply(*await self._call("relearn", name))

    async def describe(self, name: str) -> Reply:
        return Reply(*await self._call("describe", name))

    async def spectrogram(self, name: str, alarm: range) -> Reply:
        return Reply(*await self._call("spectrogram", name, alarm))

    async def envelope(self, name: str, alarm: range) -> Reply:
        return Reply(*await self._call("envelope", name, alarm))

    async def delete(self, name: str) -> None:
        await self._call("delete", name)

    def _call(self, method: str, name: str, *arguments: Any) -> asyncio.Future[Any]:
        return self._link(name).submit(Call(method, name, arguments), None, None)

    def _link(self, name: str) -> Link:
        require_stream_name(name)
        return self._links[owner(name, len(self._links))]
