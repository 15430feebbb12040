"""What a column's name says about it."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Literal

from service.formats.errors import FormatError, listed, shown

LONGEST_NAME = 256

Hint = Literal["time", "maybe time", "row number", "maybe row number"]

_DATE_WORDS = {"date", "datetime", "datum", "fecha", "дата", "日期", "日付", "日時"}
_TIME_WORDS = _DATE_WORDS | {
    *("time", "times", "timestamp", "timestamps", "epoch", "unixtime", "elapsed", "utc", "uptime"),
    *("zeit", "uhrzeit", "zeitstempel", "heure", "horodatage", "hora", "tiempo", "tijd", "czas"),
    *("время", "时间", "時間", "時刻", "millis", "micros"),
}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "\u03bcs", "usec", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("d", "day", "days"), "d"),
}
# These may stand beside a time word. Any other, as in "cycle time", may make it a measurement.
_QUALIFIERS = {"stamp", "unix", "posix", "gmt", "local", "iso", "rel", "relative", "abs", "gps"}
_QUALIFIERS |= {"absolute", "sample", "in", "since", "start", "log", "system", *_UNITS}
_MAYBE_TIME = {"t", "ts", "temps", "tempo", "clock", "created", "at", "tid", "stamp", *_UNITS}
_COUNTED = {"index", "idx", "row", "rownum", "rowid", "sample", "seq", "sequence", "record"}
_COUNTED |= {"scan", "nr", "id", "unnamed", "frame"}
_NUMBERING = {"no", "num", "number", "n", "i", "k", "count", "counter", "step", "tick", "line"}
_SENSOR_WORDS = {"channel", "sensor", "tag", "tagname", "entity", "device", "station", "probe"}
_SENSOR_WORDS |= {"node", "point", "item", "asset", "kanal", "messstelle", "capteur", "meter"}
_SENSOR_WORDS |= {"mote", "machine", "room", "building", "equipment", "turbine"}
# These name a sensor when they hold text. With numbers, they may well be a measurement.
_SOURCE_WORDS = {"topic", "metric", "variable", "parameter", "series", "signal", "field", "host"}
_SOURCE_WORDS |= {"measurement", "source", "location", "site", "name", "mac", "serial", "axis"}
_SOURCE_WORDS |= {"var"}
_ID_WORDS = ("id", "eui", "uid", "guid")
# What an id may belong to, other than a sensor.
_NOT_SENSORS = {"message", "msg", "row", "record", "session", "event", "request", "seq", "run"}
_NOT_SENSORS |= {"batch", "trace", "frame", "packet", "correlation", "transaction", "job", "log"}
_NOT_SENSORS |= {"sample", "reading", "measurement", "entry", "context", "user", "order", "state"}
_IDENTIFYING = {"id", "name", "no", "nr", "num", "number", "key", "code", "metadata"}
_VALUE_WORDS = {"value", "val", "v", "reading", "wert", "messwert", "valeur", "valor"}
_ANNOTATIONS = {"unit", "units", "uom", "quality", "status", "flag", "flags", "comment", "remark"}
_ANNOTATIONS |= {"note", "notes", "table", "result", "questionable", "annotated", "substituted"}
UNIT = re.compile(
    r"%.*|°.?|deg ?\w*|[numµμkMcdh]?(?:s|m|g|V|A|W|N|Pa|Hz|bar|l|L)(?:[/·*^²³]\S*)?|[CFK]|psi|rpm"
    r"|counts?|ppm|dB\w*|sec|[Ss]econds?|[Vv]olts?|min|h"
)
_OTHER_UNITS = re.compile(
    r"\S{1,8}/\S{1,8}|[kM]?(?:Wh|VA|var|Nm|J)|[bB]ar[ag]|psi[ag]|RPM|gpm|cfm|pH"
)
_BRACKETS = re.compile(r"\S ?(?:\[([^\[\]]{1,24})\]|\(([^()]{1,24})\))$")
_WRAPPER = re.compile(r"\A(?:fields|values)\.")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


def tidy_name(name: str) -> str:
    """A name on one line, without the spaces around it, and with accents composed one way."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def tidy_unit(unit: object) -> str | None:
    """Without its brackets; None for a dash, or for what is no short text."""
    text = tidy_name(unit) if isinstance(unit, str) else ""
    text = text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text
    return text if text.strip("-=:_+ ") and len(text) <= 64 else None


@lru_cache(maxsize=4096)
def unit_after_name(name: str) -> str | None:
    """As in "Flow [m3/h]". Round brackets often hold other things, so they need a known unit."""
    if (found := _BRACKETS.search(name)) is None:
        return None
    known = found[2] and (UNIT.fullmatch(found[2]) or _OTHER_UNITS.fullmatch(found[2]))
    return found[2] if known else None if (found[1] or "0").isdecimal() else tidy_unit(found[1])


def inert_in_spreadsheet(name: str) -> str:
    """A name that no spreadsheet will run as a formula."""
    return (
        f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else name
    )


def as_named(cell: str) -> str:
    """A header's cell as the name that `inert_in_spreadsheet` was given."""
    return cell[1:] if cell.startswith("'") and inert_in_spreadsheet(cell[1:]) == cell else cell


def select(
    patterns: Sequence[str], labels: Sequence[str], must_exist: bool, by_position: bool = True
) -> list[int]:
    """The positions of the columns that names, patterns or positions pick out."""
    chosen: dict[int, None] = {}
    for pattern in map(tidy_name, patterns):
        folded = pattern.casefold()
        found = [place for place, label in enumerate(labels) if label == pattern] or [
            place
            for place, label in enumerate(labels)
            if label.casefold() == folded or (set("*?") & set(pattern) and _fits(label, folded))
        ]
        is_position = by_position and pattern.isdecimal() and len(pattern) < 10
        if not found and is_position and int(pattern) < len(labels):
            found = [int(pattern)]
        if not found and must_exist:
            raise FormatError(
                "bad_option", f"no column is {shown(pattern)}; there are {listed(list(labels))}"
            )
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _fits(label: str, pattern: str) -> bool:
    # Brackets in a name hold a unit, not a set of characters.
    return fnmatchcase(label.casefold(), pattern.replace("[", "[[]"))


def words_of(name: str) -> tuple[str, ...]:
    return _words(name[:80])


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    return tuple(word.casefold() for word in _WORD.findall(name))


def hint_of(name: str) -> Hint | None:
    """Whether a name suggests something other than a sensor, and how surely."""
    words = set(words_of(name))
    if name in ("#", "No.", "\u2116") or words_of(name) == ("unnamed", "0"):
        return "row number"
    if not words:
        return None
    if words & _TIME_WORDS:
        return "time" if words <= _TIME_WORDS | _QUALIFIERS else "maybe time"
    if words <= _MAYBE_TIME:
        return "time" if len(words) == 2 and words & {"t", "ts"} and _timed(words) else "maybe time"
    if words <= _COUNTED | _NUMBERING:
        return "row number" if words & _COUNTED else "maybe row number"
    return None


def names_a_sensor(name: str, *, numbered: bool = False) -> bool:
    """Whether a column's name says that its cells, text or else `numbered`, name a sensor."""
    if name.startswith("tags."):
        return True
    *owner, last = words_of(name) or ("",)
    if owner and last in _ID_WORDS and "." not in name:
        return _NOT_SENSORS.isdisjoint(owner)
    if not owner and last.endswith("id") and last[:-2] in _SENSOR_WORDS | {"dev"}:
        return True
    words = {*owner, last}
    naming = (
        _SENSOR_WORDS if numbered and not words & _IDENTIFYING else _SENSOR_WORDS | _SOURCE_WORDS
    )
    return bool(words & naming) and words <= naming | _IDENTIFYING


def is_bare_id(name: str) -> bool:
    """Such a column may identify the sensor, or the row."""
    return words_of(name) in (("id",), ("key",))


def is_annotation(name: str) -> bool:
    """Whether a column beside a reading's value only describes that."""
    return not _ANNOTATIONS.isdisjoint(words_of(name))


def field_of(name: str) -> str:
    """A column's part in a channel's name, which is none for one that is only called "value"."""
    name = _WRAPPER.sub("", name)
    *owner, last = words_of(name) or ("",)
    return "" if owner in ([], ["var"]) and last in _VALUE_WORDS else name


def value_column(names: Sequence[str]) -> int | None:
    """Where the value stands, if the names are those of a table with one reading a row."""
    if not any(names_a_sensor(name) or is_bare_id(name) for name in names):
        return None
    bare = [place for place, name in enumerate(names) if name and not field_of(name)]
    if not bare and "entity_id" in names and "state" in names:  # Home Assistant
        return names.index("state")
    return bare[0] if bare else None


def _timed(words: set[str]) -> bool:
    # T_min and T_h are temperatures as often as times.
    return any(_UNITS.get(word) in ("ms", "us", "ns") or word == "sec" for word in words)


def names_a_date(name: str) -> bool:
    return not _DATE_WORDS.isdisjoint(words_of(name))


def unit_in_name(name: str) -> str | None:
    """The unit that a time column's name states, as in "Time (ms)" or "elapsed_s"."""
    units = {_UNITS[word] for word in words_of(name) if word in _UNITS}
    return units.pop() if len(units) == 1 else None
