"""The settings shared by the library, the routes and the command."""

import difflib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from detector_core.inputs.channel_order import former_places
from detector_core.inputs.per_channel import (
    ActiveWhen,
    ChannelSettings,
    Labels,
    PerChannel,
    check_condition,
    check_per_channel,
    matching,
    resolved,
)
from detector_core.inputs.sensors import Sensor, check_sensors, group_channels
from detector_core.inputs.signature import (
    LONGEST_DELAY,
    Patterns,
    Signature,
    columns_of,
    shared_band,
    time_scale,
)
from detector_core.methods.table import METHODS

Count = Annotated[int, Field(strict=True, ge=1, le=2**31)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
ChannelName = Annotated[str, Field(min_length=1, max_length=256)]
ChannelNames = Annotated[tuple[ChannelName, ...], Field(min_length=1)]
Durations = Annotated[tuple[str, ...], Field(min_length=1, max_length=8)]
FaultOrders = Annotated[dict[ChannelName, Positive], Field(min_length=1, max_length=64)]
Vector = tuple[Number, ...]
Vectors = Annotated[tuple[Vector, ...], Field(min_length=1)]
if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]

MAX_ARL = 1e15
MOST_CHANNELS = 16384
_RINGING_RATE = 2000.0  # empirical, in Hz
_FINEST_BAND = 1e-7  # of the sample rate; below it, rounding makes the filter unstable
_UNITS = {
    "ms msec millisecond": 1e-3,
    "s sec second": 1,
    "m min minute": 60,
    "h hr hour": 3600,
    "d day": 86400,
    "w wk week": 604800,
    "mo month": 365.25 * 86400 / 12,
    "y yr year": 365.25 * 86400,
}
_SECONDS = {
    spelling: seconds
    for names, seconds in _UNITS.items()
    for name in names.split()
    for spelling in (name, name + "s" * (len(name) > 1))
}
_PART = re.compile(r"(\d++(?:\.\d*+)?)\s*+([a-zA-Z]++)[\s,]*+(?:and\s++)?")


def parse_duration(text: str) -> float:
    """Seconds in a duration such as "90s", "1h30m" or "30 days"."""
    parts = _PART.findall(text) if re.fullmatch(rf"\s*+(?:{_PART.pattern})++", text) else []
    # A capital M could as well be a month.
    if not parts or any(unit == "M" or unit.lower() not in _SECONDS for _, unit in parts):
        raise ValueError(
            f"expected a duration such as '90s', '15m', '1h30m' or '30 days', got {text!r:.60}"
        )
    return sum(float(amount) * _SECONDS[unit.lower()] for amount, unit in parts)


def _in_seconds(given: Any) -> Any:
    return f"{given}s" if type(given) in (int, float) else given


def _independent(vectors: tuple[tuple[float, ...], ...]) -> bool:
    import numpy as np  # here, so that the command starts without it

    matrix = np.array(vectors, float)
    for axis in (1, 0):  # channels may differ in units by any factor
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1.0)
    return int(np.linalg.matrix_rank(matrix, rtol=1e-10)) == len(matrix)


class Part(IntEnum):
    """The parts of a running detector. Each is built on the later ones, and falls with them."""

    NOTHING = 0
    THRESHOLD = 1  # with the statistic, and any open episode
    SCORES = 2  # and so the calibration
    BASELINE = 3


@dataclass(frozen=True)
class Invalidates:
    """What a change to a setting makes out of date: `part`, or the baseline if `baseline_if`."""

    part: Part
    baseline_if: Callable[["Settings", "Settings"], bool] = lambda before, after: False


def _counts_in_seconds(before: "Settings", after: "Settings") -> bool:
    return (
        bool(after.band or after.cycles or after.patterns or after.speed) or after.min_sensors > 1
    )


def _regroups_sensors(before: "Settings", after: "Settings") -> bool:
    """Renaming does not. With `min_sensors` at 1, the baseline knows nothing of sensors."""
    if after.min_sensors == 1:
        return False
    width = before.channel_count or after.channel_count
    if width is None:
        return True
    old, new = ([one.columns for one in each.sensors_among(width)] for each in (before, after))
    return old != new


def _changes_context(before: "Settings", after: "Settings") -> bool:
    """Renaming a context channel does not."""
    if before.channels is None or after.channels is None:
        return before.context != after.context
    return before.context_columns() != after.context_columns()


def _changes_speed(before: "Settings", after: "Settings") -> bool:
    """Renaming its channel does not."""
    if before.channels is None or after.channels is None:
        return before.speed != after.speed
    return before.speed_column != after.speed_column


def _changes_watched(before: "Settings", after: "Settings") -> bool:
    """Not where the channel of `active_when` is context too, and so never was watched."""
    if before.channels is None or after.channels is None:
        return set(before.unwatched) != set(after.unwatched)
    return before.unwatched_columns(MOST_CHANNELS) != after.unwatched_columns(MOST_CHANNELS)


def _changes_angles(before: "Settings", after: "Settings") -> bool:
    def periods(settings: "Settings") -> object:
        if width := before.channel_count or after.channel_count:
            return [own.get("wraps_at") for own in settings.of_channels(width)]
        given = (settings.per_channel or {}).items()
        return {key: own["wraps_at"] for key, own in given if "wraps_at" in own}

    return periods(before) != periods(after)


def _changes_domain(before: "Settings", after: "Settings") -> bool:
    return before.by_frequency != after.by_frequency


def _changes_shared_filter(before: "Settings", after: "Settings") -> bool:
    """A learned baseline gives all channels one filter if it has a direction to keep intact."""
    return after.noise_power is None and (before.direction is None) != (after.direction is None)


class Settings(BaseModel):
    """What to detect, and how often a false alarm is acceptable. Every field is optional."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    channels: Annotated[
        Count | ChannelNames | None, Invalidates(Part.NOTHING, _regroups_sensors)
    ] = Field(
        None, description="A count or a list of names; by default, taken from the first samples."
    )
    method: Annotated[MethodName, Invalidates(Part.SCORES, _changes_domain)] = Field(
        "subspace", description="The statistic to watch."
    )
    snr: Annotated[Number, Field(ge=1e-3, le=1e6), Invalidates(Part.SCORES)] = Field(
        1.0, description="The weakest change to design for, as signal power over noise power."
    )
    rank: Annotated[Count, Invalidates(Part.SCORES)] = Field(
        1, description="Dimension of the emerging subspace."
    )
    arl: Annotated[Number, Field(ge=10, le=MAX_ARL), Invalidates(Part.THRESHOLD)] = Field(
        1e6, description="Mean number of samples between false alarms."
    )
    # It acts only through `arl`.
    false_alarm_every: Annotated[str | None, Invalidates(Part.NOTHING)] = Field(
        None, description="The same as a duration, such as 12h or 1d; needs sample_rate."
    )
    sample_rate: Annotated[
        Annotated[Number, Field(ge=1e-9, le=1e9)] | None,
        Invalidates(Part.NOTHING, _counts_in_seconds),
    ] = Field(None, description="Samples per second.")
    window: Annotated[Count | None, Invalidates(Part.SCORES)] = Field(
        None, description="Overrides the designed window, in samples."
    )
    drift: Annotated[Positive | None, Invalidates(Part.SCORES)] = Field(
        None, description="Overrides the designed drift."
    )
    threshold: Annotated[Positive | None, Invalidates(Part.THRESHOLD)] = Field(
        None, description="Overrides the designed threshold."
    )
    noise_power: Annotated[Positive | None, Invalidates(Part.BASELINE)] = Field(
        None, description="Known variance of white noise; without it the baseline is learned."
    )
    warmup: Annotated[
        Annotated[int, Field(strict=True, ge=20, le=2**31)] | None, Invalidates(Part.NOTHING)
    ] = Field(None, description="Samples of normal data to learn from.")
    band: Annotated[tuple[Positive, Positive] | None, Invalidates(Part.BASELINE)] = Field(
        None, description="Low and high edge of a causal band-pass, in Hz."
    )
    known_subspace: Annotated[Vectors | None, Invalidates(Part.BASELINE)] = Field(
        None, description="Vectors to project out before detection."
    )
    direction: Annotated[Vector | None, Invalidates(Part.SCORES, _changes_shared_filter)] = Field(
        None, description="The direction of the change, for the exact method."
    )
    context: Annotated[ChannelNames | None, Invalidates(Part.NOTHING, _changes_context)] = Field(
        None,
        description="Channels that explain the others, such as load or speed, and never alarm.",
    )
    speed: Annotated[ChannelName | None, Invalidates(Part.NOTHING, _changes_speed)] = Field(
        None, description="With spectral: the channel of the shaft's speed in rpm, to go by orders."
    )
    fault_orders: Annotated[FaultOrders | None, Invalidates(Part.NOTHING)] = Field(
        None, description="With speed: names for multiples of the shaft's rate."
    )
    cycles: Annotated[Durations | None, Invalidates(Part.BASELINE)] = Field(
        None, description="Durations with which normal behaviour repeats, such as 1d and 1w."
    )
    cycle_zone: Annotated[str | None, Invalidates(Part.BASELINE)] = Field(
        None, description="The time zone whose clock the cycles follow; by default UTC."
    )
    per_channel: Annotated[PerChannel | None, Invalidates(Part.NOTHING, _changes_angles)] = Field(
        None,
        description="By a channel's name, or a pattern with *: its unit, watch, ignore_below, "
        "wraps_at and valid.",
    )
    active_when: Annotated[ActiveWhen | None, Invalidates(Part.NOTHING, _changes_watched)] = Field(
        None, description="When the plant is running. Other rows are neither watched nor learned."
    )
    settle: Annotated[str | None, BeforeValidator(_in_seconds), Invalidates(Part.NOTHING)] = Field(
        None, description="How long rows still count as inactive after each start, such as 30m."
    )
    labels: Annotated[Labels | None, Invalidates(Part.NOTHING)] = Field(
        None, description="Such as its site, by which a server filters, groups and routes it."
    )
    sensors: Annotated[
        dict[ChannelName, ChannelNames] | None, Invalidates(Part.NOTHING, _regroups_sensors)
    ] = Field(
        None,
        description="Channels that share a fate, by the sensor's name. By default SEED names go "
        "by station, and any other channel is a sensor.",
    )
    min_sensors: Annotated[Count, Invalidates(Part.BASELINE)] = Field(
        1, description="An alarm needs evidence on this many sensors."
    )
    patterns: Annotated[Patterns | None, Invalidates(Part.THRESHOLD)] = Field(
        None, description="Remembered events to watch for as well, by name."
    )
    max_lateness: Annotated[str | None, BeforeValidator(_in_seconds), Invalidates(Part.NOTHING)] = (
        Field(
            None,
            description="How long a row waits for separate readings, such as 30s. By default three "
            "sample periods, and at least 5s.",
        )
    )
    hop: Annotated[Count, Invalidates(Part.SCORES)] = Field(
        1, description="Refresh the direction every this many samples."
    )
    after_alarm: Annotated[Literal["hold", "restart", "relearn"], Invalidates(Part.THRESHOLD)] = (
        Field(
            "hold",
            description="Hold until the episode ends, restart at zero, or learn a new baseline.",
        )
    )

    @property
    def channel_count(self) -> int | None:
        """The number of channels, where the settings give it."""
        return len(self.channels) if isinstance(self.channels, tuple) else self.channels

    @property
    def by_frequency(self) -> bool:
        """Whether the method watches each frequency by itself."""
        return METHODS[self.method].by_frequency

    @property
    def watcher_count(self) -> int:
        """How many statistics share one half of the false alarms, leaving the method the other."""
        return (self.min_sensors > 1) + len(self.patterns or ())

    def names_of(self, width: int) -> tuple[str, ...]:
        """The names of so many channels. Unnamed ones go by "0", "1", ..."""
        return self.channels if isinstance(self.channels, tuple) else tuple(map(str, range(width)))

    def sensors_among(self, width: int) -> list[Sensor]:
        """The sensors that so many channels make up. Context is no part of any."""
        return group_channels(self.names_of(width), self.sensors or {}, self.unwatched)

    def of_channels(self, width: int) -> list[ChannelSettings]:
        """What `per_channel` says of each of so many channels."""
        return resolved(self.per_channel, self.names_of(width))

    @property
    def explaining(self) -> tuple[str, ...]:
        """The channels of `context`, and that of `speed`."""
        return tuple(dict.fromkeys((*(self.context or ()), *filter(None, [self.speed]))))

    @property
    def speed_column(self) -> int | None:
        """The place of that channel."""
        return self.context_columns()[self.explaining.index(self.speed)] if self.speed else None

    @property
    def watches_envelope(self) -> bool:
        """Whether the sensors are fast enough for impacts to ring, and are watched whole."""
        is_whole = not (self.noise_power or self.band or self.known_subspace)
        is_fast = bool(self.speed) or (self.sample_rate or 0) >= _RINGING_RATE
        return self.by_frequency and is_whole and is_fast

    @property
    def unwatched(self) -> tuple[str, ...]:
        """Those and the channel of `active_when`. They never alarm, and may hold words."""
        gate = (self.active_when["channel"],) if self.active_when else ()
        return tuple(dict.fromkeys((*self.explaining, *gate)))

    def unwatched_columns(self, width: int) -> list[int]:
        """Their places among so many channels."""
        names = self.names_of(width)[:width] if (unwatched := self.unwatched) else ()
        return [place for place, name in enumerate(names) if name in unwatched]

    def context_columns(self) -> list[int]:
        """The places of the context channels. Unnamed channels go by "0", "1", ..."""
        named = self.channels if isinstance(self.channels, tuple) else None
        return [named.index(name) if named else int(name) for name in self.explaining]

    def changed(self, /, **changes: Any) -> "Settings":
        """A copy with some settings changed; None puts one back to its default.

        Where named channels move, the settings that refer to them follow, unless among the changes.
        """
        kept = self.model_dump(exclude_defaults=True)
        if self.false_alarm_every is not None or changes.get("false_alarm_every") is not None:
            kept.pop("arl", None)
        if changes.get("arl") is not None:
            kept.pop("false_alarm_every", None)
        if "channels" in changes:
            kept |= self._following(Settings(channels=changes["channels"]).channels)
        return Settings.model_validate(kept | changes)

    def as_changes(self) -> dict[str, Any]:
        """The changes that turn any settings into these."""
        return dict.fromkeys(Settings.model_fields) | self.model_dump(exclude_defaults=True)

    @property
    def longest_cycle(self) -> float:
        """In seconds; zero without any."""
        return max(map(parse_duration, self.cycles or ()), default=0)

    @property
    def _names_channels(self) -> bool:
        return bool(self.unwatched or self.per_channel or self.sensors or self.watcher_count)

    def _following(self, channels: int | tuple[str, ...] | None) -> dict[str, Any]:
        """The settings that refer to channels, once these have been moved or renamed."""
        following: dict[str, Any] = {}
        if places := former_places(self.channels, channels):
            following["direction"] = self.direction and _moved(self.direction, places)
            known = self.known_subspace
            following["known_subspace"] = known and [_moved(vector, places) for vector in known]
        places = places or list(range(self.channel_count or 0))
        now: dict[str, str] = {}
        removed: set[str] = set()
        if not self.channels and isinstance(channels, tuple):
            now = {
                str(place): name
                for place, name in enumerate(channels)
                if str(place) not in channels
            }
        elif self.channel_count and self._names_channels:
            names = channels if isinstance(channels, tuple) else map(str, range(len(places)))
            old = self.names_of(self.channel_count)
            moves = zip(places, names, strict=False)
            now = {old[place]: name for place, name in moves if place is not None}
            removed = set(old) - now.keys()

        def renamed(names: Sequence[str]) -> list[str]:
            return [now.get(name, name) for name in names]

        def remaining(names: Sequence[str] | None) -> list[str] | None:
            return renamed([name for name in names or () if name not in removed]) or None

        def with_names(signature: Signature) -> Signature:
            return signature | {"channels": renamed(signature["channels"])}

        sensors = {name: remaining(own) for name, own in (self.sensors or {}).items()}
        gate, stay = self.active_when, [*(channels if isinstance(channels, tuple) else ())]
        per_channel = {
            now.get(key, key): own
            for key, own in (self.per_channel or {}).items()
            if key not in removed
            and (not now or "*" not in key or matching(key, stay or [*now.values()]))
        }
        by_name: dict[str, Any] = {
            "per_channel": per_channel or None,
            "active_when": gate and gate | {"channel": now.get(gate["channel"], gate["channel"])},
            "context": remaining(self.context),
            "speed": now.get(self.speed, self.speed) if self.speed else None,
            "sensors": {name: own for name, own in sensors.items() if own} or None,
            "patterns": self.patterns
            and {name: with_names(one) for name, one in self.patterns.items()},
        }
        return following | by_name

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for name in given:
            if name not in cls.model_fields:
                close = difflib.get_close_matches(str(name), cls.model_fields, n=1)
                mend = f"did you mean {close[0]!r}?" if close else ", ".join(cls.model_fields)
                raise ValueError(f"unknown setting {name!r}; {'' if close else 'use '}{mend}")
        # NumPy scalars and arrays are as good as their plain equivalents.
        return {
            name: value.tolist() if hasattr(value, "tolist") else value
            for name, value in given.items()
            if value is not None
        }

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._resolve_false_alarm_rate()
        self._check_baseline()
        self._check_method()
        self._check_cycles()
        self._check_speed()
        self._check_watchers()
        for name, duration in (("max_lateness", self.max_lateness), ("settle", self.settle)):
            if duration is not None and parse_duration(duration) > _SECONDS["y"]:
                raise ValueError(f"expected a {name} of at most 1y, got {duration!r:.60}")
        if self.settle is not None and self.active_when is None:
            raise ValueError("settle counts from each start, so it needs active_when")
        if isinstance(self.channels, tuple) and len(set(self.channels)) < len(self.channels):
            raise ValueError("channels holds a name twice; give each channel its own name")
        if self.channel_count is not None:
            self.check_width(self.channel_count)
        return self

    def check_width(self, channels: int) -> None:
        """Raise ValueError unless the settings fit this many channels."""
        vectors = [("known_subspace", vector) for vector in self.known_subspace or ()]
        if self.direction is not None:
            vectors.append(("direction", self.direction))
        for name, vector in vectors:
            if len(vector) != channels:
                raise ValueError(f"{name} needs {channels} numbers a vector, got {len(vector)}")
            if not any(vector):
                raise ValueError(f"{name} holds a vector of zeros, which points nowhere")
        if self._names_channels and channels > MOST_CHANNELS:  # before a name is made for each
            raise ValueError(f"expected at most {MOST_CHANNELS} channels, got {channels}")
        if self.unwatched:
            self._check_unwatched(channels)
        if self.per_channel:
            check_per_channel(self.per_channel, self.names_of(channels), self.unwatched)
        if self.sensors or self.watcher_count:
            self._check_sensors_and_patterns(channels)
        free = channels - len(self.known_subspace or ())
        if self.rank > free:
            raise ValueError(
                f"rank {self.rank} needs as many channels outside known_subspace, but there are "
                f"{max(free, 0)}; lower rank or shorten known_subspace"
            )
        if self.known_subspace is None:
            return
        if not _independent(self.known_subspace):
            raise ValueError("a vector of known_subspace is a blend of the others; drop it")
        if self.direction and not _independent((*self.known_subspace, self.direction)):
            raise ValueError("direction lies inside known_subspace, which is projected out")

    def _check_unwatched(self, channels: int) -> None:
        names, context = self.names_of(channels), self.context or ()
        for name in self.unwatched:
            if name not in names:
                setting = "context" if name in context else "active_when"
                setting = "speed" if name == self.speed else setting
                raise ValueError(f"{setting} names {name!r:.60}, which is not among the channels")
        if len(set(context)) < len(context):
            raise ValueError("context holds a name twice; give each once")
        if self.direction and any(self.direction[c] for c in self.unwatched_columns(channels)):
            raise ValueError("direction must be 0 on context channels, which are not watched")
        if len(self.unwatched) == channels:
            own = "active_when" if self.active_when else "speed"
            setting = "context" if len(context) == channels else f"with any context, {own}"
            raise ValueError(f"{setting} names every channel, which leaves none to watch")
        if gate := self.active_when:
            check_condition(gate, resolved(self.per_channel, [gate["channel"]])[0])

    def _check_sensors_and_patterns(self, channels: int) -> None:
        names = self.names_of(channels)
        check_sensors(self.sensors or {}, set(names))
        sensors = self.sensors_among(channels)
        if self.min_sensors > len(sensors):
            raise ValueError(
                f"min_sensors is {self.min_sensors}, but the channels make up only {len(sensors)}; "
                "lower it, or group the channels otherwise with sensors"
            )
        for name, signature in (self.patterns or {}).items():
            columns = set(columns_of(signature, names).values())
            reached = sum(not columns.isdisjoint(sensor.columns) for sensor in sensors)
            if reached < self.min_sensors:
                raise ValueError(
                    f"pattern {name!r:.60} lies on {reached} of this stream's sensors, and an "
                    f"alarm needs {self.min_sensors}; it was remembered on channels such as "
                    f"{signature['channels'][0]!r:.60}"
                )

    def _check_watchers(self) -> None:
        if self.min_sensors > 1 and self.by_frequency:
            raise ValueError(
                f"method {self.method!r} blends the sensors at each frequency, and min_sensors "
                "must keep them apart; drop min_sensors, or use method 'subspace'"
            )
        if self.min_sensors > 1 and self.known_subspace:
            raise ValueError(
                "known_subspace blends the sensors, which min_sensors must keep apart; drop one"
            )
        for name, signature in (self.patterns or {}).items():
            low, high = shared_band(signature, self.sample_rate, self.band)
            if low >= high:
                raise ValueError(
                    f"pattern {name!r:.60} lies outside the frequencies that are watched, "
                    f"since its band is {signature['band']} cycles a sample; change band, or "
                    "remember it again"
                )
            if max(signature["delays"]) * time_scale(signature, self.sample_rate) > LONGEST_DELAY:
                raise ValueError(
                    f"pattern {name!r:.60} has delays over {LONGEST_DELAY} samples at this rate"
                )

    def _check_speed(self) -> None:
        if self.fault_orders and not self.speed:
            raise ValueError("fault_orders are multiples of the shaft's rate, so they need speed")
        if self.speed and not self.sample_rate:
            raise ValueError("speed is in rpm, so it needs sample_rate")
        for name in ("noise_power", "band", "known_subspace", "threshold") if self.speed else ():
            if getattr(self, name):
                raise ValueError(
                    f"speed learns every order by itself, so it takes no {name}; drop one"
                )

    def _check_cycles(self) -> None:
        if self.cycle_zone is not None:
            if self.cycles is None:
                raise ValueError("cycle_zone needs cycles; give them, or drop it")
            try:
                ZoneInfo(self.cycle_zone)
            except (LookupError, ValueError, OSError):
                raise ValueError(
                    f"expected a cycle_zone such as 'Europe/Berlin', got {self.cycle_zone!r:.60}"
                ) from None
        for cycle in self.cycles or ():
            seconds = parse_duration(cycle)
            samples = seconds * (self.sample_rate or math.inf)
            if not _SECONDS["ms"] <= seconds <= 100 * _SECONDS["y"] or samples < 2:
                raise ValueError(
                    f"expected cycles of two samples or more, from 1ms to 100y; got {cycle!r:.60}"
                )
            if self.sample_rate and self.warmup and self.warmup < 2 * samples:
                raise ValueError(
                    f"the warmup must hold the cycle {cycle!r} at least twice, which takes "
                    f"{math.ceil(2 * samples)} samples; got {self.warmup}"
                )

    def _resolve_false_alarm_rate(self) -> None:
        if self.false_alarm_every is None:
            return
        if self.sample_rate is None:
            raise ValueError(
                "false_alarm_every needs sample_rate; give it, or a count of samples (arl)"
            )
        arl = parse_duration(self.false_alarm_every) * self.sample_rate
        if not 10 <= arl <= MAX_ARL:
            raise ValueError(
                f"false_alarm_every is {arl:g} samples at this sample_rate; "
                f"expected 10 to {MAX_ARL:g}"
            )
        if "arl" in self.model_fields_set and not math.isclose(arl, self.arl):
            raise ValueError("arl and false_alarm_every disagree; give only one of them")
        object.__setattr__(self, "arl", arl)

    def _check_baseline(self) -> None:
        if self.noise_power is not None:
            learning = {
                "warmup": self.warmup is not None,
                "band": self.band is not None,
                "context": self.context is not None,
                "cycles": self.cycles is not None,
                "wraps_at": any("wraps_at" in own for own in (self.per_channel or {}).values()),
                "after_alarm='relearn'": self.after_alarm == "relearn",
            }
            for name, given in learning.items():
                if given:
                    raise ValueError(
                        f"{name} needs a learned baseline, which noise_power turns off; "
                        "drop one of the two"
                    )
        if self.band is None:
            return
        if self.sample_rate is None:
            raise ValueError("band is in Hz, so it needs sample_rate")
        if not self.band[0] < self.band[1] < self.sample_rate / 2:
            raise ValueError(
                f"band must be [low, high] with low < high < {self.sample_rate / 2:g} Hz "
                f"(half the sample_rate), got {list(self.band)}"
            )
        if min(self.band[0], self.band[1] - self.band[0]) < _FINEST_BAND * self.sample_rate:
            raise ValueError(
                f"the low edge and the width of band must be at least "
                f"{_FINEST_BAND * self.sample_rate:g} Hz at this sample_rate; widen it, or resample"
            )

    def _check_method(self) -> None:
        row = METHODS[self.method]
        for name, field in Settings.model_fields.items():
            given = getattr(self, name) != field.default
            if name in row.needs and not given:
                raise ValueError(
                    f"method {self.method!r} needs {name}; give it, or use method 'subspace'"
                )
            if given and name not in row.takes:
                for other in (method for method in METHODS if name in METHODS[method].takes):
                    raise ValueError(
                        f"method {self.method!r} takes no {name}; drop it, or use method {other!r}"
                    )
        if self.window is not None and self.window < self.rank:
            raise ValueError(f"window must be at least the rank, {self.rank}; got {self.window}")
        if self.drift is not None and self.drift <= self.rank:
            raise ValueError(
                f"drift must exceed {self.rank}, the mean score of noise, or the statistic climbs "
                f"with no change; got {self.drift:g}"
            )


def invalidated(before: Settings, after: Settings) -> Part:
    """The deepest part of a detector that this change of settings makes out of date."""
    deepest = Part.NOTHING
    for name, field in Settings.model_fields.items():
        (declared,) = (each for each in field.metadata if isinstance(each, Invalidates))
        if getattr(before, name) != getattr(after, name):
            part = Part.BASELINE if declared.baseline_if(before, after) else declared.part
            deepest = max(deepest, part)
    return deepest


def _moved(vector: tuple[float, ...], places: Sequence[int | None]) -> tuple[float, ...]:
    """Its numbers taken from these places; None gives a zero."""
    return tuple(0.0 if place is None else vector[place] for place in places)
