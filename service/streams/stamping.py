"""What the service adds to the detector's events."""

from collections.abc import Callable
from typing import Any

from detector_core import Event
from detector_core.explanation import explanation
from service.store.changes import NewEvent
from service.store.event_fields import iso_time

_MAX_VALUES_AROUND_ALARM = 2**21


def explained(fields: dict[str, Any], unit_of: Callable[[str], str | None]) -> dict[str, Any]:
    """An event's fields, with the units that its samples stated, in its explanation too."""
    if fields["type"] in ("alarm", "clear"):
        for channel in fields["channels"]:
            channel["unit"] = channel["unit"] or unit_of(channel["name"])
        fields["explanation"] = explanation(fields)
    return fields


def stamp(
    event: Event,
    now: int,
    arrival_of: Callable[[int], int],
    unit_of: Callable[[str], str | None],
    margin: int,
) -> NewEvent:
    """The event with arrival times where the data has none, and an alarm's samples to keep."""
    fields = explained(event.to_dict(), unit_of)
    fields["time"] = fields["time"] or iso_time(now)
    if fields["type"] != "alarm":
        return NewEvent(fields)
    fields["onset_time"] = fields["onset_time"] or iso_time(arrival_of(fields["onset_index"]))
    return NewEvent(fields, _span_to_keep(fields, margin))


def _span_to_keep(alarm: dict[str, Any], margin: int) -> tuple[int, int]:
    most = _MAX_VALUES_AROUND_ALARM // len(alarm["direction"])
    margin = min(margin, most // 4)
    stop = alarm["index"] + 1 + margin
    return max(0, alarm["onset_index"] - margin, stop - most), stop
