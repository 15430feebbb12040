"""The OPC UA sessions' Prometheus metrics."""

from prometheus_client import CollectorRegistry

from service.connectors.metric_set import MetricSet


class OpcUaMetrics(MetricSet):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        self.connected = self.gauge("opcua_connected", "1 while its session is live.", "name")
        self.tags = self.gauge("opcua_tags", "Tags that are subscribed to.", "name")
        self.values = self.counter("opcua_values", "Values, live or from history.", "name", "via")
