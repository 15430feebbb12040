"""The adaptive method's delays, false alarms and speed."""

import math
import time

from benchmarks.paper import rare_alarms
from benchmarks.paper.report import Report, short
from benchmarks.paper.simulation import (
    Estimate,
    delay_after_noise,
    detector_run_length,
    gaussian,
    method_for,
)
from detector_core import Settings
from detector_core.methods import design_for
from detector_core.numerics.arrays import Floats

CHANGES = ((5, 0.25), (5, 0.5), (5, 1.0), (5, 10.0), (20, 1.0), (20, 2.0), (20, 30.0))
DIMENSIONS = (1, 2, 5, 20, 64, 256)
RARE_ARLS = (1e4, 1e6, 1e9)
_FREQUENT_ARL = 200.0


def compare_delays(report: Report) -> None:
    """One adaptive detector against the others, each of them told the true SNR."""
    rows = []
    for dimension, snr in report.each("adaptive delays", CHANGES):
        runs = report.scaled(min(20_000, 10_000 * snr**2))
        direction = [1.0] + [0.0] * (dimension - 1)
        detectors = [
            (Settings(method="adaptive", arl=1e4), runs),
            (Settings(snr=snr, arl=1e4), runs // 4),
            (Settings(arl=1e4), runs // 4),
            (Settings(method="largest-eigenvalue", snr=snr, arl=1e4), runs // 4),
            (Settings(method="exact", direction=direction, snr=snr, arl=1e4), runs // 4),
        ]
        random = report.random("delays", dimension, snr)
        delays = [
            delay_after_noise(settings, dimension, snr, max(count, 20), random)
            for settings, count in detectors
        ]
        rows.append([f"{dimension}, {snr:g}", *delays])
    report.table(
        "Delay after noise at ARL 1e4",
        [
            *("k, ρ", "adaptive", "subspace, true ρ", "subspace, set for ρ=1"),
            *("largest eigenvalue, true ρ", "exact, true ρ and direction"),
        ],
        rows,
    )


def check_false_alarms(report: Report) -> None:
    """Counted where alarms are frequent, and by a change of measure where they are rare."""
    rows = []
    for dimension in report.each("adaptive false alarms", DIMENSIONS):
        random = report.random("adaptive false alarms", dimension)
        settings = Settings(method="adaptive", noise_power=1.0, arl=_FREQUENT_ARL)
        samples = report.scaled(min(1e6, 2e7 / dimension), least=10_000)
        counted = detector_run_length(settings, gaussian(random, dimension), samples)
        ratios = [Estimate(counted.mean / _FREQUENT_ARL, counted.error / _FREQUENT_ARL)]
        for arl in RARE_ARLS:
            threshold = design_for(settings.changed(arl=arl), dimension).threshold
            runs = report.scaled(min(5000, 32_000 / dimension))
            factor = rare_alarms.rate_factor(dimension, threshold, runs, random)
            ratio = math.exp(threshold) / factor.mean / arl
            ratios.append(Estimate(ratio, ratio * factor.error / factor.mean))
        rows.append([dimension, *ratios])
    heading = ["k", f"{_FREQUENT_ARL:g} (counted)", *map(short, RARE_ARLS)]
    report.table("Adaptive: measured ARL ÷ request", heading, rows)


def compare_speed(report: Report) -> None:
    """Processor time of each method's scoring, at its default design."""
    rows = []
    for dimension in report.each("speed", (5, 16, 32, 64, 256)):
        noise = gaussian(report.random("speed"), dimension)(max(2000, 400_000 // dimension))
        row: list[object] = [dimension]
        for batch in (len(noise), 1):
            adaptive, subspace = (
                _microseconds(Settings(method=name), noise, batch)
                for name in ("adaptive", "subspace")
            )
            row += [f"{adaptive:.2f}", f"{subspace:.2f}", f"{subspace / adaptive:.1f}×"]
        rows.append(row)
    heading = ["k", "adaptive", "subspace", "speed-up"]
    report.table(
        "Microseconds a sample",
        [*heading, *(f"{name}, one sample a call" for name in heading[1:])],
        rows,
    )


def _microseconds(settings: Settings, noise: Floats, batch: int) -> float:
    method = method_for(settings, noise.shape[1])[0]
    method.score(noise)
    batches = [noise[start : start + batch] for start in range(0, len(noise), batch)][:500]
    times = []
    for _ in range(3):
        started = time.process_time()
        for samples in batches:
            method.score(samples)
        times.append(time.process_time() - started)
    return 1e6 * min(times) / (batch * len(batches))
