"""What a column's name says about it."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

Hint = Literal["time", "maybe time", "row number", "maybe row number"]

_CALENDAR = [
    ("year", "yr", "yy", "yyyy"),
    ("month", "mon", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
    ("minute", "min", "mn", "mm", "mi"),
    ("second", "sec", "ss"),
]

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
_MAYBE_TIME = {"t", "ts", "temps", "tempo", "clock", "created", "at", "tid", *_UNITS}
_COUNTED = {"index", "idx", "row", "rownum", "rowid", "sample", "seq", "sequence", "record"}
_COUNTED |= {"scan", "nr", "id", "unnamed", "frame"}
_NUMBERING = {"no", "num", "number", "n", "i", "k", "count", "counter", "step", "tick", "line"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


def tidy_name(name: str) -> str:
    """A name on one line, without the spaces around it, and with accents composed one way."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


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


def _timed(words: set[str]) -> bool:
    # T_min and T_h are temperatures as often as times.
    return any(_UNITS.get(word) in ("ms", "us", "ns") or word == "sec" for word in words)


def calendar_columns(names: Sequence[str]) -> list[int]:
    """Where the year, month, day, hour and so on stand, if each has a column."""
    folded = [name.casefold() for name in names]
    places: list[int] = []
    for spellings in _CALENDAR:
        free = (n for n, name in enumerate(folded) if name in spellings and n not in places)
        if (place := next(free, None)) is None:
            break
        places.append(place)
    return places if len(places) >= 3 else []


def names_a_date(name: str) -> bool:
    return not _DATE_WORDS.isdisjoint(words_of(name))


def unit_in_name(name: str) -> str | None:
    """The unit that a time column's name states, as in "Time (ms)" or "elapsed_s"."""
    units = {_UNITS[word] for word in words_of(name) if word in _UNITS}
    return units.pop() if len(units) == 1 else None
