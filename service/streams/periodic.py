"""Background work that repeats, and outlives its own failures."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from service.store.database import StoreError

log = logging.getLogger(__name__)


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


async def cancel(tasks: Iterable[asyncio.Task[Any]], again_after: float | None = None) -> None:
    """Cancel tasks and wait until they have ended. Some swallow it, and must be asked again."""
    tasks = list(tasks)
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=again_after)
    await asyncio.gather(*tasks, return_exceptions=True)
