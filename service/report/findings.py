"""What a report says of each stream. It blocks."""

import time
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

from service.moments import nanoseconds_of
from service.problems import ProblemError
from service.store import days
from service.store.days import DAY
from service.store.store import Selection, Store
from service.streams import history
from service.streams.episode import all_events, episodes
from service.streams.fleet import Member

_POINTS = 400
_TROUBLES = {
    "missing_values": "values missing",
    "channel_flat": "no variation",
    "channel_faded": "its noise has faded",
    "low_sensitivity": "only strong changes can be seen",
    "clipping": "stops at a limit",
    "glitch": "wild values",
}


class Episode(NamedTuple):
    alarm: dict[str, Any]
    clear: dict[str, Any] | None
    is_open: bool
    seconds: float  # within the period


class Coverage(NamedTuple):
    """In seconds, over whole days."""

    watched: float
    inactive: float
    unwatched: float


class Findings(NamedTuple):
    member: Member
    episodes: list[Episode]
    troubles: dict[tuple[str, str], tuple[int, str]]  # by channel and trouble: how often, and last
    coverage: Coverage | None
    peak: float

    @property
    def suspect(self) -> list[Episode]:
        return [each for each in self.episodes if each.alarm["verdict"] != "normal"]

    @property
    def seconds_in_alarm(self) -> float:
        return sum(each.seconds for each in self.suspect)


def findings_of(store: Store, member: Member, period: tuple[int, int]) -> Findings:
    row, (start, stop) = member.row, period
    own = list(episodes(store, row, Selection(row.name, times=period)))
    earlier = Selection(row.name, frozenset(["alarm"]), (-(2**62), start))
    for event in store.events(earlier, limit=1, newest_first=True).events:
        own[:0] = episodes(store, row, earlier, after=event.id - 1)
    found = []
    for alarm, clear, is_open in own:
        began = nanoseconds_of(alarm["time"])
        ended = nanoseconds_of(clear["time"]) if clear else began
        ended = (member.activity.last_time or began) if is_open else ended
        if ended >= start:
            seconds = max(min(ended, stop) - max(began, start), 0) / 1e9
            found.append(Episode(alarm, clear, is_open, seconds))
    counts, latest = Counter[tuple[str, str]](), {}
    for warning in all_events(store, Selection(row.name, frozenset(["warning"]), period)):
        for name in warning["channel_names"] if warning["code"] in _TROUBLES else ():
            counts[key := (name, _TROUBLES[warning["code"]])] += 1
            latest[key] = warning["time"]
    troubles = {key: (count, latest[key]) for key, count in counts.items()}
    return Findings(member, found, troubles, *_coverage(store, member, period))


def _coverage(
    store: Store, member: Member, period: tuple[int, int]
) -> tuple[Coverage | None, float]:
    whole = range(period[0] // DAY, -(-period[1] // DAY))
    first, own = days.read(store.database, member.row.key, member.activity.today, whole)
    if first is None and member.row.next_offset:
        return None, 0.0
    start = max(whole.start * DAY, member.profile.created if first is None else first)
    length = max(
        min(whole.stop * DAY, max(time.time_ns(), member.activity.last_time or 0)) - start, 0
    )
    watched, inactive = sum(day["watched"] for day in own), sum(day["inactive"] for day in own)
    coverage = Coverage(watched / 1e9, inactive / 1e9, max(length - watched - inactive, 0) / 1e9)
    return coverage, max((day["peak"] for day in own), default=0) / 100


def lead_trace(store: Store, found: Findings, period: tuple[int, int]) -> dict[str, Any] | None:
    """Of the channel that leads its longest episode: around that, as far as samples are kept."""
    row, profile, _ = found.member
    episode, names = (
        max(found.suspect, key=lambda each: each.seconds),
        list(profile.channel_names or ()),
    )
    alarm, name = episode.alarm, episode.alarm["channels"][0]["name"]
    last = row.next_offset if episode.is_open else (episode.clear or alarm)["index"]
    margin = max((last - alarm["onset_index"]) // 2, 200)
    start, most = (
        max(alarm["onset_index"] - margin, 0),
        history.MAX_TRACE_VALUES // 8 // max(len(names), 1),
    )
    with suppress(ProblemError, ValueError):  # its samples are damaged, or the channel has gone
        stop = min(last + margin, start + most, history.position_at(store, row, period[1]))
        trace = history.trace(
            store, row, range(start, stop), _POINTS, {name: names.index(name)}, True
        )
        if len(trace["index"]) > 1:
            return trace | {"alarm": alarm, "until": last}
    return None
