"""The one thread that writes. Whatever gathers during a disk flush shares the next one."""

import asyncio
import logging
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from service.problems import ProblemError
from service.store.changes import Change, RepeatedRequestError, StaleWriteError, StoredEvent
from service.store.database import CorruptError, DiskFullError, StoreError
from service.store.store import Store
from service.streams.loaded import LoadedStream, Outcome
from service.streams.protocol import Reply

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Pending:
    """An outcome that waits for the disk, and then holds its result."""

    stream: LoadedStream | None
    outcome: Outcome
    settle: Callable[[Reply | ProblemError], None]
    result: Reply | ProblemError | None = None


class Committer:
    def __init__(self, store: Store, on_change: Callable[[Change], None]) -> None:
        """`on_change` is called on the event loop, also for a change whose write failed."""
        self._on_change = on_change
        # Why the last write failed, until one succeeds.
        self._failure: str | None = None
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._inbox: queue.SimpleQueue[Pending | Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="committer", daemon=True)
        self._thread.start()

    def submit(self, item: Pending | Callable[[], None]) -> None:
        """Store an outcome, in order; or run a light task here, which spares a thread hand-over."""
        self._inbox.put(item)

    def why_failing(self) -> str | None:
        """Blocks. A server taken out of service gets no writes, so it must try one to heal."""
        if self._failure is not None:
            with suppress(StoreError):
                self._store.probe()
                self._note_success()
        return self._failure

    def close(self) -> None:
        self._inbox.put(None)
        self._thread.join()

    def _run(self) -> None:
        running = True
        while running:
            group: list[Pending] = []
            item = self._inbox.get()
            while True:
                if item is None:
                    running = False
                elif isinstance(item, Pending):
                    group.append(item)
                else:
                    item()
                if self._inbox.empty() or len(group) >= 1024:
                    break
                item = self._inbox.get()
            self._store_group(group)
            self._loop.call_soon_threadsafe(self._settle, group)

    def _settle(self, group: list[Pending]) -> None:
        for pending in group:
            assert pending.result is not None
            if pending.outcome.change is not None:
                self._on_change(pending.outcome.change)
            pending.settle(pending.result)

    def _store_group(self, group: list[Pending]) -> None:
        writes = [pending for pending in group if pending.outcome.change is not None]
        if writes:
            self._write(writes)
        for pending in group:
            if pending.result is None:
                self._confirm(pending)

    def _write(self, writes: list[Pending]) -> None:
        changes = [change for pending in writes if (change := pending.outcome.change)]
        try:
            stored = self._store.commit(changes)
        except Exception as error:
            whole_store_failed = isinstance(error, StoreError) and not isinstance(
                error, CorruptError | DiskFullError
            )
            if len(writes) == 1 or whole_store_failed:
                self._fail(writes, error)
            else:
                # One stream's fault, or its huge batch, must not fail its neighbours.
                for pending in writes:
                    self._write([pending])
            return
        self._note_success()
        for pending, events in zip(writes, stored, strict=True):
            pending.result = _result(pending.outcome, events)

    def _note_success(self) -> None:
        if self._failure is not None:
            log.info("writes succeed again")
            self._failure = None

    def _fail(self, writes: list[Pending], error: Exception) -> None:
        problem = as_problem(error)
        if isinstance(error, StoreError):
            if self._failure is None:
                log.error("writes are failing", extra={"cause": str(error)})
            self._failure = f"writes are failing: {error}"
        for pending in writes:
            assert pending.stream is not None
            pending.stream.diverged = True
            pending.result = self._earlier_reply(pending, error) or problem

    def _earlier_reply(self, pending: Pending, error: Exception) -> Reply | None:
        change = pending.outcome.change
        if not (isinstance(error, RepeatedRequestError) and change and change.receipt):
            return None
        try:
            receipt = self._store.receipt(change.receipt.request)
        except StoreError:
            return None
        return Reply.from_receipt(*receipt) if receipt else None

    def _confirm(self, pending: Pending) -> None:
        """An answer that writes nothing still must not describe what never reached the disk."""
        stream = pending.stream
        try:
            if stream is not None and not self._agrees_with_store(stream):
                stream.diverged = True
                raise StaleWriteError
            pending.result = _result(pending.outcome, [])
        except Exception as error:
            pending.result = as_problem(error)

    def _agrees_with_store(self, stream: LoadedStream) -> bool:
        return not stream.diverged and stream.knows(self._store.revision(stream.key))


def as_problem(error: Exception) -> ProblemError:
    """How a failure below the routes is reported."""
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, DiskFullError):
        return ProblemError(
            "disk_full", "nothing was stored; free some space, then send the request again"
        )
    if isinstance(error, StoreError):
        return ProblemError("unavailable", f"the database failed ({error}); retry with offset")
    if isinstance(error, StaleWriteError | RepeatedRequestError):
        return ProblemError(
            "unavailable", "the stream is being reloaded after a failed write; retry with offset"
        )
    log.error("unexpected failure", exc_info=error)
    return ProblemError("internal_error", "the server's log has the cause")


def _result(outcome: Outcome, events: list[StoredEvent]) -> Reply | ProblemError:
    answer = outcome.answer
    return answer if isinstance(answer, ProblemError) else Reply(answer, events)
