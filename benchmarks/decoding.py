"""Speed, memory and politeness of the decoders: `python -m benchmarks.decoding`.

Speeds are CPU time, beside a plain parser that is told the layout and checks nothing.
"""

import gc
import gzip
import io
import tempfile
import threading
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import orjson

from service.formats import ReadOptions, decode_body
from service.formats.files import Files

CHANNELS, ROWS = 16, 100_000


def bodies(rows: int) -> dict[str, tuple[bytes, Callable[[], object]]]:
    """Each form of one recording, with its plain parser."""
    values = np.round(np.random.default_rng(0).standard_normal((rows, CHANNELS)), 5)
    clock = np.datetime64("2026-01-05") + np.arange(rows) * np.timedelta64(10, "ms")
    times = np.datetime_as_string(clock, timezone="UTC").tolist()
    names = ["time", *(f"sensor{number}" for number in range(CHANNELS))]
    table = [[moment, *row] for moment, row in zip(times, values.tolist(), strict=True)]
    lines = [",".join(map(str, row)) for row in [names, *table]]
    csv = "\n".join(lines).encode()
    holed = "\n".join(
        line.rpartition(",")[0] + "," if number % 100 == 99 else line
        for number, line in enumerate(lines)
    ).encode()
    ndjson = b"\n".join(orjson.dumps(dict(zip(names, row, strict=True))) for row in table)
    array = orjson.dumps(values.tolist())
    envelope = orjson.dumps({"samples": values.tolist(), "times": times})
    npy = io.BytesIO()
    np.save(npy, values)

    def plain_csv() -> object:
        return np.loadtxt(io.BytesIO(csv), delimiter=",", skiprows=1, usecols=range(1, len(names)))

    def plain_ndjson() -> object:
        return np.array([list(orjson.loads(line).values())[1:] for line in ndjson.splitlines()])

    return {
        "CSV with ISO times": (csv, plain_csv),
        "CSV, decimal commas": (csv.translate(bytes.maketrans(b",.", b";,")), plain_csv),
        "CSV, empty cells": (holed, plain_csv),
        "CSV, gzipped": (gzip.compress(csv, 1), plain_csv),
        "NDJSON records": (ndjson, plain_ndjson),
        "JSON array": (array, lambda: np.array(orjson.loads(array))),
        "JSON envelope": (envelope, lambda: np.array(orjson.loads(envelope)["samples"])),
        ".npy": (npy.getvalue(), lambda: np.load(io.BytesIO(npy.getvalue()))),
    }


def cpu_seconds(work: Callable[[], object], number: int = 1) -> float:
    return (
        min(timeit.repeat(work, "gc.enable()", time.process_time, 2, number, {"gc": gc})) / number
    )


def longest_stall(work: Callable[[], object]) -> float:
    """The most CPU time that passes while another thread waits for the GIL."""
    worker = threading.Thread(target=work)
    longest, last = 0.0, time.process_time()
    worker.start()
    while worker.is_alive():
        time.sleep(0.001)
        longest, last = max(longest, time.process_time() - last), time.process_time()
    return max(longest, time.process_time() - last)


def peak_while_streaming(body: bytes) -> float:
    """Megabytes allocated at the worst moment of reading it as a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording")
        path.write_bytes(body)
        tracemalloc.start()
        for _ in Files([path], ReadOptions(), print):
            pass
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    print(f"{ROWS:,} samples of {CHANNELS} channels\n")
    print("| form | MB | million values/s | time ÷ plain parser's | longest stall, ms ", end="")
    print("| peak MB, a quarter of the file | peak MB, all of it |\n" + "|---" * 7 + "|")
    quarters = bodies(ROWS // 4)
    for form, (body, plain) in bodies(ROWS).items():
        decode = partial(decode_body, body)
        seconds = cpu_seconds(decode)
        print(
            f"| {form} | {len(body) / 1e6:.0f} | {ROWS * CHANNELS / seconds / 1e6:.1f} "
            f"| {seconds / cpu_seconds(plain):.1f} | {1e3 * longest_stall(decode):.0f} "
            f"| {peak_while_streaming(quarters[form][0]):.1f} | {peak_while_streaming(body):.1f} |"
        )
    print("\n| small body | µs |\n|---|---|")
    for body in (
        b"[1,2,3]",
        b'{"a":1,"b":2,"c":3}',
        b'{"samples":[[1,2,3]],"offset":7}',
        b'{"time":"2026-01-05T10:00:00Z","a":1,"b":2}',
        b"1,2,3",
    ):
        print(f"| `{body.decode()}` | {1e6 * cpu_seconds(partial(decode_body, body), 2000):.1f} |")


if __name__ == "__main__":
    main()
