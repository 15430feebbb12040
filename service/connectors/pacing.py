"""How often to try again, and how often to say so."""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from service.store.database import StoreError

Result = TypeVar("Result")
_FIRST_PAUSE_SECONDS = 0.25
_QUIET_SECONDS = 10.0


class Backoff:
    """Pauses that double up to a limit, with jitter so that servers do not retry in step."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self.reset()

    def reset(self) -> None:
        self._pause = min(_FIRST_PAUSE_SECONDS, self._longest)

    def next_pause(self) -> float:
        pause, self._pause = self._pause, min(2 * self._pause, self._longest)
        return pause * random.uniform(0.75, 1.0)


class SparseLog:
    """Logs each kind of warning at most every ten seconds, with a count of those left out."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._quiet_until: dict[tuple[str, str], float] = {}
        self._left_out: Counter[tuple[str, str]] = Counter()

    def warn(self, message: str, *, code: str = "", **fields: Any) -> None:
        kind, now = (message, code), time.monotonic()
        if now < self._quiet_until.get(kind, now):
            self._left_out[kind] += 1
            return
        self._quiet_until[kind] = now + _QUIET_SECONDS
        counted = {"code": code, "left_out": self._left_out.pop(kind, 0)}
        self._log.warning(message, extra=fields | {k: v for k, v in counted.items() if v})


async def ask_store(call: Callable[..., Result], *arguments: Any) -> Result:
    """Run a blocking call of the store until the database answers."""
    backoff = Backoff(2.0)
    while True:
        try:
            return await asyncio.to_thread(call, *arguments)
        except StoreError:
            await asyncio.sleep(backoff.next_pause())
