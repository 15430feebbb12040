"""Memory and disk after a usual run and after ten times that, with everything in use."""

import argparse
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.on_disk import durable_server, resident_megabytes
from tests.signals import episodes

STREAMS, CHANNELS = 8, 8
RETENTION = ("--keep-samples-size", "30MB", "--keep-events-size", "10MB", "--idle-after", "2s")


def one_round(server, number):
    """An episode on every stream, a subscriber, a reader, and streams that come and go."""
    values = episodes(seed=number, channels=CHANNELS, length=2000)
    with (
        server.socket("/alarms?types=all", max_queue=None) as subscriber,
        ThreadPoolExecutor(2) as pool,
    ):
        list(pool.map(lambda stream: server.post(f"s{stream}", values), range(STREAMS)))
        subscriber.recv(30)
    server.http.get(f"/streams/s{number % STREAMS}/trace?channels=true").raise_for_status()
    server.post(f"passing-{number}", values[:10])
    if number >= 100:
        server.http.delete(f"/streams/passing-{number - 100}").raise_for_status()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200, help="the length of the usual run")
    rounds = parser.parse_args(arguments).rounds
    print("| run | samples | events | memory | disk | open files | threads |")
    print("|---|---|---|---|---|---|---|")
    with durable_server(*RETENTION) as server:
        for stream in range(STREAMS):
            noise = {"noise_power": 1} if stream % 2 else {"warmup": 380}
            server.create(f"s{stream}", channels=CHANNELS, snr=4, **noise)
        process, sizes = psutil.Process(server.pid), []
        for number in range(1, 10 * rounds + 1):
            one_round(server, number - 1)
            if number in (rounds, 2 * rounds, 5 * rounds, 10 * rounds):
                sizes.append((resident_megabytes(server), server.metric("disk_used_bytes") / 1e6))
                print(
                    f"| {number // rounds}× | {server.metric('samples_total'):,.0f} "
                    f"| {server.http.get('/alarms?limit=1').json()['last_id']:,} "
                    f"| {sizes[-1][0]:.0f} MB | {sizes[-1][1]:.0f} MB "
                    f"| {process.num_fds()} | {process.num_threads()} |",
                    flush=True,
                )
    memory, disk = (last / first for first, last in zip(sizes[0], sizes[-1], strict=True))
    print(f"\nAt ten times the run: {memory:.2f}× the memory and {disk:.2f}× the disk.")


if __name__ == "__main__":
    main()
