"""Where an alarm's episode lies among the stored samples. It blocks."""

from collections.abc import Iterator
from typing import Any

import orjson

from service.problems import ProblemError
from service.store.changes import StoredEvent
from service.store.store import Selection, Store, StreamRow

_EPISODE_EVENTS = frozenset(("alarm", "clear"))


def stored_event(store: Store, event_id: int) -> tuple[StoredEvent, tuple[int, int] | None]:
    found = store.event(event_id)
    if found is None:
        raise ProblemError(
            "event_not_found",
            f"there is no event {event_id}; it may have left retention or been deleted",
        )
    return found


def stored_alarm(store: Store, event_id: int) -> tuple[StoredEvent, tuple[int, int]]:
    """With the span of samples that is kept for as long as it is."""
    event, span = stored_event(store, event_id)
    if span is None:
        raise ProblemError(
            "event_not_found", f"event {event_id} is a {event.type}; only alarms have samples"
        )
    return event, span


def episode_span(store: Store, alarm: dict[str, Any], open_until: int | None) -> range:
    """From its onset to its clear. `open_until` is the stream's end, if that is in alarm."""
    last = alarm["index"]
    match neighbours(store, alarm, later=True, count=1):
        case [{"type": "clear", "index": index}]:
            last = index
        case [] if open_until is not None:
            last = open_until - 1
    return range(alarm["onset_index"], last + 1)


def episodes(
    store: Store, row: StreamRow, alarms: Selection, after: int = 0
) -> Iterator[tuple[dict[str, Any], dict[str, Any] | None, bool]]:
    """Each of a stream's alarms, its clear if it has one, and whether it is still open."""
    for alarm in all_events(store, alarms._replace(types=frozenset(["alarm"])), after):
        later = neighbours(store, alarm, later=True, count=1)
        clear = next((event for event in later if event["type"] == "clear"), None)
        yield alarm, clear, not later and row.state == "alarm"


def all_events(store: Store, selection: Selection, after: int = 0) -> Iterator[dict[str, Any]]:
    while events := store.events(selection, after=after, limit=1000).events:
        yield from (orjson.loads(event.body) for event in events)
        after = events[-1].id


def neighbours(store: Store, alarm: dict[str, Any], *, later: bool, count: int) -> list[Any]:
    """The stream's nearest alarms and clears on one side of this alarm, nearest first."""
    selection, own = Selection(alarm["stream"], _EPISODE_EVENTS), alarm["id"]
    if later:
        page = store.events(selection, after=own, limit=count)
    else:
        page = store.events(selection, before=own, limit=count, newest_first=True)
    return [orjson.loads(event.body) for event in page.events]
