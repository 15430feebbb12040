"""Background work that repeats, and outlives its own failures."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any

from service.store.database import StoreError

log = logging.getLogger(__name__)

# Nobody announces what another process has written, or that the clock has been set.
LONGEST_WAIT_SECONDS = 5.0


def repeat(work: Callable[[], Awaitable[None]], seconds: float) -> asyncio.Task[None]:
    """Run `work` with a pause between runs, until cancelled. A run of failures is logged once."""

    async def loop() -> None:
        failing = False
        while True:
            await asyncio.sleep(seconds)
            try:
                await work()
                failing = False
            except Exception as error:
                if not failing:
                    details = {"work": getattr(work, "__name__", ""), "cause": str(error)}
                    expected = isinstance(error, StoreError)
                    log.error("background work failed", extra=details, exc_info=not expected)
                failing = True

    return asyncio.create_task(loop())


class Deadline:
    """When some work is next due, in nanoseconds since 1970. At first it is due at once."""

    def __init__(self) -> None:
        self._due = 0
        self._moved = asyncio.Event()

    def bring_forward(self, due: int | None = 0) -> None:
        """Call on the event loop. A later time, or None, changes nothing."""
        if due is not None and due < self._due:
            self._due = due
            self._moved.set()

    def run(self, work: Callable[[], Awaitable[int | None]], seconds: float) -> asyncio.Task[None]:
        """Like `repeat`, but `work` also waits until it is due, and gives the next such time."""

        @wraps(work)
        async def when_due() -> None:
            await self._wait()
            # Before the work looks, so that a time which is set meanwhile is not lost.
            self._due = time.time_ns() + round(LONGEST_WAIT_SECONDS * 1e9)
            due: int | None = 0  # after a failure
            try:
                due = await work()
            finally:
                self.bring_forward(due)

        return repeat(when_due, seconds)

    async def _wait(self) -> None:
        with suppress(TimeoutError):
            while (left := (self._due - time.time_ns()) / 1e9) > 0:
                self._moved.clear()
                async with asyncio.timeout(min(left, LONGEST_WAIT_SECONDS)):
                    await self._moved.wait()


async def cancel(tasks: Iterable[asyncio.Task[Any]], again_after: float | None = None) -> None:
    """Cancel tasks and wait until they have ended. Some swallow it, and must be asked again."""
    tasks = list(tasks)
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=again_after)
    await asyncio.gather(*tasks, return_exceptions=True)
