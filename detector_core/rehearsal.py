"""Compiles kernels ahead of need, by running small detectors that use them."""

from functools import cache

import numpy as np

from detector_core import methods
from detector_core.baseline.protocol import NO_FAULTS, Whitened
from detector_core.detector import Detector
from detector_core.methods.table import METHODS
from detector_core.settings import Settings
from detector_core.watchers.residuals.watcher import ResidualWatcher


def compile_kernels() -> None:
    """Compile every kernel, or load it from the disk cache, so that no sample has to wait."""
    _rehearse_all()


@cache
def _rehearse_all() -> None:
    # Numba compiles one at a time, so those that a new stream may be waiting for come first.
    rows = np.random.default_rng(0).standard_normal((60, 2))
    known = Detector(channels=2, noise_power=1.0, window=2)
    known.update(rows[0])
    known.update(rows)
    known.update(100 * rows, np.arange(60))
    related = Detector(warmup=40)
    related.update(rows[:, [0, 0]], explain=True)
    related.update(rows, np.arange(60))
    related.accept(rows)
    for method in METHODS:
        methods.recipe_of(method).compile_kernels(method)
    learned = Detector(warmup=40, band=(0.1, 0.4), sample_rate=1.0, window=2)
    learned.update(rows, start_time=0)
    learned.update(rows, start_time=1000)
    awkward = np.column_stack([rows[:, 0] ** 9, np.arange(60.0) ** 2, rows[:, 1]])
    Detector(warmup=40, context=["2"], per_channel={"0": {"wraps_at": 1e9}}).update(awkward)
    hum = np.sin(np.arange(1000.0))[:, None] + 0.1 * np.tile(rows[:, 0], 17)[:1000, None]
    Detector(method="spectral", warmup=900).update(hum)
    Detector(method="spectral", sample_rate=8000, warmup=20_000).update(
        np.random.default_rng(0).standard_normal((24_000, 1))
    )
    array = Detector(warmup=40, min_sensors=2)
    array.update(rows)
    array.remember("loud", 100 * rows[:, [0, 0]])
    array.update(100 * rows[:, [0, 0]])
    array.accept(100 * rows[:, [0, 0]])
    array.update(rows)


def compile_last_kernels(*, learned: bool) -> None:
    """Those that a run needs after its baseline's and its method's: about half of the work."""
    rows = np.random.default_rng(0).standard_normal((60, 2))
    if learned:
        whitened = Whitened(rows, NO_FAULTS, (rows, None))
        watcher = ResidualWatcher.fit(rows, Settings())
        watcher.run(whitened, False, np.zeros(len(rows)), np.zeros(len(rows), np.int64))
    Detector(method="exact", direction=[1, 1], noise_power=1.0).update(100 * rows)
