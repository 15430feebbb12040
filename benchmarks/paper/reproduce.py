"""The paper's two experiments, at its k = 5, θ = 1, σ² = 1, and its two extensions."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.paper.report import Report, short
from benchmarks.paper.simulation import (
    Estimate,
    Source,
    delay_after_noise,
    delay_from_zero,
    detector_delay,
    detector_run_length,
    gaussian,
    method_for,
)
from detector_core import Detector, Settings
from detector_core.design import average_run_length
from detector_core.design.paper import paper_values
from detector_core.methods import design_for

CHANNELS = 5
ARLS = (1e3, 3e3, 1e4, 3e4, 1e5, 1e6)
WINDOWS = range(1, 51)


class Curves(NamedTuple):
    """What the figure shows. Every list has an entry for each of ARLS."""

    delays: dict[str, list[Estimate]]
    by_window: dict[int, list[Estimate]]
    windows: dict[str, list[int]]


def compare_methods(report: Report) -> Curves:
    """Delay against ARL, and the best window against ARL."""
    by_window = _sweep_windows(report)
    windows = {
        "measured best": [min(WINDOWS, key=lambda w: by_window[w][i]) for i in range(len(ARLS))],
        "our design": [design_for(Settings(arl=arl), CHANNELS).window or 0 for arl in ARLS],
        "paper's formula": [paper_values(CHANNELS, 1, arl).window for arl in ARLS],
    }
    _tabulate_windows(report, by_window, windows)

    def each_arl(**settings: object) -> list[Settings]:
        return [Settings(arl=arl, **settings) for arl in ARLS]

    best = zip(ARLS, windows["measured best"], strict=True)
    methods = {
        "exact CUSUM": each_arl(method="exact", direction=np.eye(CHANNELS)[0]),
        "largest eigenvalue, w=20": each_arl(method="largest-eigenvalue", window=20),
        "Subspace-CUSUM, w=20": each_arl(window=20),
        "Subspace-CUSUM, best w": [Settings(arl=arl, window=window) for arl, window in best],
        "largest eigenvalue, designed w": each_arl(method="largest-eigenvalue"),
        "adaptive": each_arl(method="adaptive"),
    }
    delays = {
        name: [
            delay_after_noise(settings, CHANNELS, 1, report.scaled(3000), report.random(name, i))
            for i, settings in enumerate(methods[name])
        ]
        for name in report.each("delay against ARL", methods)
    }
    report.table(
        "Delay after noise against ARL (k=5, ρ=1)",
        ["method", *map(short, ARLS)],
        [[name, *row] for name, row in delays.items()],
    )
    _tabulate_run_lengths(report, {name: row[ARLS.index(1e4)] for name, row in methods.items()})
    return Curves(delays, by_window, windows)


def _sweep_windows(report: Report) -> dict[int, list[Estimate]]:
    # Every window sees the same samples, so their differences are far surer than each delay.
    changed = gaussian(report.random("sweep"), CHANNELS, snr=1)(report.scaled(1e6, 20_000))
    by_window = {}
    for window in report.each("windows 1 to 50", WINDOWS):
        scores = method_for(Settings(window=window), CHANNELS)[0].score(changed)
        designs = [design_for(Settings(window=window, arl=arl), CHANNELS) for arl in ARLS]
        by_window[window] = [delay_from_zero(scores, design) for design in designs]
    return by_window


def _tabulate_windows(
    report: Report, by_window: dict[int, list[Estimate]], windows: dict[str, list[int]]
) -> None:
    rows = []
    for i, arl in enumerate(ARLS):
        paper = paper_values(CHANNELS, 1, arl)
        assert paper.threshold
        assert paper.drift
        real_arl = average_run_length(paper.threshold, paper.drift)
        choices = [f"w={chosen[i]}: {by_window[chosen[i]][i]}" for chosen in windows.values()]
        rows.append([short(arl), *choices, f"{paper.expected_delay:.0f}", f"{real_arl / arl:.0f}"])
    report.table(
        "The best window from 1 to 50, and its delay from zero (k=5, ρ=1)",
        ["ARL", *windows, "paper's delay formula", "ARL at paper's threshold ÷ request"],
        rows,
    )


def _tabulate_run_lengths(report: Report, methods: dict[str, Settings]) -> None:
    rows = []
    for name in report.each("false alarms", methods):
        settings = methods[name].changed(noise_power=1.0)
        noise = gaussian(report.random("false alarms", name), CHANNELS)
        rows.append([name, detector_run_length(settings, noise, report.scaled(1e7, 200_000))])
    report.table("Measured ARL of those detectors, asked for 1e4", ["method", "ARL"], rows)


def switch_subspace(report: Report) -> None:
    """A known direction of power 4 turns through an angle; the detector projects it out."""
    rows, power = [], 4.0
    for degrees in report.each("switching subspace", (90, 60, 30)):
        random, angle = report.random("switch", degrees), math.radians(degrees)
        known, other = np.linalg.qr(random.standard_normal((CHANNELS, 2)))[0].T

        def source(direction: np.ndarray, random: np.random.Generator = random) -> Source:
            return lambda count: (
                random.standard_normal((count, CHANNELS))
                + np.outer(random.standard_normal(count), math.sqrt(power) * direction)
            )

        before, after = source(known), source(math.cos(angle) * known + math.sin(angle) * other)
        snr = power * math.sin(angle) ** 2
        settings = Settings(noise_power=1.0, snr=snr, arl=1e4, known_subspace=[known.tolist()])
        rows.append([f"{degrees}°", f"{snr:g}", *_measure(report, settings, before, after)])
    report.table(
        "Switching subspace (k=5, θ=4, ARL 1e4)", ["angle", "projected ρ", *_MEASURES], rows
    )


def emerge_plane(report: Report) -> None:
    """A change in two directions at once, against detectors that expect one or two."""
    detectors = {
        "Subspace-CUSUM, rank 2": {"rank": 2},
        "Subspace-CUSUM, rank 1": {},
        "adaptive": {"method": "adaptive"},
    }
    rows = []
    for name in report.each("rank 2", detectors):
        random = report.random("plane", name)
        settings = Settings(noise_power=1.0, arl=1e4, **detectors[name])
        sources = gaussian(random, 10), gaussian(random, 10, snr=1, rank=2)
        rows.append([name, *_measure(report, settings, *sources)])
    report.table(
        "A change of rank 2 (k=10, ρ=1 in each direction, ARL 1e4)", ["method", *_MEASURES], rows
    )


_MEASURES = ["measured ARL", "expected_delay", "delay at the start", "delay after noise"]


def _measure(report: Report, settings: Settings, noise: Source, changed: Source) -> list[object]:
    settings = settings.changed(channels=noise(1).size)
    design, runs = Detector(settings).design, report.scaled(1000)
    assert design is not None
    return [
        detector_run_length(settings, noise, report.scaled(5e6, 200_000)),
        f"{design.expected_delay:.1f}",
        detector_delay(settings, noise, changed, runs, lead=0),
        detector_delay(settings, noise, changed, runs, lead=400),
    ]
