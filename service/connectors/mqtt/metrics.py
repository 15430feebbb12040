"""The MQTT subscriber's Prometheus metrics."""

from prometheus_client import CollectorRegistry

from service.connectors.metric_set import MetricSet


class MqttMetrics(MetricSet):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        self.subscribed = self.gauge("mqtt_subscribed", "1 while every subscription is live.")
        outcomes = "stored", "repeated", "refused", "ignored"
        self.messages = self.by_outcome("mqtt_messages", "MQTT messages, by outcome.", outcomes)
        self.missed_samples = self.counter(
            "mqtt_missed_samples", "Samples that offsets show never to have arrived."
        )
        self.rebirths = self.counter("sparkplug_rebirths", "Rebirths asked of edge nodes.")
