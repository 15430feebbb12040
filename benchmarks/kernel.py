"""The speed of `Detector.update` beside its baselines: `python -m benchmarks.kernel`."""

import gc
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.kernel_baseline import NumpyCusum
from benchmarks.kernel_timing import figure, in_batches, microseconds, noise, print_table, race
from benchmarks.paper.simulation import detector_delay, detector_run_length, gaussian
from detector_core import Detector, Settings, compile_kernels
from detector_core.methods.subspace import SubspaceCusum

Rows = Iterator[list[object]]

# Channels, window, and the samples in one round for the Detector and for NumPy.
SIZES = [(5, 20, 400_000, 6000), (16, 64, 80_000, 1000), (64, 256, 8000, 200), (256, 1024, 800, 16)]
BATCH = 10_000
DRIFT = 1.25


def running(channels: int, window: int | None, **settings: Any) -> Detector:
    """A detector that is past its warm-up and has a full window."""
    detector = Detector(channels=channels, window=window, **settings)
    while np.isnan(detector.update(noise(64, channels, detector.position + 99)).statistic[-1]):
        pass
    return detector


def checked_baselines(channels: int, window: int) -> tuple[NumpyCusum, NumpyCusum]:
    """Two baselines, shown to compute what the Detector computes."""
    x = noise(window + 10, channels)
    detector = Detector(channels=channels, window=window, drift=DRIFT, noise_power=1.0)
    looped, stacked = NumpyCusum(x[:window], DRIFT), NumpyCusum(x[:window], DRIFT)
    looped.per_sample(x[window:])
    stacked.stacked(x[window:])
    expected = detector.update(x).statistic[-1]
    np.testing.assert_allclose([looped.statistic, stacked.statistic], expected, atol=1e-5)
    return looped, stacked


def batches_against_numpy() -> Rows:
    for channels, window, count, slow_count in SIZES:
        looped, stacked = checked_baselines(channels, window)
        update = in_batches(running(channels, window, noise_power=1.0).update, BATCH)
        contenders = [
            (looped.per_sample, slow_count),
            (stacked.stacked, slow_count),
            (update, count),
        ]
        seconds = race(channels, contenders)
        ratio = min(seconds[:2]) / seconds[2]
        yield [channels, window, *map(microseconds, seconds), f"{ratio:.0f}×"]


def learned_against_kernel() -> Rows:
    for channels, window, count, _ in SIZES:
        kernel = SubspaceCusum(channels, window)
        kernel.score(noise(window, channels))
        # The wide band sends every sample to the kernel. The narrow one is thinned out first.
        detectors = [running(channels, window, band=(1, top), sample_rate=100) for top in (45, 10)]
        feeds = [kernel.score, *(detector.update for detector in detectors)]
        alone, *learned = race(channels, [(in_batches(feed, BATCH), count) for feed in feeds])
        cells = [f"{microseconds(seconds)} ({alone / seconds:.2f}×)" for seconds in learned]
        yield [channels, window, microseconds(alone), *cells]


def small_calls_against_numpy() -> Rows:
    for channels, window, _, count in SIZES[:3]:
        looped, _ = checked_baselines(channels, window)
        update = running(channels, window, noise_power=1.0).update
        feeds = looped.per_sample, in_batches(update, 1), in_batches(update, 100)
        loop, one, hundred = race(channels, [(feed, count) for feed in feeds])
        yield [channels, window, *map(microseconds, (loop, one, hundred)), f"{loop / one:.1f}×"]


def wide_arrays() -> Rows:
    for channels, snr, hop in [
        (1024, 1, 1),
        (1024, 1, 64),
        (1024, 1, 256),
        (1024, 4, 32),
        (4000, 4, 512),
    ]:
        detector = running(channels, None, noise_power=1.0, snr=snr, hop=hop)
        assert detector.design is not None
        count = 100 if hop == 1 else 1024
        [seconds] = race(channels, [(in_batches(detector.update, 100), count)], rounds=3)
        delay = f"{detector.design.expected_delay:,.0f}"
        yield [f"{channels:,}", snr, f"{detector.design.window:,}", hop, delay, figure(1 / seconds)]


def cost_of_hop() -> Rows:
    random = np.random.default_rng(0)
    quiet, changed = gaussian(random, 16), gaussian(random, 16, snr=2)
    for hop in (1, 8, 32):
        settings = Settings(channels=16, noise_power=1.0, snr=2.0, window=32, arl=2000.0, hop=hop)
        run_length = detector_run_length(settings, quiet, 3_000_000)
        yield [hop, run_length, detector_delay(settings, quiet, changed, runs=1000, lead=100)]


def growth() -> Rows:
    for channels, count in [(16, 100_000), (16, 1_000_000), (160, 10_000)]:
        x, window = noise(BATCH, channels), 4 * channels
        update = in_batches(running(channels, window, noise_power=1.0).update, BATCH)
        [seconds] = race(channels, [(update, count)], rounds=3)
        tracemalloc.start()
        detector = Detector(channels=channels, window=window, noise_power=1.0)
        for _ in range(count // BATCH):
            detector.update(x)
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        times = figure(seconds * count), microseconds(seconds)
        yield [channels, window, f"{count:,}", *times, figure(kept / 1e3), figure(peak / 1e3)]


def main() -> None:
    """Print every table."""
    compile_kernels()
    size = ["channels", "window"]
    with threadpool_limits(1):
        print_table(
            "Batches, noise power known (µs a sample)",
            [*size, "`eigh` per sample", "`eigh` stacked", "`update`", "gain on the faster"],
            batches_against_numpy(),
        )
        print_table(
            "Batches, learned baseline and band at 100 Hz (µs a sample, speed against the kernel)",
            [*size, "kernel alone", "`update`, 1 to 45 Hz", "`update`, 1 to 10 Hz"],
            learned_against_kernel(),
        )
        print_table(
            "Small calls, noise power known (µs a sample)",
            [*size, "NumPy loop", "one sample a call", "100 a call", "gain at one a call"],
            small_calls_against_numpy(),
        )
        print_table(
            "Wide arrays, noise power known, 100 samples a call",
            ["channels", "snr", "window", "hop", "expected delay", "samples a second"],
            wide_arrays(),
        )
        print_table(
            "What a hop costs (16 channels, window 32, snr 2, ARL 2,000 asked for)",
            ["hop", "measured ARL", "measured delay"],
            cost_of_hop(),
        )
        print_table(
            "Ten times the samples, and ten times the channels",
            [*size, "samples", "seconds", "µs a sample", "kept, kB", "peak, kB"],
            growth(),
        )


if __name__ == "__main__":
    main()
