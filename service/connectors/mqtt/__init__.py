"""The MQTT connector. Only `connection` imports paho-mqtt."""
