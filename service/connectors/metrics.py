"""The connectors' Prometheus metrics."""

from prometheus_client import CollectorRegistry, Counter, Gauge

_MESSAGE_OUTCOMES = ("stored", "repeated", "refused", "ignored")


class ConnectorMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"subspace_cusum_{name}", description, labels, registry=registry)

        def gauge(name: str, description: str, *labels: str) -> Gauge:
            return Gauge(f"subspace_cusum_{name}", description, labels, registry=registry)

        self.subscribed = gauge("mqtt_subscribed", "1 while every subscription is live.")
        messages = counter("mqtt_messages", "MQTT messages, by outcome.", "outcome")
        self.messages = {outcome: messages.labels(outcome) for outcome in _MESSAGE_OUTCOMES}
        self.missed_samples = counter(
            "mqtt_missed_samples", "Samples that offsets show never to have arrived."
        )
        self.seedlink_connected = gauge("seedlink_connected", "SeedLink feeds that are connected.")
        records = counter("seedlink_records", "SeedLink records, by outcome.", "outcome")
        self.seedlink_records = {
            outcome: records.labels(outcome) for outcome in ("stored", "refused")
        }
        self.deliveries = counter(
            "deliveries", "Attempts to send an event, by outcome.", "outlet", "outcome"
        )
        self.failing = gauge(
            "delivery_failing", "1 while an event waits to be tried again.", "outlet"
        )
