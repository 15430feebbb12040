"""Fits baselines apart from the live streams: a few at a time, and within the memory budget."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import detector_core
from detector_core import DetectorError, Event, Settings
from service.formats import Batch
from service.store import baselines
from service.store.database import CorruptError
from service.store.store import Store
from service.streams.limits import MemoryBudget
from service.streams.options import StreamOptions

if TYPE_CHECKING:
    from detector_core.monitoring.history import History, TrainingRows

AT_ONCE = min(max((os.cpu_count() or 1) // 2, 1), 4)  # so that ingest keeps half the cores
_BYTES_A_VALUE = 320  # at the peak of a fit, as measured with context
# Idle streams are unloaded once a second. If that made no room, the next fits do not wait for it.
_UNLOADING_SECONDS, _HOPELESS_SECONDS = 2.0, 20.0


class Training(NamedTuple):
    """What to train on: a file, or else the stored samples of the span."""

    batch: Batch | None
    span: range
    excluded: Sequence[range]


class Order(NamedTuple):
    """`gather` offers the rows to a history. `key` tells one stream's from its namesake's."""

    key: int | None
    settings: Settings
    names: Sequence[str]
    gather: "Callable[[History], None]"


class Fitted(NamedTuple):
    detector: "detector_core.Detector"
    events: list[Event]
    rows: "TrainingRows"
    offered: int
    excluded: int


def kept_rows(store: Store, key: int, number: int) -> "Callable[[History], None]":
    """Gathers the rows that a baseline was fitted on."""

    def gather(history: "History") -> None:
        from detector_core.monitoring.history import TrainingRows  # which needs Numba

        try:
            packed = baselines.training_rows(store.database, key, number)
        except CorruptError:
            packed = None
        if packed is None:
            raise DetectorError("no_rows", "the rows that it was fitted on are not kept")
        history.add_kept(TrainingRows.unpack(packed))

    return gather


def history_for(order: Order, config: StreamOptions) -> "History":
    """On a small server, fewer of the rows are used."""
    from detector_core.monitoring.history import MOST_VALUES, History

    room = min(config.max_loaded_memory // 2, config.max_stream_memory) // _BYTES_A_VALUE
    return History(order.settings, order.names, min(room, MOST_VALUES))


def fitted(order: Order, history: "History") -> Fitted:
    """Blocks. Raises DetectorError."""
    order.gather(history)
    rows = history.rows()
    detector, events = detector_core.Detector.fitted_to(order.settings, rows)
    return Fitted(detector, events, rows, history.offered, history.excluded)


class FitWantedError(Exception):
    """The operation has changed nothing, and is to be run again once the fit is there."""


class Fit:
    """How one operation asks for a baseline, without holding up its stream."""

    def __init__(self) -> None:
        self.order: Order | None = None
        self.result: Fitted | DetectorError | None = None

    @property
    def is_wanted(self) -> bool:
        return self.order is not None and self.result is None

    def __call__(self, order: Order) -> Fitted:
        if self.result is None or self.order is None or self.order[:3] != order[:3]:
            self.order, self.result = order, None
            raise FitWantedError
        if isinstance(self.result, DetectorError):
            raise self.result
        return self.result


class FitAheadError(Exception):
    """The operation has changed nothing. It may end a warm-up, and is to run in the `FitQueue`."""

    def __init__(self, size: int) -> None:
        self.size = size


class FitQueue:
    """One that finds no room in the budget runs alone, since samples cannot be refused for it."""

    def __init__(self, budget: MemoryBudget, config: StreamOptions) -> None:
        self._budget, self._config = budget, config
        self._pool = ThreadPoolExecutor(AT_ONCE, "fit")
        self._own = threading.local()
        self._admission, self._ended = threading.Lock(), threading.Condition()
        self._running, self._hopeless_until = 0, 0.0

    def close(self) -> None:
        self._pool.shutdown(wait=False)

    @property
    def has_turn(self) -> bool:
        """Whether this thread may fit."""
        return hasattr(self._own, "share")

    def submit(self, size: int, work: Callable[[], None]) -> Future[None]:
        """`work` takes up to so many bytes."""
        return self._pool.submit(self._in_turn, size, work)

    async def run(self, fit: Fit) -> None:
        order = fit.order
        assert order is not None

        def work() -> None:
            fit.result = fitted(order, history)

        try:
            history = await asyncio.to_thread(history_for, order, self._config)
            size = history.most * len(order.names) * _BYTES_A_VALUE
            await asyncio.wrap_future(self.submit(size, work))
        except DetectorError as error:
            fit.result = error

    def _in_turn(self, size: int, work: Callable[[], None]) -> None:
        self._own.share = f"/fit {threading.get_ident()}"  # no stream's name
        with self._admission:
            reserved = self._make_room(size)
            with self._ended:
                self._running += 1
            if not reserved:
                return self._run(work)
        return self._run(work)

    def _make_room(self, size: int) -> bool:
        given_up = time.monotonic() + _UNLOADING_SECONDS
        with self._ended:
            while not self._budget.reserve_spare(self._own.share, size):
                now = time.monotonic()
                if not self._running and (now < self._hopeless_until or now > given_up):
                    if now >= self._hopeless_until:
                        self._hopeless_until = now + _HOPELESS_SECONDS
                    return False
                self._ended.wait(0.1)
        return True

    def _run(self, work: Callable[[], None]) -> None:
        try:
            work()
        finally:
            self._budget.release(self._own.share)
            with self._ended:
                self._running -= 1
                self._ended.notify_all()
