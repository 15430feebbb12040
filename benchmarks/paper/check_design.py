"""Is the designed window near the best one, and is `expected_delay` what one measures?"""

import itertools
import time

import numpy as np

from benchmarks.paper.report import Report, short
from benchmarks.paper.simulation import Estimate, delay_from_zero, gaussian, method_for
from detector_core import Settings
from detector_core.design.paper import paper_values
from detector_core.methods import design_for
from detector_core.numerics.arrays import Floats

DIMENSIONS = (2, 6, 20, 64)
SNRS = (0.5, 1.0, 2.5, 10.0)
ARLS = (1e4, 1e6)
_WINDOW_FACTORS = (0.6, 0.8, 1.25, 1.6)


def check_design(report: Report) -> None:
    """Try windows on both sides of the designed one, and the paper's, on the same samples."""
    cases = report.each("designed windows", itertools.product(DIMENSIONS, SNRS, ARLS))
    report.table(
        "The design against simulation (delays from zero)",
        [
            *("k", "ρ", "ARL", "window", "delay", "over the best window's"),
            *("expected_delay", "its error", "paper's w*", "over the best window's"),
        ],
        [_check(report, *case) for case in cases],
    )


def _check(report: Report, dimension: int, snr: float, arl: float) -> list[object]:
    settings = Settings(snr=snr, arl=arl)
    design = design_for(settings, dimension)
    assert design.window is not None
    paper_window = paper_values(dimension, snr, arl).window
    windows = {max(1, round(design.window * factor)) for factor in _WINDOW_FACTORS}
    windows |= {max(1, design.window - 1), design.window + 1} if design.window < 8 else set()
    runs = report.scaled(min(4000, 9000 / dimension), least=50)
    source = gaussian(report.random("design", dimension, snr, arl), dimension, snr)
    changed = source(int(runs * max(design.expected_delay, 100)))
    delays = {
        window: _delay(settings.changed(window=window), changed)
        for window in windows | {design.window, paper_window}
    }
    best, ours = min(delays.values()).mean, delays[design.window]
    return [
        *(dimension, f"{snr:g}", short(arl), design.window, ours, f"{ours.mean / best - 1:+.1%}"),
        *(f"{design.expected_delay:.1f}", f"{design.expected_delay / ours.mean - 1:+.1%}"),
        *(paper_window, f"{delays[paper_window].mean / best - 1:+.1%}"),
    ]


def _delay(settings: Settings, changed: Floats) -> Estimate:
    method, design = method_for(settings, changed.shape[1])
    return delay_from_zero(method.score(changed), design)


def time_designs(report: Report) -> None:
    """The processor time of a whole design, threshold included, when it is not cached."""
    rows = []
    for arl in (1e2, 1e6, 1e12):
        milliseconds = []
        for dimension, snr in itertools.product((1, 5, 64, 4000), (0.01, 0.1, 1, 10)):
            # Just off round numbers, which other parts of the run may have cached.
            settings = Settings(snr=1.001 * snr, arl=1.001 * arl)
            started = time.process_time()
            design_for(settings, dimension)
            milliseconds.append(1000 * (time.process_time() - started))
        rows.append([short(arl), f"{np.median(milliseconds):.0f}", f"{max(milliseconds):.0f}"])
    title = "Milliseconds for a `subspace` design (k 1 to 4,000, ρ 0.01 to 10)"
    report.table(title, ["ARL", "median", "slowest"], rows)
