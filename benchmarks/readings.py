"""What separate readings cost against joined rows: in events found, and in time."""

import tempfile
import time
from pathlib import Path

import numpy as np
import orjson

from detector_core import Detector
from service.formats import ReadOptions
from service.formats.files import Files
from service.join.joiner import Joiner, Reading
from tests.servers import Server

NAMES = tuple("abcdef")
SECOND, START = 10**9, 1_700_000_000 * 10**9
WARMUP, EVENTS, SPACING, LENGTH = 4000, 32, 1500, 200
ROWS = WARMUP + EVENTS * SPACING
ONSETS = WARMUP + SPACING // 2 + SPACING * np.arange(EVENTS)
LATENESS = 5


def signal(random):
    """At 1 Hz: white noise, with events that have half a channel's noise power on each."""
    values = random.standard_normal((ROWS, len(NAMES)))
    for onset in ONSETS:
        signs = random.choice([-1, 1], len(NAMES))
        values[onset : onset + LENGTH] += np.outer(random.standard_normal(LENGTH), signs) / 2**0.5
    return values


def feeds(values, random):
    """For each kind of feed: every value's time, whether it is sent, and how late it arrives."""
    shape, rows = values.shape, np.arange(ROWS, dtype=float)[:, None] + np.zeros(len(NAMES))
    every, prompt, two = np.ones(shape, bool), np.zeros(shape), np.arange(len(NAMES)) >= 4
    jitter = random.uniform(-0.3, 0.3, shape)
    moved = np.diff(np.floor(values / 2), axis=0, prepend=np.nan) != 0
    yield "Delayed by up to 4 periods", rows, every, random.uniform(0, 4, shape) * (rows > 0)
    yield "Jitter of ±0.3 periods, about a half period", rows + 0.5 + jitter, every, prompt
    yield "Phases 0.15 periods apart", rows + 0.15 * np.arange(len(NAMES)), every, prompt
    yield "All clocks 0.5% slow", rows * 1.005, every, prompt
    yield "A tenth of the readings lost", rows, random.random(shape) > 0.1, prompt
    yield "Two sensors ten times slower", rows, ~two | (rows % 10 == 0), prompt
    yield "Two sensors only on change", rows, ~two | moved, prompt
    yield "Two sensors dead after the warm-up", rows, ~two | (rows < WARMUP), prompt


def joined(values, times, sent, delays):
    """Each reading arrives by itself. Also gives the mean wait of a row, in periods."""
    joiner, batches, waits = Joiner(NAMES, 1.0, LATENESS * SECOND), [], []
    stamps, arrivals = (
        START + np.rint(each * SECOND).astype(int) for each in (times, times + delays)
    )
    columns = stamps[sent], np.nonzero(sent)[1], values[sent], arrivals[sent]
    each = zip(*(column.tolist() for column in columns), strict=True)
    for stamp, place, value, now in sorted(each, key=lambda reading: reading[3]):
        joiner.add([Reading(stamp, NAMES[place], value, now)], now)
        joiner.expire(now)
        if len(batch := joiner.close(ROWS)):
            batches.append(batch)
            waits += ((now - batch.times.view(int)) / SECOND).tolist()
    return np.vstack([batch.values for batch in batches]), np.mean(waits)


def score(values):
    events = Detector(warmup=WARMUP).update(values).events
    alarms = np.array([event.index for event in events if event.type == "alarm"])
    after = alarms[:, None] - ONSETS
    hits = (after >= 0) & (after < LENGTH + 50)
    delays = [after[column, event][0] for event, column in enumerate(hits.T) if column.any()]
    return f"{len(delays)} | {np.median(delays):.0f} | {np.count_nonzero(~hits.any(axis=1))}"


def detection():
    random = np.random.default_rng(0)
    values = signal(random)
    print(f"| feed | found of {EVENTS} | median delay | false alarms | a row's mean wait |")
    print("|---|---|---|---|---|")
    print(f"| Joined rows | {score(values)} | 0 |")
    for name, *feed in feeds(values, random):
        rows, wait = joined(values, *feed)
        print(f"| {name} | {score(rows)} | {wait:.1f} |", flush=True)


def speed(folder):
    values = np.random.default_rng(0).standard_normal((60_000, len(NAMES))).round(4).tolist()
    rows = [
        {"time": 1.7e9 + row, **dict(zip(NAMES, each, strict=True))}
        for row, each in enumerate(values)
    ]
    readings = [
        {"channel": name, "time": row["time"], "value": row[name]} for row in rows for name in NAMES
    ]

    def post(path, records, size, number):
        body = orjson.dumps(records[size * number : size * (number + 1)])
        began = time.perf_counter()
        server.http.post(path, content=body).raise_for_status()
        return time.perf_counter() - began

    def read(records):
        lines = [",".join(map(str, each)) for each in (records[0], *map(dict.values, records))]
        (folder / "table.csv").write_text("\n".join(lines))
        began = time.perf_counter()
        list(Files([folder / "table.csv"], ReadOptions(), lambda note: None))
        return len(readings) / (time.perf_counter() - began)

    results = {}
    with Server(folder) as server:
        for size, requests in ((1, 2000), (1000, 50)):
            for name in (f"rows-{size}", f"readings-{size}"):
                server.create(name, channels=NAMES, sample_rate=1, noise_power=1)
            count = size * len(NAMES)
            seconds = [  # in turn, so that both meet the same machine
                (
                    post(f"/streams/readings-{size}/readings", readings, count, number),
                    post(f"/streams/rows-{size}", rows, size, number),
                )
                for number in range(requests)
            ]
            results[f"HTTP, {count:,} values a request"] = count / np.mean(seconds, axis=0)
    results["A CSV file"] = read(readings), read(rows)
    print("\n| source | readings a second | values in rows | times the cost of rows |")
    print("|---|---|---|---|")
    for name, (separate, whole) in results.items():
        print(f"| {name} | {separate:,.0f} | {whole:,.0f} | {whole / separate:.1f} |")


if __name__ == "__main__":
    detection()
    with tempfile.TemporaryDirectory() as scratch:
        speed(Path(scratch))
