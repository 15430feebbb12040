"""The SeedLink feeds' Prometheus metrics."""

from prometheus_client import CollectorRegistry

from service.connectors.metric_set import MetricSet


class SeedLinkMetrics(MetricSet):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        self.connected = self.gauge("seedlink_connected", "SeedLink feeds that are connected.")
        self.records = self.by_outcome(
            "seedlink_records", "SeedLink records, by outcome.", ("stored", "refused")
        )
