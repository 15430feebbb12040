"""The connectors' Prometheus metrics."""

from weakref import WeakKeyDictionary

from service.metrics import Metrics

_MESSAGE_OUTCOMES = ("stored", "repeated", "refused", "ignored")


class ConnectorMetrics:
    def __init__(self, metrics: Metrics) -> None:
        self.subscribed = metrics.gauge("mqtt_subscribed", "1 while every subscription is live.")
        messages = metrics.counter("mqtt_messages", "MQTT messages, by outcome.", "outcome")
        self.messages = {outcome: messages.labels(outcome) for outcome in _MESSAGE_OUTCOMES}
        self.missed_samples = metrics.counter(
            "mqtt_missed_samples", "Samples that offsets show never to have arrived."
        )
        self.deliveries = metrics.counter(
            "deliveries", "Attempts to send an event, by outcome.", "outlet", "outcome"
        )
        self.failing = metrics.gauge(
            "delivery_failing", "1 while an event waits to be tried again.", "outlet"
        )

    @classmethod
    def within(cls, metrics: Metrics) -> "ConnectorMetrics":
        """Registered once, although a front end may start and stop its connectors many times."""
        if metrics not in _registered:
            _registered[metrics] = cls(metrics)
        return _registered[metrics]


_registered: WeakKeyDictionary[Metrics, ConnectorMetrics] = WeakKeyDictionary()
