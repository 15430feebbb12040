"""The rows that a baseline is fitted on, gathered from a history of any length."""

import heapq
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from detector_core.baseline.context.phases import times_or_positions
from detector_core.errors import DetectorError
from detector_core.inputs.channel_order import former_places
from detector_core.inputs.clock import Clock
from detector_core.inputs.samples import PIECE_VALUES, as_floats
from detector_core.inputs.snapshots import Snapshots
from detector_core.inputs.timestamps import NO_TIME, to_nanoseconds
from detector_core.monitoring.gate import Gate, Operation
from detector_core.monitoring.warmup_phase import (
    FEWEST_KEPT,
    RUNS_OVER_CYCLES,
    plan_warmup,
    seam_columns,
)
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Settings
from detector_core.snapshot import codec

MOST_VALUES = 3 * 2**19  # empirical: their fit takes under half a gigabyte
_STRETCHES = 32  # empirical, as is the next
_RATE_TOLERANCE = 1.5
_GOLDEN = (math.sqrt(5) - 1) / 2  # derived: the step whose multiples spread most evenly
_PLAINLY_A_TIME = 10**8  # in seconds since 1970


class TrainingRows(NamedTuple):
    """A row of NaN stands at each seam. Unless `timed`, `times` count positions at the `rate`."""

    names: Sequence[str]
    values: Floats
    times: Integers
    timed: bool
    rate: float | None
    duty: float = 1.0  # see `Snapshots`

    def pack(self) -> bytes:
        """As bytes, in the format of a snapshot."""
        return codec.pack({"training": self._asdict()})

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        """Raises `SnapshotError` if they are damaged."""
        return cls(**codec.unpack(packed)["training"])


class History:
    """Takes rows in order, and keeps the active ones; of too many, stretches from all over.

    A stretch's turn comes by the golden ratio, which spreads them evenly and follows no cycle.
    """

    def __init__(
        self, settings: Settings, names: Sequence[str], most_values: int = MOST_VALUES
    ) -> None:
        if settings.noise_power is not None:
            raise DetectorError(
                "nothing_to_relearn", "noise_power is given, so no baseline is learned; drop it"
            )
        self._settings, self._names = settings, tuple(names)
        self.most = max(most_values // len(names), plan_warmup(settings, len(names))[0])
        # Stretches that are far shorter than a cycle must be many, to show all of it.
        cycle = settings.longest_cycle * (settings.sample_rate or 0)
        self._count = RUNS_OVER_CYCLES if 4 * cycle > self.most else _STRETCHES
        self._length = -(-self.most // self._count)
        self._gate, self._operation = Gate.needed_by(settings, names), Operation()
        self._clock, self._next, self._timed = Clock(), 0, True
        self._snapshots = Snapshots()
        self._turns: list[tuple[float, int]] = []  # a heap, with the first to be dropped on top
        self._stretches: dict[int, list[tuple[Floats, Integers, Integers]]] = {}
        self.offered = self.excluded = self.usable = 0

    def add(
        self, rows: Floats, times: Integers | None, position: int, excluded: Flags | None = None
    ) -> None:
        """Consecutive rows, the first of which has this position in its stream."""
        step = max(PIECE_VALUES // len(self._names), 1)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            own = as_floats(rows[part]), None if times is None else times[part]
            self._add(*own, position + start, None if excluded is None else excluded[part])

    def add_kept(self, kept: TrainingRows) -> None:
        """Those of an earlier baseline, whose channels may since have moved or gone."""
        places = former_places(tuple(kept.names), self._names) or range(len(self._names))
        rate = self._settings.sample_rate
        if None in places:
            raise DetectorError("wrong_width", "its rows lack a channel that the stream now has")
        if not kept.timed and kept.rate not in (None, rate):
            raise DetectorError("bad_time", f"its rows are at {kept.rate:g} Hz")
        scale = 1.0 if kept.timed or kept.rate else 1 / (rate or 1.0)
        times = kept.times if scale == 1 else (kept.times * scale).astype(np.int64)
        self.add(kept.values[:, np.array(places)], times, 0)
        self._snapshots.duty = kept.duty  # the seams between its stretches are no gaps of a sensor
        self._timed = kept.timed

    def _add(
        self, rows: Floats, times: Integers | None, position: int, excluded: Flags | None
    ) -> None:
        rate = self._settings.sample_rate
        self._timed &= times is not None and bool((times != NO_TIME).all())
        times = times_or_positions(times, position, len(rows), rate)
        gaps = np.zeros(len(rows), bool)
        for row, _, _, missed in self._clock.check(times, rate):
            if missed:
                gaps[row] = True
                self._snapshots.is_regular(position + row, missed, expected=False)
        gaps[0] |= position != self._next and self.offered > 0
        serial = self.offered + np.arange(len(rows))
        kept = np.ones(len(rows), bool) if excluded is None else ~excluded
        self._next, self.offered = position + len(rows), self.offered + len(rows)
        self.excluded += len(rows) - int(kept.sum())
        if self._gate:
            active = self._gate.active(self._gate.valid(rows), times, position, self._operation)
            kept &= True if active is None else active
        blanked = seam_columns(rows.shape[1], self._settings.speed_column)
        rows = np.where(gaps[:, None] & blanked, np.nan, rows)
        places = np.flatnonzero(kept)
        numbers = (self.usable + np.arange(len(places))) // self._length
        self.usable += len(places)
        for number in np.unique(numbers).tolist():
            if number > max(self._stretches, default=-1):
                self._make_room(number)
            own = places[numbers == number]
            self._stretches[number].append((rows[own], times[own], serial[own]))

    def _make_room(self, newest: int) -> None:
        """The newest stretch always stays, being the most like what comes next."""
        if self._stretches:
            heapq.heappush(self._turns, (-((newest - 1) * _GOLDEN % 1), newest - 1))
        if len(self._turns) >= self._count:
            del self._stretches[heapq.heappop(self._turns)[1]]
        self._stretches[newest] = []

    def rows(self) -> TrainingRows:
        """Raises `DetectorError` if they cannot do."""
        settings, parts = self._settings, [p for each in self._stretches.values() for p in each]
        least = min(settings.warmup or math.inf, max(FEWEST_KEPT, 2 * len(self._names)))
        if self.usable < least:
            raise DetectorError("too_few_samples", f"expected {least} samples or more, {self._got}")
        values, times, serial = map(np.concatenate, zip(*parts, strict=True))
        values[1:][np.diff(serial) > 1] = np.nan
        step, rate = float(np.median(np.diff(times / 1e9))), settings.sample_rate
        if (
            self._timed
            and rate
            and step
            and not 1 / _RATE_TOLERANCE < step * rate < _RATE_TOLERANCE
        ):
            raise DetectorError(
                "bad_time", f"expected samples at {rate:g} Hz, got about {1 / step:.3g} Hz"
            )
        if settings.cycles and not (self._timed or rate):
            raise DetectorError("bad_time", "cycles need the samples' times, or sample_rate")
        if np.ptp(times / 1e9) + step < 2 * settings.longest_cycle:
            raise DetectorError("too_few_samples", "expected samples of two whole cycles or more")
        return TrainingRows(self._names, values, times, self._timed, rate, self._snapshots.duty)

    @property
    def _got(self) -> str:
        left_out = {
            "excluded": self.excluded,
            "inactive": self.offered - self.excluded - self.usable,
        }
        causes = [f"{count} are {cause}" for cause, count in left_out.items() if count]
        return f"got {self.offered}" + (f", of which {' and '.join(causes)}" if causes else "")


def within(periods: Iterable[Any], count: int, times: Integers | None) -> Flags:
    """The rows from the first to the last of each period: two rows' numbers, or two times."""
    flags = np.zeros(count, bool)
    for period in periods:
        if isinstance(period, str) or not hasattr(period, "__len__") or len(period) != 2:
            raise DetectorError("bad_period", f"expected (first, last), got {period!r:.60}")
        if all(isinstance(end, Integral) for end in period) and period[0] < _PLAINLY_A_TIME:
            axis, (first, last) = np.arange(count), period
        elif times is None:
            raise DetectorError("bad_period", "to exclude by time, give the samples' times")
        else:
            axis, (first, last) = times, (int(to_nanoseconds(end)[0]) for end in period)
        if first > last or (axis is not times and first < 0):
            raise DetectorError("bad_period", f"expected 0 <= first <= last, got {period!r:.80}")
        flags |= (axis >= first) & (axis <= last)
    return flags
