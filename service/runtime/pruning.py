"""Runs retention, and says when it keeps failing, since the disk is then filling up."""

import asyncio
import time
from typing import Any

from service.runtime.config import ServerConfig
from service.store.retention import Retention, fingerprint, prune_step
from service.store.store import Store

_FAILURES_THAT_SHOW = 3
# While nothing is written, data may outstay its time by this share of it, up to so many seconds.
_OUTSTAY_SHARE, _OUTSTAY_SECONDS = 0.01, 60.0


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
        shortest = min(config.keep_samples, config.keep_events, config.keep_audit)
        self._rest = min(_OUTSTAY_SHARE * shortest, _OUTSTAY_SECONDS)
        # How the store stood when nothing was left to remove, and until when that holds.
        self._tidy: list[tuple[Any, ...]] = []
        self._tidy_until = 0.0
        self.forget_failures()

    def forget_failures(self) -> None:
        self._failures = 0
        self.why_failing: str | None = None

    async def apply_retention(self) -> None:
        more = True
        while more:
            try:
                more = await asyncio.to_thread(self._step)
            except Exception as error:
                self._failures += 1
                if self._failures >= _FAILURES_THAT_SHOW:
                    self.why_failing = f"retention is failing, so the disk will fill: {error}"
                raise
            self.forget_failures()

    def _step(self) -> bool:
        found = fingerprint(self._store)
        if found == self._tidy and time.monotonic() < self._tidy_until:
            return False
        if prune_step(self._store, self._retention, time.time_ns()):
            return True
        self._tidy, self._tidy_until = found, time.monotonic() + self._rest
        return False
