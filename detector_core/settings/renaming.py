"""How the settings that refer to channels follow them."""

from collections.abc import Sequence
from typing import Any

from detector_core.inputs.channel_order import former_places
from detector_core.inputs.per_channel import matching
from detector_core.inputs.signature import Signature
from detector_core.settings.fields import Fields


def following_channels(settings: Fields, channels: int | tuple[str, ...] | None) -> dict[str, Any]:
    """The settings that refer to channels, once these have been moved or renamed."""
    following: dict[str, Any] = {}
    if places := former_places(settings.channels, channels):
        following["direction"] = settings.direction and _moved(settings.direction, places)
        known = settings.known_subspace
        following["known_subspace"] = known and [_moved(vector, places) for vector in known]
    places = places or list(range(settings.channel_count or 0))
    now: dict[str, str] = {}
    removed: set[str] = set()
    if not settings.channels and isinstance(channels, tuple):
        now = {
            str(place): name for place, name in enumerate(channels) if str(place) not in channels
        }
    elif settings.channel_count and settings.names_channels:
        names = channels if isinstance(channels, tuple) else map(str, range(len(places)))
        old = settings.names_of(settings.channel_count)
        moves = zip(places, names, strict=False)
        now = {old[place]: name for place, name in moves if place is not None}
        removed = set(old) - now.keys()

    def renamed(names: Sequence[str]) -> list[str]:
        return [now.get(name, name) for name in names]

    def remaining(names: Sequence[str] | None) -> list[str] | None:
        return renamed([name for name in names or () if name not in removed]) or None

    def with_names(signature: Signature) -> Signature:
        return signature | {"channels": renamed(signature["channels"])}

    sensors = {name: remaining(own) for name, own in (settings.sensors or {}).items()}
    gate, stay = settings.active_when, [*(channels if isinstance(channels, tuple) else ())]
    per_channel = {
        now.get(key, key): own
        for key, own in (settings.per_channel or {}).items()
        if key not in removed
        and (not now or "*" not in key or matching(key, stay or [*now.values()]))
    }
    by_name: dict[str, Any] = {
        "per_channel": per_channel or None,
        "active_when": gate and gate | {"channel": now.get(gate["channel"], gate["channel"])},
        "context": remaining(settings.context),
        "speed": now.get(settings.speed, settings.speed) if settings.speed else None,
        "sensors": {name: own for name, own in sensors.items() if own} or None,
        "patterns": settings.patterns
        and {name: with_names(one) for name, one in settings.patterns.items()},
    }
    return following | by_name


def _moved(vector: tuple[float, ...], places: Sequence[int | None]) -> tuple[float, ...]:
    """Its numbers taken from these places; None gives a zero."""
    return tuple(0.0 if place is None else vector[place] for place in places)
