"""Fits baselines apart from the live streams: a few at a time, and within the memory budget."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import detector_core
from detector_core import DetectorError, Event, Settings
from service.formats import Batch
from service.problems import ProblemError
from service.store import baselines
from service.store.database import CorruptError
from service.store.store import Store
from service.streams.limits import MemoryBudget
from service.streams.options import StreamOptions

if TYPE_CHECKING:
    from detector_core.monitoring.history import History, TrainingRows

AT_ONCE = 2
_BYTES_A_VALUE = 320  # at the peak of a fit, as measured with context
_WAITS_FOR_MEMORY, _WAIT_SECONDS = 300, 0.2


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


class FitQueue:
    def __init__(self, budget: MemoryBudget, config: StreamOptions) -> None:
        self._budget, self._config = budget, config
        self._turns = asyncio.Semaphore(AT_ONCE)
        self._shares = (f"/fit {number}" for number in itertools.count())  # no stream's name

    async def run(self, fit: Fit) -> None:
        assert fit.order is not None
        order, share = fit.order, next(self._shares)
        async with self._turns:
            try:
                history = await asyncio.to_thread(history_for, order, self._config)
                needed = history.most * len(order.names) * _BYTES_A_VALUE
                await self._reserve(share, min(needed, self._config.max_loaded_memory // 2))
                fit.result = await asyncio.to_thread(fitted, order, history)
            except DetectorError as error:
                fit.result = error
            finally:
                self._budget.release(share)

    async def _reserve(self, share: str, size: int) -> None:
        """Idle streams are unloaded meanwhile."""
        for _ in range(_WAITS_FOR_MEMORY):
            with suppress(ProblemError):
                return self._budget.reserve(share, size)
            await asyncio.sleep(_WAIT_SECONDS)
        return self._budget.reserve(share, size)
