"""Scores on the seismic recordings, from any detector's alarm times in seconds."""

from typing import NamedTuple

import numpy as np

from benchmarks.scorecard import peers, recordings

P_WAVE, QUIET_AGAIN = 703.0, 1200.0  # Gräfenberg, in seconds
STA_LTA_TRIGGER = 717.3
EARTHQUAKES = (29.6, 178.5, 206.9)  # Unterhaching, where STA/LTA fires
TOLERANCE = 2.0
# Unterhaching's earthquakes last seconds, so STA/LTA needs ObsPy's tutorial settings there.
_LOCAL_STA_LTA = {"short": 0.5, "long": 10.0, "coinciding": 3}


class TeleseismScore(NamedTuple):
    before: int
    first: float
    during: int
    after: int


class LocalScore(NamedTuple):
    found: int
    others: int


def score_graefenberg(seconds):
    during = seconds[(seconds >= P_WAVE) & (seconds <= QUIET_AGAIN)]
    first = float(during[0]) if len(during) else float("inf")
    before, after = int((seconds < P_WAVE).sum()), int((seconds > QUIET_AGAIN).sum())
    return TeleseismScore(before, first, len(during), after)


def score_unterhaching(seconds):
    found = sum(bool((np.abs(seconds - quake) <= TOLERANCE).any()) for quake in EARTHQUAKES)
    return LocalScore(found, len(seconds) - found)


def alarm_seconds(record, detector):
    """`detector` is one of our methods, or "STA/LTA"."""
    if detector != "STA/LTA":
        return record.alarm_seconds(detector)
    filtered = peers.band_passed(record.samples[record.start :], record.band, record.sample_rate)
    options = _LOCAL_STA_LTA if record.band == recordings.unterhaching().band else {}
    seconds = peers.sta_lta_alarms(filtered, record.sample_rate, **options)
    return (
        seconds[seconds * record.sample_rate >= record.warmup] + record.start / record.sample_rate
    )


def copenhagen_variations(band):
    record = recordings.copenhagen().varied(band=band)
    starts = ((0, 6000), (20_000, 12_000), (100_000, 12_000), (250_000, 12_000), (400_000, 24_000))
    return [record.varied(start=start, warmup=warmup) for start, warmup in starts]


def graefenberg_variations():
    record = recordings.graefenberg()
    return [
        record.varied(warmup=4000),
        record.varied(warmup=12_000),
        record.varied(start=3000),
        record.varied(slice(1, None, 2)),
        record.varied(slice(10, None)),
    ]


def unterhaching_variations():
    record = recordings.unterhaching()
    return [
        record.varied(warmup=700),
        record.varied(warmup=1000),
        record.varied(start=100),
        record.varied(start=400, warmup=1000),
        record.varied([0, 1, 4]),
    ]
