"""Notices rows that are really the separate readings of several sensors."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest

import numpy as np

from detector_core.numerics.arrays import Floats
from service.formats import Batch
from service.formats.column_names import field_of, is_annotation, is_bare_id, names_a_sensor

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
        # argmax finds any NaN, in one pass and with no array made.
        has_holes = values.shape[1] > 1 and math.isnan(values.item(values.argmax()))
        if not (named or self._present or has_holes):
            return batch.joined
        by_sender = self._by_sender(self._senders_in(batch))
        turns = zip_longest(self._by_channel(values), by_sender)
        return self._are_many(map(any, turns)) or batch.joined

    def do_senders_take_turns(self, senders: Sequence[Hashable]) -> bool:
        """See `Readings.senders`."""
        return bool(senders) and self._are_many(self._by_sender(senders))

    def _are_many(self, turns: Iterable[bool]) -> bool:
        for is_turn in turns:
            self._turns = min(max(self._turns + (1 if is_turn else -0.25), 0), 2 * _TURNS_TO_WARN)
        return self._turns >= _TURNS_TO_WARN

    def is_due_a_warning(self, now: int) -> bool:
        if due := now >= self._quiet_until:
            self._quiet_until = now + _PAUSE
        return due

    def _by_channel(self, values: Floats) -> list[bool]:
        present = ~np.isnan(values[-_ROWS_JUDGED:])
        masks = [self._present, *map(int.from_bytes, np.packbits(present, axis=1))]
        self._present = 0 if present[-1].all() else masks[-1]
        return [bool(last and this and not last & this) for last, this in pairwise(masks)]

    @staticmethod
    def _senders_in(batch: Batch) -> Iterable[Hashable]:
        bare = batch.values.shape[1] == 1 and not (batch.names and field_of(batch.names[0]))
        columns = [
            list(map(str, cells[-_ROWS_JUDGED:]))
            for name, cells in batch.labels.items()
            if not is_annotation(name) and (bare or names_a_sensor(name) or is_bare_id(name))
        ]
        columns += [
            batch.values[-_ROWS_JUDGED:, place].tolist()
            for place in _numbers_sensors(batch.names or ())
        ]
        return zip(*columns, strict=True)

    def _by_sender(self, each_row: Iterable[Hashable]) -> Iterator[bool]:
        senders = self._senders
        for sender in each_row:
            returns = sender in senders and sender != next(reversed(senders))
            senders.pop(sender, None)
            senders[sender] = None
            if len(senders) > _SENDERS_KEPT:
                del senders[next(iter(senders))]
            yield returns
