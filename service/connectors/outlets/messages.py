"""Events as plain text for people, in which a name can be nothing but a name."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from urllib.parse import quote

from service.wording import Event, episode_length, on_one_line, strength_and_place

# What some chat, mail or paging service reads as a mention, markup or a link.
_ACTIVE = re.compile(r"[@#<>&*~`|\[\]{}\\]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
_FULL_WIDTH = 0xFEE0  # from an ASCII character to its look-alike
_LINES = 10
_SHORTEST_CUT = 20
_STREAMS_COUNTED = 10_000
_TROUBLES = {
    "stream_silent": "has gone silent",
    "stream_resumed": "is sending again",
    "stream_damaged": "is damaged",
    "baseline_dropped": "has lost its baseline, and is not watched",
    "warmup_stalled": "cannot finish its warm-up",
    "low_sensitivity": "is nearly deaf on some channels",
    "channel_flat": "has a flat channel",
    "channel_faded": "has a faded channel",
    "speed_unusable": "has no usable speed, and its vibration is not watched",
    "runs_too_short": "gets snapshots too short to be watched",
    "too_few_sensors": "has too few working sensors",
    "database_rewound": "may have lost samples and alarms",
    "feed_gap": "has lost samples that its source no longer held",
    "too_many_channels": "leaves new sensors out",
    "undeliverable": "has an event that could not be delivered",
}


def inert(text: str) -> str:
    """On one line, with look-alikes in place of the characters that could act."""
    return _ACTIVE.sub(lambda found: chr(ord(found[0]) + _FULL_WIDTH), on_one_line(text))


def headline(event: Event) -> str:
    stream, kind = inert(event["stream"]), event["type"]
    if kind == "warning":
        return f"Stream {stream} {_TROUBLES.get(event['code'], 'has a warning')}"
    if labels := event.get("labels"):
        stream += f" ({inert(', '.join(labels.values())):.120})"
    return {
        "alarm": f"Alarm on {stream}",
        "clear": f"Alarm on {stream} has cleared",
        "ready": f"Stream {stream} has learned its baseline",
    }[kind]


def details(event: Event) -> str:
    when = _clock(event["time"])
    why = f"{inert(event['explanation'])} " if event.get("explanation") else ""
    if event["type"] == "alarm":
        held_back = " It was raised during a silence." if event.get("silenced") else ""
        return (
            f"{why}Found at {when}; it began at {_clock(event['onset_time'])}. "
            f"{inert(strength_and_place(event))}.{held_back}"
        )
    if event["type"] == "clear":
        whole = f" {why}{inert(strength_and_place(event))}." if event.get("channels") else ""
        return f"Ended at {when}, after {episode_length(event)}.{whole}"
    return f"At {when}: {inert(event.get('message', 'monitoring begins'))}."


def link(event: Event, address: str) -> str:
    alarm = event["id"] if event["type"] == "alarm" else event.get("alarm")
    # Nothing in it may read as markup, either.
    stream = re.sub("[_~.]", lambda found: f"%{ord(found[0]):02X}", quote(event["stream"], safe=""))
    return f"{address}/#/alarms/{alarm}" if alarm else f"{address}/#/streams/{stream}"


def _clock(time: str) -> str:
    return f"{time[:10]} {time[11:19]} UTC"


@dataclass
class Digest:
    """Any number of events in a message of bounded size, which lists alarms above all."""

    counts: Counter[str] = field(default_factory=Counter)
    shown: list[Event] = field(default_factory=list)
    streams: set[str] = field(default_factory=set)

    def add(self, event: Event) -> None:
        self.counts[event["type"]] += 1
        if len(self.streams) < _STREAMS_COUNTED:
            self.streams.add(event["stream"])
        self.shown.append(event)
        if len(self.shown) > _LINES:
            self.shown.remove(max(reversed(self.shown), key=self._dispensable))

    def _dispensable(self, event: Event) -> tuple[bool, int]:
        """One chattering stream must not crowd out the others."""
        repeats = sum(other["stream"] == event["stream"] for other in self.shown)
        return event["type"] != "alarm", repeats

    def title(self) -> str:
        kinds = [event["type"] for event in self.shown]
        if len(kinds) == 1:
            return headline(self.shown[0])
        if kinds == ["alarm", "clear"] and self.shown[1].get("alarm") == self.shown[0]["id"]:
            return f"{headline(self.shown[0])}, already cleared"
        nouns = {
            "alarm": "alarm",
            "warning": "warning",
            "clear": "cleared alarm",
            "ready": "new baseline",
        }
        counted = [
            f"{n:,} {noun}{'s' * (n > 1)}"
            for kind, noun in nouns.items()
            if (n := self.counts[kind])
        ]
        place = (
            inert(min(self.streams)) if len(self.streams) == 1 else f"{len(self.streams):,} streams"
        )
        return f"{', '.join(counted)} on {place}"

    def body(self, address: str, fits: Callable[[str], bool]) -> str:
        """The fullest form that fits: with details, with headlines only, or cut short."""
        return next(filter(fits, self._forms(address)), "")

    def _forms(self, address: str) -> Iterator[str]:
        first, total = self.shown[0], self.counts.total()
        if total == 1:
            text, place = details(first), link(first, address)
            yield f"{text}\n{place}"
            for length in range(len(text) - 1, _SHORTEST_CUT, -_SHORTEST_CUT):
                yield f"{text[:length]}...\n{place}"
            yield place
            return
        listed = list(self.shown)
        while listed:
            more = [f"And {total - len(listed):,} more: {address}/#/events"] * (total > len(listed))
            full = [f"{headline(each)}. {details(each)}\n{link(each, address)}" for each in listed]
            yield "\n\n".join([*full, *more])
            yield "\n\n".join([*(f"{headline(e)}\n{link(e, address)}" for e in listed), *more])
            yield f"{'. '.join(map(headline, listed))}.\n{address}/#/events"
            listed.remove(max(reversed(listed), key=self._dispensable))
        yield f"{address}/#/events"
