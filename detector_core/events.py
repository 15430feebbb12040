"""What the detector reports."""

from dataclasses import KW_ONLY, dataclass, fields
from datetime import datetime
from typing import Any, ClassVar, Literal, TypeAlias

from detector_core.explanation import explanation

EventType: TypeAlias = Literal["alarm", "clear", "ready", "warning"]
StreamState: TypeAlias = Literal["learning", "monitoring", "alarm"]
Change: TypeAlias = Literal["rise", "fall", "noisier", "quieter", "other"]


@dataclass(frozen=True, slots=True)
class ChannelShare:
    """The part of an alarm's pattern that one channel carries; the shares add up to 1.

    Its figures are medians over a few rows: an alarm's latest, or the worst of a clear's episode.
    """

    name: str
    share: float
    _: KW_ONLY
    measured: float | None = None
    expected: float | None = None
    unit: str | None = None
    change: Change = "other"
    noise_ratio: float | None = None  # its noise over the usual
    given: tuple[str, ...] = ()  # the context channels that `expected` depends on


@dataclass(frozen=True, slots=True)
class ChannelOnset(ChannelShare):
    """A channel's share of a whole episode, and where it began there if it stood out by itself."""

    onset_index: int | None
    onset_time: datetime | None


@dataclass(frozen=True, slots=True)
class _Event:
    type: ClassVar[str]
    index: int
    time: datetime | None

    def to_dict(self) -> dict[str, Any]:
        """The event as plain JSON values."""
        return {"type": self.type, **_plain_fields(self)}


@dataclass(frozen=True, slots=True)
class _OfEpisode(_Event):
    def to_dict(self) -> dict[str, Any]:
        """The event as plain JSON values, with its explanation."""
        plain = _Event.to_dict(self)
        return plain | {"explanation": explanation(plain)}

    @property
    def explanation(self) -> str | None:
        """What its leading channels do, in a sentence or two."""
        return explanation(_Event.to_dict(self))


@dataclass(frozen=True, slots=True)
class Alarm(_OfEpisode):
    """A new pattern has appeared. `index` is the sample whose arrival showed it."""

    type: ClassVar[str] = "alarm"
    onset_index: int
    onset_time: datetime | None
    statistic: float
    threshold: float
    snr: float
    direction: tuple[float, ...]
    channels: tuple[ChannelShare, ...]
    cause: str = "subspace"  # the method, or the other watcher that raised it
    pattern: str | None = None  # the name of the remembered one that it repeats
    # With the spectral method, in Hz: the middle of the new power, and where nine tenths of it lie.
    frequency: float | None = None
    frequency_range: tuple[float, float] | None = None
    # With `speed`: that frequency over the shaft's, and the name that it has among `fault_orders`.
    order: float | None = None
    fault: str | None = None


@dataclass(frozen=True, slots=True)
class Clear(_OfEpisode):
    """The episode that began with the alarm at `alarm_index` is over.

    The fields from `snr` on describe the whole episode, and not only what raised the alarm.
    """

    type: ClassVar[str] = "clear"
    alarm_index: int
    duration: int
    duration_seconds: float | None
    peak: float
    snr: float | None = None
    direction: tuple[float, ...] = ()
    channels: tuple[ChannelOnset, ...] = ()
    pattern: str | None = None
    frequency: float | None = None
    frequency_range: tuple[float, float] | None = None
    order: float | None = None
    fault: str | None = None


@dataclass(frozen=True, slots=True)
class Ready(_Event):
    """A baseline has been learned from `samples` samples, and monitoring begins."""

    type: ClassVar[str] = "ready"
    samples: int
    window: int | None
    drift: float
    threshold: float
    supported_arl: float | None = None  # only if they cannot vouch for the ARL asked for


@dataclass(frozen=True, slots=True)
class SensorWarning(_Event):
    """A fault of the sensors or their clock. `code` is stable."""

    type: ClassVar[str] = "warning"
    code: str
    message: str
    channel_names: tuple[str, ...] = ()


Event: TypeAlias = Alarm | Clear | Ready | SensorWarning


def iso_time(time: datetime) -> str:
    """A UTC time in ISO 8601, to the millisecond unless that would lose digits."""
    precision = "microseconds" if time.microsecond % 1000 else "milliseconds"
    return time.replace(tzinfo=None).isoformat(timespec=precision) + "Z"


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return iso_time(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, ChannelShare):
        return _plain_fields(value)
    return value


def _plain_fields(record: _Event | ChannelShare) -> dict[str, Any]:
    return {field.name: _plain(getattr(record, field.name)) for field in fields(record)}
