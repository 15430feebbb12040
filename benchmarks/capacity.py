"""How many streams and subscribers one server holds, and at what latency."""

import asyncio
import json
import resource
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import numpy as np
import psutil
import uvloop
from websockets.asyncio.client import connect

from benchmarks.load import Connection, post_request
from benchmarks.on_disk import durable_server, resident_megabytes
from tests.servers import npy

CHANNELS, RATE = 16, 100
FLEETS = (200, 500, 750, 1000, 1500, 2000, 3000, 4000)
SECONDS = 10
# These have a burst in every batch, so each gives one measurement of latency a second.
PROBES = 40
PROBE = {"channels": CHANNELS, "noise_power": 1, "snr": 10}
HOLDS_WITHIN_SECONDS = 1.0
SUBSCRIBERS = 1000


def noise(seed, length=RATE):
    return np.random.default_rng(seed).standard_normal((length, CHANNELS))


def burst():
    values = noise(0)
    values[10:14] += 8
    return values


def as_json(values):
    return json.dumps(values.round(3).tolist()).encode()


def add_streams(server, numbers):
    """With default settings, so with a learned baseline, and past their warm-up."""

    def add(number):
        needed = server.create(f"s{number}", channels=CHANNELS, sample_rate=RATE)["warmup"][
            "needed"
        ]
        assert server.post(f"s{number}", noise(number, needed + RATE))["state"] != "learning"

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add, numbers))


def add_probes(server):
    for probe in range(PROBES):
        server.create(f"p{probe}", **PROBE)
        server.post(f"p{probe}", noise(probe))


async def run_fleet(server, fleet, encode):
    """Open loop: batches go out on schedule, however late the replies. Gives the latencies."""
    quiet, loud = [encode(noise(10**6 + seed)) for seed in range(64)], encode(burst())
    names = [f"s{number}" for number in range(fleet - PROBES)]
    for probe in range(PROBES):
        names.insert(probe * fleet // PROBES, f"p{probe}")
    due = {name: deque() for name in names}
    due_for_alarm = {name: deque() for name in names if name.startswith("p")}
    replies, alarms = [], []

    def on_reply(name, status):
        sent = due[name].popleft()
        replies.append(time.perf_counter() - sent if status == 200 else np.inf)

    async def listen(socket):
        async for frame in socket:
            if waiting := due_for_alarm.get(json.loads(frame)["stream"]):
                alarms.append(time.perf_counter() - waiting.popleft())

    connections = [
        await Connection.open(server.port, lambda _, status, name=name: on_reply(name, status))
        for name in names
    ]
    async with connect(f"ws://127.0.0.1:{server.port}/alarms?types=alarm", proxy=None) as socket:
        listener = asyncio.create_task(listen(socket))
        process, started = psutil.Process(server.pid), time.perf_counter()
        process.cpu_percent()
        for turn in range(SECONDS * fleet):
            place, moment = turn % fleet, started + turn / fleet
            if (wait := moment - time.perf_counter()) > 0:
                await asyncio.sleep(max(wait, 0.001))
            name = names[place]
            sent = min(moment, time.perf_counter())
            due[name].append(sent)
            if name in due_for_alarm:
                due_for_alarm[name].append(sent)
            body = loud if name in due_for_alarm else quiet[(place + turn // fleet) % len(quiet)]
            connections[place].transport.write(post_request(f"/streams/{name}", body))
        cores = process.cpu_percent() / 100
        async with asyncio.timeout(120):
            while len(replies) < SECONDS * fleet or len(alarms) < SECONDS * PROBES:
                await asyncio.sleep(0.05)
        listener.cancel()
    for connection in connections:
        connection.transport.close()
    return replies, alarms, cores


def fleets():
    print("| streams | body | cores busy | POST to alarm, p50 | p99 | holds | memory a stream |")
    print("|---|---|---|---|---|---|---|")
    encoders = {"JSON": as_json, ".npy": npy}
    with durable_server("--silent-after", "1h") as server:
        add_probes(server)
        add_streams(server, [0])
        empty, added = resident_megabytes(server), 1
        for fleet in FLEETS:
            add_streams(server, range(added, fleet - PROBES))
            added = fleet - PROBES
            each = 1000 * (resident_megabytes(server) - empty) / added
            for label, encode in list(encoders.items()):
                replies, alarms, cores = uvloop.run(run_fleet(server, fleet, encode))
                holds = max(replies) < HOLDS_WITHIN_SECONDS
                p50, p99 = 1000 * np.percentile(alarms, [50, 99])
                print(
                    f"| {fleet:,} | {label} | {cores:.2f} | {p50:.1f} ms | {p99:.0f} ms "
                    f"| {'yes' if holds else 'no'} | {each:.0f} kB |",
                    flush=True,
                )
                if not holds:
                    del encoders[label]
            if not encoders:
                break
    print(f"\nThe server takes {empty:.0f} MB before these streams.\n")


async def fan_out(server, count, rounds=30):
    url = f"ws://127.0.0.1:{server.port}/alarms?types=alarm"
    before, latencies = resident_megabytes(server), []
    async with AsyncExitStack() as stack:
        sockets = [await stack.enter_async_context(connect(url, proxy=None)) for _ in range(count)]
        each = 1000 * (resident_megabytes(server) - before) / count
        sender = await Connection.open(server.port, lambda *_: None)
        for _ in range(rounds):
            started = time.perf_counter()
            sender.transport.write(post_request("/streams/probe", npy(burst())))
            frames = [await socket.recv() for socket in sockets]
            latencies.append(1000 * (time.perf_counter() - started))
            assert len(set(frames)) == 1
        sender.transport.close()
    return np.median(latencies), max(latencies), each


def subscribers():
    print("| subscribers | POST to the last one, median | worst of 30 | memory each |")
    print("|---|---|---|---|")
    with durable_server() as server:
        server.create("probe", **PROBE)
        server.post("probe", noise(0))
        for count in (SUBSCRIBERS // 10, SUBSCRIBERS):
            middle, worst, each = uvloop.run(fan_out(server, count))
            print(f"| {count:,} | {middle:.0f} ms | {worst:.0f} ms | {each:.0f} kB |", flush=True)


def beside_a_huge_batch():
    print("\n| beside a body of | it takes | another stream's median reply | its slowest |")
    print("|---|---|---|---|")
    with durable_server() as server, ThreadPoolExecutor(1) as pool:
        server.create("probe", **PROBE)
        server.create("bulk", **PROBE)
        for length in (50_000, 500_000):
            body, started, waits = npy(noise(0, length)), time.perf_counter(), []
            bulk = pool.submit(server.http.post, "/streams/bulk", content=body)
            while not bulk.done():
                sent = time.perf_counter()
                server.post("probe", noise(len(waits), 1))
                waits.append(1000 * (time.perf_counter() - sent))
            bulk.result().raise_for_status()
            print(
                f"| {len(body) / 1e6:.0f} MB | {time.perf_counter() - started:.2f} s "
                f"| {np.median(waits):.0f} ms | {max(waits):.0f} ms |"
            )


def main():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    fleets()
    subscribers()
    beside_a_huge_batch()


if __name__ == "__main__":
    main()
