"""Runs one stream's operations one at a time, in order, off the event loop."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

from service.formats import Batch
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.database import CorruptError
from service.streams.committer import Committer, Pending, as_problem
from service.streams.fitting import FitAheadError
from service.streams.loaded import LoadedStream, Outcome
from service.streams.protocol import Reply, resolve
from service.streams.resources import Resources

log = logging.getLogger(__name__)

_MAX_WAITING = 1024
# Given the stream, or None if there is none; gives the stream that it worked on.
Operation = Callable[[LoadedStream | None], tuple[LoadedStream | None, Outcome]]


@dataclass(slots=True)
class _Job:
    operation: Operation
    future: asyncio.Future[Reply]
    batch: Batch | Readings | None
    unloads: bool


class Mailbox:
    """A batch may be computed while the one before is being flushed. Other jobs wait their turn."""

    def __init__(
        self,
        name: str,
        resources: Resources,
        pool: Executor,
        committer: Committer,
        on_empty: Callable[[str], None],
    ) -> None:
        self.last_used = time.monotonic()
        self.unsettled = 0
        self._name = name
        self._resources = resources
        self._pool = pool
        self._committer = committer
        self._on_empty = on_empty
        self._stream: LoadedStream | None = None
        self._lock = threading.Lock()
        self._waiting: deque[_Job] = deque()
        self._busy = False

    def submit(
        self, operation: Operation, *, batch: Batch | Readings | None = None, unloads: bool = False
    ) -> asyncio.Future[Reply]:
        """Call on the event loop. The job runs to its end even if nobody waits any more."""
        if self.unsettled >= _MAX_WAITING:
            raise ProblemError(
                "overloaded", f"{_MAX_WAITING} requests already wait for this stream; try again"
            )
        job = _Job(operation, asyncio.get_running_loop().create_future(), batch, unloads)
        self.unsettled += 1
        self.last_used = time.monotonic()
        with self._lock:
            if self._busy:
                self._waiting.append(job)
                return job.future
            self._busy = True
        self._dispatch(job)
        return job.future

    def _dispatch(self, job: _Job) -> None:
        stream = self._stream
        if stream is not None and isinstance(job.batch, Batch) and stream.is_light(job.batch):
            self._committer.submit(partial(self._run, job))
        else:
            self._pool.submit(self._run, job)

    def _run(self, job: _Job) -> None:
        try:
            stream, outcome = self._attempt(job)
        except FitAheadError as fit:
            self._resources.fits.submit(fit.size, partial(self._run, job))
            return
        # Until a new stream is stored, a failure would leave later jobs building on nothing.
        holds = job.batch is None or (outcome.change is not None and not outcome.change.builds_on)
        self._committer.submit(Pending(stream, outcome, partial(self._settle, job, holds)))
        if not holds:
            self._start_next()

    def _attempt(self, job: _Job) -> tuple[LoadedStream | None, Outcome]:
        try:
            if self._stream is None or self._stream.diverged:
                self._stream = None
                row = self._resources.store.stream(self._name)
                self._stream = row and LoadedStream.stored(self._resources, row)
            self._stream, outcome = job.operation(self._stream)
            if self._stream is not None:
                outcome = self._stream.with_recovery_stored(outcome)
        except FitAheadError:
            raise
        except ProblemError as refusal:
            return None, Outcome(refusal)
        except Exception as error:
            stream = self._stream
            if isinstance(error, CorruptError) and stream is not None and not stream.is_recovered:
                outcome = stream.report_damage(str(error))
                if outcome.change is not None:
                    log.error("stream damaged", extra={"stream": self._name, "cause": str(error)})
                return stream, outcome
            # The detector may have moved on without a change to store: only the store is sure.
            self._stream = None
            return None, Outcome(as_problem(error))
        return self._stream, outcome

    def _settle(self, job: _Job, holds: bool, result: Reply | ProblemError) -> None:
        self.unsettled -= 1
        if job.unloads:
            self._stream = None
        if holds:
            self._start_next()
        if self._stream is None and not self.unsettled:
            self._on_empty(self._name)
        resolve(job.future, result)

    def _start_next(self) -> None:
        with self._lock:
            if not self._waiting:
                self._busy = False
                return
            job = self._waiting.popleft()
        self._dispatch(job)
