"""A table's text to batches."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from service.formats.batch import ENOUGH_ROWS, Batch
from service.formats.columns.rows import SURVEYED_ROWS, RowReader
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.numbers import CellError, is_number, is_word
from service.formats.source import CHUNK_BYTES
from service.formats.table.delimiter import find_delimiter
from service.formats.table.layout import Layout, find_layout
from service.formats.table.lines import SPACES, Block, Row, blocks_of, kinds_of, rows_of
from service.formats.times.date_spellings import LONGEST_TIME, spelling_of

_SUMMARY = re.compile(
    r'[\s,;|"]*(?:(?:grand |sub)?totals?|summe?|gesamt|mean|average|avg|median|min|max|minimum'
    r'|maximum|std|stdev|count)[:.]?"?(?:[\s,;|]|$)',
    re.IGNORECASE,
)
_REMARK = re.compile(r"\W*(?:end\b|eof\b|\d+ (?:rows|records)\b|[^\W\d]+:? \w)", re.IGNORECASE)
_UNFINISHED = re.compile(r'\s*(?:"[^"]*|[-+]?[\d.,]+[eE][-+]?)')
_CLEARED = re.compile(r"((?:[^\n]*+\n){0,40}?)((?:[,;\t| ]*+\n){200,}+)")
_SWAP_MARKS = str.maketrans(",.", ".,")
_COMMENT_MARKS = ("#", "%", "//", "```", "~~~")
_LONGEST_PREAMBLE = 1000


def read_table(texts: Iterable[str], context: DecodeContext) -> Iterator[Batch]:
    """Batches from a table's text, one for each block of lines."""
    blocks = blocks_of(texts, context)
    head, rows, layout = Block(1, ""), [], None
    for block in blocks:
        head = Block(head.first_line if head.text else block.first_line, head.text + block.text)
        head = _without_cleared_rows(head) if head.text.strip() else Block(1, "")
        delimiter = find_delimiter(head, context)
        top = Block(head.first_line, "\n".join(head.text.split("\n", 2000)[:2000]))
        rows = rows_of(top, delimiter, context)
        if context.options.transpose and rows:
            yield from _read_transposed(chain([head], blocks), delimiter, context)
            return
        layout = find_layout(rows, top, delimiter, context)
        if layout or head.text.count("\n") > _LONGEST_PREAMBLE or len(head.text) > 8 * CHUNK_BYTES:
            break
    if layout is None:
        if text := head.text.strip():
            raise FormatError("malformed", f"expected rows of numbers, got only {shown(text)}")
        raise FormatError("no_samples", "expected samples, but it is empty")
    rows = [row for row in rows if row.line >= layout.first_line]
    skipped = layout.first_line - head.first_line
    blocks = chain([Block(layout.first_line, head.text.split("\n", skipped)[-1])], blocks)
    if context.options.transpose is None and _holds_channels_in_rows(layout, rows):
        context.note(
            "read each row as a channel, since each has a level and a spread of its own; "
            f"if rows are samples, say {option('transpose', 'false')}"
        )
        yield from _read_transposed(blocks, delimiter, context)
        return
    table = _Table(layout, rows, delimiter, context)
    for block in blocks:
        if (batch := table.read(block)) is not None:
            yield batch


def _without_cleared_rows(head: Block) -> Block:
    """A spreadsheet leaves the delimiters of emptied rows. Lines below keep their numbers."""
    if (found := _CLEARED.match(head.text)) is None:
        return head
    return Block(head.first_line + found[2].count("\n"), found[1] + head.text[found.end() :])


class _Table:
    """Reads blocks with NumPy's C parser, and cell by cell when that meets anything unusual."""

    def __init__(
        self, layout: Layout, rows: list[Row], delimiter: str, context: DecodeContext
    ) -> None:
        self._layout = layout
        self._delimiter = delimiter
        self._reading = context
        self._header = [name.strip() for name in layout.names or () if name.strip()]
        self._footer: Row | None = None
        self._count = 0
        self._has_labels = kinds_of(rows[0].cells)[0] == "text"
        first = [row.cells for row in self._samples(rows[:SURVEYED_ROWS])]
        if not first:
            raise FormatError("malformed", "expected rows of numbers, got only words")
        self._footer = None
        columns = list(zip(*first, strict=True))
        self._rows = RowReader(
            layout.names, layout.width, columns.__getitem__, context, "table", delimiter
        )
        self._rows.numbers.settle_mark(columns[place] for place in self._rows.plan.channels)

    def read(self, block: Block) -> Batch | None:
        batch = self._read_quickly(block.text) or self._read_by_cell(block)
        self._count += len(batch or ())
        return batch

    def _read_by_cell(self, block: Block) -> Batch | None:
        rows = self._samples(rows_of(block, self._delimiter, self._reading))
        if not rows:
            return None
        columns = list(zip(*(row.cells for row in rows), strict=True))
        return self._rows.read(columns.__getitem__, lambda row: f"line {rows[row].line}")

    def _read_quickly(self, text: str) -> Batch | None:
        plan, numbers = self._rows.plan, self._rows.numbers
        swapped = numbers.mark == "comma"
        if plan.own_times or plan.nameless_words or (plan.labels and swapped):
            return None
        if self._footer or (swapped and self._delimiter == ",") or not self._is_plain(text):
            return None
        # Never as integers: NumPy's parser for those misreads, or crashes on, non-ASCII text.
        types = dict.fromkeys(plan.channels, "f8")
        types |= dict.fromkeys((*plan.labels.values(), *(f.place for f in plan.flags)), "O")
        types |= dict.fromkeys(plan.remarks, "O")
        types |= dict.fromkeys(plan.time, f"U{LONGEST_TIME + 1}")
        try:
            table = np.loadtxt(
                io.StringIO(text.translate(_SWAP_MARKS) if swapped else text),
                dtype=[(str(place), types.get(place, "U1")) for place in range(self._layout.width)],
                delimiter=None if self._delimiter == SPACES else self._delimiter,
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        # An unclosed quote swallows lines.
        if '"' in text and len(table) != text.strip().count("\n") + 1:
            return None
        if any((table[str(place)] != "").any() for place in plan.blank):
            return None
        # Until the decimal mark is settled, only whole numbers are safe to take.
        in_times = (np.strings.count(table[str(place)], ".").sum() for place in plan.time)
        if numbers.mark is None and "." in text and text.count(".") != sum(in_times):
            return None
        values = np.empty((len(table), len(plan.channels)))
        for channel, place in enumerate(plan.channels):
            values[:, channel] = table[str(place)]

        def time_cells(place: int) -> list[str]:
            cells: list[str] = table[str(place)].tolist()
            return "\n".join(cells).translate(_SWAP_MARKS).split("\n") if swapped else cells

        try:
            batch = self._rows.stamped(numbers.finish(values), time_cells)
        except CellError:
            return None
        self._reading.admit(*values.shape)
        return batch

    def _is_plain(self, text: str) -> bool:
        """Whether a block is free of the rows that NumPy would wrongly take for samples."""
        if text.isspace() or any(mark in text for mark in _COMMENT_MARKS):
            return False
        return not any(map(_SUMMARY.match, text[-4096:].split("\n")[-12:]))

    def _samples(self, rows: list[Row]) -> list[Row]:
        """The rows that hold samples, all of the table's width."""
        width, samples = self._layout.width, list[Row]()
        for row in rows:
            cells = row.cells
            lead = cells[0].strip()[:1]
            settled = self._reading.is_file or max(self._count, len(samples)) >= ENOUGH_ROWS
            if settled and (samples or self._count) and self._is_interruption(row):
                continue
            if (not lead.isdigit() or len(cells) != width) and self._is_aside(row):
                continue
            if self._footer is not None:
                raise FormatError(
                    "bad_value",
                    f"line {self._footer.line}: expected numbers, "
                    f"got {shown(self._delimiter.join(self._footer.cells))}",
                )
            if len(cells) > width and not "".join(cells[width:]).strip():
                del cells[width:]
            if settled and len(cells) > width and is_word("".join(cells[width:])):
                self._reading.note("skipped remarks after the last column")
                del cells[width:]
            if len(cells) == width - 1 and self._layout.names and not self._layout.names[-1]:
                cells.append("")
            if len(cells) != width:
                at_top = not (self._count or self._layout.names) and len(samples) < 3
                raise FormatError(
                    "wrong_width",
                    f"line {row.line}: expected {width} cells, got {len(cells)}"
                    + f"; if the samples begin there, say {option('skip_lines', str(row.line - 1))}"
                    * (at_top and self._reading.is_file),
                )
            samples.append(row)
        return samples

    def _is_interruption(self, row: Row) -> bool:
        """Whether a row among the samples is a logger's remark, or its unfinished last line."""
        cells, width = row.cells, self._layout.width
        if row.line == self._reading.open_line and not is_word(cells[0]):
            short = len(cells) < width - (self._layout.names or ["?"])[-1:].count("")
            if short or _UNFINISHED.fullmatch(cells[-1]):
                self._reading.note(f"skipped line {row.line}, which is cut short")
                return True
        if len(cells) >= width and (width == 1 or "".join(cells[1:]).strip()):
            return False
        rest = cells[1:] if spelling_of(cells[0].strip()) else cells
        text = " ".join(rest).strip()
        if not is_word(text) or any(map(is_number, rest[1:])) or _SUMMARY.match(text):
            return False
        if [cell.strip() for cell in cells if cell.strip()] != self._header:
            self._reading.note("skipped lines of remarks among or below the samples")
        return True

    def _is_aside(self, row: Row) -> bool:
        """Whether a row is the header again, as in joined files, or a footer."""
        filled = [cell.strip() for cell in row.cells if cell.strip()]
        if filled == self._header:
            return True
        summary = not self._has_labels and _SUMMARY.fullmatch(filled[0])
        # Words that fill a whole row are bad samples, and are refused as such.
        remark = len(filled) == 1 < self._layout.width and _REMARK.match(row.cells[0])
        if not (summary or remark):
            return False
        self._footer = self._footer or row
        self._reading.note(f"skipped the footer from line {self._footer.line}")
        return True


def _holds_channels_in_rows(layout: Layout, rows: list[Row]) -> bool:
    """Whether rows differ in level and spread far more than any samples in a row could."""
    if layout.names or layout.width < 64 or not ENOUGH_ROWS <= len(rows) <= layout.width / 2:
        return False
    try:
        values = np.array([row.cells for row in rows], np.float64)
    except ValueError:
        return False
    if not (np.abs(values) < 1e100).all():
        return False
    spreads = values.std(axis=1)
    low, usual, high = np.quantile(spreads, [0.1, 0.5, 0.9])
    jump = np.median(np.abs(np.diff(values.mean(axis=1))))
    return bool(jump > 10 * usual and high > 10 * low > 0)


def _read_transposed(
    blocks: Iterable[Block], delimiter: str, context: DecodeContext
) -> Iterator[Batch]:
    rows: list[Row] = []
    for block in blocks:
        for row in rows_of(block, delimiter, context):
            if rows and len(row.cells) != len(rows[0].cells):
                raise FormatError(
                    "wrong_width",
                    f"line {row.line}: expected {len(rows[0].cells)} cells, got {len(row.cells)}",
                )
            rows.append(row)
            # Every cell is held as text until the end, at several times the cost of a value.
            context.limits.check_shape(8 * (len(row.cells) - 1), len(rows) - 1)
    delimiter = "\t" if delimiter == SPACES else delimiter
    upright = {"transpose": False, "skip_lines": 0, "delimiter": delimiter}
    context = replace(context, options=context.options.model_copy(update=upright))
    try:
        yield from read_table(_turned(rows, delimiter), context)
    except FormatError as error:
        raise error.at("with rows and columns swapped") from None


def _turned(rows: list[Row], delimiter: str) -> Iterator[str]:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for sample in zip(*(row.cells for row in rows), strict=True):
        writer.writerow(sample)
        if text.tell() >= CHUNK_BYTES:
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    yield text.getvalue()
