"""Notices rows that are really the separate readings of several sensors."""

from collections.abc import Hashable, Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats import Batch
from service.formats.column_names import field_of, is_annotation, names_a_sensor

_TURNS_TO_WARN = 6
_ROWS_JUDGED = 256
_SENDERS_KEPT = 256
_PAUSE = 600 * 10**9
MESSAGE = (
    "these rows look like separate readings of several sensors, which cannot be watched as rows; "
    "send them to POST /streams/{id}/readings, or give the MQTT rule a channel"
)


@lru_cache(maxsize=256)
def _numbers_sensors(names: tuple[str, ...]) -> list[int]:
    """The places of columns such as sensor_id, beside one that is called value."""
    bare = any(not field_of(name) for name in names)
    return [p for p, name in enumerate(names) if bare and names_a_sensor(name, numbered=True)]


class TurnWatch:
    """A turn is a row that shares no channel with the last, or is from another known sender."""

    def __init__(self) -> None:
        self._turns = 0.0
        self._present = 0
        self._senders: dict[Hashable, None] = {}
        self._quiet_until = 0

    def is_separate(self, batch: Batch, values: Floats) -> bool:
        named = batch.labels or (batch.names and _numbers_sensors(batch.names))
        if not (named or self._present or (values.shape[1] > 1 and np.isnan(values).any())):
            return batch.joined
        turns = zip(self._by_channel(values), self._by_sender(batch), strict=False)
        for by_channel, by_sender in turns:
            step = 1 if by_channel or by_sender else -0.25
            self._turns = min(max(self._turns + step, 0), 2 * _TURNS_TO_WARN)
        return batch.joined or self._turns >= _TURNS_TO_WARN

    def is_due_a_warning(self, now: int) -> bool:
        if due := now >= self._quiet_until:
            self._quiet_until = now + _PAUSE
        return due

    def _by_channel(self, values: Floats) -> list[bool]:
        present = ~np.isnan(values[-_ROWS_JUDGED:])
        masks = [self._present, *map(int.from_bytes, np.packbits(present, axis=1))]
        self._present = 0 if present[-1].all() else masks[-1]
        return [bool(last and this and not last & this) for last, this in pairwise(masks)]

    def _by_sender(self, batch: Batch) -> Iterator[bool]:
        bare = batch.values.shape[1] == 1 and not (batch.names and field_of(batch.names[0]))
        columns = [
            cells[-_ROWS_JUDGED:]
            for name, cells in batch.labels.items()
            if names_a_sensor(name) or (bare and not is_annotation(name))
        ]
        columns += [
            batch.values[-_ROWS_JUDGED:, place].tolist()
            for place in _numbers_sensors(batch.names or ())
        ]
        senders = self._senders
        for sender in zip(*columns, strict=True) if columns else [()] * _ROWS_JUDGED:
            returns = sender in senders and sender != next(reversed(senders))
            senders.pop(sender, None)
            senders[sender] = None
            if len(senders) > _SENDERS_KEPT:
                del senders[next(iter(senders))]
            yield returns
