"""The ways to write a date and a time of day.

A text is matched by its shape, in which every digit is 0, so one match serves a whole column.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

LONGEST_TIME = 80

_MONTHS = [
    "jan january januar janv janvier ene enero",
    "feb february februar févr février febrero",
    "mar march mär mrz märz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
]
MONTH_NUMBERS = {name: place + 1 for place, names in enumerate(_MONTHS) for name in names.split()}
# Hours east of Greenwich. Letters that name several zones, such as CST and IST, are left out.
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "ut", "wet"), 0),
    **{"west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
    **{"akdt": -8, "akst": -9, "hst": -10},
}

_NAME = rf"(?P<month_name>{'|'.join(MONTH_NUMBERS)})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_DATES = [
    r"(?P<year>0000)[-/.年_] ?(?P<month>00?)[-/.月_] ?(?P<day>00?)日?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<year>0000)-(?P<day_of_year>000)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<middle>00?)(?P=mark) ?(?P<last>0000|00)",
    r"(?P<first>00)(?P<mark> )(?P<middle>00) (?P<last>0000)",
    rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<year>0000|00)",
    rf"{_WEEKDAY}{_NAME}[-/ ]+{_DAY},?[-/ ](?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}",
]
_FRACTION = r"(?:(?:[.,]|:(?=000(?!0)))(?P<fraction>0+))?"
_HALF_DAY = r"(?:\s?(?P<half_day>[ap])\.?m\.?)?"
_ZONE = (
    r"(?: ?(?P<zone>[a-z]{1,4}))?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: [a-z]{3,4}| ?\[[\w/+-]+\]| \([a-z ]+\))?)?"
)
_CLOCKS = [
    rf"(?P<hour>00?)(?P<colon>[:.-])(?P<minute>00?)(?:(?P=colon)(?P<second>00?){_FRACTION})?",
    rf"(?P<hour>00)(?P<minute>00)(?:(?P<second>00){_FRACTION})?",
]
_DATED = [
    *(rf"{day}(?:[t_:-]|,? +){clock}{_HALF_DAY}{_ZONE}" for day in _DATES for clock in _CLOCKS),
    *_DATES,
    rf"{_DATES[1]}{_CLOCKS[1]}z?",
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCKS[0]}(?: (?P<zone>[a-z]{{3,4}}))? (?P<year>0000)",
]
_UNDATED = [
    rf"(?:(?P<days>0{{1,4}}) days?,? )?(?P<hour>0{{1,4}}):(?P<minute>00)"
    rf"(?::(?P<second>00){_FRACTION})?{_HALF_DAY}z?",
    # What a spreadsheet leaves of a time that has a fraction of a second.
    r"(?P<minute>00?):(?P<second>00)[.,](?P<fraction>0+)",
]
_TO_SHAPE = str.maketrans("123456789", "000000000")


@dataclass(frozen=True)
class Spelling:
    """Where each field of a time stands in its text, and the words that are among them."""

    spans: dict[str, tuple[int, int]]
    words: dict[str, str]
    dated: bool

    @property
    def clocked(self) -> bool:
        return "minute" in self.spans


def spelling_of(text: str) -> Spelling | None:
    """How a time is spelled, or None if the text is not a time."""
    return _match(text.translate(_TO_SHAPE)) if 4 <= len(text) <= LONGEST_TIME else None


@lru_cache(maxsize=4096)
def _match(shape: str) -> Spelling | None:
    lowered = shape.lower()
    if "0" not in shape or len(lowered) != len(shape):
        return None
    start, end = len(shape) - len(shape.lstrip()), len(shape.rstrip())
    for pattern in (*_DATED, *_UNDATED):
        # Compiled on first use, since nearly every file matches the first.
        if match := re.compile(pattern).fullmatch(lowered, start, end):
            words = {name: text for name, text in match.groupdict().items() if text}
            return Spelling({name: match.span(name) for name in words}, words, pattern in _DATED)
    return None
