"""What PostgreSQL and Ray cost beside one process, and how soon a cluster recovers."""

import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from itertools import product
from operator import itemgetter
from pathlib import Path

import httpx
import psutil
import uvloop

from benchmarks.capacity import CHANNELS, RATE, add_streams, as_json, noise
from benchmarks.load import post_request, replies_per_second
from benchmarks.on_disk import durable_server
from service.store.postgres.database import PostgresDatabase
from service.store.retention import Retention, prune_step
from service.store.store import Store
from tests.cluster.ray_nodes import RayNodes
from tests.postgres import Postgres
from tests.servers import npy, wait_until

STREAMS = 200
ACTORS = 2
FLEET = 100_000
SECONDS = 4
ROUNDS = 3
# Small enough to be reached at once, so that the cost of retention is counted.
FLAGS = ("--silent-after", "1h", "--keep-samples-size", "256MiB")
PARTS = ("server", "actors", "rest of Ray", "PostgreSQL")
_ISOLATED = Path(__file__).parents[1] / "tests" / "cluster" / "isolated"


def cpu_seconds(processes):
    total = 0.0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])  # with the children that have ended
    return total


def drive(server, parts, encode, senders):
    """Batches a second, and each part's CPU seconds a batch."""
    bodies = [encode(noise(10**6 + seed)) for seed in range(64)]
    requests = [
        [post_request(f"/streams/s{number}", bodies[(number + turn) % 64]) for turn in range(16)]
        for number in range(senders)
    ]
    samples = server.metric("samples_total")
    before = {part: cpu_seconds(find()) for part, find in parts.items()}
    rate = uvloop.run(replies_per_second(server.port, requests, SECONDS))
    # Retention's share may come late, and must not count against the next measurement.
    wait_until(lambda: has_settled(server), "retention", seconds=120)
    spent = {part: cpu_seconds(find()) - before[part] for part, find in parts.items()}
    batches = (server.metric("samples_total") - samples) / RATE
    return rate, {part: seconds / batches for part, seconds in spent.items()}


def has_settled(server):
    before = server.metric('retained_bytes{kind="samples"}')
    time.sleep(1.1)
    return server.metric('retained_bytes{kind="samples"}') == before


def throughput(setups):
    print(
        f"Streams with learned baselines, each sending {RATE} × {CHANNELS} values as fast as "
        f"replies come, without offsets. The median of {ROUNDS} interleaved rounds.\n"
    )
    print("| streams, body | setup | batches/s | of one process | CPU µs a batch:", end=" ")
    print(" | ".join(PARTS), "|\n" + "|---" * (4 + len(PARTS)) + "|")
    for senders, body, encode in (
        (STREAMS, "JSON", as_json),
        (STREAMS, ".npy", npy),
        (1, ".npy", npy),
    ):
        runs = {name: [] for name in setups}
        for _, (name, setup) in product(range(ROUNDS), setups.items()):
            runs[name].append(drive(*setup, encode, senders))
        medians = [sorted(each, key=itemgetter(0))[ROUNDS // 2] for each in runs.values()]
        for name, (rate, costs) in zip(setups, medians, strict=True):
            cells = [f"{senders}, {body}", name, f"{rate:,.0f}", f"{rate / medians[0][0]:.2f}"]
            cells += [f"{1e6 * costs[part]:.0f}" if part in costs else "" for part in PARTS]
            print(f"| {' | '.join(cells)} |", flush=True)


def recovery(server, nodes, postgres):
    body = npy(noise(0))

    def succeeds(method, path, content=None):
        with suppress(httpx.TransportError):
            if server.http.request(method, path, content=content).status_code == 200:
                return True
        time.sleep(0.05)
        return False

    def restart_database():
        postgres.crash()
        postgres.start()

    def restart_front_end():
        server.kill()
        server.start(ready=False)

    faults = {
        "an actor is killed": lambda: nodes.actors()[0].kill(),
        "a worker node is killed": lambda: nodes.kill(next(filter(nodes.actors, nodes.workers))),
        "PostgreSQL crashes and is started again": restart_database,
        "the only front end is killed and started again": restart_front_end,
    }
    print(
        f"| fault | until ready | until all {STREAMS} streams have taken a batch |\n|---|---|---|"
    )
    for name, fault in faults.items():
        started = time.perf_counter()
        fault()
        wait_until(lambda: succeeds("GET", "/readyz"), "readiness", seconds=180)
        ready = time.perf_counter() - started
        for number in range(STREAMS):
            wait_until(partial(succeeds, "POST", f"/streams/s{number}", body), "a batch")
        print(f"| {name} | {ready:.1f} s | {time.perf_counter() - started:.1f} s |", flush=True)


def upkeep(postgres):
    """The background work that grows with the fleet, on made-up rows of a one-second batch."""
    numbers = f"FROM generate_series(1, {FLEET}) n"
    with closing(PostgresDatabase(postgres.new_database())) as database:
        with database.write() as session:
            session.execute(
                "INSERT INTO streams (key, name, revision, snapshot_offset, silent_at, activity)"
                f" SELECT n, 's' || n, 1, 1, {2**62}, repeat('x', 250) {numbers}"
            )
            session.execute(
                f"INSERT INTO batches SELECT n, 0, 1, n, 0, NULL, ?, ? {numbers} WHERE n % 10 = 0",
                (bytes(16 * RATE), bytes(8 * RATE * CHANNELS)),
            )
        store, started = Store(database), time.perf_counter()
        for _ in range(10):
            store.overdue_streams(time.time_ns())
        watch, started = (time.perf_counter() - started) / 10, time.perf_counter()
        while prune_step(store, Retention(1, 2**60, 1, 2**60), time.time_ns()):
            pass
        rate = FLEET / 10 / (time.perf_counter() - started)
    print(
        f"\nWith {FLEET:,} streams in PostgreSQL, an actor's look for silent ones takes "
        f"{1000 * watch:.0f} ms, once a second, and retention removes {rate:,.0f} batches a second."
    )


def megabytes(processes):
    return sum(process.memory_info().rss for process in processes) / 1e6


def measure():
    with (
        Postgres(durable=True) as postgres,
        RayNodes() as nodes,
        durable_server(*FLAGS) as embedded,
        durable_server(*FLAGS, "--database", postgres.new_database()) as plain,
        durable_server(
            *FLAGS,
            "--database",
            postgres.new_database(),
            "--ray",
            nodes.address,
            "--ray-actors",
            ACTORS,
        ) as front_end,
    ):
        for server in (embedded, plain, front_end):
            add_streams(server, range(STREAMS))
        each_actor = megabytes(nodes.actors()) / ACTORS

        def parts_of(server):
            return {"server": lambda: [psutil.Process(server.pid)]}

        database = {"PostgreSQL": postgres.processes}
        ray = {
            "actors": nodes.actors,
            "rest of Ray": lambda: set(nodes.processes()) - set(nodes.actors()),
        }
        throughput(
            {
                "one process, SQLite": (embedded, parts_of(embedded)),
                "one process, PostgreSQL": (plain, parts_of(plain) | database),
                f"a front end and {ACTORS} actors": (
                    front_end,
                    parts_of(front_end) | database | ray,
                ),
            }
        )
        print(f"\nAn actor takes {each_actor:.0f} MB with its {STREAMS // ACTORS} streams.\n")
        recovery(front_end, nodes, postgres)
        upkeep(postgres)


def main():
    """Ray only ever runs in a namespace that has nothing but loopback."""
    code = "from benchmarks.cluster import measure; measure()"
    sys.stdout.flush()
    subprocess.run([_ISOLATED, sys.executable, "-c", code], cwd=_ISOLATED.parents[2], check=True)


if __name__ == "__main__":
    main()
