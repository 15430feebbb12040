"""What the streams of one process share."""

import threading
from contextlib import AbstractContextManager
from typing import NamedTuple

import detector_core
from detector_core import Settings
from service.problems import ProblemError, explain
from service.store.store import Store
from service.streams.fitting import FitQueue
from service.streams.limits import MemoryBudget, check_limits, memory_for
from service.streams.options import StreamOptions
from service.streams.silencing import Silences


class Resources(NamedTuple):
    store: Store
    config: StreamOptions
    budget: MemoryBudget
    kernels_compiled: threading.Event
    started: int  # before which no reading could arrive
    silences: Silences
    fits: FitQueue

    def making_room_for(self, name: str, settings: Settings) -> AbstractContextManager[None]:
        check_limits(settings, self.config)
        return self.budget.resizing(name, memory_for(settings))

    def new_detector(self, name: str, settings: Settings) -> "detector_core.Detector":
        try:
            with self.making_room_for(name, settings):
                return detector_core.Detector(settings)
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error
