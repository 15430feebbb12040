"""Runs retention, and says when it keeps failing, since the disk is then filling up."""

import asyncio
import time

from service.runtime.config import ServerConfig
from service.store.retention import Retention, prune_step
from service.store.store import Store

_FAILURES_THAT_SHOW = 3


class Pruning:
    def __init__(self, config: ServerConfig, store: Store) -> None:
        self._retention = Retention(
            config.keep_samples,
            config.keep_samples_size,
            config.keep_events,
            config.keep_events_size,
            config.keep_training_size,
            config.keep_audit,
        )
        self._store = store
        self.forget_failures()

    def forget_failures(self) -> None:
        self._failures = 0
        self.why_failing: str | None = None

    async def apply_retention(self) -> None:
        more = True
        while more:
            try:
                now = time.time_ns()
                more = await asyncio.to_thread(prune_step, self._store, self._retention, now)
            except Exception as error:
                self._failures += 1
                if self._failures >= _FAILURES_THAT_SHOW:
                    self.why_failing = f"retention is failing, so the disk will fill: {error}"
                raise
            self.forget_failures()
