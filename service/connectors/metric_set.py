"""What each kind of connector declares its metrics with."""

from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge


class MetricSet:
    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry

    def counter(self, name: str, description: str, *labels: str) -> Counter:
        return Counter(f"subspace_cusum_{name}", description, labels, registry=self._registry)

    def gauge(self, name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"subspace_cusum_{name}", description, labels, registry=self._registry)

    def by_outcome(
        self, name: str, description: str, outcomes: Iterable[str]
    ) -> dict[str, Counter]:
        counter = self.counter(name, description, "outcome")
        return {outcome: counter.labels(outcome) for outcome in outcomes}
