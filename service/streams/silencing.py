"""Marks the events that a silence covers, and raises again what still matters when it ends."""

import threading
import time
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from service.store.changes import NewEvent
from service.store.event_fields import SILENCE_ENDED, UNREVIEWED, iso_time
from service.store.silences import Silence, read_silences
from service.store.store import Store
from service.store.warnings import stream_warning
from service.streams.names import NamePatterns
from service.streams.record import Activity

_UNHEALTHY = {"flat": "channel_flat", "faded": "channel_faded"}


class Cover:
    """The silences that are in force at one moment."""

    def __init__(self, silences: Iterable[Silence], now: int) -> None:
        silences = list(silences)
        self._active = [each for each in silences if each.starts <= now < each.ends]
        self._names = NamePatterns(name for each in self._active for name in each.streams)
        moments = (moment for each in silences for moment in (each.starts, each.ends))
        self.lasts = range(now, min((each for each in moments if each > now), default=2**63))

    def __contains__(self, name: str) -> bool:
        return name in self._names

    @cached_property
    def _latest_first(self) -> list[tuple[int, NamePatterns]]:
        ordered = sorted(self._active, key=lambda each: -each.ends)
        return [(each.ends, NamePatterns(each.streams)) for each in ordered]

    def until(self, name: str) -> int | None:
        """The latest end among those that cover this stream."""
        if name not in self:
            return None
        return next(ends for ends, names in self._latest_first if name in names)


class Silences:
    """A process's copy of those in the store."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: list[Silence] = []
        self._cover = Cover((), 0)
        self._reading = threading.Lock()

    def refresh(self) -> set[int]:
        """Blocks. Gives the ids of those that have not ended."""
        with self._reading:
            known = read_silences(self._store.database, now := time.time_ns())
            if known != self._known or now not in self._cover.lasts:
                self._known, self._cover = known, Cover(known, now)
            return {each.id for each in known}

    @property
    def next_change(self) -> int:
        """When one next starts or ends, as of the last refresh."""
        return self._cover.lasts.stop

    def cover(self, name: str) -> bool:
        cover, now = self._cover, time.time_ns()
        return name in (cover if now in cover.lasts else Cover(self._known, now))


def mark(events: Sequence[NewEvent], covered: bool, activity: Activity) -> None:
    """A clear shares its alarm's fate, so that whoever was paged also hears of the end."""
    for fields, _ in events:
        if fields["type"] == "alarm":
            fields |= UNREVIEWED | {"silenced": covered}
            activity.withheld = covered
        elif activity.withheld if fields["type"] == "clear" else covered:
            fields["silenced"] = True
        activity.silenced |= covered


def still_to_tell(
    activity: Activity, in_alarm: bool, channels: list[dict[str, Any]], next_offset: int
) -> list[NewEvent]:
    """The warnings with which a silence ends."""
    found: list[tuple[str, str, list[str]]] = []
    if activity.withheld and in_alarm:
        found.append((SILENCE_ENDED, "the silence is over, and its last alarm is still open", []))
        activity.withheld = False
    if activity.silent:
        since = iso_time(activity.last_arrival)
        found.append(
            ("stream_silent", f"the silence is over, and no samples have come since {since}", [])
        )
    if activity.damaged:
        found.append(("stream_damaged", "the silence is over, and the stream is damaged", []))
    for health, code in _UNHEALTHY.items():
        if names := [each["name"] for each in channels if each["health"] == health]:
            listed = ", ".join(map(repr, names[:5])) + " and more" * (len(names) > 5)
            found.append(
                (code, f"the silence is over, and these channels are {health}: {listed}", names)
            )
    activity.silenced, now = False, time.time_ns()
    return [stream_warning(code, text, next_offset, now, names) for code, text, names in found]
