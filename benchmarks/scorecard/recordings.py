"""The recordings as arrays, each with the settings that it is scored on."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from benchmarks.recordings_folder import RECORDINGS
from detector_core import Detector

TEP_FAULTS = (1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21)
TEP_FAULT_ROW = 160


@dataclass(frozen=True)
class Seismogram:
    samples: np.ndarray
    sample_rate: float
    band: tuple[float, float] | None
    warmup: int
    start: int = 0
    false_alarm_every: str = "1d"

    def varied(self, channels=slice(None), **changes):
        return replace(self, samples=self.samples[:, channels], **changes)

    def detector(self, method):
        return Detector(
            method=method,
            sample_rate=self.sample_rate,
            band=self.band,
            warmup=self.warmup,
            false_alarm_every=self.false_alarm_every,
        )

    def alarm_seconds(self, method):
        """Seconds from the file's first row."""
        events = self.detector(method).update(self.samples[self.start :]).events
        indexes = np.array([event.index for event in events if event.type == "alarm"])
        return (indexes + self.start) / self.sample_rate


def _csv_channels(name):
    with (RECORDINGS / name).open() as lines:
        width = next(lines).count(",")
        return np.loadtxt(lines, delimiter=",", usecols=range(1, width + 1))


@cache
def copenhagen():
    return Seismogram(np.load(RECORDINGS / "seismic/copenhagen-quiet.npy"), 20.0, (0.5, 3), 12000)


@cache
def graefenberg():
    return Seismogram(_csv_channels("seismic/graefenberg.csv"), 20.0, (0.5, 3), 8000)


@cache
def unterhaching():
    return Seismogram(_csv_channels("seismic/unterhaching.csv"), 50.0, (10, 20), 1300)


@cache
def tennessee_eastman():
    """The training run, and the test runs by fault number; 0 has no fault."""
    runs = {fault: np.loadtxt(RECORDINGS / f"tep/d{fault:02}_te.dat") for fault in (0, *TEP_FAULTS)}
    return np.loadtxt(RECORDINGS / "tep/d00.dat").T, runs


@cache
def skab():
    """For each file: its samples, their times in seconds, and the rows of the change points."""
    files = []
    for path in sorted((RECORDINGS / "skab").glob("*.csv")):
        cells = np.loadtxt(path, delimiter=";", skiprows=1, dtype=str)
        seconds = cells[:, 0].astype("datetime64[s]").astype(float)
        changes = np.flatnonzero(cells[:, 10].astype(float))
        files.append((cells[:, 1:9].astype(float), seconds, changes))
    return files
