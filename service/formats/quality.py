"""Quality flags beside values: OPC's codes, booleans and words. A bad value is a missing one."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from service.formats.batch import ENOUGH_ROWS
from service.formats.column_names import field_of, words_of
from service.formats.numbers import is_missing, switch_value

_KINDS = {
    **dict.fromkeys(("quality", "qual", "qualität", "qualite", "qualité"), "quality"),
    **dict.fromkeys(("validity", "valid"), "validity"),
    **dict.fromkeys(("status", "statuscode"), "status"),
    "q": "q",  # which is also the symbol of a flow
}
_FILLERS = {"opc", "ua", "da", "data", "code", "flag", "value", "val", "v", "is", "tag", "detail"}
# OPC DA has the quality in a byte's two highest bits. UA has it in those of 32 bits.
_DA_GOOD = frozenset((*range(192, 196), *range(216, 220)))
_DA_BAD = frozenset(range(0, 36, 4))
_DA_UNCERTAIN = frozenset((64, 68, *range(80, 92)))
_UA_UNCERTAIN, _UA_BAD = 2**30, 2**31
_BAD_WORD = re.compile(
    r"(?i:\b(?:bad|invalid)(?![a-z]))|(?:\b|Status)Bad[A-Z_]|\(0x[89A-Fa-f]\w{7}\)"
)
_OTHER_WORD = re.compile(r"good|uncertain", re.IGNORECASE)
# As a status these tell of the machine, whose readings then matter most.
_BAD_QUALITY = re.compile(r"fail|error|fault|stale|no.?(?:data|comm)|not.?conn|out.?of.?serv", re.I)


class Flag(NamedTuple):
    """A column that says how far the values in the `governed` ones can be trusted."""

    place: int
    governed: tuple[int, ...]
    kind: str
    zero_is_bad: bool

    def bad_rows(self, cells: Sequence[Any]) -> list[int]:
        bad = {cell for cell in set(cells) if self.is_bad(cell)}
        return [row for row, cell in enumerate(cells) if cell in bad] if bad else []

    def is_bad(self, cell: Any) -> bool:
        if (code := _code(cell)) is not None:
            if code in (0, 1) or self.kind == "validity":
                return code != 1 if self.zero_is_bad else code == 1 and self.kind != "status"
            return code >= _UA_BAD or (self.zero_is_bad and code < min(_DA_UNCERTAIN))
        if (switch := switch_value(cell)) is not None:
            return not switch and self.kind != "status"
        text = str(cell)[:200]
        return bool(_BAD_WORD.search(text) or (self.kind != "status" and _BAD_QUALITY.search(text)))


def is_verdict(cell: Any) -> bool:
    """Whether a status is one of OPC's, and no machine's state."""
    text = str(cell)[:200]
    return _code(cell) is not None or bool(_BAD_WORD.search(text) or _OTHER_WORD.search(text))


def _code(cell: Any) -> int | None:
    if type(cell) is bool:
        return None
    try:
        text = str(cell).strip().lower()
        number = int(text, 16) if text.startswith("0x") else float(text.replace(",", "."))
    except ValueError:
        return None
    return int(number) % 2**32 if abs(number) < 2**32 and number % 1 == 0 else None


@lru_cache(maxsize=4096)
def flag_named(name: str) -> tuple[str, tuple[str, ...]] | None:
    """The kind of flag that a name suggests, and the words that name what it is about."""
    words = [word for word in words_of(name) if word not in _FILLERS]
    for kind, stem in ((words[-1:], words[:-1]), (words[:1], words[1:])):
        if kind and kind[0] in _KINDS:
            return _KINDS[kind[0]], tuple(stem)
    return None


@lru_cache(maxsize=256)
def _governed(names: tuple[str, ...]) -> dict[int, tuple[int, ...]]:
    """By the names alone. Of several flags that name no column, each follows its own."""
    flags = {place: named for place, name in enumerate(names) if (named := flag_named(name))}
    if not flags:
        return {}
    others = [place for place in range(len(names)) if place not in flags]
    by_stem: dict[tuple[str, ...], list[int]] = {}
    for place in others:
        stem = tuple(word for word in words_of(names[place]) if word not in _FILLERS)
        by_stem.setdefault(stem, []).append(place)
    repeats, governed, start = Counter(names), {}, 0
    for place, (_, stem) in flags.items():
        own = by_stem.get(stem, []) if stem else others
        if not stem and repeats[names[place]] > 1:
            own, start = [each for each in range(start, place) if each not in flags], place
        if own:
            governed[place] = tuple(own)
    return governed


def find_flags(
    names: tuple[str, ...], cells_of: Callable[[int], Sequence[Any]], is_file: bool
) -> list[Flag]:
    """The columns whose names and first cells are those of quality flags."""
    flags = []
    for place, governed in _governed(names).items():
        kind = (flag_named(names[place]) or ("",))[0]
        cells = [cell for cell in cells_of(place) if not is_missing(cell)]
        codes = Counter(code for cell in cells if (code := _code(cell)) is not None)
        is_da, is_ua = not _DA_GOOD.isdisjoint(codes), max(codes, default=0) >= _UA_UNCERTAIN
        known = all(
            code in _DA_GOOD or code in _DA_BAD or code in _DA_UNCERTAIN or code == 1 or is_ua
            for code in codes
        )
        beside_value = any(names[each] and not field_of(names[each]) for each in governed)
        if kind in ("quality", "validity"):
            is_flag = known or beside_value or (kind == "validity" and max(codes) < 10)
        elif kind == "status":  # a machine's state, unless its codes are OPC's
            is_flag = beside_value or (known and (is_da or is_ua)) or (bool(cells) and not codes)
        else:
            is_flag = beside_value and known and bool(cells) and (is_da or not codes)
        if is_flag and not any(map(_is_fraction, cells)):
            # Historians differ on whether 0 is good. In a file, what is usual is.
            usual = codes.most_common(1)[0][0] if is_file and codes.total() >= ENOUGH_ROWS else None
            zero_is_good = is_ua or kind == "status" or (kind == "quality" and usual == 0)
            flags.append(Flag(place, governed, kind, is_da or not zero_is_good))
    return flags


def _is_fraction(cell: Any) -> bool:
    return re.fullmatch(r"\s*[-+]?\d*[.,]\d*[1-9]\d*\s*", str(cell)[:40]) is not None
