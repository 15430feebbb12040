"""Prometheus metrics. No label holds a stream's name, so the number of series is fixed."""

from contextlib import suppress
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from detector_core.events import EventType, StreamState
from service.store.database import StoreError
from service.store.store import Store

_LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.samples = self.counter("samples", "Samples stored.")
        self.events = self.counter("events", "Events stored, by type.", "type")
        self.refusals = self.counter("refusals", "Requests and frames refused, by code.", "code")
        self.dropped_sockets = self.counter("dropped_sockets", "Sockets that stopped reading.")
        self.ingest_seconds = Histogram(
            "subspace_cusum_ingest_seconds",
            "From a batch's last byte to its being stored.",
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        self.subscribers = self.gauge("subscribers", "Open alarm sockets.")
        self.pending_bytes = self.gauge("pending_bytes", "Bytes of bodies in progress.")
        self.loaded_streams = self.gauge("loaded_streams", "Streams in this process's memory.")
        self.ready = self.gauge("ready", "1 while /readyz answers 200.")
        self._streams = self.gauge("streams", "Streams, by state.", "state")
        self._troubled = self.gauge("troubled_streams", "Silent or damaged streams.", "trouble")
        self._retained = self.gauge("retained_bytes", "Bytes counted against retention.", "kind")
        self._disk_used = self.gauge("disk_used_bytes", "Size of the database.")
        self._disk_free = self.gauge("disk_free_bytes", "Free space beside it; NaN if unknown.")
        for kind in get_args(EventType):
            self.events.labels(kind)

    def counter(self, name: str, description: str, *labels: str) -> Counter:
        return Counter(f"subspace_cusum_{name}", description, labels, registry=self.registry)

    def gauge(self, name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"subspace_cusum_{name}", description, labels, registry=self.registry)

    def render(self, store: Store) -> bytes:
        """Blocks. A failing database leaves its figures as they were, and `ready` at 0."""
        with suppress(StoreError, OSError):
            totals = store.totals()
            for state in get_args(StreamState):
                self._streams.labels(state).set(totals.streams_by_state.get(state, 0))
            for trouble in ("silent", "damaged"):
                self._troubled.labels(trouble).set(store.flagged_streams(trouble))
            self._retained.labels("samples").set(totals.sample_bytes)
            self._retained.labels("events").set(totals.event_bytes)
            used, free = store.database.disk_usage()
            self._disk_used.set(used)
            self._disk_free.set(float("nan") if free is None else free)
        return generate_latest(self.registry)
