"""Instruments' texts that would pass for plain tables, and be misread as such."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option
from service.formats.table.decoder import read_table

_RIGOL = re.compile(r"X,([^\n]+),Start,Increment,?\nSequence,[^\n]*,([1-9][\d.]*[eE][-+]\d\d),?\n")
_COMTRADE = re.compile(r" *1, *0(?:, *-?\d+)+\n *2, *[1-9]\d+(?:, *-?\d+)+\n *3,")
UFF = "a Universal File (UFF); export its time records as CSV or WAV"
_REFUSED = {
    re.compile(r"\(*(?:c[\w.]+\n\w+\n|[dl])p0\n"): "a pickle, which is never loaded",
    re.compile(r'(?:#[^\n]*\n)*[A-Za-z_:][\w:]*\{\w+="'): (
        "Prometheus metrics; have Telegraf scrape them, and write line protocol"
    ),
    re.compile(r"(?:[^\n]*\n)?\d\d:\d\d:\d\d\.\d{3} -> "): (
        "the timestamps of Arduino's serial monitor; turn them off, or put a comma for each ' -> '"
    ),
    re.compile(r'"?Record Length"?,[^,\n]*,[^,\n]*, *[-+\d]'): (
        "an oscilloscope's CSV with settings beside the samples; keep only its last two columns"
    ),
    re.compile(r" {4}-1 *\n +\d{2,4} *\n[^A-Za-z]{0,400}[A-Za-z]{3}"): UFF,
    re.compile(r"\s*<(?:\?xml|!DOCTYPE|html)", re.IGNORECASE): "XML or HTML; export it as CSV",
}


def read_dialect(start: str, later: Iterable[str], context: DecodeContext) -> Iterator[Batch]:
    """The table that begins so. A user who says how to read it is taken at their word."""
    options, head = context.options, start[:4096]
    if not (options.skip_lines or options.columns or options.exclude or options.delimiter):
        for form, what in _REFUSED.items():
            if form.match(head):
                raise FormatError("unsupported_format", f"cannot read {what}")
    if _COMTRADE.match(head) and context.is_file and not (options.time_unit or options.time_column):
        raise FormatError(
            "ambiguous",
            "column 1 may be a time in microseconds, as in COMTRADE, or in another unit; "
            f"say which, as in {option('time_unit', 'us')}",
        )
    if not options.skip_lines and (rigol := _RIGOL.match(head)):
        texts = chain([f"index,{rigol[1]},\n\n{start[rigol.end() :]}"], later)
        rate = float(f"{1 / float(rigol[2]):.9g}")
        yield from (replace(batch, sample_rate=rate) for batch in read_table(texts, context))
    else:
        yield from read_table(chain([start], later), context)
