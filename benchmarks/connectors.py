"""How fast a server stores a backlog of one-sample MQTT messages. Needs Mosquitto."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from tests.servers import Server, wait_until
from tests.service.connectors.peers import Broker

CHANNELS = 8
CONFIG = """
[mqtt]
url = "{url}"
max_in_flight = {in_flight}
subscribe = {{ topic = "+", settings = {{ channels = {channels}, noise_power = 1 }} }}
"""


def drain(folder: Path, streams: int, in_flight: int, count: int) -> tuple[float, float]:
    """Messages a second, and the server's CPU seconds for each."""
    samples = np.random.default_rng(0).standard_normal((count, CHANNELS)).round(4).tolist()
    messages = [(f"s{number % streams}", sample) for number, sample in enumerate(samples)]
    broker, config = Broker(folder / "broker", logs="information").start(), folder / "cusum.toml"
    config.write_text(CONFIG.format(url=broker.url, in_flight=in_flight, channels=CHANNELS))
    try:
        with Server(folder / "server", "--config", config) as server:
            wait_until(lambda: server.metric("mqtt_subscribed"), "the subscription")
            server.stop()
            broker.publish(messages)
            process = psutil.Process(server.start().pid)
            readings = []
            while not readings or readings[-1][0] < count:
                time.sleep(0.1)
                stored = server.metric("samples_total")
                # Timed from when every stream exists.
                if stored >= min(5 * streams, count // 4):
                    readings.append((stored, time.monotonic(), sum(process.cpu_times()[:2])))
    finally:
        broker.kill()
    stored, seconds, cpu_seconds = np.subtract(readings[-1], readings[0])
    return stored / seconds, cpu_seconds / stored


def main() -> None:
    print("| streams | `max_in_flight` | messages a second | times the first | CPU µs a message |")
    print("|---|---|---|---|---|")
    first = None
    for streams, in_flight, count in ((1, 1, 2000), (1, 1000, 40_000), (200, 1000, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            rate, cost = drain(Path(folder), streams, in_flight, count)
        first = first or rate
        print(f"| {streams} | {in_flight} | {rate:,.0f} | {rate / first:.0f} | {1e6 * cost:,.0f} |")


if __name__ == "__main__":
    main()
