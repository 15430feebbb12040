"""Parts of an event in words, for the command and for messages to people."""

from collections.abc import Mapping
from typing import Any

Event = Mapping[str, Any]


def on_one_line(text: str) -> str:
    """With a space for each line break, escape code and other invisible control."""
    return "".join(each if each.isprintable() else " " for each in text)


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
    edges = f" ({figure(low, 3)} to {figure(high, 3)})" if high - low > middle / 50 else ""
    order = f" (order {figure(event['order'], 3)})" if event.get("order") else ""
    return f"{figure(middle)} Hz{edges}{order}"


def figure(value: float, digits: int = 4) -> str:
    """To that many digits, but with thousands written out rather than as an exponent."""
    return f"{value:.0f}" if 10 ** (digits - 1) <= value < 1e9 else f"{value:.{digits}g}"


def strength_and_place(event: Event) -> str:
    pitch = frequency(event) and f" at {frequency(event)}"
    return f"SNR {figure(event['snr'], 3)}{pitch}: {leading_channels(event)}{cause_note(event)}"


def cause_note(event: Event) -> str:
    """For the events that read differently from a sudden, unknown change."""
    if event.get("pattern"):
        return f"; a repeat of {event['pattern']!r}"
    notes = {"slow_change": "; a slow change", "unfamiliar": "; an unfamiliar state"}
    notes |= dict.fromkeys(("new_channels", "new_frequency"), "; beside an earlier change")
    return notes.get(event.get("cause", ""), "")


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    units = [("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)]
    for unit, length in units:
        if seconds >= 2 * length:
            count = seconds / length
            return f"{count:.3g} {unit}" if count < 999 else f"{count:,.0f} {unit}"
    return f"{seconds:.3g} s"


def supported_rate(arl: float, sample_rate: float | None = None) -> str:
    """For a warm-up that is too short for the false-alarm rate asked for."""
    length = duration(arl / sample_rate) if sample_rate else f"{arl:,.0f} samples"
    return f"the warm-up supports one false alarm in {length}; rarer ones are an extrapolation"


def baseline_origin(baseline: Event) -> str:
    """Of an entry of a stream's list of baselines."""
    source = {
        "warm-up": "a warm-up",
        "samples": "stored samples",
        "file": "a file",
        "refit": f"baseline {baseline['refit_of']}, refitted for new settings",
        "upgrade": "an earlier release",
    }[baseline["source"]]
    count = f": {baseline['samples']:,} samples" if baseline["samples"] else ""
    first, last = baseline["first_time"], baseline["last_time"]
    return f"from {source}{count}" + (f" of {first[:10]} to {last[:10]}" if first else "")


def episode_length(clear: Event) -> str:
    seconds = clear.get("duration_seconds")
    return f"{clear['duration']} samples" if seconds is None else duration(seconds)


def size(count: int) -> str:
    """A number of bytes in the unit that suits it."""
    for unit, power in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if count >= 2**power:
            return f"{count / 2**power:.4g} {unit}"
    return f"{count} bytes"


def names_in(text: str) -> list[str]:
    """A list as people type it: with commas between, or else semicolons, and perhaps one more."""
    return [name for part in text.split("," if "," in text else ";") if (name := part.strip())]


def shortened_warmup(length: int) -> str:
    return f"the recording is short, so its first third ({length:,} samples) is taken as normal"
