"""What every decoder produces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Floats
from service.formats.errors import FormatError, listed, option

Times: TypeAlias = NDArray[np.datetime64]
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

    def __len__(self) -> int:
        return len(self.values)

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
    )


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
            f"rename those, or leave them out with {option('exclude')}",
        )
    values = np.full((len(batch), len(names)), np.nan)
    values[:, [places[name] for name in batch.names]] = batch.values
    return values


def _are_positions(names: Sequence[str], given: tuple[str, ...]) -> bool:
    """Whether the stream's channels are only numbered, and the batch's names mean nothing to it."""
    return all(name == str(place) for place, name in enumerate(names)) and not (
        set(given) & set(names)
    )
