"""Publishers' offsets, as positions in streams.

Over HTTP a sender is told of a hole and fills it. A publisher cannot be told, so refusing its
offset would blind the stream for good. The stream closes up around the hole instead, and the
database keeps the shift, so that repeats are still known for what they are.
"""

import asyncio
import logging
from dataclasses import replace

import numpy as np

from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.pacing import SparseLog, ask_store
from service.formats import Batch
from service.problems import ProblemError
from service.store.store import Store
from service.streams.intake import Intake

log = logging.getLogger(__name__)

_PREFIX = "mqtt-shift/"
_SHIFTS_REMEMBERED = 100_000


class OffsetBridge:
    def __init__(self, intake: Intake, store: Store, metrics: MqttMetrics) -> None:
        self._intake, self._store = intake, store
        self._shifts: dict[str, int] = {}
        self._missed = metrics.missed_samples
        self._warnings = SparseLog(log)

    async def store(self, name: str, batch: Batch, received: float) -> int:
        """How many samples were new. Calls for one stream must not overlap."""
        if batch.offset is None:
            return await self._store_at(None, name, batch, received)
        if (shift := self._shifts.get(name)) is None:
            shift = await asyncio.to_thread(self._store.cursor, _PREFIX + name) or 0
        if (position := batch.offset - shift) >= 0:
            try:
                accepted = await self._store_at(position, name, batch, received)
                self._remember(name, shift)
                return accepted
            except ProblemError as problem:
                if problem.code != "offset_ahead":
                    raise
                end: int = problem.extra["next_offset"]
        else:
            # It begins before the stream does: with repeats, unless the stream was deleted.
            reply = await self._intake.streams.ingest(name, Batch(np.empty((0, 0))))
            if end := reply.fields["next_offset"]:
                rest = batch.rows(slice(-position, None))
                return await self._store_at(0, name, rest, received) if len(rest) else 0
        # The shift goes first, so that a message which comes again after a crash is a repeat.
        await self._set_shift(name, batch.offset - end)
        try:
            accepted = await self._store_at(end, name, batch, received)
        except ProblemError as problem:
            # A bad message's offset may be bad too. After a 503 the batch may have been stored.
            if problem.status != 503:
                await self._set_shift(name, shift)
            raise
        if end:
            self._missed.inc(position - end)
            self._warnings.warn("samples never arrived", stream=name, at=end, count=position - end)
        return accepted

    async def _store_at(
        self, position: int | None, name: str, batch: Batch, received: float
    ) -> int:
        reply = await self._intake.store(name, replace(batch, offset=position), received)
        return int(reply.fields["accepted"])

    async def _set_shift(self, name: str, shift: int) -> None:
        if shift:
            await ask_store(self._store.save_cursor, _PREFIX + name, shift)
        else:
            await ask_store(self._store.delete_cursor, _PREFIX + name)
        self._shifts.pop(name, None)

    def _remember(self, name: str, shift: int) -> None:
        if name not in self._shifts and len(self._shifts) >= _SHIFTS_REMEMBERED:
            self._shifts.clear()
        self._shifts[name] = shift
