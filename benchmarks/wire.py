"""Durable ingest over HTTP and WebSocket, each beside its baseline in the same run."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from statistics import median

import numpy as np
import uvloop
from websockets.frames import Frame, Opcode

from benchmarks.load import post_request, replies_per_second
from benchmarks.on_disk import durable_server
from detector_core import Detector
from tests.servers import npy, receive, wait_until

ROUNDS = 5
FRAME = 1000
FRAMES_AHEAD = 8


@contextmanager
def bare_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "benchmarks.bare_route:app", "--port", str(port)]
    process = subprocess.Popen([*command, "--log-level", "warning", "--no-proxy-headers"])
    try:
        wait_until(lambda: is_open(port), "the bare server")
        yield port
    finally:
        process.kill()
        process.wait()


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def small_posts(server, label, settings):
    generator = np.random.default_rng(0)
    requests = []
    for number in range(64):
        server.create(f"{label}-{number}", channels=5, **settings)
        server.post(f"{label}-{number}", generator.standard_normal((2000, 5)))
        bodies = [json.dumps(row).encode() for row in generator.normal(size=(2000, 5)).tolist()]
        requests.append([post_request(f"/streams/{label}-{number}", body) for body in bodies])
    with bare_server() as bare:
        return [
            [uvloop.run(replies_per_second(port, requests, 2)) for port in (server.port, bare)]
            for _ in range(ROUNDS)
        ]


def as_frame(batch):
    """Masked ahead of time, because the sender shares the two cores with the server."""
    return Frame(Opcode.BINARY, npy(batch)).serialize(mask=True)


def send_frames(server, stream, frames):
    with server.socket(f"/streams/{stream}/samples", compression=None) as connection:
        for number in range(len(frames) + FRAMES_AHEAD):
            if number < len(frames):
                connection.socket.sendall(frames[number])
            if number >= FRAMES_AHEAD:
                assert receive(connection)["accepted"] == FRAME


def feed(detector, batches):
    for batch in batches:
        detector.update(batch)


def samples_per_second(work, streams, batches):
    started = time.perf_counter()
    with ThreadPoolExecutor(len(streams)) as pool:
        list(pool.map(lambda stream: work(stream, batches), streams))
    return len(streams) * len(batches) * FRAME / (time.perf_counter() - started)


def busy_streams(server, channels, frame_count):
    """For each round, the rates of one and of two streams: in the library, then over sockets."""
    settings = {"channels": channels, "noise_power": 1, "window": 4 * channels}
    batches = list(np.random.default_rng(0).standard_normal((frame_count, FRAME, channels)))
    names = [f"{letter}{channels}" for letter in "ab"]
    for name in names:
        server.create(name, **settings)
    ways = [
        (feed, [Detector(**settings) for _ in names], batches),
        (partial(send_frames, server), names, [as_frame(batch) for batch in batches]),
    ]
    rounds = [
        [
            samples_per_second(work, streams[:n], data)
            for work, streams, data in ways
            for n in (1, 2)
        ]
        for _ in range(ROUNDS + 1)
    ]
    return np.array(rounds[1:])


def row(what, baseline, unit, pairs, targets):
    ratios = [ours / theirs for ours, theirs in pairs]
    ours, theirs = (median(column) for column in zip(*pairs, strict=True))
    print(
        f"| {what} | {ours:,.0f} {unit} | {baseline}: {theirs:,.0f} | **{median(ratios):.2f}×** "
        f"({min(ratios):.2f}–{max(ratios):.2f}) | {targets} |",
        flush=True,
    )


def main():
    print("| what | ours | baseline | ratio (range) | must reach, aim |\n|---|---|---|---|---|")
    with durable_server() as server:
        for label, settings in [("known", {"noise_power": 1}), ("learned", {"warmup": 1500})]:
            what = f"one-sample JSON POSTs, 64 streams, {label} noise"
            row(what, "bare FastAPI", "/s", small_posts(server, label, settings), "0.4×, 0.7×")
        for channels, frame_count in ((64, 200), (256, 16)):
            rates, size = busy_streams(server, channels, frame_count), f"{channels} channels"
            row(
                f"binary socket, {size}", "the library", "samples/s", rates[:, [2, 0]], "0.6×, 0.9×"
            )
            for way, columns in (("library", [1, 0]), ("sockets", [3, 2])):
                row(
                    f"two streams, {way}, {size}",
                    "one",
                    "samples/s",
                    rates[:, columns],
                    "1.6×, 1.9×",
                )


if __name__ == "__main__":
    main()
