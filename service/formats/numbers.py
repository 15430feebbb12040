"""Numbers as people write them: decimal commas, grouped thousands, words for "missing"."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from detector_core.inputs.words import SWITCHES
from detector_core.numerics.arrays import Floats
from service.formats.errors import FormatError, option, shown
from service.formats.options import ReadOptions

MISSING = frozenset(
    [
        *("", "nan", "+nan", "-nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind", "nat"),
        *("na", "n/a", "n.a.", "<na>", "null", "none", "nil", "\\n", "missing", "undefined"),
        *("unavailable", "unknown"),
        *("-", "--", "---", "\u2013", "\u2014", "?", "."),
        *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#wert!", "#num!", "#ref!", "#null!"),
    ]
)
PLAIN_TYPES = frozenset([float, int, type(None)])

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d++|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})++)(?:[{sign}]\d*+)?"
        rf"|[{sign}]\d++){_EXPONENT}",
        re.ASCII,
    )
    for mark, sign, group in (("point", ".", ","), ("comma", ",", "."))
}
_TO_PLAIN = {
    "point": str.maketrans("dD", "ee", ", '\u2019"),
    "comma": str.maketrans("dD,", "ee.", ". '\u2019"),
}
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|\u221e|1\.#inf)", re.IGNORECASE)


class CellError(Exception):
    """A cell that cannot be read, by its row within a block. The caller knows where that is."""

    def __init__(self, row: int, error: FormatError) -> None:
        self.row = row
        self.error = error


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in MISSING)


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return type(cell) in (float, int)
    text = _tidy(cell)
    return any(each.fullmatch(text) for each in (*_SPELLINGS.values(), _INFINITY))


def is_word(cell: Any) -> bool:
    """Whether a cell is text that is no number, not even a mistyped one such as "12.5 V"."""
    if not isinstance(cell, str) or is_missing(cell) or is_number(cell):
        return False
    return not cell.lstrip("<>~+-. ")[:1].isdigit()


def is_state(cell: Any) -> bool:
    """Whether a cell is a word or a boolean, as those of a mode are."""
    return type(cell) is bool or is_word(cell)


def switch_value(cell: Any) -> float | None:
    """1 or 0 for a boolean, as JSON or a logger writes one."""
    return SWITCHES.get(str(cell).strip().lower()) if isinstance(cell, bool | str) else None


def as_switch(cells: Sequence[Any]) -> Floats | None:
    """A column of booleans as numbers; None for any other."""
    if not all(switch_value(cell) is not None or is_missing(cell) for cell in cells):
        return None
    return np.array(list(map(switch_value, cells)), np.float64)


def refuse_infinity(values: Floats) -> None:
    """Raise CellError at the first row that holds an infinity."""
    infinite = np.isinf(values)
    if infinite.any():
        row = int(np.argwhere(infinite)[0][0])
        raise CellError(
            row, FormatError("bad_value", "expected a finite number or a missing one, got infinity")
        )


def _tidy(cell: str) -> str:
    text = cell.strip()
    if not text.isascii():
        # Superscripts would fold into digits, and 10 squared into 102.
        if any(unicodedata.category(each) == "No" for each in text[:64]):
            return text
        text = unicodedata.normalize("NFKC", text[:400]) + text[400:]
        text = text.replace("\u2212", "-").replace("\u2013", "-")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


class NumberReader:
    """Reads the cells of one file, whose decimal mark is settled by the first that shows it."""

    def __init__(self, options: ReadOptions, delimiter: str | None = None) -> None:
        self.mark: str | None = options.decimal
        self._delimiter = delimiter
        given = [each.lower() for each in options.missing or ()]
        self._missing = MISSING.union(given)
        self._sentinels = [float(each) for each in given if _is_float(each)]

    def settle_mark(self, columns: Iterable[Sequence[Any]]) -> None:
        """Decide between point and comma, or raise if the cells could mean either."""
        if self.mark is not None:
            return
        doubtful: list[str] = []
        beside_whole_numbers = False
        for cells in columns:
            if PLAIN_TYPES.issuperset(map(type, cells)):
                continue
            texts = [cell for cell in cells if isinstance(cell, str)]
            before = len(doubtful)
            for cell in texts:
                if "." in cell or "," in cell:
                    text = _tidy(cell)
                    fits = [mark for mark, each in _SPELLINGS.items() if each.fullmatch(text)]
                    if len(fits) == 1:
                        self.mark = fits[0]
                        return
                    if fits:
                        doubtful.append(text)
            if len(doubtful) > before:
                beside_whole_numbers |= any(each.strip(" -+").isdigit() for each in texts)
        if doubtful:
            self.mark = self._customary_mark(doubtful, beside_whole_numbers)

    def _customary_mark(self, doubtful: list[str], beside_whole_numbers: bool) -> str:
        """The mark for cells such as 1.234 and 1,234, where custom leaves no real doubt."""
        with_comma = [text for text in doubtful if "," in text]
        if not with_comma:
            grouped = self._delimiter == ";" or (self._delimiter == "\t" and len(doubtful) >= 8)
            if not (grouped and beside_whole_numbers):
                return "point"
        elif self._delimiter == ";" and with_comma == doubtful and not beside_whole_numbers:
            return "comma"
        raise FormatError(
            "ambiguous",
            f"{shown((with_comma or doubtful)[0])} could have a decimal mark or a thousands mark; "
            f"say {option('decimal', 'point')} or {option('decimal', 'comma')}",
        )

    def read(self, cells: Sequence[Any]) -> Floats:
        """One column. Raises CellError."""
        values = self._read_plain(cells)
        if values is None:
            values = np.array([self._read_cell(cell, row) for row, cell in enumerate(cells)])
        return self.finish(values)

    def finish(self, values: Floats) -> Floats:
        """Blank the numbers that stand for "missing", and refuse infinity."""
        if self._sentinels:
            values = np.where(np.isin(values, self._sentinels), np.nan, values)
        refuse_infinity(values)
        return values

    def _read_plain(self, cells: Sequence[Any]) -> Floats | None:
        types = set(map(type, cells))
        if types <= PLAIN_TYPES:
            return np.array(cells, np.float64)
        if types != {str}:
            return None
        text = "\0".join(cells)
        if "_" in text or (self.mark == "comma" and "." in text):
            return None
        if self.mark == "comma":
            cells = [cell.replace(",", ".") for cell in cells]
        missing = self._missing
        try:
            return np.array(
                [math.nan if cell.lower() in missing else float(cell) for cell in cells]
            )
        except ValueError:
            return None

    def _read_cell(self, cell: Any, row: int) -> float:
        if type(cell) in PLAIN_TYPES:
            return math.nan if cell is None else float(cell)
        if isinstance(cell, str):
            if cell.strip().lower() in self._missing:
                return math.nan
            text, mark = _tidy(cell), self.mark or "point"
            if _SPELLINGS[mark].fullmatch(text):
                return float(text.translate(_TO_PLAIN[mark]))
            if _INFINITY.fullmatch(text):
                return math.inf
            if is_number(cell):
                message = (
                    f"expected a number with a decimal {mark}, got {shown(cell)}; "
                    f"use one mark throughout, or set {option('decimal')}"
                )
                raise CellError(row, FormatError("bad_value", message))
        message = (
            f"expected a number, got {shown(cell)}; leave the column out with "
            f"{option('exclude')}, or count this as missing with {option('missing')}"
        )
        raise CellError(row, FormatError("bad_value", message))


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
