"""All the streams, filtered, ranked and grouped, with none of them loaded. It blocks."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from service.store.store import Store, StreamRow
from service.streams.record import Activity, Condition, Profile, condition_of, read_record

Order = Literal["name", "deviation", "-deviation", "attention"]

_PAGE = 2000
_VALUES_OFFERED = 200
# Nothing is known of the last three, so they come before any stream that is only far from normal.
_URGENCY = {"alarm": 2, "damaged": 1, "silent": 1, "unwatched": 1}


class Member(NamedTuple):
    row: StreamRow
    profile: Profile
    activity: Activity

    @property
    def condition(self) -> Condition:
        return condition_of(self.row.state, self.activity)


def members(store: Store, search: str = "", state: str | None = None) -> Iterator[Member]:
    """In order of name."""
    after = ""
    while rows := store.streams(after=after, limit=_PAGE, search=search, state=state)[0]:
        yield from (Member(row, *read_record(row)) for row in rows)
        after = rows[-1].name


def has_labels(member: Member, wanted: Sequence[str]) -> bool:
    """Each is "name=value", or a name for any value. Several values of one name are a choice."""
    met: dict[str, bool] = defaultdict(bool)
    for name, equals, value in (each.partition("=") for each in wanted):
        own = member.profile.labels.get(name, "")
        met[name] |= own == value if equals else bool(own)
    return all(met.values())


def ranked(found: list[Member], order: Order, group: str | None) -> list[Member]:
    """A group stands where its first member would. Streams without a deviation come last."""

    def key(member: Member) -> tuple[Any, ...]:
        deviation, name = member.activity.deviation, member.row.name
        if order == "attention":  # in tenths, so that healthy streams do not keep changing places
            numbered = re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
            return -_URGENCY.get(member.condition, 0), -round(deviation or 0.0, 1), numbered, name
        if order == "name":
            return (name,)
        return deviation is None, (deviation or 0.0) * (-1 if order == "-deviation" else 1), name

    groups: dict[str | None, list[Member]] = defaultdict(list)
    for member in sorted(found, key=key):
        groups[member.profile.labels.get(group or "")].append(member)
    return [member for own in groups.values() for member in own]


def label_values(found: Sequence[Member]) -> dict[str, list[str]]:
    """The commonest values of each label, to offer as filters."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for member in found:
        for name, value in member.profile.labels.items():
            counts[name][value] += 1
    return {
        name: sorted(value for value, _ in counts[name].most_common(_VALUES_OFFERED))
        for name in sorted(counts)[:_VALUES_OFFERED]
    }
