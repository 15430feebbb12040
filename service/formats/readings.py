"""Values that each belong to one channel at one time, and have yet to be joined into rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import TypeAlias

import numpy as np

from detector_core import Settings
from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import code_of, is_code
from detector_core.numerics.arrays import Floats, Integers
from service.formats.column_names import LONGEST_NAME, select
from service.formats.errors import FormatError, shown
from service.formats.options import ReadOptions
from service.join.lane import Reading

# What names a sensor, such as a measurement and its tags, then its field or "" for a bare value.
Path: TypeAlias = tuple[str, ...]


def name_of(path: Path) -> str:
    return ".".join(filter(None, path)) or "value"


@dataclass(slots=True)
class Readings:
    """For each reading: its place in `paths`, its time in nanoseconds or NO_TIME, and its value."""

    paths: tuple[Path, ...]
    channels: Integers
    times: Integers
    values: Floats
    # Booleans and words, which are channels only where somebody names them.
    switches: frozenset[Path] = frozenset()
    dated: bool = True
    notes: tuple[str, ...] = ()
    damaged_records: int = 0
    # A feed cannot be told of a channel that its stream lacks, so that one alone is left out.
    from_feed: bool = False
    # For the last few rows that named no sensor: their text that was left out, which may yet do so.
    senders: tuple[str, ...] = ()
    # The words that `values` has codes for. Where a number was due, a word is missing or refused.
    vocabulary: frozenset[str] = frozenset()
    refusal: FormatError | None = None
    units: dict[Path, str] = field(default_factory=dict)
    # By code: what the stream should warn of, since a feed's sender reads no reply.
    warnings: dict[str, str] = field(default_factory=dict)
    # From a source that reports on change, and whose every channel is in `paths`: the time up to
    # which it has told of all changes, or NO_TIME if it cannot say.
    held_until: int | None = None
    settings: Settings | None = None  # as in a Batch

    @classmethod
    def of(
        cls, readings: Iterable[tuple[Path, int, float]], switches: Iterable[Path] = ()
    ) -> "Readings":
        places: dict[Path, int] = {}
        rows = [(places.setdefault(path, len(places)), *rest) for path, *rest in readings]
        table = np.array(rows, [("channel", "i8"), ("time", "i8"), ("value", "f8")])
        columns = table["channel"], table["time"], table["value"]
        return cls(tuple(places), *columns, frozenset(switches))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size(self) -> int:
        """In bytes."""
        return 3 * self.values.nbytes

    @property
    def names(self) -> list[str]:
        return list(map(name_of, self.paths))

    def each(self, names: Sequence[str | None], arrival: int) -> list[Reading]:
        """Under these names, one for each path. Those without a name are left out."""
        kept = np.array([name is not None for name in names], bool)[self.channels]
        columns = self.times, np.array(names, object)[self.channels], self.values
        fields = zip(*(column[kept].tolist() for column in columns), repeat(arrival))
        # A named tuple's own constructor takes three times as long.
        return list(map(tuple.__new__, repeat(Reading), fields))

    def only(self, paths: Iterable[Path]) -> "Readings":
        """The readings of these channels, which take this order."""
        places = {path: place for place, path in enumerate(dict.fromkeys(paths))}
        channels = np.array([places.get(path, -1) for path in self.paths], np.int64)[self.channels]
        kept = channels >= 0
        return replace(
            self,
            paths=tuple(places),
            channels=channels[kept],
            times=self.times[kept],
            values=self.values[kept],
        )

    def under(self, sensor: str) -> "Readings":
        """With the name of the topic or file that they came from in front."""
        moved = {
            path: (sensor, *(part for part in path[:-1] if part != sensor), path[-1])
            for path in self.paths
        }
        switches = frozenset(moved[path] for path in self.switches if path[-1] and path in moved)
        units = {moved[path]: unit for path, unit in self.units.items() if path in moved}
        return replace(
            self, paths=tuple(moved.values()), switches=switches, senders=(), units=units
        )

    def with_words_on(self, allowed: Sequence[bool]) -> "Readings":
        """Words are kept only on these of the `paths`."""
        if not self.vocabulary:
            return self
        strays = is_code(self.values) & ~np.array(allowed, bool)[self.channels]
        paths = {self.paths[place] for place in self.channels[strays].tolist()}
        if self.refusal and paths - self.switches:
            raise self.refusal
        values = np.where(strays, np.nan, self.values)
        kept = set(values[is_code(values)].tolist())
        vocabulary = frozenset(word for word in self.vocabulary if code_of(word) in kept)
        return replace(self, values=values, vocabulary=vocabulary)

    def chosen(self, options: ReadOptions, *, by_columns: bool = True) -> "Readings":
        """Those that `columns` and `exclude` leave. A pattern may fit a name, or a part of it."""

        def matching(patterns: Sequence[str]) -> list[Path]:
            return [
                path
                for pattern in patterns
                for path in self.paths
                if select([pattern], [name_of(path), *path], must_exist=False, by_position=False)
            ]

        wanted = matching(options.columns) if options.columns and by_columns else None
        if wanted is None and not options.exclude:
            return self
        unwanted = set(matching(options.exclude or ()))
        kept = self.only(p for p in (self.paths if wanted is None else wanted) if p not in unwanted)
        return kept if wanted is None else replace(kept, switches=frozenset())

    def stamped(self, arrival: int) -> "Readings":
        """With the time of arrival on those that have none."""
        untimed = self.times == NO_TIME
        if not untimed.any():
            return self
        counts = np.bincount(self.channels[untimed])
        if counts.max() > 1:
            raise FormatError(
                "bad_time",
                f"{counts.max()} readings of {shown(self.names[counts.argmax()])} have no time, "
                "and would all get the time of arrival; give each its time, or send one at a time",
            )
        return replace(self, times=np.where(untimed, arrival, self.times))

    def check_names(self) -> None:
        for name in self.names:
            if len(name) > LONGEST_NAME:
                raise FormatError(
                    "too_large",
                    f"expected names of at most {LONGEST_NAME} characters, got {shown(name)}",
                )


def gather_readings(parts: Sequence[Readings]) -> Readings:
    """Several as one, with the channels in the order in which they first appear."""
    if len(parts) <= 1:
        return parts[0] if parts else Readings.of([])
    places: dict[Path, int] = {}
    channels = [
        np.array([places.setdefault(path, len(places)) for path in part.paths], np.int64)[
            part.channels
        ]
        for part in parts
    ]
    return replace(
        parts[0],
        paths=tuple(places),
        channels=np.concatenate(channels),
        times=np.concatenate([part.times for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        switches=frozenset().union(*(part.switches for part in parts)),
        senders=tuple(sender for part in parts for sender in part.senders),
        vocabulary=frozenset().union(*(part.vocabulary for part in parts)),
        refusal=next(filter(None, (part.refusal for part in parts)), None),
        units={path: unit for part in parts for path, unit in part.units.items()},
    )
