"""An alarm or a clear as sentences in the plant's own terms."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

Event = Mapping[str, Any]  # as `to_dict` gives it

# Spelled out, since the locale's own names would change with the machine.
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_SECOND_CHANNEL = 0.2  # the share from which it gets a sentence too
_PLAINLY_NOISIER = 1.5
_SUDDEN_SECONDS = 120


def explanation(event: Event) -> str | None:
    """None for an event that has no figures, as those from older releases."""
    channels = event.get("channels") or ()
    if channels and (event.get("order") or event.get("cause") == "envelope"):
        return _of_rotation(event, _name(channels[0]))
    if not channels or channels[0].get("measured") is None:
        return None
    is_over, first = event["type"] == "clear", channels[0]
    verb, told = "was" if is_over else "is", [first]
    told += [one for one in channels[1:2] if one["share"] >= _SECOND_CHANNEL and _is_plain(one)]
    sentences = [_state(one, verb) for one in told]
    carrying = [one for one in channels if one["change"] == "noisier"]
    if first["change"] == "noisier" and not _is_plain(first) and carrying[1:]:
        more = f" and {len(carrying) - 3} more" if carrying[3:] else ""
        names, told = ", ".join(map(_name, carrying[:3])), carrying
        kind = "known" if event.get("pattern") else "new"
        sentences = [f"{'a' if is_over else 'A'} {kind} pattern {verb} shared by {names}{more}."]
    if is_over:
        return f"At its worst, {' '.join(sentences)}"
    gradual = event.get("cause") in ("slow_change", "unfamiliar")
    words = {"rise": "rising" if gradual else "high", "fall": "falling" if gradual else "low"}
    course = (
        f"It has been {words.get(first['change'], 'so')}" if len(told) == 1 else "It has been so"
    )
    return f"{' '.join(sentences)} {course} since {_onset(event)}."


def _of_rotation(event: Event, channel: str) -> str:
    order = event.get("order")
    rate = f"{order:.3g} times the shaft's rate" if order else f"{event['frequency']:.3g} Hz"
    match = f", which matches the {event['fault']}" if event.get("fault") else ""
    if event["type"] == "clear":
        return f"It was at {rate}{match}, and plainest on {channel}."
    what = "Impacts" if event["cause"] == "envelope" else "More vibration"
    where = f"It is plainest on {channel}, and has been so since {_onset(event)}."
    return f"{what} at {rate}{match}. {where}"


def _is_plain(channel: Mapping[str, Any]) -> bool:
    """Whether its change shows in its own values."""
    if channel["change"] == "noisier":
        return (channel["noise_ratio"] or 0) >= _PLAINLY_NOISIER
    return channel["change"] != "other" and channel["measured"] is not None


def _name(channel: Mapping[str, Any]) -> str:
    """Without the unit that it may end in."""
    name = re.sub(rf" ?[\[(]{re.escape(channel['unit'] or '')}[\])]$", "", channel["name"])
    return f"channel {name}" if name.isdecimal() else name or channel["name"]


def _state(channel: Mapping[str, Any], verb: str) -> str:
    name, change, ratio = _name(channel), channel["change"], channel["noise_ratio"]
    measured, expected = _values(channel["measured"], channel["expected"], channel["unit"])
    if change == "noisier" and _is_plain(channel):
        times = f"{float(f'{ratio:.2g}'):g} times"
        return f"{name} {verb} {times} as noisy as usual, around {measured}."
    if change in ("noisier", "quieter"):
        return f"{name} {verb} {change} than usual, around {measured}."
    *others, last = channel["given"][:3] or [""]
    given = last and f" at this {', '.join(others)}{' and ' * bool(others)}{last}"
    unlike = f" and {verb} behaving as never before" * (change == "other")
    return f"{name} {verb} {measured}{unlike}; {expected} {verb} expected{given}."


def _values(measured: float, expected: float, unit: str | None) -> list[str]:
    """With the digits that show their difference to a tenth or better, and at least two."""
    size, apart = max(abs(measured), abs(expected)), abs(measured - expected)
    if not 1e-4 <= size < 1e12:
        texts = [f"{value:.3g}" for value in (measured, expected)]
    else:
        finest = max(min(apart, size), size / 1e7) if apart else size / 10
        decimals = max(1 - math.floor(math.log10(finest)), 0)
        texts = [f"{round(value, decimals) + 0.0:,.{decimals}f}" for value in (measured, expected)]
    return [f"{text} {unit}" if unit else text for text in texts]


def _onset(alarm: Event) -> str:
    if not (alarm["onset_time"] and alarm["time"]):
        return f"sample {alarm['onset_index']}"
    onset, found = (datetime.fromisoformat(alarm[key]) for key in ("onset_time", "time"))
    clock = f"{onset:%H:%M:%S}"[: 8 if (found - onset).total_seconds() < _SUDDEN_SECONDS else 5]
    return f"{_DAYS[onset.weekday()]} {onset.day} {_MONTHS[onset.month - 1]} {clock} UTC"
