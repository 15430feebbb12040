"""Finding a table in its text: the header and the first row of samples."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from service.formats.batch import ENOUGH_ROWS
from service.formats.column_names import UNIT, hint_of, tidy_name
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import is_number
from service.formats.table.delimiter import SEPARATOR_LINE
from service.formats.table.lines import (
    COMMENT,
    JUDGED_CELLS,
    SPACES,
    Block,
    Kind,
    Row,
    kinds_of,
    split_line,
)
from service.formats.times.date_spellings import spelling_of

_REMARKS = re.compile(r"comments?|remarks?|notes?", re.IGNORECASE)
_UNIT = re.compile(rf"[\[(].*[\])]|[-=:_+ ]*|{UNIT.pattern}|UTC|units?|ISO.*|[yYdDhH]{{2}}\W.*")


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    width: int
    first_line: int


def find_layout(
    rows: list[Row], head: Block, delimiter: str, context: DecodeContext
) -> Layout | None:
    """The layout, or None if these rows hold no samples yet."""
    rows = rows[1:1000] if SEPARATOR_LINE.match(head.text) else rows[:1000]
    header_rows = context.options.header
    if header_rows is not None and len(rows) > header_rows:
        if not header_rows:
            return Layout(None, len(rows[0].cells), rows[0].line)
        start = _skip_units(rows, 1)
        _note_units(rows[0], rows[1:start], context)
        return _headed(rows[0], rows[start:], head, delimiter) if rows[start:] else None
    valued = [row for row in rows[-24:] if "value" in kinds_of(row.cells)]
    valued = valued or [row for row in rows[-24:] if "text" not in kinds_of(row.cells)][1:]
    if header_rows or not (valued or (rows and _is_all_missing(rows[-1]))):
        return None
    body = _Body(valued[len(valued) // 2 :] or rows[-1:])
    clean = next((n for n in range(len(rows)) if body.begins_at(rows, n)), None)
    if clean is None:
        clean = next((n for n, row in enumerate(rows) if not body.is_heading(row.cells)), None)
        if clean is None:
            return None
    headings = [
        n
        for n in range(clean)
        if body.is_heading(rows[n].cells) or (n + 1 < clean and _is_units(rows[n + 1].cells))
    ]
    fitting = [n for n in headings if _fitted(rows[n], rows[clean], head, delimiter)]
    if fitting:
        best = max(fitting, key=lambda n: (*_merit(rows[n].cells), n))
        start = _skip_units(rows, best + 1, clean)
        _note_skipped([*rows[:best], *rows[best + 1 : start]], context)
        _note_units(rows[best], rows[best + 1 : start], context)
        return _headed(rows[best], rows[start:], head, delimiter)
    start = next((n for n in range(clean) if not body.is_title(rows[n].cells)), clean)
    if start:
        _refuse_unfitting_header(rows[start - 1], rows[start:], delimiter)
    _note_skipped(rows[:start], context)
    names = _commented_header(rows[start], head, delimiter)
    if names is None and context.options.decimal is None:
        _refuse_doubtful_numbers(rows[start:], delimiter)
    return Layout(names, len(rows[start].cells), rows[start].line)


class _Body:
    """What the rows that surely hold samples look like."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
        typical = [kinds_of(row.cells) for row in rows if len(row.cells) == self.width]
        self._valued = ["value" in column for column in zip(*typical, strict=True)]
        self._whole_only = all(
            not re.search(r"\d[.,]\d", cell) for row in rows for cell in row.cells[:JUDGED_CELLS]
        )

    def _kinds(self, cells: list[str]) -> list[Kind]:
        """The kinds of the cells in the columns that hold values further down."""
        return [kind for kind, valued in zip(kinds_of(cells), self._valued, strict=False) if valued]

    def begins_at(self, rows: list[Row], place: int) -> bool:
        cells = rows[place].cells
        kinds = self._kinds(cells)
        if "text" in kinds or "value" not in kinds or len(cells) < self.width - 1:
            return False
        if len(rows) - place > ENOUGH_ROWS and not self._whole_only and _numbers_columns(cells):
            return False
        # A date or a figure on a line of its own, above the header.
        sparse = 2 * kinds.count("value") <= len(self._valued)
        return not (sparse and any(self.is_heading(row.cells) for row in rows[place + 1 :][:5]))

    def is_heading(self, cells: list[str]) -> bool:
        kinds = self._kinds(cells) or kinds_of(cells)
        if "text" not in kinds:
            return not self._whole_only and _numbers_columns(cells)
        named_time = any(hint_of(cell.strip()) in ("time", "row number") for cell in cells[:2])
        return named_time or kinds.count("text") > kinds.count("value")

    def is_title(self, cells: list[str]) -> bool:
        kinds = kinds_of(cells)
        short = len(cells) != self.width or 2 * kinds.count("missing") >= len(kinds)
        return kinds[0] == "text" and ("value" not in kinds or short)


def _numbers_columns(cells: list[str]) -> bool:
    """Whether a row reads 0, 1, 2 and so on, as pandas heads columns that have no names."""
    texts = [cell.strip() for cell in cells]
    texts = texts[1:] if texts[0] == "" else texts
    counts = (list(map(str, range(first, first + len(texts)))) for first in (0, 1))
    return len(texts) >= 2 and texts in counts


def _is_all_missing(row: Row) -> bool:
    return set(kinds_of(row.cells)) == {"missing"} and not _is_units(row.cells)


def _is_units(cells: list[str]) -> bool:
    filled = [cell.strip()[:40] for cell in cells[:JUDGED_CELLS] if cell.strip()]
    return 3 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= 2 * len(filled)


def _merit(cells: list[str]) -> tuple[bool, bool, bool, int]:
    names = {cell.strip() for cell in cells} - {""}
    timed = any(hint_of(name) == "time" for name in names)
    units = _is_units(cells) and not any(hint_of(name) == "time" for name in names - {"UTC"})
    return 2 * len(names) > len(cells), not units, timed and not units, len(names)


def _skip_units(rows: list[Row], start: int, limit: int | None = None) -> int:
    """The first row from `start` that is neither units, a ruled line nor more words."""
    while start < (len(rows) if limit is None else limit):
        kinds = kinds_of(rows[start].cells)
        if not _is_units(rows[start].cells) and ("value" in kinds or "text" not in kinds):
            break
        start += 1
    return start


def _fitted(header: Row, first: Row, head: Block, delimiter: str) -> list[str] | None:
    """The header's names, one for each cell of the first row, if they can be made to fit."""
    names, cells = list(header.cells), first.cells
    while len(names) > len(cells) and not names[-1].strip():
        names.pop()
    if len(names) == len(cells) + 1 and _REMARKS.fullmatch(names[-1].strip()):
        # A column for remarks, which rows without one leave off.
        return [*names[:-1], ""]
    if delimiter == SPACES and len(names) > len(cells):
        line = head.text.split("\n")[header.line - head.first_line].lstrip("#%/ ")
        names = re.split(r"\s{2,}|\t", line.strip())
        if len(names) < len(cells) - 1:
            ends_with_units = len(re.findall(r"[\])]", line)) == len(cells)
            names = re.split(r"(?<=[\])]) " if ends_with_units else r" (?![\[(])", line.strip())
    filled = sum(bool(name.strip()) for name in names)
    if not filled or (filled == 1 and sum(bool(cell.strip()) for cell in cells) > 2):
        return None
    if len(names) == len(cells) - 1 and not cells[-1].strip():
        return [*names, ""]
    if len(names) == len(cells) - 1 and len(names) > 1:
        # One name for a date and its time of day, or none for the row labels that R writes.
        labelled = '"' in head.text.split("\n")[first.line - head.first_line][:1]
        if not is_number(cells[0]) and spelling_of(cells[0]):
            return ["", *names]
        if labelled or (delimiter == SPACES and cells[0] == "0"):
            return ["", *names]
    return names if len(names) == len(cells) else None


def _headed(header: Row, body: list[Row], head: Block, delimiter: str) -> Layout:
    fits = (_fitted(header, row, head, delimiter) for row in body[:ENOUGH_ROWS])
    names = next((names for names in fits if names), header.cells)
    return Layout(names, len(names), body[0].line)


def _refuse_unfitting_header(above: Row, body: list[Row], delimiter: str) -> None:
    """A line of words just above the numbers is a title only if it cannot be meant as names."""
    names = [cell for cell in above.cells if cell.strip()]
    if "value" in kinds_of(names):
        return
    width = len(body[0].cells)
    if len(names) > 1:
        raise FormatError(
            "wrong_width",
            f"line {above.line} has {len(names)} names but line {body[0].line} has {width} cells; "
            f"mend it, set {option('delimiter')}, or skip a title with {option('skip_lines')}",
        )
    if delimiter == "," and width == 2 and all(row.cells[-1].strip().isdigit() for row in body):
        raise FormatError(
            "ambiguous",
            f"line {body[0].line}: {shown(','.join(body[0].cells))} could be one number or two; "
            f"say {option('decimal', 'comma')}, or skip the title with {option('skip_lines')}",
        )


def _commented_header(first: Row, head: Block, delimiter: str) -> list[str] | None:
    """Names in a comment just above the samples, as NumPy writes them."""
    above = head.text.split("\n")[: first.line - head.first_line]
    names = None
    for line in reversed([line for line in above if line.strip()][-2:]):
        mark = COMMENT.match(line)
        if mark is None or re.search(r"[:=`~]", line):
            break
        cells = split_line(line[mark.end() :].strip(), delimiter)
        fits = len(cells) == len(first.cells) and set(kinds_of(cells)) == {"text"}
        # Of two lines that fit, the lower holds units if any of its cells is one.
        if fits and (names is None or any(_is_units([cell]) for cell in names)):
            names = cells
    return names


def _refuse_doubtful_numbers(rows: list[Row], delimiter: str) -> None:
    """With no header, two readings may fit: numbers as names, or commas as decimal marks."""
    if len(rows) <= ENOUGH_ROWS:
        return
    first, *later = ([cell.strip() for cell in row.cells[:JUDGED_CELLS]] for row in rows[:40])
    is_numbering = len(first) >= 3 and all(cell.isdecimal() and len(cell) < 9 for cell in first)
    if is_numbering and all(int(a) < int(b) for a, b in pairwise(first)):
        fractions = (re.search(r"[.,]\d*[1-9]", cell) for row in later for cell in row)
        if sum(map(bool, fractions)) > 0.9 * len(first) * len(later):
            raise FormatError(
                "ambiguous",
                f"line {rows[0].line} could be a sample or the channels' numbers; "
                f"say {option('header', 'true')} or {option('header', 'false')}",
            )
    before, after = ([cell for row in later for cell in row[side::2]] for side in (0, 1))
    if delimiter != "," or len(before) != len(after) or not all(map(str.isdigit, after)):
        return
    padded = [any(re.match(r"0\d", cell) for cell in side) for side in (before, after)]
    if "-0" in before or padded == [False, True]:
        raise FormatError(
            "ambiguous",
            f"the commas in {shown(','.join(first))} could be decimal marks; "
            f"say {option('decimal', 'comma')} or {option('decimal', 'point')}",
        )


def _note_units(header: Row, below: list[Row], context: DecodeContext) -> None:
    """From the first row between the names and the samples that has a unit in it."""
    for row in below:
        if any(UNIT.fullmatch(cell.strip(" []()")[:40]) for cell in row.cells[:JUDGED_CELLS]):
            for name, unit in zip(header.cells, row.cells, strict=False):
                context.note_unit(tidy_name(name), unit)
            return


def _note_skipped(rows: list[Row], context: DecodeContext) -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:5]) + (" and more" if rows[5:] else "")
        context.note(
            f"skipped what stands above the samples on line{'s' * (len(rows) > 1)} {lines}"
        )
