"""Timing and tables for the kernel's benchmarks."""

import time
from collections.abc import Callable, Iterable
from statistics import median

import numpy as np

from detector_core.numerics.arrays import Floats

Feed = Callable[[Floats], object]
Contender = tuple[Feed, int]  # and the samples that it gets in a round


def noise(rows: int, channels: int, seed: int = 0) -> Floats:
    """White noise of unit power."""
    return np.random.default_rng(seed).standard_normal((rows, channels))


def in_batches(feed: Feed, size: int) -> Feed:
    """Hand `feed` the samples `size` at a time; at size 1, as vectors."""

    def feed_batches(x: Floats) -> None:
        for batch in x if size == 1 else np.split(x, range(size, len(x), size)):
            feed(batch)

    return feed_batches


def race(channels: int, contenders: list[Contender], rounds: int = 9) -> list[float]:
    """Each contender's median CPU seconds a sample.

    They take turns, on the same fresh noise each round, so a slow spell slows them all.
    """
    seconds: list[list[float]] = [[] for _ in contenders]
    for seed in range(1, rounds + 1):
        x = noise(max(count for _, count in contenders), channels, seed)
        for (feed, count), taken in zip(contenders, seconds, strict=True):
            start = time.process_time()
            feed(x[:count])
            taken.append((time.process_time() - start) / count)
    return [median(taken) for taken in seconds]


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def microseconds(seconds: float) -> str:
    """A time for a column whose heading gives the unit."""
    return figure(seconds * 1e6)


def print_table(title: str, headings: list[str], rows: Iterable[list[object]]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
