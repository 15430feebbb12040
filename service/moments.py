"""A moment as people give it: a time, a date, or how long ago."""

import time

import numpy as np

from detector_core.inputs.timestamps import LATEST
from detector_core.settings import parse_duration
from service.formats import parse_time

_DATE_LENGTH = len("2026-01-05")


def nanoseconds_of(given: str) -> int:
    """Since 1970. Raises ValueError."""
    text = given.strip()
    if text.startswith("-") and text[-1].isalpha():
        return max(time.time_ns() - round(min(parse_duration(text[1:]), 1e10) * 1e9), -LATEST)
    if len(text) == _DATE_LENGTH and text[4::3] == "--":
        text += "T00:00:00"
    try:
        return int(parse_time(text).astype("datetime64[ns]").astype(np.int64))
    except ValueError:
        raise ValueError(
            "expected a time such as 2026-01-05T10:00:00Z, or -7d for a week ago"
        ) from None
