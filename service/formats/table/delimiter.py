"""Finding what parts a table's cells."""

import re
from collections import Counter

from service.formats.context import DecodeContext
from service.formats.table.lines import COMMENT, SPACES, Block, kinds_of, split_line

# The likelier first, where they explain the text equally well.
DELIMITERS = ("\t", ";", "|", ",", SPACES)
SEPARATOR_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def find_delimiter(head: Block, context: DecodeContext) -> str:
    """The delimiter that makes the most cells numbers or times, in rows of one width."""
    if context.options.delimiter:
        return context.options.delimiter
    if stated := SEPARATOR_LINE.match(head.text):
        return stated[1] if stated[1] in DELIMITERS else ","
    lines = [
        line[:4000]
        for line in head.text.split("\n", 1000)[:1000]
        if not COMMENT.match(line) and re.search(r"\d", line)
    ]
    lines = lines[len(lines) // 2 :][:12]
    scores = {
        delimiter: _share_of_values([split_line(line, delimiter) for line in lines])
        for delimiter in DELIMITERS
        if any(delimiter in line or (delimiter == SPACES and "\t" in line) for line in lines)
    }
    if context.options.decimal == "comma" and not any('"' in line for line in lines):
        scores.pop(",", None)
    if lines:
        return max(scores, key=scores.__getitem__, default=";")
    return next((each for each in DELIMITERS if each in head.text), ",")


def _share_of_values(rows: list[list[str]]) -> float:
    # Long lines were cut short, so only their first cells count.
    rows = [row[:40] for row in rows]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    kinds = [kind for row in rows if len(row) == width for kind in kinds_of(row)]
    return (len(kinds) - kinds.count("text")) / (len(rows) * max(width, 1))
