"""Events as lines, for people or for programs."""

import json
from typing import Any

from service.cli.output.terminal import say

Event = dict[str, Any]


def print_event(event: Event, as_json: bool) -> None:
    # ASCII JSON holds no control characters, whatever the names do.
    say(json.dumps(event) if as_json else describe(event))


def describe(event: Event) -> str:
    """One line: when, where and what."""
    place = [event.get("time"), event.get("stream"), event["type"].upper()]
    start = "  ".join([*filter(None, place), f"at sample {event['index']}"])
    if event["type"] == "alarm":
        return f"{start}, began at {event['onset_index']}, {_strength_and_place(event)}"
    if event["type"] == "clear":
        seconds = event.get("duration_seconds")
        length = f"{event['duration']} samples" if seconds is None else duration(seconds)
        ending = f"{start}, after {length}, peak {event['peak']:.4g}"
        if not event.get("channels"):
            return ending
        return f"{ending}, {_strength_and_place(event)}"
    if event["type"] == "ready":
        return f"{start}, baseline learned"
    return f"{start}: {event.get('message', '')}"


def leading_channels(event: Event) -> str:
    """The channels that carry most of an alarm's pattern, or of a clear's episode."""
    first, *rest = event["channels"][:3]
    shown = [first, *(channel for channel in rest if channel["share"] >= 0.05)]
    return ", ".join(f"{channel['name']} ({channel['share']:.0%})" for channel in shown)


def frequency(event: Event) -> str:
    """The middle, and a band's edges; nothing unless the method has named them."""
    if event.get("frequency") is None:
        return ""
    middle, (low, high) = event["frequency"], event["frequency_range"]
    edges = f" ({hertz(low, 3)} to {hertz(high, 3)})" if high - low > middle / 50 else ""
    return f"{hertz(middle)} Hz{edges}"


def hertz(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _strength_and_place(event: Event) -> str:
    pitch = frequency(event) and f" at {frequency(event)}"
    return f"SNR {event['snr']:.3g}{pitch}: {leading_channels(event)}{cause_note(event)}"


def cause_note(event: Event) -> str:
    """For the events that read differently from a sudden, unknown change."""
    if event.get("pattern"):
        return f"; a repeat of {event['pattern']!r}"
    notes = {"slow_change": "; a slow change"}
    notes |= dict.fromkeys(("new_channels", "new_frequency"), "; beside an earlier change")
    return notes.get(event.get("cause", ""), "")


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    units = [("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)]
    for unit, size in units:
        if seconds >= 2 * size:
            count = seconds / size
            return f"{count:.3g} {unit}" if count < 999 else f"{count:,.0f} {unit}"
    return f"{seconds:.3g} s"
