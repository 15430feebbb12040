"""A CUSUM for every bin of every view of a machine's frames, against what is normal there.

Over its floor a bin of noise is exponential, so its log-likelihood ratio is linear in its power.
Impacts are scored by a comb of the first three harmonics of their rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from scipy.fft import prev_fast_len
from scipy.ndimage import maximum_filter1d

from detector_core import empirical
from detector_core.calibration.peaks import BLOCKS, PEAKS, highest_of, return_level
from detector_core.inputs.per_channel import SLOWEST_RPM
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.settings import Settings
from detector_core.snapshot.fields import Saved, State
from detector_core.watchers.envelope.findings import carrier, fundamental, has_harmonics
from detector_core.watchers.envelope.normal import SPEED_ERROR, Normal
from detector_core.watchers.envelope.spectra import (
    IMPACTS,
    LEVELS,
    ORDERS,
    WIDTH,
    Frame,
    analyse,
    widened,
)
from detector_core.watchers.envelope.tachometer import Tachometer
from detector_core.watchers.latch import LATCH, latch, release

CAUSES = ("envelope", "order", "strong_change")  # by view
# All of these are empirical.
SHORTEST, LONGEST, FEWEST_FRAMES = 2048, 2**16, 8
_SECONDS, _TURNS = 1.0, 16  # in a frame, where the data allows
_RISES = {IMPACTS: (20.0, 6.0, 3.0), ORDERS: (20.0,)}  # of power, that the CUSUMs are tuned to
_LEVEL_DRIFT, _LEVEL_GAIN = 4.0, 10.0  # 6 dB over the highest that a band has had
_STEP = 12.0  # the most that a frame adds, so that one knock is no alarm; noise comes this far
_SLOWER, _FASTER = 0.5, 1.5  # than any speed that was learned, beyond which nothing is known
_FROZEN, _TRUSTED_AGAIN, _CALM = 3, 8, 2  # frames
_STARVED = 3  # runs in a row without a frame
_ROW = np.float32


class Found(NamedTuple):
    """`rate` is in cycles a row, and None for a level. `sizes` are by channel."""

    cause: str
    rows: int
    time: int
    rate: float | None
    order: float | None
    sizes: Floats


class EnvelopeSpectrum(NamedTuple):
    """Of the band and channel that stand out most, in multiples of the noise floor."""

    channel: int
    band: tuple[float, float]
    axis: Floats  # in orders with `speed`; otherwise like `band`, in cycles a row or in Hz
    measured: Floats
    normal: Floats


@dataclass
class Envelope(Saved):
    """It takes raw rows once they have been watched, so it is never rewound. Lists are by view."""

    normal: Normal
    tachometer: Tachometer
    columns: Annotated[Integers, "m"]  # the vibration's
    speed_column: int | None
    scales: Annotated[Floats, "2 m"]  # centres and spreads
    may_freeze: bool  # whether the speed ever stood still in the training
    rows: Annotated[Any, "* *"]  # the frame under way: the vibration, and any speed
    calibration: Annotated[Records, "3", np.dtype([*PEAKS, ("limit", "f8")])]
    sums: Annotated[list[Any], "* *"]
    excess: Annotated[list[Any], "* *"]  # over the normal, in the last few frames
    episode: Annotated[Records, "1", np.dtype(LATCH)]
    filled: int = 0
    unframed: int = 0  # runs in a row that were too short for a frame, and the one before
    began: int = NO_TIME  # the frame under way,
    began_before: int = NO_TIME  # and the last
    # An episode that others have found stays open for so many frames more: a whole snapshot.
    lingers: int = 0
    longest_linger: int = 0
    shown: float = 0.0
    speed: float = 1.0  # of the last frame
    trusted: int = _TRUSTED_AGAIN  # frames since the speed was last in doubt
    accepted: list[list[Any]] = field(default_factory=list)  # for each view: bins, and their excess

    @classmethod
    def fit(cls, rows: Floats, times: Integers | None, settings: Settings) -> Self | None:
        """None unless the warm-up holds enough frames of fast sensors."""
        if not settings.watches_envelope:
            return None
        width, speed = rows.shape[1], settings.speed_column
        columns = np.delete(np.arange(width), settings.unwatched_columns(width))
        runs = _runs(rows, columns, times)
        if not (length := _frame_length(runs, rows, speed, settings.sample_rate or 0.0)):
            return None
        known = np.clip(rows[:: len(rows) // 4096 + 1, columns], -1e300, 1e300)
        known[:, np.isnan(known).all(axis=0)] = 0.0
        centre = np.nanmedian(known, axis=0)
        spread = np.nanmean(np.abs(known - centre), axis=0)
        scales = np.array([centre, np.where(spread > 0, spread, 1.0)])
        buffer = np.zeros((length, len(columns) + (speed is not None)), _ROW)
        records: Any = np.zeros(3, [*PEAKS, ("limit", "f8")]), [], [], np.zeros(1, LATCH)
        unfitted: Any = None
        watcher = cls(unfitted, Tachometer(), columns, speed, scales, False, buffer, *records)
        frames, tachometer, wait = [], watcher.tachometer, 0.0
        for frame in watcher._frames_of(rows, runs, tachometer):
            frames += [frame] if frame else []
            wait = max(wait, tachometer.heard)
            watcher.may_freeze |= tachometer.unchanged > 0
        if len(frames) < FEWEST_FRAMES:
            return None
        tachometer.longest_wait = wait
        watcher.longest_linger = (1 + len(frames) // (len(runs) - 1)) if runs[2:] else 0
        watcher._calibrate(frames)
        watcher.episode[["release", "wait", "patience"]] = empirical.RELEASE, 1, _CALM * length
        return watcher

    def _calibrate(self, frames: list[Frame]) -> None:
        """Each half of the frames is watched by the normal of the other."""
        peaks, half = [], len(frames) // 2
        for watched, others in ((frames[:half], frames[half:]), (frames[half:], frames[:half])):
            self._begin(Normal.fit(others))
            peaks += [self._add(frame) for frame in watched]
        self._begin(Normal.fit(frames))
        blocks = np.array_split(np.array(peaks), min(BLOCKS, len(peaks)))
        tops = np.transpose([block.max(axis=0) for block in blocks])
        self.calibration["highest"] = [highest_of(each) for each in tops]
        self.calibration[["seen", "shape"]] = len(frames), empirical.DRIFT_SHAPE

    def _begin(self, normal: Normal) -> None:
        self.normal = normal
        self.sums = [np.zeros(each.shape, _ROW) for each in normal.by_frequency]
        self.excess = [np.ones(each.shape, _ROW) for each in normal.by_frequency]

    def set_limits(self, arl: float) -> None:
        """For so many rows between false alarms. Lorden's bound is the least that a limit is."""
        horizon = max(min(arl, 1e30) / len(self.rows), 1.0) * sum(
            each.size > 0 for each in self.sums
        )
        for record, sums in zip(self.calibration, self.sums, strict=True):
            record["horizon"], bound = horizon, math.log(horizon * max(sums.size, 1))
            record["limit"] = max(bound, 1.5 * _STEP, return_level(record.copy(), 0.0))

    @property
    def holds(self) -> bool:
        """Whether it has found an event, and not yet its end."""
        return bool(self.episode["holds"][0])

    @property
    def is_starved(self) -> bool:
        """Whether a gap now would end the third run in a row that held no whole frame."""
        return self.filled > 0 and self.unframed == _STARVED

    @property
    def room(self) -> int:
        """The rows that complete the frame."""
        return len(self.rows) - self.filled

    def skip(self) -> None:
        """Take note of a gap, across which no frame reaches."""
        self.filled, self.unframed = 0, self.unframed + (self.filled > 0)
        self.tachometer.skip()

    def rearm(self) -> None:
        """Forget the evidence so far."""
        self._begin(self.normal)
        self.shown, self.lingers = 0.0, 0
        release(self.episode)

    def take(self, rows: Floats, time: int) -> tuple[bool, bool]:
        """At most `room` rows. Returns whether it has turned, and whether to warn of the speed."""
        if not self.filled:
            self.began = time
        self.rows[self.filled : self.filled + len(rows)] = self._scaled(rows)
        self.filled = (self.filled + len(rows)) % len(self.rows)
        if self.filled:
            return False, False
        frame, held, normal = self._frame(self.rows, self.tachometer), self.holds, self.normal
        is_frozen = self.tachometer.unchanged * (not self.may_freeze)
        fits = frame is not None and _SLOWER * normal.lowest <= frame.speed <= _FASTER * normal.top
        if frame is not None and fits:
            confirmed = normal.confirms_speed(frame)
            fits = not is_frozen if confirmed is None else confirmed
        in_doubt = is_frozen >= _FROZEN or (not fits and not is_frozen)
        warns = in_doubt and self.trusted >= _TRUSTED_AGAIN
        self.trusted = (self.trusted + 1) * (not in_doubt)
        if frame is not None and fits:
            limits = self.calibration["limit"]
            ratio = float(((self._add(frame) - _STEP) / (limits - _STEP)).max())
            for sums, limit in zip(self.sums, limits, strict=True):
                np.minimum(sums, 2 * limit - _STEP, out=sums)
            # The sums are bounded, so it takes the excess to tell a bad fault from a worse.
            worst = max(float(each.max(initial=1.0)) for each in self.excess)
            self.shown = max(min(ratio, 1.0), 0.0, math.log10(worst) * (ratio >= 1))
            latch(self.episode[0], ratio, len(self.rows), 2 * len(self.rows), self.began_before)
        self.began_before, self.unframed = self.began, 0
        lingered, self.lingers = self.lingers, max(self.lingers - 1, 0)
        return self.holds != held or lingered == 1, warns

    def _scaled(self, rows: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = (rows[:, self.columns] - self.scales[0]) / self.scales[1]
        speed = [] if self.speed_column is None else [rows[:, self.speed_column]]
        return np.asarray(np.clip(np.column_stack([values, *speed]), -1e6, 1e6).astype(_ROW))

    def _frame(self, scaled: Floats, tachometer: Tachometer) -> Frame | None:
        """None if the speed is missing, or is not that of a shaft which turns forwards."""
        if self.speed_column is None:
            return analyse(scaled, None)
        speeds = tachometer.speeds(scaled[:, -1].astype(float))
        return analyse(scaled[:, :-1], speeds) if speeds.min() >= SLOWEST_RPM / 2 else None

    def _frames_of(
        self, rows: Floats, runs: list[range], tachometer: Tachometer
    ) -> Iterator[Frame | None]:
        length = len(self.rows)
        for run in runs:
            tachometer.skip()
            for start in run[: max(len(run) - length + 1, 0) : length]:
                yield self._frame(self._scaled(rows[start : start + length]), tachometer)

    def _over_normal(self, frame: Frame, view: int) -> Floats:
        """One where nothing is known."""
        excess = self.normal.on_grid(frame.ratios[view], frame.speed) / self.normal.expected(
            frame, view
        )
        excess = np.minimum(np.nan_to_num(excess, nan=1.0), 1e30)
        allowed = np.ones(excess.size)
        for example in self.accepted:
            np.maximum.at(allowed, *example[view])
        return excess / allowed.reshape(excess.shape)

    def _add(self, frame: Frame) -> Floats:
        """Returns each view's highest sum."""
        self.speed = frame.speed
        for view, sums in enumerate(self.sums):
            excess = self._over_normal(frame, view)
            self.excess[view] += (excess - self.excess[view]) / 2
            _accumulate(sums, excess, view)
        return np.array([sums.max(initial=0.0) for sums in self.sums], float)

    def found(self, rows_a_minute: float) -> Found:
        """What it holds. Impacts say the most, so they come first if they are near their limit."""
        ratios = [each.max(initial=0.0) for each in self.sums] / self.calibration["limit"]
        is_near = ratios >= min(3 / 4, ratios.max())
        is_near[ORDERS] |= self.excess[ORDERS].max(initial=0.0) > 2 * _STEP
        is_near[IMPACTS] &= not is_near[ORDERS] or has_harmonics(self.excess[IMPACTS])
        view, lines = int(np.argmax(is_near)), self.excess[ORDERS] * self.normal.lines(ORDERS)
        sums, excess, length = self.sums[view], self.excess[view].astype(float), len(self.rows)
        if view == LEVELS and lines.max(initial=0.0) > _LEVEL_DRIFT:  # a line has raised its band
            view, sums, excess = ORDERS, lines, lines.astype(float)
        lately = np.zeros_like(excess)
        for harmonic in range(1, len(_RISES.get(view, (1,))) + 1):
            lately[:, : -(-excess.shape[1] // harmonic)] += excess[:, ::harmonic] / harmonic
        row, place = np.unravel_index(np.argmax(lately * (sums >= sums.max() / 2)), sums.shape)
        sizes = widened(excess, 0.0)[:, place].reshape(len(self.columns), -1).max(axis=1)
        since = int(self.episode["age"][0]), int(self.episode["since"][0])
        found = Found(CAUSES[view], *since, None, None, np.maximum(sizes - 1, 1e-9))
        if view == LEVELS:
            return found
        peak, shaft = (
            fundamental(excess[row], int(place)),
            2 * length * self.normal.top / rows_a_minute,
        )
        if view == ORDERS:
            peak = carrier(
                excess[row] * np.exp(self.normal.by_order[view][-1, row], dtype=float), peak, shaft
            )
        rate = float(peak * self.speed / self.normal.top / (2 * length))
        order = None if self.speed_column is None else float(peak / shaft)
        return found._replace(rate=rate, order=order)

    def _example(self, rows: Floats, times: Integers | None) -> list[Frame]:
        """Its last frame ends with its last row, as the one that raised an alarm did."""
        runs, length = _runs(rows, self.columns, times), len(self.rows)
        runs[-1] = runs[-1][len(runs[-1]) % length :]
        return [frame for frame in self._frames_of(rows, runs, Tachometer()) if frame]

    def accept(self, rows: Floats, times: Integers | None) -> None:
        """Allow each bin that gathers evidence in this example the most that it has there."""
        frames, earlier, self.accepted, example = self._example(rows, times), self.accepted, [], []
        for view, sums in enumerate(self.sums):
            most, own, gathers = np.ones(sums.shape), 0 * sums, np.zeros(sums.shape[1], bool)
            for frame in frames:
                most = np.maximum(most, excess := self._over_normal(frame, view))
                _accumulate(own, excess, view)
                gathers |= (own > _STEP / 2).any(axis=0)  # it is fainter in other rows
            allowed = np.zeros_like(gathers)
            for harmonic in range(1, len(_RISES.get(view, (1,))) + 1):
                allowed[::harmonic] |= gathers[: -(-len(gathers) // harmonic)]
            if view == IMPACTS:  # the speed moves a tone from one band to the next
                most = maximum_filter1d(most, 3, axis=0)
            most = widened(most * allowed * (most > 1), SPEED_ERROR)
            example.append([np.flatnonzero(most), most[most > 0].astype(_ROW)])
        self.accepted = [*earlier, example]
        self.rearm()

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""
        del self.accepted[number]

    def spectrum(
        self, rows: Floats, times: Integers | None, rows_a_minute: float
    ) -> EnvelopeSpectrum | None:
        """The mean over the last few frames of these rows; None if they hold none."""
        if not (frames := self._example(rows, times)[-3:]):
            return None
        normal, length = self.normal, len(self.rows)
        measured = np.mean(
            [np.nan_to_num(normal.on_grid(f.ratios[IMPACTS], f.speed)) for f in frames], axis=0
        )
        expected = np.mean([normal.expected(frame, IMPACTS) for frame in frames], axis=0)
        row = int(np.argmax((measured / expected).max(axis=1)))
        channel, band = divmod(row, len(measured) // len(self.columns))
        unit = 1.0 if self.speed_column is None else normal.top / rows_a_minute
        edges = (band + 1) / 2 / WIDTH, (band + 3) / 2 / WIDTH
        axis = np.arange(measured.shape[1]) / (2 * length * unit)
        return EnvelopeSpectrum(
            int(self.columns[channel]), edges, axis, measured[row], expected[row]
        )

    def state(self) -> State:
        """Without the rows of earlier frames."""
        rows = np.where(np.arange(len(self.rows))[:, None] < self.filled, self.rows, _ROW(0))
        parts = {"normal": self.normal.state(), "tachometer": self.tachometer.state()}
        return super().state() | parts | {"rows": rows}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        """The watcher that `state` saved."""
        parts: dict[str, type[Saved]] = {"normal": Normal, "tachometer": Tachometer}
        made = {
            name: kind.from_state(state[name], width, dimension) for name, kind in parts.items()
        }
        return super().from_state(state | made, width, dimension)


def _accumulate(sums: Floats, excess: Floats, view: int) -> None:
    steps = _LEVEL_GAIN * (excess - _LEVEL_DRIFT) * (view == LEVELS)
    for harmonic, rise in enumerate(_RISES.get(view, ()), 1):
        own = excess[:, ::harmonic]
        steps[:, : own.shape[1]] += own * (1 - 1 / rise) - math.log(rise)
    np.maximum(sums + np.minimum(steps, _STEP), 0.0, out=sums, casting="same_kind")


def _runs(rows: Floats, columns: Integers, times: Integers | None) -> list[range]:
    """The unbroken stretches. Without times, a row that is empty in `columns` stands for a gap."""
    if times is None or NO_TIME in times or len(times) < 3:
        seams = np.flatnonzero(np.isnan(rows[:, columns]).all(axis=1))
    else:
        steps = np.diff(times.astype(float))
        seams = np.flatnonzero(np.abs(steps) > max(16 * np.median(steps), 2e6)) + 1
    edges = [0, *seams.tolist(), len(rows)]
    return [range(start, stop) for start, stop in pairwise(edges)]


def _frame_length(runs: list[range], rows: Floats, speed: int | None, rate: float) -> int:
    """A whole fraction of a snapshot, with a little to spare; 0 if that would be too short."""
    seconds = _SECONDS
    if speed is not None and (turning := rows[:, speed] >= SLOWEST_RPM).any():
        seconds = max(seconds, 60 * _TURNS / float(np.median(rows[turning, speed])))
    wanted = min(max(seconds * rate, 2 * SHORTEST), LONGEST, len(rows) / (FEWEST_FRAMES + 1))
    lengths = np.array([len(run) for run in runs])
    usual = float(np.quantile(lengths, 1 / 2, weights=lengths, method="inverted_cdf"))
    length = int(0.99 * min(usual / math.ceil(0.9 * usual / wanted), wanted)) // (2 * WIDTH)
    return prev_fast_len(length) * 2 * WIDTH if length * 2 * WIDTH >= SHORTEST else 0
