"""Reading files and pipes of any size as one run of batches."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO

from service.formats.batch import Batch
from service.formats.context import DecodeContext
from service.formats.dispatch import read_source
from service.formats.errors import FormatError, with_flags
from service.formats.mseed.decoder import read_mseed
from service.formats.mseed.records import Archive, is_mseed
from service.formats.options import DecodeLimits, ReadOptions
from service.formats.source import Source

STANDARD_INPUT = Path("-")
# The user's own files are streamed, so only their width needs a bound.
_FILE_LIMITS = DecodeLimits(max_bytes=2**62, max_channels=2**16, max_depth=64, max_values=2**62)


class Files:
    """Files read one after another, but for neighbouring miniSEED files, which are merged."""

    def __init__(
        self, paths: Sequence[Path], options: ReadOptions, notify: Callable[[str], None]
    ) -> None:
        self._paths = paths
        self._options = options
        self._notify = notify
        self._sizes = [
            path.stat().st_size if path != STANDARD_INPUT and _is_regular(path) else None
            for path in paths
        ]
        self._finished_bytes = 0
        self._share_read: Callable[[], float] = float
        self._current_bytes = 0
        self.current_name = ""

    @property
    def are_regular(self) -> bool:
        """Whether there is no pipe among them, so that they end and can be read again."""
        return None not in self._sizes

    @property
    def fraction_read(self) -> float | None:
        """How far the reading has come, or None if a pipe leaves that unknown."""
        if not self.are_regular:
            return None
        done = self._finished_bytes + self._current_bytes * self._share_read()
        return done / max(sum(size or 0 for size in self._sizes), 1)

    def __iter__(self) -> Iterator[Batch]:
        self._finished_bytes = 0
        sized = zip(self._paths, self._sizes, strict=True)
        for merged, run in groupby(sized, lambda each: bool(each[1]) and _holds_mseed(each[0])):
            members = list(run)
            for group in [members] if merged else [[member] for member in members]:
                paths = [path for path, _ in group]
                self._current_bytes = sum(size or 0 for _, size in group)
                yield from self._read(paths, merged)
                self._finished_bytes += self._current_bytes
                self._share_read = float

    def _read(self, paths: list[Path], merged: bool) -> Iterator[Batch]:
        context = DecodeContext(self._options, _FILE_LIMITS)
        self.current_name = "standard input" if paths[0] == STANDARD_INPUT else str(paths[0])
        reported = 0
        try:
            for batch in self._merge(paths, context) if merged else self._decode(paths[0], context):
                reported = self._report_notes(context, reported)
                yield batch
        except FormatError as error:
            raise error.at(self.current_name) from None
        self._report_notes(context, reported)

    def _report_notes(self, context: DecodeContext, reported: int) -> int:
        for message in context.notes[reported:]:
            self._notify(f"{self.current_name}: {with_flags(message)}")
        return len(context.notes)

    def _decode(self, path: Path, context: DecodeContext) -> Iterator[Batch]:
        with _opened(path) as file:
            size = self._current_bytes
            self._share_read = lambda: (
                file.tell() / size if context.share_read is None else context.share_read
            )
            yield from read_source(Source.of_file(file).gunzipped(_FILE_LIMITS), context)

    def _merge(self, paths: list[Path], context: DecodeContext) -> Iterator[Batch]:
        archive = Archive(context)
        self._share_read = lambda: context.share_read or 0.0
        with ExitStack() as spools:
            for path in paths:
                self.current_name = str(path)
                with path.open("rb") as file:
                    source = Source.of_file(file)
                    expanded = source.gunzipped(_FILE_LIMITS)
                    if expanded is source:
                        archive.add_file(partial(_opened, path))
                    else:
                        spool = expanded.seekable(in_memory=2**25 // len(paths))
                        archive.add_open_file(spools.enter_context(spool))
            if len(paths) > 1:
                self.current_name = f"{paths[0]} and {len(paths) - 1} more"
            yield from read_mseed(archive, context)


def _is_regular(path: Path) -> bool:
    """Whether a path is a file rather than a pipe. Raises if it is neither."""
    path.stat()
    if path.is_dir():
        raise FormatError("unsupported_format", f"{path} is a folder; name its files: {path / '*'}")
    return path.is_file()


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as file:
        yield file


def _holds_mseed(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            return is_mseed(Source.of_file(file).gunzipped(_FILE_LIMITS).peek(32))
        except FormatError:
            return False
