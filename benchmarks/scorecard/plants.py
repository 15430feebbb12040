"""Scores on industrial data: the Tennessee Eastman plant and the SKAB pump rig."""

from typing import NamedTuple

import numpy as np

from benchmarks.scorecard import recordings
from benchmarks.scorecard.recordings import TEP_FAULT_ROW, TEP_FAULTS
from detector_core import Detector

SKAB_WARMUP = 400
SKAB_SETTINGS = {"subspace": {"snr": 16.0, "arl": 1e3}, "adaptive": {"arl": 1e3}}
SKAB_SETTINGS["spectral"] = SKAB_SETTINGS["subspace"]
_NAB_WINDOW = 60.0
_NAB_FALSE = -0.11


class PlantScore(NamedTuple):
    false_alarms: int  # on the run without a fault
    early: int  # before the fault, over all other runs
    delays: dict[int, int]  # of the faults that were found

    @property
    def median_delay(self):
        return float(np.median(list(self.delays.values()))) if self.delays else float("inf")


def score_tep(alarm_rows):
    """`alarm_rows(run)` gives the rows of a test run at which a detector alarms."""
    runs = recordings.tennessee_eastman()[1]
    alarms = {fault: np.asarray(alarm_rows(runs[fault])) for fault in TEP_FAULTS}
    late = {fault: rows[rows >= TEP_FAULT_ROW] for fault, rows in alarms.items()}
    return PlantScore(
        false_alarms=len(alarm_rows(runs[0])),
        early=sum(int((rows < TEP_FAULT_ROW).sum()) for rows in alarms.values()),
        delays={fault: int(rows[0]) - TEP_FAULT_ROW for fault, rows in late.items() if len(rows)},
    )


def tep(method, warmup=500):
    detector = Detector(method=method, warmup=warmup)
    detector.update(recordings.tennessee_eastman()[0][-warmup:])
    trained = detector.snapshot()

    def alarm_rows(run):
        events = Detector.restore(trained).update(run).events
        return [event.index - warmup for event in events if event.type == "alarm"]

    return score_tep(alarm_rows)


def nab_points(changes, predictions):
    """One file's points under NAB's standard profile; both arguments are in seconds."""
    points, in_window, previous_end = 0.0, np.zeros(len(predictions), bool), -np.inf
    for change in changes:
        start, end = max(change, previous_end), change + _NAB_WINDOW
        inside = (predictions >= start) & (predictions <= end)
        in_window |= inside
        previous_end = end
        if not inside.any():
            points -= 1.0
            continue
        fraction = (predictions[inside][0] - start) / (end - start)
        points += _NAB_FALSE + 0.555 * (1 - np.tanh(np.pi * (fraction - 0.5)) / np.tanh(np.pi / 2))
    return points + _NAB_FALSE * np.count_nonzero(~in_window)


def skab(method, **changes):
    """The NAB score over all files, with alarms and clears as the predictions."""
    points, windows = 0.0, 0
    for samples, seconds, change_rows in recordings.skab():
        settings = {"warmup": SKAB_WARMUP, **SKAB_SETTINGS[method], **changes}
        events = Detector(method=method, **settings).update(samples, times=seconds).events
        rows = [event.index for event in events if event.type in ("alarm", "clear")]
        changes_seen = seconds[change_rows[change_rows >= SKAB_WARMUP]]
        points += nab_points(changes_seen, seconds[rows])
        windows += len(changes_seen)
    return 100 * (points + windows) / (2 * windows)
