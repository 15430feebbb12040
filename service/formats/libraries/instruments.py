"""What recorders and laboratory software write: WAV, TDMS, EDF and LabVIEW's text."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import IO, Any

import numpy as np

from service.formats.batch import Batch
from service.formats.column_names import hint_of, unit_in_name
from service.formats.columns.rows import SURVEYED_ROWS, RowReader
from service.formats.columns.selection import distinct_names
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed
from service.formats.source import Source
from service.formats.text import decode_text
from service.formats.times.dates import DateReader
from service.formats.traces.archive import Waveform

_VALUES_AT_ONCE = 2**17
_SECONDS_IN = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_BLANK_BEFORE_NUMBERS = re.compile(r"\n(?:[\t,]?\n)++(?=[\t,]?[-+\d])")
_PCM_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


def read_wav(file: IO[bytes], context: DecodeContext) -> Iterator[Batch]:
    """Whole numbers stay the counts that were recorded."""
    import soundfile

    with soundfile.SoundFile(file) as sound:
        full_scale = 2.0 ** (_PCM_BITS.get(sound.subtype, 1) - 1)
        plan = RowReader(None, sound.channels, lambda place: [0.0], context).plan
        while len(block := sound.read(_VALUES_AT_ONCE // sound.channels, always_2d=True)):
            context.admit(len(block), len(plan.channels))
            if np.isinf(block).any():
                raise FormatError("bad_value", "expected finite numbers, got infinity")
            values = np.ascontiguousarray(block[:, plan.channels]) * full_scale
            yield Batch(values, sample_rate=float(sound.samplerate))


def read_tdms(file: IO[bytes], context: DecodeContext) -> Iterator[Batch | Waveform]:
    """Waveforms by their own times; or else the longest channels, side by side."""
    from nptdms import TdmsFile

    channels = [c for group in TdmsFile.read(file).groups() for c in group.channels() if len(c)]
    if not channels:
        return
    shared = Counter(each.name for each in channels).most_common(1)[0][1] > 1
    named = {f"{each.group_name}.{each.name}" if shared else each.name: each for each in channels}
    for name, each in named.items():
        context.note_unit(name, each.properties.get("unit_string"))
    longest = max(map(len, channels))
    rows = {name: each for name, each in named.items() if len(each) > 0.9 * longest}
    clocks = [c[:] for c in rows.values() if c.dtype.kind == "M" or hint_of(c.name) == "time"]
    numeric = {name: each for name, each in named.items() if each.dtype.kind in "fiub"}
    waves = {name: each for name, each in numeric.items() if "wf_increment" in each.properties}
    kept = rows if clocks or not waves else waves
    if left_out := [name for name in named if name not in kept]:
        context.note(f"left out {listed(left_out)}, which are not in step with the other channels")
    if kept is rows:
        if len({each.group_name for each in rows.values()}) > 1 and any(
            each.dtype == clocks[0].dtype and each[0] != clocks[0][0] for each in clocks
        ):
            raise ValueError("its groups each have times of their own; save each by itself")
        # A write that was interrupted leaves some channels a few samples longer.
        length = min(map(len, rows.values()))
        if length < longest:
            context.note(f"skipped the last {longest - length} samples, which some channels lack")
        yield from _side_by_side({name: each[:length] for name, each in rows.items()}, context)
        return
    firsts = _first_properties(file)
    for name, each in waves.items():
        facts = each.properties | firsts.get(each.path, {})
        if facts.get("wf_start_time") != each.properties.get("wf_start_time"):
            context.note("its segments begin at times of their own, but were laid end to end")
        start = np.datetime64(facts.get("wf_start_time", "1904"), "ns").astype(np.int64)
        dated = bool(start > 0)  # LabVIEW counts relative times from 1904
        unit = _SECONDS_IN.get(unit_in_name(facts.get("wf_xunit_string", "")) or "s", 1.0)
        offset = round(facts.get("wf_start_offset", 0) * unit * 1e9)
        rate = _rate_of(facts["wf_increment"] * unit)
        yield Waveform(name, rate, int(start) * dated + offset, dated, each[:])


def _first_properties(file: IO[bytes]) -> dict[str, dict[str, Any]]:
    """As the first segment has them. The library keeps only each property's last value."""
    from nptdms import TdmsFile

    file.seek(0)
    lead_in = file.read(28)
    order: Any = "big" if lead_in[4] & 64 else "little"
    first = io.BytesIO(lead_in + file.read(min(int.from_bytes(lead_in[12:20], order), 2**26)))
    groups = TdmsFile.read_metadata(first).groups()
    return {each.path: dict(each.properties) for group in groups for each in group.channels()}


def _side_by_side(columns: dict[str, Any], context: DecodeContext) -> Iterator[Batch]:
    arrays, reader = list(columns.values()), None
    rows = max(_VALUES_AT_ONCE // len(arrays), SURVEYED_ROWS)
    for start in range(0, len(arrays[0]), rows):
        parts = [each[start : start + rows] for each in arrays]
        cells = [
            (
                np.datetime_as_string(each, timezone="UTC") if each.dtype.kind == "M" else each
            ).tolist()
            for each in parts
        ]
        first = [each[:SURVEYED_ROWS] for each in cells]
        reader = reader or RowReader(list(columns), len(cells), first.__getitem__, context)
        yield reader.read(cells.__getitem__, lambda row, start=start: f"sample {start + row}")  # type: ignore[misc]


def read_edf(file: IO[bytes], context: DecodeContext) -> Iterator[Waveform]:
    """And BDF, in physical units. A recording whose date has been withheld has no times."""
    import edfio

    content = file.read()
    read: Any = edfio.read_edf if content.startswith(b"0") else edfio.read_bdf
    edf = read(content, header_encoding="latin-1")
    if not edf.is_continuous:
        raise FormatError("unsupported_format", "cannot read EDF+ with gaps; split it at them")
    try:
        start: int | None = _on_wall_clock(datetime.combine(edf.startdate, edf.starttime), context)
    except edfio.AnonymizedDateError:
        start = None
    names = distinct_names([each.label or "unnamed" for each in edf.signals], context)
    for name, signal in zip(names, edf.signals, strict=True):
        context.note_unit(name, signal.physical_dimension)
        yield Waveform(name, signal.sampling_frequency, start or 0, start is not None, signal.data)


def read_lvm(file: IO[bytes], context: DecodeContext) -> Iterator[Batch | Waveform]:
    # Only from text: given a path, the library would load any pickle that lies beside it.
    from lvm_read import read_str

    text = "".join(decode_text(Source.of_file(file), context))
    text = _BLANK_BEFORE_NUMBERS.sub("\n", text)  # to the library, that would end the samples
    lines, separator = text.rstrip().split("\n"), "," if "Separator,Comma" in text[:999] else "\t"
    width = max(line.count(separator) for line in lines)
    context.limits.check_values(len(lines) * width)
    # The library reads only as many columns as this line has, though each channel may have two.
    lines = [line + separator * width * line.startswith(f"Channels{separator}") for line in lines]
    content = read_str("\n".join(lines) + "\n", separator)
    ends: dict[str, int] = {}
    for segment in (content[number] for number in range(content["Segments"])):
        rows, labels = segment["data"], segment["Channel names"]
        places = [p for p, label in enumerate(labels) if label not in ("X_Value", "Comment", "")]
        names = distinct_names([labels[place] for place in places], context)
        units = [cell for cell in segment.get("Y_Unit_Label", ()) if cell]
        for name, unit in zip(names, units, strict=True) if len(units) == len(names) else ():
            context.note_unit(name, unit)
        if not len(rows):
            continue
        if content.get("X_Columns") == "One":
            yield _timed_rows(
                rows, names, places, _lvm_start(content, segment, 0, context), context
            )
            continue
        for number, (name, place) in enumerate(zip(names, places, strict=True)):
            start, samples = _lvm_start(content, segment, number, context), rows[:, place]
            first, step = (_of_channel(segment[key], number) for key in ("X0", "Delta_X"))
            if place and labels[place - 1] == "X_Value":
                seconds = rows[:, place - 1][~np.isnan(rows[:, place - 1])]
                samples, first = samples[: len(seconds)], seconds[0]
                step = np.ptp(seconds) / (len(seconds) - 1) if len(seconds) > 1 else step
                if any(
                    abs(after - before - step) > step / 2 for before, after in pairwise(seconds)
                ):
                    raise ValueError(f"the times of {name!r} are uneven; save it with one X column")
            # Segments follow each other, even where each repeats the first one's time.
            start = max(start + round(first * 1e9), ends.get(name, start + round(first * 1e9)))
            ends[name] = start + round(len(samples) * step * 1e9)
            yield Waveform(name, _rate_of(step), start, True, samples)


def _timed_rows(
    rows: Any, names: tuple[str, ...], places: list[int], start: int, context: DecodeContext
) -> Batch:
    cells = [rows[:, place].tolist() for place in places]
    reader = RowReader(
        names, len(names), lambda place: cells[place][:SURVEYED_ROWS], context, "declared"
    )
    batch = reader.read(cells.__getitem__, lambda row: f"sample {row}")
    if not (np.abs(rows[:, 0]) < 4e9).all():
        raise ValueError("a row has no time")
    batch.times = (start + np.rint(rows[:, 0] * 1e6).astype(np.int64) * 1000).view("datetime64[ns]")
    return batch


def _lvm_start(content: Any, segment: Any, channel: int, context: DecodeContext) -> int:
    """The time from which X counts."""
    if content.get("Time_Pref") == "Absolute":
        return int(np.datetime64("1904", "ns").astype(np.int64))
    day, clock = (_of_channel(segment[key], channel) for key in ("Date", "Time"))
    text = f"{day} {clock.replace(',', '.')[:15]}"
    return _on_wall_clock(datetime.fromisoformat(text.replace("/", "-")), context)


def _of_channel(cells: list[Any], channel: int) -> Any:
    """A header's line leaves the cells above further X columns empty."""
    return [cell for cell in cells if cell != "" and cell == cell][channel]


def _on_wall_clock(time: datetime, context: DecodeContext) -> int:
    wall = np.array([time], "datetime64[ns]").view(np.int64)
    return int(DateReader(context).from_wall_clock(wall)[0])


def _rate_of(period: float) -> float:
    return float(f"{1 / period:.9g}")
