"""Samples in over MQTT, and events out over MQTT and webhooks."""
