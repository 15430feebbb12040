"""The outlets' Prometheus metrics."""

from prometheus_client import CollectorRegistry

from service.connectors.metric_set import MetricSet


class OutletMetrics(MetricSet):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        self.deliveries = self.counter(
            "deliveries", "Attempts to send an event, by outcome.", "outlet", "outcome"
        )
        self.failing = self.gauge(
            "delivery_failing", "Recipients with an event that waits to be tried again.", "outlet"
        )
