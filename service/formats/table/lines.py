"""Cutting a table's text into blocks of whole lines, and lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option
from service.formats.numbers import is_missing, is_number
from service.formats.source import CHUNK_BYTES
from service.formats.times.date_spellings import spelling_of

SPACES = " "
# A lone # heads a column of row numbers, and #N/A is a spreadsheet's missing value.
COMMENT = re.compile(r"[ \t]*(?:#(?![,;|\t]|N/?A\b|NV\b|[A-Z/0]+!)#*|%(?![,;|\t])|//|```|~~~)")
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
# Room for times, labels and the like beside the most channels allowed.
_SPARE_COLUMNS = 64
_TO_SHAPE = str.maketrans("23456789", "11111111")
# Enough cells of a wide row to judge it by.
JUDGED_CELLS = 200

Kind = Literal["value", "missing", "text"]


class Block(NamedTuple):
    """Whole lines, and the number of the first."""

    first_line: int
    text: str


class Row(NamedTuple):
    line: int
    cells: list[str]


def blocks_of(texts: Iterable[str], context: DecodeContext) -> Iterator[Block]:
    """The text in blocks that end with a line, less the lines that the user skips."""
    line, skip = 1, context.options.skip_lines
    for text in _whole_lines(texts, context):
        count = text.count("\n")
        if context.ends_mid_line:
            context.open_line = line + count - 1
        if skip < count:
            yield Block(line + skip, text.split("\n", skip)[-1])
        line, skip = line + count, max(skip - count, 0)


def _whole_lines(texts: Iterable[str], context: DecodeContext) -> Iterator[str]:
    pending: list[str] = []
    longest = max(CHUNK_BYTES, 300 * context.limits.max_channels)
    for text in texts:
        end = _last_row_end(text)
        if end:
            yield "".join([*pending, text[:end]])
            pending.clear()
        pending.append(text[end:])
        if not context.options.transpose and sum(map(len, pending)) > longest:
            raise FormatError("too_large", f"expected lines of at most {longest} characters")
    if rest := "".join(pending):
        yield rest if rest.endswith("\n") else rest + "\n"


def _last_row_end(text: str) -> int:
    """Where the last whole row ends, which is not at a line break inside quotes."""
    end = text.rfind("\n") + 1
    quote = text.rfind('"', max(end - 4096, 0), end)
    opens_cell = quote > 0 and text[quote - 1] in "\n,;\t|" and text[quote + 1] not in '\n,;\t|"'
    return text.rfind("\n", 0, quote) + 1 if opens_cell and len(text) > 4096 else end


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, forgiving any quotes."""
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.split(delimiter)
    if delimiter == SPACES:
        return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def rows_of(block: Block, delimiter: str, context: DecodeContext) -> list[Row]:
    """A block's rows, without comments and without rows that hold nothing."""
    lines = block.text.split("\n")
    rows = []
    place = 0
    while place < len(lines):
        start, line = place, lines[place]
        place += 1
        if not line or COMMENT.match(line):
            continue
        check_width(line, delimiter, context)
        if '"' in line and delimiter != SPACES and line.count('"') % 2:
            # A quoted cell may run over a few lines. An inch mark opens none.
            opened = re.search(rf'(?:^|{re.escape(delimiter)}) *"[^"]*$', line.replace('""', ""))
            ends = (n for n in range(place, min(place + 20, len(lines))) if '"' in lines[n])
            end = next(ends, None) if opened else None
            if end is not None and not lines[end].split('"')[1].strip(" ").partition(delimiter)[0]:
                line, place = " ".join(lines[start : end + 1]), end + 1
        cells = split_line(line, delimiter)
        if cells and (cells[0].strip() or "".join(cells).strip()):
            rows.append(Row(block.first_line + start, cells))
    return rows


def check_width(line: str, delimiter: str, context: DecodeContext) -> None:
    """Refuse a line of too many cells before it is split."""
    most = context.limits.max_channels + _SPARE_COLUMNS
    if context.options.transpose:
        most = context.limits.max_values
    if len(line) <= most:
        return
    count = len(line.split(None, most)) if delimiter == SPACES else line.count(delimiter)
    if count > most:
        raise FormatError(
            "too_large",
            f"expected at most {context.limits.max_channels} channels, got a row of over {most} "
            f"cells; if each row is a channel, say {option('transpose', 'true')}",
        )


def kind_of(cell: str) -> Kind:
    return _kind_of_shape(cell.translate(_TO_SHAPE)) if len(cell) <= 400 else "text"


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> Kind:
    if is_missing(shape):
        return "missing"
    return "value" if is_number(shape) or spelling_of(shape) else "text"


def kinds_of(cells: list[str]) -> list[Kind]:
    return [kind_of(cell) for cell in cells[:JUDGED_CELLS]]
