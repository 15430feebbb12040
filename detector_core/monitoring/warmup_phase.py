"""Collects the samples that a baseline is learned from."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.bandpass import best_stride
from detector_core.calibration.search import FEWEST_WINDOWS
from detector_core.inputs.timestamps import NO_TIME
from detector_core.methods import window_for
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Settings
from detector_core.snapshot.fields import State, checked

_SHORTEST_DEFAULT = 1000
_ROWS_PER_CHANNEL = 100
_DEFAULT_VALUES = 1 << 22  # 32 MB, beyond which a default warm-up makes do with fewer rows
_CYCLES = 4  # so that what a cycle brings is a habit, whichever one is held out
FEWEST_KEPT = 200
# Empirical. Where the cycles take more rows than fit, it keeps so many runs, spread evenly.
RUNS_OVER_CYCLES, _SHORTEST_RUN = 512, 32
# A spectrum needs 13 times its longest frame: here of 256 to 4,096 samples, and about a second.
_SPECTRUM_SECONDS, _SPECTRUM_ROWS = 15, (4000, 60_000)
_ORDER_SECONDS = 30  # empirical: enough frames for four classes of speed


def seam_columns(width: int, speed: int | None) -> Flags:
    """Those that are blanked after a gap. The speed is spared: that row may be its only report."""
    return np.asarray(np.arange(width) != speed)


def plan_warmup(settings: Settings, width: int) -> tuple[int, int]:
    """The warm-up's length, and the stride that leaves it enough samples to learn from."""
    stride = best_stride(settings.band, settings.sample_rate)
    if settings.warmup is not None:
        return settings.warmup, min(stride, max(1, settings.warmup // FEWEST_KEPT))
    wanted = max(_SHORTEST_DEFAULT, _ROWS_PER_CHANNEL * width)
    if window := window_for(settings, width - len(settings.known_subspace or ())):
        kept = window / (stride if settings.window else 1)
        wanted = max(wanted, 100 * math.ceil(kept * FEWEST_WINDOWS / 100))
    if settings.by_frequency:
        rows = round(_SPECTRUM_SECONDS * (settings.sample_rate or 0) / stride)
        wanted = max(wanted, min(max(rows, _SPECTRUM_ROWS[0]), _SPECTRUM_ROWS[1]))
    if settings.speed:
        wanted = max(round(_ORDER_SECONDS * (settings.sample_rate or 0)), _SPECTRUM_ROWS[1])
    cycle = settings.longest_cycle * (settings.sample_rate or 0)
    length = max(wanted * stride, math.ceil(_CYCLES * cycle))
    length = min(length, max(_DEFAULT_VALUES // width, 2 * width))
    return length, min(stride, max(1, length // FEWEST_KEPT))


def warmup_within(settings: Settings, width: int, rows: int) -> int | None:
    """For a recording of which the default warm-up would take over half: a third of it.

    None where the default stands, as it must for cycles and spectra.
    """
    if settings.warmup or settings.noise_power or settings.cycles or settings.by_frequency:
        return None
    is_short = 2 * plan_warmup(settings, width)[0] > rows
    return rows // 3 if is_short and rows // 3 >= max(FEWEST_KEPT, 2 * width) else None


def memory_to_fit(settings: Settings, channels: int, rows: int) -> int:
    """The bytes that learning from so many rows takes at its peak; empirical."""
    return rows * ((270 if settings.by_frequency else 190) * channels + 500) + 64 * channels**2


class WarmupPhase:
    """Its buffers grow as samples come, so that an idle stream holds next to nothing."""

    def __init__(self, width: int, needed: int, stride: int) -> None:
        self.needed, self.stride, self.seen = needed, stride, 0
        self._rows = np.empty((0, width))
        self._times: Integers | None = None
        self._after_gap = False
        self.spacing = 1.0  # rows for each that has values, once the empty ones are left out
        self.discarded = 0  # rows of earlier beginnings, which new channels have cut short
        # It keeps one run of rows in `thinning`, and has been offered so many rows.
        self.thinning, self._offered = 1, 0

    @property
    def progress(self) -> dict[str, int]:
        """In samples of the stream."""
        if self.thinning == 1:
            return {"seen": self.seen, "needed": self.needed}
        return {"seen": self._offered, "needed": self._offered + self.remaining}

    @property
    def remaining(self) -> int:
        """The samples that must still come."""
        if self.thinning == 1 or self.seen >= self.needed:
            return max(self.needed - self.seen, 1)
        run, period = self._run, self._run * self.thinning
        turns, phase = divmod(self._offered, period)
        last = turns * run + min(phase, run) + self.needed - self.seen - 1  # among the kept ones
        return last // run * period + last % run + 1 - self._offered

    @property
    def _run(self) -> int:
        return max(self.needed // RUNS_OVER_CYCLES, _SHORTEST_RUN * self.stride)

    @property
    def rows(self) -> Floats:
        """The samples so far."""
        return self._rows[: self.seen]

    @property
    def times(self) -> Integers | None:
        """Their times, if any of them had one."""
        return None if self._times is None else self._times[: self.seen]

    def note_gap(self) -> None:
        """The next sample will be blanked, so that no fit reaches across the gap before it."""
        self._after_gap = True

    def add(self, rows: Floats, times: Integers | None, speed: int | None = None) -> None:
        """Append samples. `speed` is the column that holds it, if any does."""
        if self.thinning > 1:
            phase = (self._offered + np.arange(len(rows))) % (self._run * self.thinning)
            self._offered += len(rows)
            if not (kept := phase < self._run).any():
                return
            rows = np.where(phase[kept, None] == 0, np.nan, rows[kept])  # no fit crosses a seam
            times = None if times is None else times[kept]
        start, end = self.seen, self.seen + len(rows)
        self._rows = self._with_room(self._rows, end)
        self._rows[start:end] = rows
        if self._after_gap:
            self._rows[start, seam_columns(rows.shape[1], speed)], self._after_gap = np.nan, False
        if times is not None or self._times is not None:
            earlier = np.full(start, NO_TIME) if self._times is None else self._times
            self._times = self._with_room(earlier, end)
            self._times[start:end] = NO_TIME if times is None else times
        self.seen = end

    def leave_out_empty_rows(self) -> bool:
        """If most rows that have values follow an empty one, keep only those that have values."""
        places = np.flatnonzero(~np.isnan(self.rows).all(axis=1))
        steps = np.diff(places)
        if len(steps) < 2 or np.median(steps) <= 1:
            return False
        self._times = None if self.times is None else self.times[places]
        self._rows = self.rows[places]
        self.spacing, self.seen = self.spacing * float(steps.mean()), len(places)
        return True

    def cover_cycles(self, settings: Settings) -> None:
        """Make it last for the cycles. Without `sample_rate`, only its samples' times can tell."""
        if rate := settings.sample_rate:
            step = self.spacing / rate
        else:
            step = 0.0 if self.times is None else float(np.median(np.diff(self.times / 1e9)))
        if step <= 0 or self.thinning > 1:
            return
        wanted = round((2 if settings.warmup else _CYCLES) * settings.longest_cycle / step)
        room = max(_DEFAULT_VALUES // self._rows.shape[1], self.needed)
        self.thinning = max(math.ceil(wanted / room), 1)
        if self.thinning == 1:
            self.needed = max(self.needed, wanted)
            return
        rows, times = self.rows.copy(), None if self.times is None else self.times.copy()
        self.needed, self.seen = wanted // self.thinning, 0
        if len(rows):
            self.add(rows, times)

    def take_over(self, earlier: "WarmupPhase", columns: Sequence[int] | slice) -> None:
        """Go on from another's samples."""
        self.thinning = 1
        self.add(earlier.rows[:, columns], earlier.times)
        self.spacing, self.discarded = earlier.spacing, earlier.discarded
        if earlier.thinning > 1:
            self.needed, self.thinning = earlier.needed, earlier.thinning
            self._offered = earlier._offered

    def drop_older_half(self) -> None:
        """Make room for better samples."""
        rows, times, half = self.rows, self.times, self.seen // 2
        self._rows, self.seen = rows[half:].copy(), self.seen - half
        self._times = None if times is None else times[half:].copy()

    def state(self) -> State:
        """The samples so far and the plan, for a snapshot."""
        return {
            "rows": self.rows,
            "times": self.times,
            "needed": self.needed,
            "stride": self.stride,
            "spacing": self.spacing,
            "counts": [self.discarded, self.thinning, self._offered],
        }

    @classmethod
    def from_state(cls, state: State, width: int) -> Self:
        """The warm-up that `state` saved."""
        warmup = cls(width, state["needed"], state["stride"])
        rows = checked(state, "rows", -1, width)
        warmup._rows, warmup.seen, warmup.spacing = rows, len(rows), state["spacing"]
        warmup._times = None if state["times"] is None else checked(state, "times", len(rows))
        warmup.discarded, warmup.thinning, warmup._offered = state.get("counts", (0, 1, 0))
        return warmup

    def _with_room(self, buffer: NDArray[Any], end: int) -> NDArray[Any]:
        if end <= len(buffer):
            return buffer
        grown = np.empty((max(end, min(2 * end, self.needed)), *buffer.shape[1:]), buffer.dtype)
        grown[: self.seen] = buffer[: self.seen]
        return grown
