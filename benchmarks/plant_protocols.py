"""What 5,000 tags that change once a second cost a server, as a share of one core.

They belong to 100 machines, and come over OPC UA or Sparkplug B. The second needs Mosquitto.
"""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import psutil
from pysparkplug._protobuf.sparkplug_b_pb2 import Payload

from tests.servers import Server, wait_until
from tests.service.connectors.opcua_plant import Plant
from tests.service.connectors.peers import Broker, Client

MACHINES, TAGS, SECONDS = 100, 50, 30
SETTINGS = "settings = { sample_rate = 1, warmup = 200 }"


@contextmanager
def over_opcua(folder: Path) -> Iterator[str]:
    plant = Plant(folder, machines=MACHINES).start()
    try:
        rule = f'under = "ns=2;s=Plant", exclude = "Pump*", {SETTINGS}'
        yield f'[[opcua]]\nurl = "{plant.url}"\nsecurity = "none"\nsubscribe = {{ {rule} }}'
    finally:
        plant.kill()


@contextmanager
def over_sparkplug(folder: Path) -> Iterator[str]:
    broker, is_over = (
        Broker(folder / "broker", logs="subscribe\nlog_type information").start(),
        False,
    )

    def publish() -> None:
        wait_until(lambda: "spBv1.0/#" in broker.log(), "the subscription")
        noise, start = np.random.default_rng(0), time.time()
        with Client(broker) as client:
            for number in count():
                time.sleep(max(start + number / MACHINES - time.time(), 0))
                second, machine = divmod(number, MACHINES)
                payload = Payload(timestamp=time.time_ns() // 10**6, seq=second % 256)
                for alias, value in enumerate(noise.standard_normal(TAGS)):
                    born = {} if second else {"name": f"T{alias}", "datatype": 10}
                    payload.metrics.add(alias=alias, double_value=value, **born)
                topic = f"spBv1.0/plant/{'NDATA' if second else 'NBIRTH'}/M{machine}"
                client.paho.publish(topic, payload.SerializeToString())
                if is_over:
                    return

    (publisher := threading.Thread(target=publish)).start()
    try:
        rule = f'topic = "spBv1.0/#", format = "sparkplug", {SETTINGS}'
        yield f'[mqtt]\nurl = "{broker.url}"\nsubscribe = {{ {rule} }}'
    finally:
        is_over = True
        publisher.join()
        broker.kill()


def measure(folder: Path, text: str) -> np.ndarray:
    """Readings, rows and CPU seconds, each a second, once every stream is monitoring."""
    (config := folder / "cusum.toml").write_text(text)
    with Server(folder / "server", "--config", config) as server:
        process, totals = psutil.Process(server.pid), []
        while server.metric('events_total{type="ready"}') < MACHINES:
            time.sleep(5)
        for pause in (10, SECONDS):
            time.sleep(pause)
            stored = map(server.metric, ('readings_total{outcome="accepted"}', "samples_total"))
            totals.append((time.monotonic(), *stored, sum(process.cpu_times()[:2])))
    seconds, *amounts = np.subtract(totals[1], totals[0])
    return np.divide(amounts, seconds)


def main() -> None:
    print("| protocol | readings a second | rows a second | share of a core |")
    print("|---|---|---|---|")
    for name, source in (("OPC UA", over_opcua), ("Sparkplug B", over_sparkplug)):
        with tempfile.TemporaryDirectory() as folder, source(Path(folder)) as text:
            readings, rows, share = measure(Path(folder), text)
        print(f"| {name} | {readings:,.0f} | {rows:,.0f} | {share:.2f} |", flush=True)


if __name__ == "__main__":
    main()
