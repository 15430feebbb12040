"""Scores on families of plants and machines, whose recordings come with labelled events."""

import json
from typing import NamedTuple

import numpy as np

from benchmarks.recordings_folder import RECORDINGS
from detector_core import Detector
from service.scoring import score

FAMILIES = ("gecco", "batadal", "bearings", "heartbeat", "pump", "transformer", "turbofans")
# Restless plants, on which `merit` is measured.
PLANTS = ("wells", "quiet_wells", "hydraulic", "air_handlers", "gait", "nab", "smap", "smd")


class Tally(NamedTuple):
    false_alarms: int
    percent_in_alarm: float  # of normal time
    found: int
    events: int
    open_at_end: int  # recordings


def merit_of(tally):
    """The F1 score of the events, times the share of normal time that is not in alarm."""
    f1 = 2 * tally.found / (tally.found + tally.events + tally.false_alarms)
    return f1 * (1 - tally.percent_in_alarm / 100)


def merit(tallies):
    """The mean over the families that have events."""
    return float(np.mean([merit_of(each) for each in tallies if each.events]))


def recordings(family, warmup_factor=1.0, start=0.0):
    """Each with another warm-up length, or without this share of its warm-up at the start."""
    for path in sorted(RECORDINGS.glob(f"labelled/{family}/*.npz")):
        with np.load(path) as stored:
            recording = dict(stored) | {"settings": json.loads(str(stored["settings"]))}
        skipped = int(start * recording["settings"]["warmup"])
        recording["settings"]["warmup"] = int(recording["settings"]["warmup"] * warmup_factor)
        for name in recording.keys() & {"samples", "times"}:
            recording[name] = recording[name][skipped:]
        for name in ("events", "ignore"):
            recording[name] = np.maximum(recording[name] - skipped, 0)
        yield recording


def our_episodes(method, **settings):
    """A function that gives the first row of each episode in a recording, and the row after."""

    def find(recording):
        samples, found = recording["samples"].astype(float), []
        detector = Detector(method=method, **recording["settings"] | settings)
        for event in detector.update(samples, times=recording.get("times")).events:
            if event.type == "alarm":
                found.append([event.index, len(samples)])
            elif event.type == "clear":
                found[-1][1] = event.index
        return found

    return find


def tally(family, find_episodes):
    """By the scoring of `subspace-cusum evaluate`. An event lasts until its grace is over."""
    false_alarms = normal_rows = held_rows = found = total = open_at_end = 0
    for recording in family:
        watched, grace = (
            (recording["settings"]["warmup"], len(recording["samples"])),
            int(recording["grace"]),
        )
        events = [(start, stop + grace) for start, stop in recording["events"]]
        events = [event for event in events if event[1] > watched[0]]
        episodes = find_episodes(recording)
        result = score(episodes, events, watched, recording["ignore"])
        found += sum(alarm is not None for alarm in result.first_alarms)
        false_alarms += len(result.other_alarms)
        normal_rows += result.normal_rows
        held_rows += result.held_rows
        total += len(events)
        open_at_end += any(stop >= watched[1] for _, stop in episodes)
    return Tally(false_alarms, 100 * held_rows / max(normal_rows, 1), found, total, open_at_end)
