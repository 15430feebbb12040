"""SenML (RFC 8428) in JSON."""

import math
import time
from typing import Any

from detector_core.inputs.timestamps import LATEST
from detector_core.inputs.words import code_of
from service.formats.column_names import tidy_name, tidy_unit
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, shown
from service.formats.numbers import is_word
from service.formats.readings import Path, Readings

_VALUES = {"v", "vb", "vs", "vd", "s"}
_LABELS = _VALUES | {"bn", "bt", "bu", "bv", "bs", "bver", "n", "u", "t", "ut"}
# A time below this counts from now.
_RELATIVE = 2**28


def is_senml(value: Any) -> bool:
    if type(value) is not list or not all(type(record) is dict for record in value[:2]):
        return False
    keys = {key for record in value[:2] for key in record}
    named = any(type(record.get("n", record.get("bn"))) is str for record in value[:2])
    is_marked = keys <= _LABELS or not keys.isdisjoint(("bn", "bt", "bver"))
    return named and is_marked and not keys.isdisjoint(_VALUES)


class SenmlPacks:
    """Base fields hold for the records after them, and a long pack comes in several parts."""

    def __init__(self, context: DecodeContext) -> None:
        self._reading = context
        self._base: dict[str, Any] = {"bn": "", "bt": 0, "bv": 0, "bs": 0, "bu": ""}
        self._now = time.time()
        self._count = 0

    def read(self, records: Any) -> Readings:
        readings: list[tuple[Path, int, float]] = []
        switches, words, units = [], set[str](), {}
        for record in records if type(records) is list else [records]:
            try:
                if reading := self._resolved(record):
                    readings.append(reading)
                    switches += [reading[0]] * ("vb" in record or self._is_word(record))
                    words.update([record["vs"].strip()] if self._is_word(record) else ())
                    if unit := tidy_unit(record.get("u", self._base["bu"])):
                        units[reading[0]] = unit
            except (TypeError, ValueError, AttributeError, OverflowError):
                raise FormatError(
                    "bad_value", f"record {self._count}: expected SenML, got {shown(record)}"
                ) from None
            self._count += 1
        self._reading.admit(len(readings), 1)
        found = Readings.of(readings, switches)
        found.vocabulary, found.units = frozenset(words), units
        return found.chosen(self._reading.options)

    def _is_word(self, record: dict[str, Any]) -> bool:
        return self._reading.keeps_words and is_word(record.get("vs"))

    def _resolved(self, record: dict[str, Any]) -> tuple[Path, int, float] | None:
        base = self._base = {key: record.get(key, value) for key, value in self._base.items()}
        # A label that ends in _ must be understood.
        if any(key.endswith("_") for key in record):
            raise ValueError
        if self._is_word(record):
            record = record | {"vb": code_of(record["vs"])}
        if (kind := next((key for key in ("v", "vb", "s") if key in record), None)) is None:
            return None
        value = math.nan if record[kind] is None else float(record[kind] + base.get(f"b{kind}", 0))
        name, seconds = tidy_name(base["bn"] + record.get("n", "")), base["bt"] + record.get("t", 0)
        nanoseconds = round((seconds + self._now * (seconds < _RELATIVE)) * 1e6) * 1000
        if not name or abs(nanoseconds) >= LATEST or math.isinf(value):
            raise ValueError
        return (name,), nanoseconds, value
