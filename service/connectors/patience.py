"""Storing what a feed has delivered, however long the server takes to be able to."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from service.connectors.pacing import LONGEST_STORE_PAUSE, SparseLog, pause_after
from service.streams.committer import as_problem

Result = TypeVar("Result")
# A message that breaks the server must not hold up every other for ever.
_ATTEMPTS_ON_A_FAULT = 3


async def patiently(
    attempt: Callable[[], Awaitable[Result]], stream: str, warnings: SparseLog
) -> Result:
    """Outlast a busy or failing server. Raises only what waiting cannot mend."""
    faults = failures = 0
    while True:  # not tenacity, which adds about a quarter to the cost of a small message
        try:
            return await attempt()
        except Exception as error:
            problem = as_problem(error)
        failures += 1
        if problem.retry_after is None:
            faults += 1
            if problem.status < 500 or faults == _ATTEMPTS_ON_A_FAULT:
                raise problem
        warnings.warn("messages wait", code=problem.code, stream=stream, cause=str(problem))
        await asyncio.sleep(pause_after(failures, LONGEST_STORE_PAUSE))
