"""Durations as people write them."""

import re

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
SECONDS = {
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
    if not parts or any(unit == "M" or unit.lower() not in SECONDS for _, unit in parts):
        raise ValueError(
            f"expected a duration such as '90s', '15m', '1h30m' or '30 days', got {text!r:.60}"
        )
    return sum(float(amount) * SECONDS[unit.lower()] for amount, unit in parts)
