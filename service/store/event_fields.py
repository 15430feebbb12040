"""The fields that the service keeps at the end of an event, and those that it filters by."""

import re
from typing import Any

from detector_core import events
from detector_core.inputs.timestamps import to_datetime, to_nanoseconds

UNREVIEWED: dict[str, Any] = {
    "silenced": False,
    "acknowledged": False,
    "verdict": None,
    "note": None,
    "acknowledged_by": None,
    "acknowledged_at": None,
    "notes": (),
}
# The warning that names an alarm which a silence has held back, and which is still open.
SILENCE_ENDED = "silence_ended"


def iso_time(nanoseconds: int | None) -> str | None:
    moment = None if nanoseconds is None else to_datetime(nanoseconds)
    return events.iso_time(moment) if moment else None


def time_of(event: dict[str, Any]) -> int:
    return int(to_nanoseconds([event["time"]])[0])


def snr_of(event: dict[str, Any]) -> float:
    """What ranks an alarm."""
    snr = event.get("snr")
    return min(float(snr), 1e300) if snr is not None and snr >= 0 else 0.0


def as_raised(body: str) -> str:
    """An event's JSON without the fields that may change. No string can hold their bare quotes."""
    found = re.search(',"silenced":[tf]', body)  # a label of that name has text
    return body[: found.start()] + "}" if found else body
