"""River's Page-Hinkley and changepoint_online's MDFocus on our data: `python -m benchmarks.peers`.

Both test for a change in the mean, so they are shown a shift in the mean as well as our change.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from changepoint_online import MDFocus, MDGaussian, get_2d_pruning_dimentions
from river.drift import PageHinkley
from threadpoolctl import threadpool_limits

from benchmarks.kernel_timing import in_batches, microseconds, print_table, race
from detector_core import Detector, compile_kernels
from detector_core.numerics.arrays import Floats

# Given a run of samples, tells for any threshold the index of the first alarm, or the run's length.
Watch = Callable[[Floats], Callable[[float], int]]

CHANNELS, SNR = 5, 2.0
LENGTH, CHANGE = 500, 200
RUNS, FALSE_SHARE = 200, 0.1


def ours(channels: int, **settings: Any) -> Detector:
    return Detector(channels=channels, noise_power=1.0, snr=SNR, **settings)


def page_hinkley(x: Floats, threshold: float = np.inf) -> int:
    """One detector a channel, tolerating half of the shift that an average channel gets."""
    delta = 0.5 * (SNR / x.shape[1]) ** 0.5
    detectors = [PageHinkley(delta=delta, threshold=threshold) for _ in range(x.shape[1])]
    for index, sample in enumerate(x.tolist()):
        for detector, value in zip(detectors, sample, strict=True):
            detector.update(value)
            if detector.drift_detected:
                return index
    return len(x)


def mdfocus(x: Floats) -> Floats:
    """With the mean before the change known, and its quicker, two-dimensional pruning."""
    channels = x.shape[1]
    pruning = get_2d_pruning_dimentions(channels)
    detector = MDFocus(MDGaussian(loc=np.zeros(channels)), pruning_dimensions=pruning)
    statistic = np.empty(len(x))
    for index, sample in enumerate(x):
        detector.update(sample)
        statistic[index] = detector.statistic()
    return statistic


def first_crossing(statistic: Floats) -> Callable[[float], int]:
    return lambda threshold: int(np.argmax(np.append(statistic >= threshold, True)))


WATCHES: dict[str, Watch] = {
    "Subspace-CUSUM": lambda x: first_crossing(ours(CHANNELS, threshold=200.0).update(x).statistic),
    "Page-Hinkley per channel": lambda x: lambda threshold: page_hinkley(x, threshold),
    "MDFocus": lambda x: first_crossing(mdfocus(x)),
}


def runs(change: str | None) -> Iterator[Floats]:
    """The same runs for every detector. Both changes add the same energy, in a random direction."""
    random = np.random.default_rng([None, "pattern", "mean"].index(change))
    for _ in range(RUNS):
        x, direction = random.standard_normal((LENGTH, CHANNELS)), random.standard_normal(CHANNELS)
        direction *= SNR**0.5 / np.linalg.norm(direction)
        if change == "pattern":
            x[CHANGE:] += np.outer(random.standard_normal(LENGTH - CHANGE), direction)
        elif change == "mean":
            x[CHANGE:] += direction
        yield x


def calibrate(watch: Watch) -> float:
    """The threshold at which the chosen share of quiet runs raises an alarm, by bisection."""
    quiet, low, high = [watch(x) for x in runs(None)], 0.0, 64.0
    for _ in range(9):
        middle = (low + high) / 2
        too_many = np.mean([alarm(middle) < LENGTH for alarm in quiet]) > FALSE_SHARE
        low, high = (middle, high) if too_many else (low, middle)
    return high


def detection() -> Iterator[list[object]]:
    for name, watch in WATCHES.items():
        threshold = calibrate(watch)
        row: list[object] = [name, f"{threshold:.1f}"]
        for change in ("pattern", "mean"):
            alarms = np.array([watch(x)(threshold) for x in runs(change)])
            alarms = alarms[alarms >= CHANGE]
            middle = np.median(alarms)
            delay = f"{middle - CHANGE + 1:.0f}" if middle < LENGTH else f"over {LENGTH - CHANGE}"
            row += [f"{np.mean(alarms < LENGTH):.0%}", delay]
        yield row


def speed() -> Iterator[list[object]]:
    for channels in (5, 16, 64):
        update = ours(channels, window=4 * channels).update
        feeds = update, in_batches(update, 1), page_hinkley, mdfocus
        seconds = race(channels, [(feed, 2000) for feed in feeds], rounds=3)
        yield [channels, *map(microseconds, seconds)]


def main() -> None:
    """Print both tables."""
    compile_kernels()
    with threadpool_limits(1):
        print_table(
            "Peers: µs a sample over 2,000 samples (our window is 4 × channels)",
            ["channels", "ours, one batch", "ours, one sample a call", *list(WATCHES)[1:]],
            speed(),
        )
        print_table(
            f"Peers: detection ({CHANNELS} channels, snr {SNR:g}, {RUNS} runs a cell, thresholds "
            f"set for a false alarm in {FALSE_SHARE:.0%} of quiet runs of {LENGTH} samples)",
            [
                "detector",
                "threshold",
                "new pattern: found",
                "median delay",
                "mean shift: found",
                "median delay",
            ],
            detection(),
        )


if __name__ == "__main__":
    main()
