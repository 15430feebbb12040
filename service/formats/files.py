"""Reading files and pipes of any size as one run of batches."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import IO

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from service.formats.arrangement import Arrangement, Part, all_readings, as_rows, survey
from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.dispatch import add_traces, decode_source, holds_traces
from service.formats.errors import FormatError, with_flags
from service.formats.file_sets import Opening, files_in, sensor_names, starts_in_names
from service.formats.options import DecodeLimits, ReadOptions
from service.formats.readings import Readings, gather_readings
from service.formats.recorded_readings import join_live, join_whole
from service.formats.source import Source
from service.formats.times.sample_rate import infer_sample_rate
from service.formats.traces.archive import Archive, Opener, already_open
from service.formats.traces.decoder import read_traces

STANDARD_INPUT = Path("-")
# The user's own files are streamed, so only their width needs a bound.
_FILE_LIMITS = DecodeLimits(max_bytes=2**62, max_channels=2**16, max_depth=64, max_values=2**62)
_LIVE_SECONDS = 60


class Files:
    """Files read one after another, unless they hold different sensors at the same time.

    `sample_rate` and `max_lateness`, in nanoseconds, are for joining separate readings. The
    `worded` channels may hold words.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        notify: Callable[[str], None],
        sample_rate: float | None = None,
        max_lateness: int | None = None,
        worded: Sequence[str] = (),
    ) -> None:
        self._paths = paths = files_in(paths)
        self._starts = starts_in_names(paths, options.time_zone)
        self._template = DecodeContext(
            options, _FILE_LIMITS, is_file=True, sample_rate=sample_rate, max_lateness=max_lateness
        )
        self._template.worded = worded
        self._notify, self._reported = notify, set[str]()
        self._sizes = {
            path: path.stat().st_size if path != STANDARD_INPUT and _is_regular(path) else None
            for path in paths
        }
        self._plan: dict[Path, Arrangement] | None = None
        # Where readings are to be joined: the name of the sensor in each file that has only one.
        self._sensors: dict[Path, str] | None = None
        self._finished_bytes = 0
        self._share_read: Callable[[], float] = float
        self._current_bytes = 0
        self.current_name = ""

    @property
    def are_regular(self) -> bool:
        """Whether there is no pipe among them, so that they end and can be read again."""
        return None not in self._sizes.values()

    @property
    def fraction_read(self) -> float | None:
        """How far the reading has come, or None if a pipe leaves that unknown."""
        if not self.are_regular:
            return None
        done = self._finished_bytes + self._current_bytes * self._share_read()
        return done / max(sum(self._sizes[path] or 0 for path in self._paths), 1)

    def __iter__(self) -> Iterator[Batch]:
        self._finished_bytes = 0
        if self._plan is None:
            self._plan = self._survey()
        if self._sensors is not None:
            yield from self._read(self._paths, self._join)
            return
        for merged, run in groupby(self._paths, self._holds_traces):
            members = list(run)
            for paths in [members] if merged else [[member] for member in members]:
                yield from self._read(paths, self._merge if merged else self._decode)

    def _survey(self) -> dict[Path, Arrangement]:
        """Look into the regular files. A fault in one is reported when its turn comes."""
        plan, openings = {}, []
        for path in self._paths:
            if self._sizes[path] and not self._holds_traces(path):
                context = self._context()
                with suppress(FormatError), self._parts(path, context) as parts:
                    first = next(parts)
                    is_snapshot = self._starts and isinstance(first, Batch) and first.times is None
                    if isinstance(first, Batch) and len(self._paths) > 1 and not is_snapshot:
                        share = min(max(self._share_read(), 1e-9), 1.0)
                        openings.append(Opening(path, first.rows(slice(None)), share))
                    plan[path] = survey(chain([first], parts), context)
        self._share_read = float
        if len(plan) == len(self._sizes) and self._template.options.channel_column != ("none",):
            self._sensors = sensor_names(
                [each for each in openings if not plan[each.path].separate]
            )
        if self._sensors is None and any(each.separate for each in plan.values()):
            self._sensors = {}
        return plan

    def _context(self) -> DecodeContext:
        return replace(self._template, notes=[], damaged_records=set(), units={})

    def _read(
        self,
        paths: Sequence[Path],
        read: Callable[[Sequence[Path], DecodeContext], Iterator[Batch]],
    ) -> Iterator[Batch]:
        context = self._context()
        self._current_bytes = sum(self._sizes[path] or 0 for path in paths)
        self._name(paths[:1])
        try:
            for batch in read(paths, context):
                self._report_notes(context)
                yield batch
        except FormatError as error:
            raise error.at(self.current_name) from None
        self._report_notes(context)
        self._finished_bytes += self._current_bytes
        self._share_read = float

    def _name(self, paths: Sequence[Path]) -> None:
        first = "standard input" if paths[0] == STANDARD_INPUT else str(paths[0])
        self.current_name = first + (f" and {len(paths) - 1} more" if paths[1:] else "")

    def _report_notes(self, context: DecodeContext) -> None:
        for message in context.notes:
            if (text := f"{self.current_name}: {with_flags(message)}") not in self._reported:
                self._reported.add(text)
                self._notify(text)

    @contextmanager
    def _parts(self, path: Path, context: DecodeContext) -> Iterator[Iterator[Part]]:
        with _opened(path) as file:
            size = self._sizes[path] or 1
            self._share_read = lambda: (
                file.tell() / size if context.share_read is None else context.share_read
            )
            with closing(
                decode_source(Source.of_file(file).gunzipped(_FILE_LIMITS), context)
            ) as parts:
                yield parts

    def _decode(self, paths: Sequence[Path], context: DecodeContext) -> Iterator[Batch]:
        arrangement = (self._plan or {}).get(paths[0])
        with self._parts(paths[0], context) as parts:
            first = next(parts)
            whole = chain([first], parts)
            if arrangement is not None or not survey([first], context).separate:
                yield from self._dated(as_rows(whole, context, arrangement), paths[0])
            elif _is_live(all_readings([first], context)):
                yield from join_live((all_readings([part], context) for part in whole), context)
            else:
                yield from join_whole(all_readings(whole, context), context)

    def _dated(self, batches: Iterator[Batch], path: Path) -> Iterator[Batch]:
        """A snapshot that has no times of its own begins at the one in its name."""
        done, rate = 0, self._template.sample_rate
        for batch in batches:
            if path in self._starts and batch.times is None and batch.start_time is None:
                rate = rate or infer_sample_rate(batch)
                if rate:
                    steps = np.rint((done + np.arange(len(batch))) * (1e9 / rate))
                    batch.times = self._starts[path] + steps.astype("timedelta64[ns]")
            done += len(batch)
            yield batch

    def _join(self, paths: Sequence[Path], context: DecodeContext) -> Iterator[Batch]:
        """Separate readings, in any order and in any of the files."""
        gathered = []
        for path in paths:
            self._name([path])
            with self._parts(path, own := self._context()) as parts:
                readings = all_readings(parts, own)
            self._report_notes(own)
            sensor = (self._sensors or {}).get(path)
            gathered.append(readings.under(sensor) if sensor else readings)
        self._name(paths)
        self._share_read = lambda: context.share_read or 0.0
        yield from join_whole(gather_readings(gathered), context)

    def _merge(self, paths: Sequence[Path], context: DecodeContext) -> Iterator[Batch]:
        archive = Archive(context)
        self._share_read = lambda: context.share_read or 0.0
        with ExitStack() as spools:
            for path in paths:
                self._name([path])
                with path.open("rb") as file:
                    source = Source.of_file(file)
                    expanded = source.gunzipped(_FILE_LIMITS)
                    head = expanded.peek(32)
                    opener: Opener = partial(_opened, path)
                    if expanded is not source:
                        spool = expanded.seekable(in_memory=2**25 // len(paths))
                        opener = already_open(spools.enter_context(spool))
                    add_traces(archive, head, opener, context)
            self._name(paths)
            yield from read_traces(archive, context)

    def _holds_traces(self, path: Path) -> bool:
        if not self._sizes[path]:
            return False
        with path.open("rb") as file:
            try:
                return holds_traces(Source.of_file(file).gunzipped(_FILE_LIMITS).peek(32))
            except FormatError:
                return False


def _is_live(readings: Readings) -> bool:
    """Whether a pipe's first readings are being taken now, so that it may never end."""
    ages = time.time() - readings.times[readings.times != NO_TIME] / 1e9
    once = len(set(readings.channels.tolist())) == len(readings)
    return bool((np.abs(ages) < _LIVE_SECONDS).all() if len(ages) else once)


def _is_regular(path: Path) -> bool:
    """Whether a path is a file rather than a pipe. Raises if it is neither."""
    path.stat()
    return path.is_file()


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as file:
        yield file
