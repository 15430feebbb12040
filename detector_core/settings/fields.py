"""Each setting, with what a change to it invalidates, and the facts that follow from them."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from detector_core.inputs.per_channel import (
    ActiveWhen,
    ChannelSettings,
    Labels,
    PerChannel,
    resolved,
)
from detector_core.inputs.sensors import Sensor, group_channels
from detector_core.inputs.signature import Patterns
from detector_core.methods.table import METHODS
from detector_core.settings.durations import parse_duration
from detector_core.settings.invalidation import Invalidates, Part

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


def _in_seconds(given: Any) -> Any:
    return f"{given}s" if type(given) in (int, float) else given


def _counts_in_seconds(before: "Fields", after: "Fields") -> bool:
    return (
        bool(after.band or after.cycles or after.patterns or after.speed) or after.min_sensors > 1
    )


def _regroups_sensors(before: "Fields", after: "Fields") -> bool:
    """Renaming does not. With `min_sensors` at 1, the baseline knows nothing of sensors."""
    if after.min_sensors == 1:
        return False
    width = before.channel_count or after.channel_count
    if width is None:
        return True
    old, new = ([one.columns for one in each.sensors_among(width)] for each in (before, after))
    return old != new


def _changes_context(before: "Fields", after: "Fields") -> bool:
    """Renaming a context channel does not."""
    if before.channels is None or after.channels is None:
        return before.context != after.context
    return before.context_columns() != after.context_columns()


def _changes_speed(before: "Fields", after: "Fields") -> bool:
    """Renaming its channel does not."""
    if before.channels is None or after.channels is None:
        return before.speed != after.speed
    return before.speed_column != after.speed_column


def _changes_watched(before: "Fields", after: "Fields") -> bool:
    """Not where the channel of `active_when` is context too, and so never was watched."""
    if before.channels is None or after.channels is None:
        return set(before.unwatched) != set(after.unwatched)
    return before.unwatched_columns(MOST_CHANNELS) != after.unwatched_columns(MOST_CHANNELS)


def _changes_holding(before: "Fields", after: "Fields") -> bool:
    return bool(before.on_change) != bool(after.on_change)


def _changes_angles(before: "Fields", after: "Fields") -> bool:
    def periods(settings: "Fields") -> object:
        if width := before.channel_count or after.channel_count:
            return [own.get("wraps_at") for own in settings.of_channels(width)]
        given = (settings.per_channel or {}).items()
        return {key: own["wraps_at"] for key, own in given if "wraps_at" in own}

    return periods(before) != periods(after)


def _changes_domain(before: "Fields", after: "Fields") -> bool:
    return before.by_frequency != after.by_frequency


def _changes_shared_filter(before: "Fields", after: "Fields") -> bool:
    """A learned baseline gives all channels one filter if it has a direction to keep intact."""
    return after.noise_power is None and (before.direction is None) != (after.direction is None)


class Fields(BaseModel):
    """The settings, each valid by itself. `Settings` checks them together."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)  # never made itself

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
    on_change: Annotated[bool | None, Invalidates(Part.NOTHING, _changes_holding)] = Field(
        None,
        description="Values are reported on change, so one that stays the same is no stuck sensor. "
        "OPC UA and Sparkplug set it unless it is given.",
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

    @property
    def longest_cycle(self) -> float:
        """In seconds; zero without any."""
        return max(map(parse_duration, self.cycles or ()), default=0)

    @property
    def names_channels(self) -> bool:
        """Whether any setting refers to channels by name."""
        return bool(self.unwatched or self.per_channel or self.sensors or self.watcher_count)
