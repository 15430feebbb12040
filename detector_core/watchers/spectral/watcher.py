"""Cuts the frames of every length, and says which cell has found what."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.autoregression.fitting import MAX_ORDER
from detector_core.baseline.learned import Fit
from detector_core.baseline.protocol import Prewhitened, Resolution, Whitened
from detector_core.baseline.spectrum import frames
from detector_core.baseline.spectrum.fitting import WANDER, usable_frames
from detector_core.numerics.arrays import Floats, Integers
from detector_core.settings import MAX_ARL
from detector_core.snapshot.fields import State
from detector_core.watchers.protocol import TURNED
from detector_core.watchers.spectral.bins import Bins
from detector_core.watchers.spectral.cells import BANDS, OVER, TURNING
from detector_core.watchers.spectral.examples import allowances
from detector_core.watchers.spectral.history import History
from detector_core.watchers.spectral.limits import LOWEST

FRAMES_RECALLED = 8  # lengths of the longest
_LINES_LISTED = 16
_MASKED = 4.0  # times the power that a tone would need without the lines


class Lead(NamedTuple):
    """A cell that holds: its bins, its range in cycles a sample, and the rows of its evidence."""

    bins: Bins
    low: float
    high: float
    rows: int


@dataclass
class Spectral:
    """Implements `Watcher`. `resolutions` come shortest first."""

    resolutions: list[Bins]
    history: History
    lines: list[float]  # the strongest of the warm-up, in cycles a sample
    masked: list[list[float]]  # the widest ranges in which they hide fainter tones
    reach = 0  # it describes its events from its own history
    learns = True  # whether it follows the noise

    @classmethod
    def _of(cls, resolutions: list[Bins], width: int) -> Self:
        return cls(resolutions, History(FRAMES_RECALLED * resolutions[-1].length, width), [], [])

    @classmethod
    def for_white_noise(cls, dimension: int, sample_rate: float | None) -> Self:
        """For samples that are white noise of unit power already."""
        none = np.zeros((0, dimension, dimension), np.complex64)
        resolutions = [
            Resolution(n, 0, (frames.LOWEST_BIN, n // 2), none, np.zeros(0), np.zeros(0), 0.0)
            for n in frames.frame_lengths(dimension, sample_rate or 0.0)
        ]
        return cls._of([Bins.begin(each, dimension) for each in resolutions], dimension)

    @classmethod
    def fit(cls, fit: Fit, steady: bool) -> Self:
        """From the spectrum of a warm-up, whose own frames then calibrate the cells."""
        training, warmup = fit.training, fit.block.prewhitened
        assert warmup is not None
        assert training.unusable is not None
        rows, width = warmup.values.astype(np.float32), fit.baseline.width
        watcher = cls._of([Bins.begin(each, width) for each in training.resolutions], width)
        shorter = None
        for bins in watcher.resolutions:
            ends = usable_frames(training.unusable, bins.length)
            if len(ends) and bins.watched:
                bins.calibrate(bins.white_frames(rows, warmup.missing, ends), shorter)
                shorter = bins
        wandering = max(bins.wandering_share() for bins in watcher.resolutions)
        if wandering > 1 / 4 or not steady:
            for bins in watcher.resolutions:
                bins.distrust()
        low, high = training.band or (0.0, 0.5)
        watcher.lines = [one.frequency for one in training.lines if low <= one.frequency <= high]
        del watcher.lines[_LINES_LISTED:]
        watcher.masked = _masked_ranges(training.resolutions[-1])
        return watcher

    @property
    def stride(self) -> int:
        """The rows from one kept sample to the next."""
        return self.resolutions[0].length // frames.SHORTEST

    @property
    def holds(self) -> bool:
        return any(bins.shown[0] >= 1.0 and bins.cells["level"].any() for bins in self.resolutions)

    @property
    def running(self) -> list[NDArray[np.generic]]:
        return [self.history.clock]

    def running_within(self, count: int) -> list[NDArray[np.generic]]:
        """The other arrays that so many kept samples may change. Most calls end no long frame."""
        kept = int(self.history.clock[0]["kept"])
        hops = ((bins, bins.length // 2 // self.stride) for bins in self.resolutions)
        return [array for bins, hop in hops if kept % hop + count >= hop for array in bins.running]

    @property
    def is_due(self) -> bool:
        """Whether half of the history is new since it last was, and so worth describing."""
        return bool(self.history.clock[0]["kept"] % self._half == 0)

    @property
    def _half(self) -> int:
        return self.history.length // 2 // self.stride

    def set_limits(self, arl: float) -> None:
        """For so many rows between false alarms. Every cell has the same chance in each frame."""
        arl = min(arl, 10 * MAX_ARL)  # a `threshold` can ask for any
        # As far as a Gaussian goes once in as many stretches as the longest frames recall.
        deviations = math.sqrt(2 * math.log1p(BANDS * arl / self.history.length))
        # The second time, without the cells whose drift is too high for them to use their share.
        counts = [len(bins.cells) for bins in self.resolutions]
        for _ in range(2):
            chances = sum(2 * n / b.length for n, b in zip(counts, self.resolutions, strict=True))
            for bins in self.resolutions:
                bins.set_limits(max(arl * chances, 2.0), deviations)
            usable = [int((bins.cells["threshold"] > LOWEST).sum()) for bins in self.resolutions]
            counts = usable if any(usable) else counts

    def run(self, whitened: Whitened, shown: Floats, marks: Integers) -> None:
        """See `Watcher`. It takes every row, also where none is kept."""
        rows = rows_of(whitened)
        history, stride, first, count = self.history, self.stride, rows.first_kept, len(shown)
        before, kept = history.whole, int(history.clock[0]["kept"])
        history.add(rows)
        history.clock[0]["kept"] += count
        for bins in self.resolutions:
            hop, last = bins.length // 2 // stride, float(bins.shown[0])
            # A frame ends with a kept sample, and lies wholly after the last break.
            earliest = max(-((before + first + 1 - bins.length) // stride), 0)
            due = range(earliest + (-kept - 1 - earliest) % hop, count, hop)
            if not due or not bins.watched:
                np.maximum(shown, last, out=shown)
                continue
            samples = np.array(due)
            ends = first + 1 + samples * stride - len(rows.values)
            values, missing = history.latest(bins.length - int(ends[0]))
            scores = bins.scores(bins.white_frames(values, missing, ends + len(values)))
            ratios, turned = bins.take(scores, kept + 1 + samples, self.learns)
            held = np.repeat([last, *ratios.tolist()], np.diff([0, *due, count]))
            np.maximum(shown, held, out=shown)
            marks[samples[turned]] |= TURNED
        for sample in range((-kept - 1) % self._half, count, self._half):
            marks[sample] |= TURNED * bool(shown[sample] >= 1.0)

    def accept(self, example: Whitened) -> None:
        """Allow each cell the power that it has in this example."""
        found = allowances(self.resolutions, rows_of(example))
        for bins, (allowed, floors) in zip(self.resolutions, found, strict=True):
            bins.allow(np.vstack([bins.accepted, allowed]), np.vstack([bins.floors, floors]))

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""
        for bins in self.resolutions:
            bins.allow(*(np.delete(each, number, axis=0) for each in (bins.accepted, bins.floors)))

    def skip(self) -> None:
        """Take note of a gap, across which a line has lost its phase."""
        self.history.cut(MAX_ORDER)
        for bins in self.resolutions:
            bins.previous[:] = 0.0

    def rearm(self) -> None:
        """See `Watcher`. Frames that still hold the event are passed over."""
        self.history.cut()
        for bins in self.resolutions:
            bins.rearm()

    def doubt(self, rows: int) -> None:
        """An event of so many rows is over. The cells that it raised end, unless they stay loud."""
        self.history.cut()
        for bins in self.resolutions:
            cells, bins.previous[:] = bins.cells, 0.0
            raised = (cells["level"] > 0) & ((cells["age"] - TURNING) * bins.length // 2 <= rows)
            cells["fall"][raised] = OVER

    def lead(self) -> Lead | None:
        """Of the cells that hold, the one with the most evidence in a row."""
        leads = []
        for bins in self.resolutions:
            cells = bins.cells[bins.cells["level"] > 0]
            if len(cells):
                rates = cells["bins"] * (cells["level"] - 1 - np.log(cells["level"])) / bins.length
                leads.append((rates.max(), _lead(bins, cells[[np.argmax(rates)]])))
        return max(leads, key=lambda each: each[0])[1] if leads else None

    def oldest(self) -> Lead | None:
        """Of the bins that hold, the one whose evidence reaches furthest back."""
        leads = [
            _lead(bins, held[[np.argmax(held["age"])]])
            for bins in self.resolutions
            if len(held := bins.cells[(bins.cells["level"] > 0) & (bins.cells["bins"] == 1)])
        ]
        return max(leads, key=lambda lead: lead.rows, default=None)

    def newcomer(self, rows: int) -> Lead | None:
        """A bin that has just become plain, for a tone that came within so many rows.

        None if one beside it held before it began to climb, in frames as long or longer.
        """
        now, held = self.history.clock[0]["kept"], np.zeros((3, 0))
        for bins in reversed(self.resolutions):
            single = bins.cells[(bins.cells["bins"] == 1) & (bins.cells["since"] > 0)]
            low, high, since = held = np.hstack([held, [*bins.spans(single), single["since"]]])
            fresh = single[single["plain_since"] == now]
            for place in np.argsort(-fresh["level"], kind="stable").tolist():
                lead = _lead(bins, fresh[[place]])
                beside = (low * (1 - WANDER) <= lead.high) & (lead.low <= high * (1 + WANDER))
                is_late = lead.rows + TURNING * bins.length // 2 < rows
                if is_late and (since[beside] > now - lead.rows / self.stride).all():
                    return lead
        return None

    def state(self) -> State:
        lists = {"resolutions": [bins.state() for bins in self.resolutions], "lines": self.lines}
        return {**lists, "history": self.history.state(), "masked": self.masked}

    @classmethod
    def from_state(cls, state: State, width: int) -> Self:
        """The watcher that `state` saved, for rows of this width."""
        watcher = cls._of([Bins.from_state(one, width, 0) for one in state["resolutions"]], width)
        lengths = [bins.length for bins in watcher.resolutions]
        shortest = max(watcher.stride, 1) * frames.SHORTEST
        if lengths != [shortest * 4**n for n in range(len(lengths))]:
            raise ValueError(f"frames cannot have the lengths {lengths}")
        watcher.history.load(state["history"])
        watcher.lines = [float(line) for line in state["lines"]]
        watcher.masked = [[float(low), float(high)] for low, high in state["masked"]]
        return watcher


def rows_of(whitened: Whitened) -> Prewhitened:
    """What frames are cut from. Known noise is white already, with zeros for missing values."""
    return whitened.prewhitened or Prewhitened(whitened.white, np.zeros(whitened.white.shape, bool))


def _masked_ranges(finest: Resolution) -> list[list[float]]:
    start, stop = finest.watched
    masked = finest.masking[start - finest.first : stop - finest.first] > _MASKED
    edges = np.flatnonzero(np.diff(masked, prepend=False, append=False)).reshape(-1, 2)
    widest = edges[np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:_LINES_LISTED]]
    return sorted(((start + widest - 0.5) / finest.length).tolist())


def _lead(bins: Bins, cell: NDArray[np.void]) -> Lead:
    low, high = bins.spans(cell)
    return Lead(bins, float(low[0]), float(high[0]), int(cell["age"][0]) * bins.length // 2)
