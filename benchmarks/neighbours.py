"""What a bystander waits while other streams end their warm-ups, and under long lists of names."""

import asyncio
import multiprocessing.pool
import tempfile
from time import perf_counter, sleep, time

import httpx
import numpy as np
import psutil

from benchmarks.kernel_timing import print_table
from tests.servers import Server, npy

_STREAMS, _CHANNELS, _WARMUP = 200, 16, 1600
_VALUES = np.random.default_rng(0).standard_normal((5000, _CHANNELS))


def _bystander(url, stop, results):
    """In a process of its own, so that the senders' work does not count as its wait."""
    body, waits = npy(_VALUES[:50, :4]), []
    with httpx.Client(base_url=url, timeout=300, trust_env=False) as http:
        requests = (
            lambda: http.post("/streams/apart/readings", json={"time": time(), "x": 1, "y": 2}),
            lambda: http.post("/streams/tones", content=body),
            lambda: http.get("/streams/tones"),
        )
        while not stop.is_set():
            row = [time()]
            for request in requests:
                start = perf_counter()
                request().raise_for_status()
                row.append(1e3 * (perf_counter() - start))
            waits.append(row)
            sleep(0.05)
    results.put(waits)


async def _post_to_all(url, values):
    limits = httpx.Limits(max_connections=None)
    async with httpx.AsyncClient(base_url=url, timeout=600, limits=limits, trust_env=False) as http:
        posts = []
        for number in range(_STREAMS):
            posts.append(asyncio.create_task(http.post(f"/streams/{number}", content=npy(values))))
            await asyncio.sleep(1 / _STREAMS)
        for response in await asyncio.gather(*posts):
            response.raise_for_status()


def _fits(server):
    server.create("apart", channels=["x", "y"], sample_rate=15, noise_power=1)
    server.create("tones", channels=4, method="spectral", sample_rate=1000, noise_power=1)
    for number in range(_STREAMS):
        server.create(str(number), channels=_CHANNELS, warmup=_WARMUP)
        server.post(str(number), _VALUES[: _WARMUP - 101])
    context = multiprocessing.get_context("spawn")
    stop, results = context.Event(), context.Queue()
    (bystander := context.Process(target=_bystander, args=(server.url, stop, results))).start()
    sleep(5)
    moments = [time()]
    for row in range(20):  # the usual load: a batch from each stream every second
        asyncio.run(_post_to_all(server.url, _VALUES[row * 5 : row * 5 + 5]))
    moments.append(time())
    asyncio.run(_post_to_all(server.url, _VALUES[-5:]))
    moments.append(time())
    stop.set()
    waits = np.array(results.get())
    bystander.join()
    spell = np.searchsorted(moments, waits[:, 0])
    usual, busy = (waits[spell == each, 1:].max(axis=0) for each in (1, 2))
    names = "separate readings", "a spectral stream", "a GET"
    title = f"While {_STREAMS} warm-ups end together, which took {moments[2] - moments[1]:.0f} s"
    rows = zip(names, usual, busy, busy / usual, strict=True)
    print_table(
        title,
        ["bystander", "usual worst, ms", "worst then, ms", "ratio"],
        ([name, f"{a:.0f}", f"{b:.0f}", f"{ratio:.1f}"] for name, a, b, ratio in rows),
    )


def _memory(server):
    process, peak = psutil.Process(server.pid), 0
    values = np.random.default_rng(1).standard_normal((30_000, _CHANNELS))
    for number in range(18):
        server.create(str(number), channels=_CHANNELS, warmup=len(values) + 1)
        server.post(str(number), values)
    before = process.memory_info().rss
    with multiprocessing.pool.ThreadPool(18) as pool:
        ends = pool.map_async(lambda number: _post_patiently(server, str(number)), range(18))
        while not ends.ready():
            peak = max(peak, process.memory_info().rss)
            sleep(0.01)
        ends.get()
    print(f"\n18 long warm-ups under a limit of 256 MiB added {(peak - before) / 2**20:.0f} MiB.\n")


def _post_patiently(server, name):
    server.http.post(f"/streams/{name}", content=npy(_VALUES[:1]), timeout=600).raise_for_status()


def _names(server):
    def cost():
        start = perf_counter()
        for _ in range(500):
            server.post("pump", _VALUES[:1])
        return perf_counter() - start

    def first_readings(count):
        names = [f"p{number}" for number in range(count)]
        server.create(f"wide-{count}", channels=names, noise_power=1, sample_rate=1, window=10)
        body = "\n".join(f"strain,probe={name} value=1 1700000000" for name in names)
        start = perf_counter()
        server.http.post(f"/write?db=wide-{count}", content=body).raise_for_status()
        return perf_counter() - start

    server.create("pump", channels=_CHANNELS, noise_power=1)
    usual = min(cost(), cost())
    for number in range(100):
        names = [f"fan-{number}-{each}{'*' * (each % 2)}" for each in range(100)]
        server.http.post("/silences", json={"streams": names, "duration": "1h"}).raise_for_status()
    print(f"With 10,000 names in silences, a batch costs {cost() / usual:.2f} times as much.")
    growth = first_readings(1600) / first_readings(400)
    print(f"Matching 1,600 short names takes {growth:.1f} times as long as 400.")


def main():
    runs = {_fits: (), _memory: ("--max-loaded-memory", "256MiB"), _names: ("--max-channels", 2000)}
    for run, flags in runs.items():
        with tempfile.TemporaryDirectory() as folder, Server(folder, *flags) as server:
            run(server)


if __name__ == "__main__":
    main()
