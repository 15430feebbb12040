"""How long the overview's request and a scrape of the metrics take, as the streams grow."""

import tempfile
from time import perf_counter

import numpy as np

from benchmarks.kernel_timing import print_table
from tests.servers import Server

_PATHS = {
    "the worst 50, grouped, ms": "/streams?sort=attention&group=site&limit=50",
    "one label's, ms": "/streams?sort=-deviation&label=site%3D3&limit=50",
    "`/metrics`, ms": "/metrics",
}


def _milliseconds(server, path):
    start = perf_counter()
    server.http.get(path).raise_for_status()
    return 1e3 * (perf_counter() - start)


def _rows(server):
    values = np.random.default_rng(0).standard_normal((100, 8))
    for first, count in ((0, 200), (200, 2000)):
        for number in range(first, count):
            labels = {"site": str(number % 20), "kind": "pump"}
            server.create(f"pump-{number}", channels=8, noise_power=1, labels=labels)
            server.post(f"pump-{number}", values)
        times = [[_milliseconds(server, path) for _ in range(9)] for path in _PATHS.values()]
        yield [f"{count:,}", *(f"{each:.0f}" for each in np.median(times, axis=1))]


def main():
    with tempfile.TemporaryDirectory() as folder, Server(folder, "--no-sync") as server:
        print_table("A fleet", ["streams", *_PATHS], _rows(server))


if __name__ == "__main__":
    main()
