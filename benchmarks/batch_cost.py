"""What a batch costs the server, and how many streams it holds, beside other revisions."""

import argparse
import resource
import subprocess
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import uvloop

from benchmarks import capacity
from benchmarks.capacity import CHANNELS, PROBES, RATE, add_streams, as_json, noise
from benchmarks.load import post_request, replies_per_second
from benchmarks.on_disk import disk_directory
from subspace_cusum import Client
from tests.servers import Server, npy

ROOT = Path(__file__).parents[1]
STREAMS, SECONDS, ROUNDS = 200, 2, 5
FLEETS = (1000, 1500, 2200)
NAMES = [f"sensor{place}" for place in range(CHANNELS)]


def checked_out(revision):
    """Kept for the next run, which then finds its kernels compiled."""
    git = ["git", "-C", ROOT]
    commit = subprocess.check_output([*git, "rev-parse", "--short", revision], text=True).strip()
    folder = ROOT / f".bench-{commit}"
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output([*git, "archive", commit])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    return folder


@contextmanager
def serving(trees, *flags):
    with ExitStack() as stack:
        servers = {}
        for name, tree in trees.items():
            directory = Path(stack.enter_context(disk_directory())).resolve()
            # The folder in which Python starts comes first on its path.
            server = Server(directory, "--silent-after", "1h", *flags, launcher=("env", "-C", tree))
            servers[name] = stack.enter_context(server)
            add_streams(server, range(STREAMS))
        yield servers


def microseconds_a_batch(server, rows, work):
    def spent():
        return sum(psutil.Process(server.pid).cpu_times()[:2])

    samples, before = server.metric("samples_total"), spent()
    work(server)
    return 1e6 * rows * (spent() - before) / (server.metric("samples_total") - samples)


def post(encode, server):
    """Every stream, as fast as replies come."""
    bodies = [encode(noise(10**6 + seed)) for seed in range(64)]
    requests = [
        [post_request(f"/streams/s{number}", bodies[(number + turn) % 64]) for turn in range(16)]
        for number in range(STREAMS)
    ]
    uvloop.run(replies_per_second(server.port, requests, SECONDS))


def send(rows, timed, names, server):
    """One stream, through the client."""
    stream = f"client-{rows}-{timed}-{bool(names)}"
    settings = {"channels": names or CHANNELS, "sample_rate": RATE}
    position = server.http.put(f"/streams/{stream}", json=settings).json()["next_offset"]
    with Client(server.url) as client:
        until = time.perf_counter() + SECONDS / 3
        while time.perf_counter() < until:
            ticks = (position + np.arange(rows)) * np.timedelta64(10**9 // RATE, "ns")
            times = np.datetime64("2026-01-01") + ticks if timed else None
            sent = client.send(stream, noise(position, rows), times=times, channels=names)
            position = sent["next_offset"]


POSTS = [
    (f"{STREAMS} streams, JSON", RATE, partial(post, as_json)),
    (f"{STREAMS} streams, .npy", RATE, partial(post, npy)),
]
SENDS = [
    (f"`send`{given}", rows, partial(send, rows, bool(given), NAMES if "names" in given else None))
    for rows in (RATE, 10 * RATE)
    for given in ("", " with times", " with times and names")
]


def costs(servers, works):
    ours, *others = servers
    heads = [f"{ours}, µs a batch", "µs a row", *(f"{name} | ratio" for name in others)]
    print(f"\n| sender | rows | {' | '.join(heads)} |\n" + "|---" * (4 + 2 * len(others)) + "|")
    _, *rounds = [  # the first takes the client's streams past their warm-up
        [[microseconds_a_batch(each, *work[1:]) for each in servers.values()] for work in works]
        for _ in range(ROUNDS + 1)
    ]
    for (label, rows, _), (own, *theirs) in zip(works, np.moveaxis(rounds, 0, -1), strict=True):
        cells = [f"{median(each):.0f} | {median(own / each):.2f}" for each in theirs]
        cells = [f"{rows:,}", f"{median(own):.0f}", f"{median(own) / rows:.1f}", *cells]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def fleets(servers, sizes):
    print("\n| streams, JSON | tree | µs a batch | slowest reply | holds |\n" + "|---" * 5 + "|")
    for server in servers.values():
        capacity.add_probes(server)
    added, holding = STREAMS, dict(servers)
    for fleet in sizes:
        for server in holding.values():
            add_streams(server, range(added, fleet - PROBES))
        added = fleet - PROBES
        for name, server in list(holding.items()):
            replies = []

            def work(server, fleet=fleet, replies=replies):
                replies += uvloop.run(capacity.run_fleet(server, fleet, as_json))[0]

            cost = microseconds_a_batch(server, RATE, work)
            holds = "yes" if max(replies) < capacity.HOLDS_WITHIN_SECONDS else "no"
            cells = f"{fleet:,} | {name} | {cost:.0f} | {max(replies):.2f} s | {holds}"
            print(f"| {cells} |", flush=True)
            if holds == "no":  # more streams would only take long to train
                del holding[name]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch_cost", description=__doc__)
    parser.add_argument("revisions", nargs="*", metavar="REVISION", help="as git knows it")
    parser.add_argument("--fleets", nargs="*", type=int, default=FLEETS, metavar="STREAMS")
    arguments = parser.parse_args()
    trees = {"this tree": ROOT} | {name: checked_out(name) for name in arguments.revisions}
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    print(f"The server's CPU time. Ratios are this tree's, as medians of {ROUNDS} rounds in turn.")
    # A size that is reached at once, so that the cost of retention is counted.
    with serving(trees, "--keep-samples-size", "256MiB") as servers:
        costs(servers, POSTS)
    with serving(trees) as servers:
        costs(servers, SENDS)
        if arguments.fleets:
            fleets(servers, sorted(arguments.fleets))


if __name__ == "__main__":
    main()
