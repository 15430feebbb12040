"""What every decoder produces."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from detector_core import Settings
from detector_core.numerics.arrays import Floats, Integers
from service.formats.errors import FormatError, listed, option, shown
from service.formats.numbers import as_switch, is_word
from service.join.rows import Rows

Times: TypeAlias = NDArray[np.datetime64]
# With fewer rows than this, what a column's values suggest is as likely to be chance.
ENOUGH_ROWS = 8
_LABELS = {"anomaly", "changepoint", "label", "labels", "class", "target", "is_anomaly", "fault"}


@dataclass(slots=True)
class Batch:
    """Samples in rows and channels in columns, with NaN where a value is missing.

    `values` may be a read-only view of the body that it came from.
    """

    values: Floats
    names: tuple[str, ...] | None = None
    times: Times | None = None
    start_time: np.datetime64 | None = None
    offset: int | None = None
    sample_rate: float | None = None
    # Seconds on a clock that gives no date, so that a sample rate can still be found.
    elapsed: Floats | None = None
    # What the decoder of a body assumed or left out.
    notes: tuple[str, ...] = ()
    # The cells of columns that are no channels, but may say which sensor a row is from.
    labels: dict[str, Sequence[Any]] = field(default_factory=dict)
    # The labels that the user has left out.
    excluded: frozenset[str] = frozenset()
    # Whether its rows were made of several sensors' separate readings.
    joined: bool = False
    # See `formats.words`. The cells of other columns that hold words, by name or else by position;
    # what to raise for a channel that may not hold any; and the words that `values` has codes for.
    words: dict[str, Sequence[Any]] = field(default_factory=dict)
    refusals: dict[str, FormatError] = field(default_factory=dict)
    vocabulary: frozenset[str] = frozenset()
    # Those that the source states apart from the names.
    units: dict[str, str] = field(default_factory=dict)
    # Those of the stream, if this is what creates it.
    settings: Settings | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Batch":
        return cls(rows.values, rows.names, rows.times)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nanoseconds(self) -> Integers | None:
        """Its `times`, since 1970."""
        return None if self.times is None else self.times.astype("M8[ns]").view(np.int64)

    def rows(self, selection: slice) -> "Batch":
        """Some of the samples, with their times."""
        first = selection.indices(len(self))[0]
        return replace(
            self,
            values=self.values[selection],
            times=None if self.times is None else self.times[selection],
            elapsed=None if self.elapsed is None else self.elapsed[selection],
            start_time=None if first else self.start_time,
            offset=None if self.offset is None else self.offset + first,
            labels={name: cells[selection] for name, cells in self.labels.items()},
            words={name: cells[selection] for name, cells in self.words.items()},
        )


def join_batches(batches: Sequence[Batch]) -> Batch:
    """Consecutive batches of the same columns as one."""
    if len(batches) == 1:
        return batches[0]
    times = [batch.times for batch in batches if batch.times is not None]
    elapsed = [batch.elapsed for batch in batches if batch.elapsed is not None]
    return replace(
        batches[0],
        values=np.concatenate([batch.values for batch in batches]),
        times=np.concatenate(times) if len(times) == len(batches) else None,
        elapsed=np.concatenate(elapsed) if len(elapsed) == len(batches) else None,
        labels=_joined_cells(batches, [batch.labels for batch in batches]),
        words=_joined_cells(batches, [batch.words for batch in batches]),
        refusals={name: error for one in batches[::-1] for name, error in one.refusals.items()},
        vocabulary=frozenset().union(*(batch.vocabulary for batch in batches)),
    )


def _joined_cells(
    batches: Sequence[Batch], columns: list[dict[str, Sequence[Any]]]
) -> dict[str, Sequence[Any]]:
    pairs = list(zip(batches, columns, strict=True))
    return {
        name: [*chain.from_iterable(own.get(name) or [None] * len(batch) for batch, own in pairs)]
        for name in dict.fromkeys(chain.from_iterable(columns))
    }


def likely_labels(names: Sequence[str] | None) -> list[str]:
    """The channels whose names suggest a data set's annotations rather than sensors."""
    return [name for name in names or () if name.casefold() in _LABELS]


def match_channels(batch: Batch, names: Sequence[str] | None) -> Floats:
    """The batch's values in the order of a stream's channels; an absent channel is missing."""
    if names is None or batch.names == names:
        return batch.values
    if not len(batch):
        return np.empty((0, len(names)))
    width = batch.values.shape[1]
    if batch.names is None or _are_positions(names, batch.names):
        if width != len(names):
            raise FormatError("wrong_width", f"expected {len(names)} values a sample, got {width}")
        return batch.values
    places = {name: place for place, name in enumerate(names)}
    unknown = [name for name in batch.names if name not in places]
    if unknown:
        raise FormatError(
            "unknown_channel",
            f"expected the channels {listed(list(names))}, got {listed(unknown)}; "
            f"rename those, leave them out with {option('exclude')}, or add them to the stream's "
            "channels. Sensors that report one by one belong at POST /streams/{id}/readings",
        )
    values = np.full((len(batch), len(names)), np.nan)
    values[:, [places[name] for name in batch.names]] = batch.values
    for name in (batch.labels.keys() & places.keys()) - batch.excluded:
        cells = batch.labels[name]
        if (switch := as_switch(cells)) is not None:
            values[:, places[name]] = switch
        elif all(
            str(cell).strip().removesuffix(".0").isdecimal() for cell in cells
        ):  # as a flag's codes, which the stream has as a channel
            values[:, places[name]] = list(map(float, cells))
        elif len(cells) < ENOUGH_ROWS and (word := next(filter(is_word, cells), None)):
            raise FormatError(
                "bad_value",
                f"channel {shown(name)}: expected a number, got {shown(word)}; "
                f"count this as missing with {option('missing')}",
            )
    return values


def _are_positions(names: Sequence[str], given: tuple[str, ...]) -> bool:
    """Whether the stream's channels are only numbered, and the batch's names mean nothing to it."""
    return all(name == str(place) for place, name in enumerate(names)) and not (
        set(given) & set(names)
    )
