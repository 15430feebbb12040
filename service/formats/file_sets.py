"""Telling files that follow each other in time from files that each hold a sensor of their own."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from service.formats.batch import Batch

_DATE = re.compile(r"[-_. ]*(?:19|20)\d\d[-_.]?[01]\d(?:[-_.]?[0-3]\d)?(?:[-_T ]?[\d:-]{2,8}Z?)?")
_PART = re.compile(r"[-_. ](?:day|week|month|part|chunk|file|seg|segment)[-_ ]?\d+", re.IGNORECASE)
_AGREEING = 0.9  # of the values at the same times, in two exports of the same sensors


def _stem(path: Path) -> str:
    return re.sub(r"(?:\.[A-Za-z]\w{1,6})?(?:\.gz)?$", "", path.name, count=1)


def without_date(path: Path) -> str:
    """The file's name, less a date or a part's number."""
    return _PART.sub("", _DATE.sub("", _stem(path))).strip("-_. ") or _stem(path)


_NAMINGS: tuple[Callable[[Path], str], ...] = (
    lambda path: _PART.sub("", _DATE.sub("", _stem(path))).strip("-_. "),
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
