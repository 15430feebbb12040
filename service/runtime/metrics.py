"""Prometheus metrics. A bounded number of streams have two series each, and the rest are fixed."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from detector_core.events import EventType, StreamState
from service.problems import CATALOGUE
from service.store.database import StoreError
from service.store.store import Store
from service.streams import fleet


class _EachStream(Collector):
    """Streams differ in the names of their labels, which the library's gauges do not allow."""

    def __init__(self) -> None:
        self.members: list[fleet.Member] = []

    def collect(self) -> Iterator[Metric]:
        state = Metric("subspace_cusum_stream_state", "1, with the stream's condition.", "gauge")
        deviation = Metric(
            "subspace_cusum_stream_deviation", "How far from normal; an alarm begins at 1.", "gauge"
        )
        for member in self.members:
            labels, activity = member.profile.labels | {"stream": member.row.name}, member.activity
            state.add_sample(state.name, labels | {"state": member.condition}, 1)
            if (present := activity.present_deviation) is not None:
                deviation.add_sample(deviation.name, labels, present)
        yield from (state, deviation)


class Metrics:
    """The server's own. The intake and the connectors add theirs to `registry`."""

    def __init__(self, most_streams: int) -> None:
        self.registry = CollectorRegistry()
        self._most_streams, self._each_stream = most_streams, _EachStream()
        self.registry.register(self._each_stream)
        self._unlisted = self._gauge("unlisted_streams", "Streams beyond max_metric_streams.")
        ProcessCollector(registry=self.registry)
        self.events = self._counter("events", "Events stored, by type.", "type")
        self.refusals = self._counter("refusals", "Requests and frames refused, by code.", "code")
        for code in CATALOGUE:  # a series that begins at 1 shows no rate
            self.refusals.labels(code)
        self.dropped_sockets = self._counter("dropped_sockets", "Sockets that stopped reading.")
        self.subscribers = self._gauge("subscribers", "Open alarm sockets.")
        self.loaded_streams = self._gauge("loaded_streams", "Streams in this process's memory.")
        self.ready = self._gauge("ready", "1 while /readyz answers 200.")
        self.retention_failing = self._gauge("retention_failing", "1 while nothing can be removed.")
        self._streams = self._gauge("streams", "Streams, by state.", "state")
        self._troubled = self._gauge("troubled_streams", "Silent or damaged streams.", "trouble")
        self._retained = self._gauge("retained_bytes", "Bytes counted against retention.", "kind")
        self._disk_used = self._gauge("disk_used_bytes", "Size of the database.")
        self._disk_free = self._gauge("disk_free_bytes", "Free space beside it; NaN if unknown.")
        for kind in get_args(EventType):
            self.events.labels(kind)

    def _counter(self, name: str, description: str, *labels: str) -> Counter:
        return Counter(f"subspace_cusum_{name}", description, labels, registry=self.registry)

    def _gauge(self, name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"subspace_cusum_{name}", description, labels, registry=self.registry)

    def render(self, store: Store) -> bytes:
        """Blocks. A failing database leaves its figures as they were, and `ready` at 0."""
        with suppress(StoreError, OSError):
            totals = store.totals()
            for state in get_args(StreamState):
                self._streams.labels(state).set(totals.streams_by_state.get(state, 0))
            members = self._each_stream.members = [
                *islice(fleet.members(store), self._most_streams)
            ]
            self._unlisted.set(max(sum(totals.streams_by_state.values()) - len(members), 0))
            for trouble in ("silent", "damaged"):
                self._troubled.labels(trouble).set(store.flagged_streams(trouble))
            self._retained.labels("samples").set(totals.sample_bytes)
            self._retained.labels("events").set(totals.event_bytes)
            self._retained.labels("training").set(totals.training_bytes)
            used, free = store.database.disk_usage()
            self._disk_used.set(used)
            self._disk_free.set(float("nan") if free is None else free)
        return generate_latest(self.registry)
