"""What `min_sensors` and remembered patterns cost, against the same detector without them."""

from time import perf_counter

import numpy as np

from benchmarks.kernel_timing import print_table
from detector_core import Detector

_WARMUP, _SAMPLES, _RUNS = 8000, 20_000, 25


def _microseconds(channels, patterns=0, **settings):
    random = np.random.default_rng(0)
    detector = Detector(warmup=_WARMUP, sample_rate=100, arl=1e12, **settings)
    detector.update(random.standard_normal((_WARMUP, channels)))
    for number in range(patterns):
        wave = 10 * np.convolve(random.standard_normal(600), np.hanning(9))
        delays = random.integers(0, 100, channels)
        example = np.column_stack([np.pad(wave, (delay, 100 - delay)) for delay in delays])
        detector.remember(str(number), example + random.standard_normal(example.shape))
    samples, times = random.standard_normal((_SAMPLES, channels)), []
    for _ in range(_RUNS):
        start = perf_counter()
        detector.update(samples)
        times.append(perf_counter() - start)
    return 1e6 * min(times) / _SAMPLES


def main():
    rows = []
    for channels in (6, 18, 60):
        plain = _microseconds(channels)
        cases = {"min_sensors": 3}, {"patterns": 1}, {"patterns": 16}
        ratios = (f"{_microseconds(channels, **case) / plain:.1f}" for case in cases)
        rows.append((channels, *ratios))
    columns = ("channels", "`min_sensors` 3", "one pattern", "16 patterns")
    print_table("Time for a batch, as a multiple of the default detector's", columns, rows)


if __name__ == "__main__":
    main()
