"""What only a person knows of a plant: the settings `per_channel`, `active_when` and `labels`."""

import math
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Required

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, with_config
from typing_extensions import TypedDict

SLOWEST_RPM = 60.0  # empirical: below this `speed`, a machine counts as stopped

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Text = Annotated[str, Field(min_length=1, max_length=256)]
_LABEL_NAME = re.compile(r"(?!__)[A-Za-z_][A-Za-z0-9_]{0,63}")
_OWN_LABELS = ("stream", "state", "alertname", "code")


def _open_ends(given: Any) -> Any:
    """TOML has no null, and JSON no infinity."""
    if not isinstance(given, list | tuple) or len(given) != 2:
        return given
    low, high = given
    return [None if low == -math.inf else low, None if high == math.inf else high]


def _without_nulls(given: Any) -> Any:
    return {k: v for k, v in given.items() if v is not None} if isinstance(given, dict) else given


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


@with_config(ConfigDict(extra="forbid"))
class ChannelSettings(TypedDict, total=False):
    """Sizes are in the channel's own units."""

    unit: Annotated[str, Field(max_length=64)]
    watch: Literal["rise", "fall", "both"]
    ignore_below: Annotated[_Number, Field(ge=0)]
    wraps_at: Annotated[_Number, Field(ge=1e-9, le=1e15)]
    valid: Annotated[
        list[_Number | None], Field(min_length=2, max_length=2), BeforeValidator(_open_ends)
    ]


@with_config(ConfigDict(extra="forbid"))
class Condition(TypedDict, total=False):
    """It holds while the channel is between the limits, or equals one of the words or numbers."""

    channel: Required[_Text]
    above: _Number
    below: _Number
    equals: Annotated[
        list[_Number | bool | _Text], Field(min_length=1, max_length=64), BeforeValidator(_as_list)
    ]


def valid_range(own: ChannelSettings) -> tuple[float, float]:
    """With infinity for an open end."""
    low, high = own.get("valid", (None, None))
    return -math.inf if low is None else low, math.inf if high is None else high


def _checked_channel(own: ChannelSettings) -> ChannelSettings:
    (low, high), least = valid_range(own), own.get("ignore_below", 0.0)
    if low >= high:
        raise ValueError(f"valid must be [low, high] with low < high, got {own['valid']}")
    if least > (largest := min(high - low, own.get("wraps_at", math.inf) / 2)):
        raise ValueError(
            f"ignore_below is {least:g}, but valid and wraps_at allow no change over {largest:g}"
        )
    return own


def _checked_condition(condition: Condition) -> Condition:
    if ("equals" in condition) == ("above" in condition or "below" in condition):
        raise ValueError("expected above, below or both; or else equals")
    if condition.get("above", -math.inf) >= condition.get("below", math.inf):
        raise ValueError("above must be less than below, or the stream is never active")
    return condition


def _checked_labels(labels: dict[str, str]) -> dict[str, str]:
    for name in labels:
        if not _LABEL_NAME.fullmatch(name):
            raise ValueError(
                "expected a label's name of up to 64 ASCII letters, digits and _, which begins "
                f"with no digit and no __, as Prometheus needs; got {name!r:.60}"
            )
        if name in _OWN_LABELS:
            raise ValueError(f"the label {name} is the server's own; choose another name")
    return labels


_Own = Annotated[ChannelSettings, BeforeValidator(_without_nulls), AfterValidator(_checked_channel)]
PerChannel = Annotated[dict[_Text, _Own], Field(max_length=16384)]
ActiveWhen = Annotated[
    Condition, BeforeValidator(_without_nulls), AfterValidator(_checked_condition)
]
Labels = Annotated[dict[str, _Text], Field(max_length=16), AfterValidator(_checked_labels)]


def matching(key: str, names: Sequence[str]) -> list[str]:
    """The names that a key of `per_channel` stands for. Only * is special."""
    pattern = re.sub(r"[\[?]", r"[\g<0>]", key)
    return [name for name in names if fnmatchcase(name, pattern)]


def resolved(
    per_channel: Mapping[str, ChannelSettings] | None, names: Sequence[str]
) -> list[ChannelSettings]:
    """For each channel. Field by field, a name wins over a wildcard, and a longer over a shorter.

    >>> resolved({"t*": {"unit": "K"}, "*": {"unit": "V", "watch": "rise"}}, ["t1"])
    [{'unit': 'K', 'watch': 'rise'}]
    """
    given, own = per_channel or {}, {name: ChannelSettings() for name in names}
    wildcards = [key for key in given if "*" in key and key not in own]
    for key in sorted(wildcards, key=lambda key: (len(key.replace("*", "")), key)):
        for name in matching(key, names):
            own[name] |= given[key]
    return [own[name] | given.get(name, {}) for name in names]


def check_per_channel(
    per_channel: Mapping[str, ChannelSettings], names: Sequence[str], unwatched: Sequence[str]
) -> None:
    """Raise ValueError unless every key names a channel, and nothing contradicts."""
    known = set(names)
    for key, own in per_channel.items():
        if key not in known and not matching(key, names):
            raise ValueError(
                f"per_channel names {key!r:.60}, which matches none of the channels "
                f"{', '.join(map(repr, names[:8])):.200}{' and more' * (len(names) > 8)}"
            )
        for field in own.keys() & {"watch", "ignore_below"} if key in unwatched else ():
            raise ValueError(
                f"per_channel gives {key!r:.60} {field}, but a channel of context or active_when "
                "never alarms"
            )
    for name, own in zip(names, resolved(per_channel, names), strict=True):
        try:
            _checked_channel(own)
        except ValueError as error:
            raise ValueError(f"per_channel, for {name!r:.60}: {error}") from None


def check_condition(condition: Condition, own: ChannelSettings) -> None:
    """Raise ValueError if no valid value of its channel can meet it."""
    low, high = valid_range(own)
    if condition.get("above", -math.inf) >= high or condition.get("below", math.inf) <= low:
        raise ValueError(
            f"active_when can never hold, since {condition['channel']!r:.60} is valid only from "
            f"{low:g} to {high:g}"
        )
