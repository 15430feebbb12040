"""What is stored about a stream beside its detector, and how that reads in a reply."""

import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import orjson

import detector_core
from detector_core import Settings
from detector_core.inputs.channel_order import former_places
from detector_core.inputs.words import code_of, is_code
from detector_core.numerics.arrays import Floats
from service.formats.column_names import unit_after_name
from service.store.batches import INACTIVE, Run, TimeSource
from service.store.days import DAY, Day, tallied
from service.store.event_fields import iso_time
from service.store.store import StreamRow
from service.streams.trend import Trend, described, extended

Condition = Literal[
    "alarm", "damaged", "silent", "inactive", "learning", "unwatched", "degraded", "ok"
]

# The weight of the newest pause in the running averages behind `rate`.
_SMOOTHING = 0.1
_REMOVED_KEPT = _SETBACKS_KEPT = 1000
_WORDS_KEPT, _LONGEST_WORD = 256, 64
_UNSOUND = ("missing", "flat", "faded", "learning")


@dataclass(slots=True)
class Profile:
    """What changes only with a snapshot."""

    created: int
    settings: dict[str, Any]  # as the user gave them, without defaults
    channel_names: Sequence[str] | None = None
    # Stored samples are never rewritten. For each time that the channels moved, oldest first: the
    # index from which the move applies, and each present channel's column before it, or None.
    layouts: list[tuple[int, list[int | None]]] = field(default_factory=list)
    # The names of removed channels, whose sensors may go on sending.
    removed: list[str] = field(default_factory=list)
    rate_inferred: bool = False
    # What the configuration's patterns last gave it.
    inherited: dict[str, Any] = field(default_factory=dict)
    # What its samples have stated: units by channel, and the words that codes stand for.
    units: dict[str, str] = field(default_factory=dict)
    words: list[str] = field(default_factory=list)
    # The number of the baseline that is or was last in force, and the highest so far.
    baseline: int = 0
    baselines: int = 0
    set_aside: bool = False  # that baseline left by a change of settings, which may be undone
    # The position and the time of each row with which the sensors' clocks had gone back.
    setbacks: list[tuple[int, int]] = field(default_factory=list)

    @property
    def labels(self) -> dict[str, str]:
        return self.settings.get("labels") or {}

    def as_settings(self) -> Settings:
        return Settings.model_validate(self.settings)

    def unit_of(self, name: str) -> str | None:
        """For a channel that has none in the settings."""
        return self.units.get(name) or unit_after_name(name)

    def word_of(self) -> dict[float, str]:
        """By code."""
        return {code_of(word): word for word in self.words}

    def note_stated(self, units: Mapping[str, str], words: Collection[str]) -> bool:
        """Returns whether any of it is new, and so needs a checkpoint."""
        if not (units or words):
            return False
        known, before = self.word_of(), (dict(self.units), len(self.words))
        self.units |= units
        for word in sorted(words):
            if is_code(code := code_of(word)) and code not in known and len(known) < _WORDS_KEPT:
                known[code] = word
                self.words += [word] * (len(word) <= _LONGEST_WORD)
        return before != (self.units, len(self.words))

    def note_move(self, index: int, places: list[int | None]) -> None:
        """From this index on, the channels stand where they have come from these places."""
        self.layouts = [
            (until, [None if place is None else columns[place] for place in places])
            for until, columns in self.layouts
        ]
        if index > (self.layouts[-1][0] if self.layouts else 0):
            self.layouts.append((index, places))

    def note_setback(self, index: int, time: int) -> None:
        self.setbacks = [*self.setbacks[1 - _SETBACKS_KEPT :], (index, time)]

    def run_of_time(self, time: int, next_offset: int) -> range:
        """The latest run of positions whose times rise, and begin no later than this."""
        stop = next_offset
        for start, first in reversed(self.setbacks):
            if first <= time:
                return range(start, stop)
            stop = start
        return range(stop)

    def note_removals(self, before: tuple[str, ...], after: tuple[str, ...]) -> None:
        """Of the channels that are gone, and not merely renamed."""
        stayed = set(former_places(before, after) or range(len(before)))
        gone = [*self.removed, *(name for place, name in enumerate(before) if place not in stayed)]
        self.removed = [name for name in gone[-_REMOVED_KEPT:] if name not in after]

    @property
    def lists_channels(self) -> bool:
        """Whether the user has named the channels, so that no sensor may add itself."""
        return isinstance(self.settings.get("channels"), list | tuple)

    @property
    def channel_count(self) -> int | None:
        return len(self.channel_names) if self.channel_names else None


@dataclass  # without slots, which orjson takes twice as long to write
class Activity:
    """What changes with every batch. Times are in nanoseconds."""

    statistic: float | None = None
    threshold: float | None = None
    last_arrival: int | None = None
    last_time: int | None = None
    clock: tuple[int, int] | None = None  # a sample's index and the time that the data gave it
    mean_pause: float = 0.0
    mean_length: float = 0.0
    long_pause: float = 0.0
    silent: bool = False
    damaged: bool = False
    readings: dict[str, Any] | None = None  # see `Joining.summary`
    silenced: bool = False  # a silence has held back events, and its end is yet to be dealt with
    withheld: bool = False  # nobody has been told of the newest alarm
    monitored: int = 0  # samples
    expected_false: float = 0.0  # alarms in those, at the rates that were asked for
    verdicts: dict[str, int] = field(default_factory=dict)
    deviation: float | None = None
    trend: Trend | None = None
    active: bool = True
    # How many channels are watched, and how many others should be.
    watched: int | None = None
    unsound: int = 0
    has_band: bool = False  # whether that of the baseline in force has been stored
    marked: tuple[int, int] = (0, 0)  # the position and the time of the latest mark
    today: Day | None = None  # as far as it has come

    def note_condition(self, detector: "detector_core.Detector") -> None:
        """With fewer sound channels than are needed for an alarm, none counts as watched."""
        self.deviation, self.active = detector.deviation, detector.active
        health, needed = detector.health(), detector.settings.min_sensors
        sound = health.count("ok")
        self.watched, self.unsound = sound * (sound >= needed), sum(map(health.count, _UNSOUND))

    @property
    def present_deviation(self) -> float | None:
        """None while the stream is silent or damaged, when the last one says nothing of now."""
        return None if self.silent or self.damaged else self.deviation

    def note_monitored(self, count: int, arl: float) -> None:
        self.monitored += count
        self.expected_false += count / arl

    def tally(self, run: Run, deviation: Floats, rate: float | None) -> list[Day]:
        """Before `note_run`. Returns the days that are over."""
        if rate:
            step = 1e9 / rate
        elif run.timing.listed is not None and len(deviation) > 2:
            step = float(np.median(np.diff(run.timing.listed / 1.0)))
        else:
            last = run.timing.at(len(deviation) - 1)
            step = (last - (self.last_time or last)) / len(deviation) * (not self.silent)
        *over, self.today = tallied(self.today, run, deviation, min(max(step, 0.0), DAY))
        return over

    def note_run(self, run: Run, deviation: Floats, first_index: int, now: int) -> int:
        """Returns how many of its samples were monitored."""
        length, timing, watched = len(run.values), run.timing, run.threshold > 0
        if (threshold := run.threshold.item(-1)) != INACTIVE:
            self.statistic, self.threshold = run.statistic.item(-1), threshold
        self.trend = extended(self.trend, timing, deviation, watched)
        self.last_time = timing.at(length - 1)
        if timing.clock is TimeSource.STARTED:
            self.clock = (first_index, timing.first)
        elif timing.clock is TimeSource.LISTED:
            self.clock = (first_index + length - 1, self.last_time)
        if self.last_arrival is not None:
            pause = max(now - self.last_arrival, 0)
            self.mean_pause += _SMOOTHING * (pause - self.mean_pause)
            self.mean_length += _SMOOTHING * (length - self.mean_length)
            # A sender's rhythm is learned from its longer pauses, and an outage fades from it.
            self.long_pause = max(pause, (1 - _SMOOTHING) * self.long_pause)
        self.last_arrival = now
        self.silent = False
        return int(np.count_nonzero(watched))

    def restart_clock(self, last_index: int) -> None:
        """Count from the newest sample, so that a new sample rate leaves the past alone."""
        if self.clock is not None and self.last_time is not None:
            self.clock = (last_index, self.last_time)

    def patience(self, batch_seconds: float, least_seconds: float) -> int:
        """How long to wait for the next batch before calling the stream silent."""
        rhythm = max(self.long_pause, batch_seconds * 1e9)
        return round(min(max(least_seconds * 1e9, 3 * rhythm), 2.0**61))

    def _rate(self) -> float | None:
        """Samples arriving a second. It falls once the next batch is well overdue."""
        if self.last_arrival is None or not self.mean_pause:
            return None
        overdue = time.time_ns() - self.last_arrival - 2 * self.long_pause
        return 1e9 * self.mean_length / (self.mean_pause + max(overdue, 0.0))

    def summary(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "threshold": self.threshold,
            "deviation": self.deviation,
            "trend": described(self.trend),
            "active": self.active,
            "unsound_channels": self.unsound,
            "rate": self._rate(),
            "last_arrival": iso_time(self.last_arrival),
            "last_time": iso_time(self.last_time),
            "silent": self.silent,
            "damaged": self.damaged,
            "readings": self.readings,
            "false_alarms": {
                "samples": self.monitored,
                "expected": self.expected_false,
                "judged_normal": self.verdicts.get("normal", 0),
                "judged_real": self.verdicts.get("real", 0),
            },
        }


def read_record(row: StreamRow) -> tuple[Profile, Activity]:
    """A part that cannot be read comes back blank, so that one bad row does not stop a listing."""
    profile, activity = Profile(created=0, settings={}), Activity()
    with suppress(ValueError, TypeError):
        profile = Profile(**orjson.loads(row.profile))
    with suppress(ValueError, TypeError):
        activity = Activity(**orjson.loads(row.activity))
    return profile, activity


def condition_of(state: str, activity: Activity) -> Condition:
    """The one word that says most of how a stream stands. Only "ok" means that all is watched."""
    facts: dict[Condition, bool] = {
        "alarm": state == "alarm",
        "damaged": activity.damaged,
        "silent": activity.silent,
        "inactive": not activity.active,
        "learning": state == "learning",
        "unwatched": activity.watched == 0,
        "degraded": activity.unsound > 0,
    }
    return next((word for word, holds in facts.items() if holds), "ok")


def summarise(
    name: str, state: str, next_offset: int, profile: Profile, activity: Activity
) -> dict[str, Any]:
    return {
        "id": name,
        "state": state,
        "condition": condition_of(state, activity),
        "labels": profile.labels,
        "next_offset": next_offset,
        "created": iso_time(profile.created),
        "channel_count": profile.channel_count,
        "sample_rate": profile.settings.get("sample_rate"),
        **activity.summary(),
    }
