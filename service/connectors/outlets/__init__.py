"""Events out: to webhooks, to people and to Alertmanager."""
