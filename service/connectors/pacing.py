"""How often to try again, and how often to say so."""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, retry_if_not_result

from service.connectors.host import Link
from service.store.database import StoreError

log = logging.getLogger(__name__)

Result = TypeVar("Result")
_FIRST_PAUSE_SECONDS = 0.25
LONGEST_STORE_PAUSE, LONGEST_RECONNECT_PAUSE = 2.0, 10.0
# A peer may accept a connection only to drop it, so only one that lasts is a success.
LASTING_SECONDS = 5.0
_QUIET_SECONDS = 10.0


def pause_after(failures: int, longest: float) -> float:
    """It doubles up to a limit, with jitter so that servers do not retry in step."""
    doubled = _FIRST_PAUSE_SECONDS * 2.0 ** min(failures - 1, 64)
    return min(doubled, longest) * random.uniform(0.75, 1.0)


def pauses(longest: float) -> Callable[[RetryCallState], float]:
    return lambda state: pause_after(state.attempt_number, longest)


async def keep_connected(session: Callable[[], Awaitable[None]], link: Link) -> None:
    """Run one session after another, until cancelled. Each reports how it ended by itself."""

    async def lasts() -> bool:
        began, task = time.monotonic(), asyncio.current_task()
        try:
            await session()
        except Exception as error:
            link.note_error(f"unexpected {type(error).__name__}; the server's log has more")
            log.exception("unexpected failure", extra={"address": link.address})
        # Libraries, and a task group that is already failing, may swallow a cancellation.
        if task is not None and task.cancelling():
            raise asyncio.CancelledError
        return time.monotonic() - began > LASTING_SECONDS

    while True:
        wait = pauses(LONGEST_RECONNECT_PAUSE)
        await AsyncRetrying(retry=retry_if_not_result(bool), wait=wait)(lasts)
        await asyncio.sleep(_FIRST_PAUSE_SECONDS)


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
    outage, wait = retry_if_exception_type(StoreError), pauses(LONGEST_STORE_PAUSE)
    return await AsyncRetrying(retry=outage, wait=wait)(asyncio.to_thread, call, *arguments)
