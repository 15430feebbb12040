"""Sizes the windows, fits them to a warm-up, and sets their limits."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, gammaln, ndtr

from detector_core import empirical
from detector_core.baseline.bursts import BurstScreen
from detector_core.baseline.learned import Fit
from detector_core.baseline.protocol import Unscreened, Whitened
from detector_core.baseline.robust import HABIT, block_means, habit
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.snapshot.fields import Saved
from detector_core.watchers.coincidence import windows as kernels
from detector_core.watchers.coincidence.windows import BLOCKS, CENTRE, FIRST_BLOCK, SPREAD, VIEWS

_CROSSING_SECONDS = 5.0
_SHORTEST_CROSSING, _UNTIMED_CROSSING = 32, 128  # kept samples
_SURE_SHARE = 0.9  # of that time
_SHORTEST_STEP = 3
_LOUD = 5.0  # standard errors
_FREEDOM = np.array([1, 2 / 3, 2 / 3])  # of each view, a sample: the halves' values overlap
_QUANTILES = np.array([0.5, ndtr(1.0)])
_FEWEST_WINDOWS = 4  # that the warm-up must hold, to say anything of their length
_SHORTEST_TRACKING, _WINDOWS_TRACKED = 1000, 8


def crossing_time(sample_rate: float | None, stride: int) -> int:
    """The kept samples within which arrivals on different sensors count as one event."""
    if sample_rate is None:
        return _UNTIMED_CROSSING
    return max(round(_CROSSING_SECONDS * sample_rate / stride), _SHORTEST_CROSSING)


@dataclass
class Coincidence(Saved):
    """Implements `Watcher`. `windows.py` explains the arrays; `factors` raise the limits."""

    owners: Annotated[Integers, "k"]
    channels: Annotated[Floats, "4 k"]
    clock: Annotated[Records, "1", kernels.CLOCK]
    windows: Annotated[Floats, "lengths 6 3 sensors"]
    factors: Annotated[Floats, "lengths 3"]
    sums: Annotated[Floats, "3 lengths 3"]
    sensors: Annotated[Floats, "2 3 sensors"]
    silent_for: Annotated[Integers, "sensors"]

    @classmethod
    def for_white_noise(cls, screen: BurstScreen, crossing: int) -> Self:
        """For channels whose noise has exactly the power that the screen expects."""
        owners, count = screen.owners, screen.evidence.shape[1]
        # A window moves by a block, so only its other blocks are sure to hold both arrivals.
        longest_step = _SURE_SHARE * crossing / (BLOCKS - 1)
        lengths = int(math.log2(longest_step / _SHORTEST_STEP)) + 1
        clock = np.zeros(1, kernels.CLOCK)
        clock["step"], clock["dropped"] = math.ceil(longest_step / 2 ** (lengths - 1)), screen.most
        sizes = np.bincount(owners[owners >= 0])
        weights = 1 / screen.power / sizes[owners]
        channels = np.stack([weights, screen.power - screen.unused, screen.unused, 0 * weights])
        windows = np.zeros((lengths, FIRST_BLOCK + BLOCKS, VIEWS, count))
        limits = np.ones((lengths, VIEWS)), np.zeros((3, lengths, VIEWS))
        sensors = np.zeros((2, VIEWS, count)), np.zeros(count, np.int64)
        watcher = cls(owners, channels, clock, windows, *limits, *sensors)
        for window, step in zip(watcher.windows, watcher._steps, strict=True):
            freedom = BLOCKS * step * np.outer(_FREEDOM, sizes)
            median, high = (np.log(chdtri(freedom, 1 - each) / freedom) for each in _QUANTILES)
            window[CENTRE], window[SPREAD] = median, high - median
        watcher.rearm()
        return watcher

    @classmethod
    def fit(cls, fit: Fit, crossing: int) -> Self:
        """Each sensor's scores are scaled to its own noise, so a restless one counts for less."""
        watcher = cls.for_white_noise(fit.baseline.stage(BurstScreen), crossing)
        assert fit.block.unscreened is not None
        energies = watcher._energies(fit.block.unscreened)[fit.training.quiet]
        memory = max(_SHORTEST_TRACKING, _WINDOWS_TRACKED * watcher.reach)
        watcher.clock["tracking"] = watcher._steps[-1] / memory
        watcher.clock[["seen", "shape", "highest"]] = len(energies), empirical.MEMORY_SHAPE, 1e-9
        level_error = math.sqrt(2 / max(min(len(energies), _SHORTEST_TRACKING), 1))
        for length, (window, step) in enumerate(zip(watcher.windows, watcher._steps, strict=True)):
            window[SPREAD] = np.hypot(window[SPREAD], level_error)
            if len(energies) >= _FEWEST_WINDOWS * BLOCKS * step:
                logs = _log_means(energies, step)
                median, high = np.quantile(logs, _QUANTILES, axis=0)
                window[CENTRE], window[SPREAD] = median, np.maximum(high - median, window[SPREAD])
                watcher.factors[length] = watcher._excess((logs - median) / window[SPREAD])
            elif length:  # no steadier than the longest that the warm-up could show
                window[:FIRST_BLOCK] = watcher.windows[length - 1, :FIRST_BLOCK]
        # The warm-up holds too few long windows to show a tail that the short ones have.
        watcher.factors = np.maximum.accumulate(watcher.factors)
        return watcher

    def _excess(self, scores: Floats) -> Floats:
        """For each view, the habit of the low sum over that of independent Gaussian sensors."""
        dropped = int(self.clock["dropped"][0])
        found = np.array([[kernels.low_sum(view, dropped) for view in look] for look in scores])
        expected = _low_sum_limit(self._counted, 2 * HABIT / len(found))
        return np.maximum(habit(found) / expected, 1.0)

    def set_limits(self, arl: float) -> None:
        """For one false alarm in `arl` kept samples, even while the dropped sensors have bursts."""
        for length, step in enumerate(self._steps):
            limit = _low_sum_limit(self._counted, step / arl / self.factors.size)
            self.sums[kernels.LIMIT, length] = limit * self.factors[length]
        self.sums[kernels.USUAL] = math.sqrt((self._counted - 1) / 2) * self.factors
        self.clock["horizon"] = arl * bool(self.clock["tracking"][0])  # only learned noise

    @property
    def _counted(self) -> int:
        return len(self.silent_for) - int(self.clock["dropped"][0])

    @property
    def _steps(self) -> list[int]:
        return [int(self.clock["step"][0]) << length for length in range(len(self.windows))]

    @property
    def holds(self) -> bool:
        return bool(self.clock["holds"][0])

    @property
    def reach(self) -> int:
        return BLOCKS * self._steps[-1]

    @property
    def window(self) -> int:
        """The length of the window that is nearest to an alarm, or furthest beyond."""
        return int(self.clock["window"][0])

    def earlier_arrivals(self, beyond: int) -> tuple[Integers, Floats, int]:
        """What its blocks show of the time over `beyond` kept samples ago, however coarsely.

        For each channel, the age of its sensor's first loud block, or zero, and the energy of those
        blocks over the noise's; and the length of the longest of them.
        """
        ages, excess, longest = np.zeros(len(self.silent_for), np.int64), 0.0 * self.silent_for, 0
        for window, step in zip(self.windows[:, :, 0], self._steps, strict=True):
            count, since = divmod(int(self.clock["taken"][0]), step)
            usual = step * np.exp(window[CENTRE] + self.sensors[kernels.LEVEL, 0])
            for back in range(BLOCKS):
                start = since + (back + 1) * step
                block = window[FIRST_BLOCK + (count - back) % BLOCKS]
                if start > beyond:
                    scores = np.log(block / usual + 1e-30) / window[SPREAD] / math.sqrt(BLOCKS)
                    # A block that overlaps a finer one must not date the same arrival again.
                    loud = (scores > _LOUD) & (block - usual > 2 * excess * (ages > start - step))
                    ages[loud], beyond = max(start - step // 2, beyond + 1), start
                    excess += (block - usual) * loud
                    longest = step if loud.any() else longest
        watched = self.owners >= 0
        return ages[self.owners] * watched, excess[self.owners] * watched, longest

    @property
    def running(self) -> list[NDArray[np.generic]]:
        return [self.channels, self.clock, self.windows, self.sums, self.sensors, self.silent_for]

    def run(self, whitened: Whitened, shown: Floats, marks: Integers) -> None:
        assert whitened.unscreened is not None
        own = self.clock, self.windows, self.sums, self.sensors, self.silent_for
        kernels.follow(self._energies(whitened.unscreened), own, shown, marks)

    def _energies(self, rows: Unscreened) -> Floats:
        energies = np.zeros((len(rows.values), VIEWS + 1, len(self.silent_for)))
        own = self.owners, self.channels
        kernels.sensor_energies(rows.separated, rows.uncertainty, *own, energies)
        return energies

    def take_over(self) -> None:
        """Hold an episode that it has not found itself, if it still sees something of it."""
        self.clock["holds"] = self.sums[kernels.RATIO].max() >= kernels.RELEASE

    def rearm(self) -> None:
        for window, step in zip(self.windows, self._steps, strict=True):
            window[FIRST_BLOCK:] = step * np.exp(window[CENTRE] + self.sensors[kernels.LEVEL])
        self.sensors[kernels.GATHERED] = self.sums[kernels.RATIO] = 0.0
        self.clock["holds"] = self.clock["taken"] = 0


def _log_means(energies: Floats, step: int) -> Floats:
    """Of each window of BLOCKS blocks, as (windows, VIEWS, sensors)."""
    blocks = block_means(energies[:, :VIEWS].reshape(len(energies), -1), step)
    means = sliding_window_view(blocks, BLOCKS, axis=0).mean(axis=2)
    logs: Floats = np.log(means + 1e-30).reshape(len(means), VIEWS, -1)
    return logs


@lru_cache(maxsize=1024)
def _low_sum_limit(count: int, chance: float) -> float:
    """The length that the positive ones of so many standard normal scores pass with this chance.

    Its square has the chi-bar-square distribution: a chi-square with binomial degrees of freedom.
    """
    positive = np.arange(1, count + 1)
    ways = gammaln(count + 1) - gammaln(positive + 1) - gammaln(count - positive + 1)
    weights = np.exp(ways - count * math.log(2))

    def excess(length: float) -> float:
        return float(weights @ chdtrc(positive, length**2)) - min(chance, 0.25)

    return float(brentq(excess, 0.0, math.sqrt(count) + 20))
