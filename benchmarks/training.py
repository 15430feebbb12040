"""The time and the memory of training on one year of minute rows, and on ten, through the route."""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.kernel_timing import print_table
from tests.servers import Server

_YEAR, _CHANNELS, _PART = 525_600, 20, 52_560


def _rows(server, random):
    server.create("pump", channels=_CHANNELS, context=["0", "1"], sample_rate=1 / 60)
    server.http.post("/silences", json={"streams": ["pump"], "duration": "1d"})  # so, no warm-up
    first, held = None, 0
    for years in (1, 10):
        while held < years * _YEAR:
            values = random.standard_normal((_PART, _CHANNELS))
            values[:, 0] = random.uniform(0, 1, _PART // 120).repeat(120)
            values[:, 2:] += 5 * values[:, :1]
            held = server.post("pump", values)["next_offset"]
        start = perf_counter()
        reply = server.http.post("/streams/pump/train", timeout=None).raise_for_status().json()
        seconds = perf_counter() - start
        first = first or seconds
        status = Path(f"/proc/{server.pid}/status").read_text()
        peak = int(status.split("VmHWM:")[1].split()[0]) / 1e3
        used = reply["events"][-1]["samples"]
        yield [years, f"{used:,}", f"{seconds:.1f}", f"{seconds / first:.1f}", f"{peak:.0f}"]


def main():
    with tempfile.TemporaryDirectory() as folder, Server(folder, "--no-sync") as server:
        headings = ["years", "rows used", "seconds", "over one year's", "the server's peak, MB"]
        print_table("Training", headings, _rows(server, np.random.default_rng(0)))


if __name__ == "__main__":
    main()
