"""A recording as CSV that any program reads alike."""

import csv
import sys
from typing import Any

import numpy as np

from service.cli.output.terminal import note, printable
from service.cli.recording import Recording
from service.formats.batch import Times
from service.formats.column_names import inert_in_spreadsheet


def print_recording(recording: Recording) -> None:
    names = recording.names or tuple(map(str, range(recording.width)))
    timed = recording.first.times is not None or recording.first.start_time is not None
    writer, rows = csv.writer(sys.stdout, lineterminator="\n"), 0
    header = ["time"] * timed + [inert_in_spreadsheet(printable(name)) for name in names]
    # Some locales split an unquoted name at a semicolon.
    quoting: Any = csv.QUOTE_ALL if ";" in "".join(header) else csv.QUOTE_MINIMAL
    csv.writer(sys.stdout, lineterminator="\n", quoting=quoting).writerow(header)
    for batch in recording:
        # Without a time, a row of empty cells would read as a blank line.
        cells = np.where(
            np.isnan(batch.values), "" if timed else "NaN", batch.values.astype(object)
        )
        times = [""] * len(batch) if batch.times is None else _iso(batch.times)
        writer.writerows(np.column_stack([times, cells]) if timed else cells)
        sys.stdout.flush()
        rows += len(batch)
    rate = f" at {recording.sample_rate:g} Hz" if recording.sample_rate else ""
    channels = f"{len(names)} channel{'s' * (len(names) != 1)}"
    note(f"read {rows:,} sample{'s' * (rows != 1)} of {channels}{rate}")


def _iso(times: Times) -> list[str]:
    """To the millisecond, unless that would lose digits."""
    texts = np.datetime_as_string(times, unit="ns").tolist()
    return [f"{text.removesuffix('000').removesuffix('000')}Z" for text in texts]
