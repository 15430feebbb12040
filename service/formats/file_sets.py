"""Telling files that follow each other in time from files that each hold a sensor of their own."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from service.formats.batch import Batch
from service.formats.errors import FormatError

_DATE = re.compile(r"[-_. ]*(?:19|20)\d\d[-_.]?[01]\d(?:[-_.]?[0-3]\d)?(?:[-_T ]?[\d:-]{2,8}Z?)?")
_PART = re.compile(r"[-_. ](?:day|week|month|part|chunk|file|seg|segment)[-_ ]?\d+", re.IGNORECASE)
_MOMENT = re.compile(
    r"(?<!\d)((?:19|20)\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)(?:\D?(\d\d))?(Z)?(?!\d)"
    r"|(?<!\d)(1\d{9})(?!\d)"
)
_AGREEING = 0.9  # of the values at the same times, in two exports of the same sensors


def _stem(path: Path) -> str:
    return re.sub(r"(?:\.[A-Za-z]\w{1,6})?(?:\.gz)?$", "", path.name, count=1)


def _bare(path: Path) -> str:
    return _PART.sub("", _DATE.sub("", _stem(path))).strip("-_. ")


def without_date(path: Path) -> str:
    """The file's name, less a date or a part's number."""
    return _bare(path) or _stem(path)


def files_in(paths: Sequence[Path]) -> list[Path]:
    """With each folder's files in its place, by the times in their names or else by the names."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        own = [each for each in path.iterdir() if each.is_file() and each.name[0] not in ".~"]
        if not own:
            raise FormatError("no_samples", f"the folder {path} holds no files")
        own.sort(key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each.name))
        files += sorted(own, key=starts.__getitem__) if (starts := starts_in_names(own)) else own
    return files


def starts_in_names(paths: Sequence[Path], zone: str | None = None) -> dict[Path, np.datetime64]:
    """Where several files each have a time of their own, year first or in seconds since 1970."""
    starts: dict[Path, np.datetime64] = {}
    for path in paths:
        if (found := _MOMENT.search(path.name)) is None:
            return {}
        *parts, is_utc, epoch = found.groups()
        try:
            own: Any = map(int, filter(None, parts))
            clock = UTC if is_utc or not zone else ZoneInfo(zone)
            seconds = int(epoch or datetime(*own).replace(tzinfo=clock).timestamp())
        except ValueError:
            return {}
        starts[path] = np.datetime64(seconds * 10**9, "ns")
    return starts if len(set(starts.values())) == len(paths) > 1 else {}


_NAMINGS: tuple[Callable[[Path], str], ...] = (
    _bare,
    lambda path: path.parent.name,
    _stem,
    lambda path: f"{path.parent.name}.{_stem(path)}",
)


class Opening(NamedTuple):
    """A file's first rows, and which share of it those are."""

    path: Path
    batch: Batch
    share: float

    def overlaps(self, other: "Opening") -> bool:
        """Whether the two cover mostly the same time, and are not copies of each other."""
        mine, theirs = self.batch.times, other.batch.times
        if mine is None or theirs is None:
            return False
        (start, stop), (other_start, other_stop) = self._span(), other._span()
        shared = min(stop, other_stop) - max(start, other_start)
        if shared <= min(stop - start, other_stop - other_start) / 2:
            return False
        _, here, there = np.intersect1d(mine, theirs, return_indices=True)
        # Sorted, since another export may have its columns in another order.
        one, two = np.sort(self.batch.values[here]), np.sort(other.batch.values[there])
        if not len(here) or one.shape != two.shape:
            return True
        return bool(np.mean((one == two) | np.isnan(one) | np.isnan(two)) < _AGREEING)

    def _span(self) -> tuple[float, float]:
        assert self.batch.times is not None
        times = self.batch.times.astype("datetime64[ns]").view(np.int64)
        reach = float(times[0]) + (float(times[-1]) - float(times[0])) / self.share
        return min(float(times[0]), reach), max(float(times[0]), reach)


def sensor_names(openings: Sequence[Opening]) -> dict[Path, str] | None:
    """For files that are simultaneous, what to put before each one's columns; otherwise None."""
    pairs = list(combinations(openings, 2))
    clashes = [
        (one.path, other.path)
        for one, other in pairs
        if not _are_disjoint(one.batch, other.batch) and one.overlaps(other)
    ]
    if not clashes:
        apart = any(_are_disjoint(one.batch, other.batch) for one, other in pairs)
        return {each.path: "" for each in openings} if apart else None
    fitting = [name for name in _NAMINGS if all(name(a) != name(b) for a, b in clashes)]
    paths = [each.path for each in openings]
    name = min(fitting or [str], key=lambda name: len(set(map(name, paths))))
    return {path: name(path) for path in paths}


def _are_disjoint(one: Batch, other: Batch) -> bool:
    return bool(one.names and other.names and set(one.names).isdisjoint(other.names))
