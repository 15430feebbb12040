"""Fits the memory and the views of drift to a training, and says what they have found."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from detector_core import budget, empirical
from detector_core.baseline.accepted.allowance import MARGIN, running_means
from detector_core.baseline.bursts import sensor_of_channels
from detector_core.baseline.protocol import Whitened
from detector_core.baseline.robust import block_means, column_mean
from detector_core.calibration.peaks import BLOCKS
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Flags, Floats, Integers, Records
from detector_core.settings import MAX_ARL, Settings
from detector_core.snapshot.fields import Saved
from detector_core.watchers.latch import BLINK, release
from detector_core.watchers.protocol import Departure
from detector_core.watchers.residuals import drift, memory, states
from detector_core.watchers.residuals.drift import NOISE
from detector_core.watchers.residuals.memory import Singles
from detector_core.watchers.residuals.neighbours import fit_neighbours
from detector_core.watchers.residuals.states import CENTRE, FARTHEST, INVERSE, LATEST, TOTAL

LENGTHS = np.array([2, 8, 32, 128])  # of the time scales, in kept samples
_UNTIMED = np.array([NO_TIME])


@dataclass
class ResidualWatcher(Saved):
    """Implements `Watcher`, but lets the baseline go on tracking while it holds an episode."""

    clock: Annotated[Records, "1", states.CLOCK]
    scales: Annotated[Records, "scales", memory.SCALE]
    features: Annotated[Floats, "scales 5 2k"]
    last: Annotated[Floats, "k"]
    # The memory, which has all scales but the longest; or none, with `min_sensors`.
    states: Annotated[Singles, "remembered room 2k"]
    stored: Annotated[Records, "remembered room", memory.STORED]
    ranges: Annotated[Singles, "remembered examples 2 2k"]  # the lows and highs of those accepted
    # The drift.
    views: Annotated[Records, "3 k", drift.VIEW]
    maker: Annotated[Floats, "k? k"]  # see `fit_neighbours`
    owners: Annotated[Integers, "k"]  # each channel's sensor
    allowances: Annotated[Floats, "examples 2 3 k"]  # how far each takes the views down and up

    @classmethod
    def fit(cls, levels: Floats, settings: Settings) -> Self:
        """To the residuals of a training. It has no limits yet."""
        (count, k), spared = levels.shape, settings.min_sensors - 1
        lengths = LENGTHS[: 1 + max(int((LENGTHS[:-1] <= count / BLOCKS).sum()), 1)]
        scales, features = np.zeros(len(lengths), memory.SCALE), np.zeros((len(lengths), 5, 2 * k))
        sums = np.zeros(1, states.CLOCK), scales, features, np.full(k, np.nan)
        shape = (remembered := (len(lengths) - 1) * (not spared)), 2 * empirical.STATES
        stores = np.zeros((*shape, 2 * k), "f4"), np.zeros(shape, memory.STORED)
        # With `min_sensors`, one sensor's creep must not show on the others.
        maker, left = fit_neighbours(levels + (np.nan if spared else 0.0))
        drifts = np.zeros((3, k), drift.VIEW), maker, sensor_of_channels(settings, k)
        ranges = np.zeros((remembered, 0, 2, 2 * k), "f4")
        watcher = cls(*(*sums, *stores, ranges, *drifts, np.zeros((0, 2, 3, k))))
        watcher.clock["spared"], scales["length"], scales["limit"] = spared, lengths, np.inf
        scales["block"], scales["highest"] = max(count // BLOCKS, 2 * lengths[-2]), 1e-9
        scales["seen"] = watcher.views["seen"] = count
        features[-1, CENTRE, k:] = column_mean(_steps(levels))
        drift.fit_views(watcher.views, (levels, left), watcher._looks(levels, left))
        for s, length in enumerate(lengths[:remembered].tolist()):
            means, hop = _states(levels, length)
            apart = scales["block"][s] // hop
            features[s, CENTRE], features[s, INVERSE] = memory.scaling(means, apart)
            training = np.nan_to_num(watcher._standardised(s, means))
            memory.fit_scale(scales[s], watcher.states[s], training, apart)
        return watcher

    def _looks(self, levels: Floats, left: Floats) -> list[Floats]:
        """For each view, as the kernel takes them."""
        look, longest = (min(each, len(left)) for each in self.scales["length"][-2:].tolist())
        noise, before = block_means(_steps(levels), longest), np.zeros(len(self.last))
        for row in noise:
            steps = before, row, self.features[-1, CENTRE, len(row) :]
            row[:] = before = np.where(np.isnan(row), np.nan, [*map(drift.louder, *steps)])
        return [block_means(levels, look), block_means(left, look), noise]

    def _standardised(self, s: int, means: Floats) -> Floats:
        centre, inverse = self.features[s, :TOTAL]
        return np.asarray(np.clip((means - centre) * inverse, -FARTHEST, FARTHEST))

    def set_limits(self, arl: float, kept_rate: float) -> None:
        """For their shares of one false alarm in `arl` kept samples."""
        clock, scales, views, arl = self.clock[0], self.scales, self.views, min(arl, MAX_ARL)
        scales["horizon"] = arl * max(len(self.states), 1) / budget.LEARNED["unfamiliar"]
        views["horizon"] = arl * np.count_nonzero(views["spread"]) / budget.LEARNED["slow_change"]
        scales["shape"] = empirical.MEMORY_SHAPE
        scales["pause"] = scales["block"] // empirical.STATES_PER_BLOCK
        clock["shapes"] = empirical.DRIFT_SHAPE, empirical.WANDERING_SHAPE, empirical.SPREAD_SHAPE
        clock["least"], clock["often"] = empirical.LEAST_DISTANCE, empirical.OFTEN
        clock["marginal"], clock["surge"] = empirical.MARGINAL, empirical.SURGE
        clock["release"] = views["release"] = empirical.RELEASE
        clock["wait"], clock["patience"] = empirical.WAIT, max(empirical.CALM, BLINK * kept_rate)
        views["patience"] = scales["length"][[[-2], [-2], [-1]]]
        looks = empirical.LEVEL_LOOKS, empirical.LEVEL_LOOKS, empirical.NOISE_LOOKS
        views["wait"] = views["patience"] * np.c_[looks].T
        for scale in scales:
            memory.calibrate(scale, clock["least"], 0.0)
        drift.calibrate_views(views, clock["shapes"], 0.0)

    @property
    def drifts(self) -> bool:
        """Whether drift holds an episode."""
        return bool(self.clock["drifting"][0])

    @property
    def holds(self) -> bool:
        return self.drifts or bool(self.clock["unfamiliar"][0])

    @property
    def faded(self) -> Flags:
        """The channels whose noise has all but gone."""
        return np.asarray(self.views["holds"][NOISE] * self.views["fades"][NOISE] > 0)

    @property
    def steps(self) -> Floats:
        """Each residual's usual mean step."""
        return np.asarray(self.features[-1, CENTRE, len(self.last) :])

    @property
    def deviations(self) -> Floats:
        """For each channel, the highest of its views over its limit. Less noise does not count."""
        ratios = self.views["ratio"]
        return np.asarray(np.maximum(np.abs(ratios[:NOISE]).max(axis=0), ratios[NOISE]))

    @property
    def running(self) -> list[NDArray[np.generic]]:
        sums = self.clock, self.scales, self.features, self.last
        later = [own[self.scales["trained"][s] :] for s, own in enumerate(self.states)]
        return [*sums, *later, self.stored, self.views]

    def run(self, rows: Whitened, in_episode: bool, shown: Floats, marks: Integers) -> list[int]:
        """Returns the channels that faded with the last sample, which is a turn."""
        assert rows.residuals is not None
        (levels, times), own = rows.residuals, tuple(vars(self).values())[:-1]
        times = _UNTIMED if times is None else times.copy()
        states.follow(levels, times, in_episode, own, shown, marks)
        if not marks[-1] or self.clock["taken"][0] % self.scales["length"][-1]:
            return []
        noise = self.views[NOISE]
        return np.flatnonzero(self.faded & (noise["over"] == noise["wait"])).tolist()

    def departure(self) -> Departure:
        """What it holds."""
        return self.drift() if self.drifts else self._novelty()

    def risen(self) -> Departure | None:
        """What the latest kept sample has taken past its limit, or far beyond its crest."""
        drifted, novel = self.clock["risen"][0] == self.clock["taken"][0]
        if novel and self.clock["unfamiliar"][0]:
            return self._novelty()
        return self.drift(latest=True) if drifted and self.drifts else None

    @property
    def surges(self) -> bool:
        """Whether the state has just become far stranger than any in its episode."""
        return bool(self.clock["surges"][0])

    def _ages(self) -> Integers:
        """Of the views that are out, in kept samples; zero for the others."""
        views, taken = self.views, self.clock["taken"][0]
        ages: Integers = (views["age"] + taken % views["patience"]) * views["holds"]
        ages[NOISE] *= ~self.faded
        return ages

    def drift(self, *, latest: bool = False) -> Departure:
        """Any view that is well on its way is part of it. The furthest speaks for its channel."""
        views, ages, channels = self.views, self._ages(), np.arange(len(self.last))
        ratios, sizes = views["ratio"].copy(), views["value"] / np.maximum(views["spread"], 1e-3)
        ratios[NOISE] = np.maximum(ratios[NOISE], 0.0)
        sizes[NOISE] = np.sqrt((1 + np.maximum(views["value"][NOISE], 0.0)) ** 2 - 1)
        if latest:
            older = (ages > 0) & (views["over"] != views["wait"])
            ages, ratios = ages * ~older, ratios * (~older.any(axis=0) | (ages * ~older > 0))
        sizes *= np.abs(ratios) > views["release"] / 2
        oldest = np.argmax(ages, axis=0), channels
        furthest = sizes[np.argmax(np.abs(ratios), axis=0), channels]
        return Departure("slow_change", furthest, ages[oldest], views["since"][oldest])

    def _strangest(self) -> tuple[int, Floats]:
        """That scale, and its state."""
        s = int(np.argmax(self.scales["ratio"]))
        return s, self._standardised(s, self.features[s, LATEST])

    def _novelty(self) -> Departure:
        (s, state), k = self._strangest(), len(self.last)
        apart = np.nan_to_num(state - self.states[s, self.scales["nearest"][s]])
        age, since, wait = self.clock[["age", "since", "wait"]].item()
        if self.surges and age > 2 * LENGTHS[-1]:
            age, since = LENGTHS[-2] + wait, NO_TIME
        sizes = np.copysign(np.hypot(apart[:k], apart[k:]), apart[:k])
        return Departure("unfamiliar", sizes, np.full(k, age), np.full(k, since))

    def out_before(self, age: int) -> Flags:
        """The channels that had begun to drift over so many kept samples ago, and still do."""
        return np.asarray((self.views["age"] > age + 2 * self.views["patience"]).any(axis=0))

    def accept(self, example: Whitened) -> None:
        """Allow for all that this example does, with a margin, and let go of what that explains."""
        assert example.residuals is not None
        levels, views, margin = example.residuals[0], self.views, math.sqrt(MARGIN)
        looks = self._looks(levels, drift.left_by_neighbours(levels, views, self.maker))
        sides = np.abs([_range(each - views["centre"][v]) for v, each in enumerate(looks)])
        sides = sides.swapaxes(0, 1) * np.c_[margin, margin, 1].T
        sides *= sides > views["release"] * views["limit"]
        ranges = np.zeros((len(self.states), 1, *self.ranges.shape[2:]), np.float32)
        for s, length in enumerate(self.scales["length"][: len(self.states)].tolist()):
            ranges[s] = margin * _range(self._standardised(s, _states(levels, length)[0]))
        self._allow(np.vstack([self.allowances, sides[None]]), np.hstack([self.ranges, ranges]))
        release(views, np.s_[:, sides.any(axis=(0, 1))])
        self.clock["drifting"] &= self._ages().any()
        if self.clock["unfamiliar"][0]:
            s, state = self._strangest()
            if memory.outside_of(state.astype("f4"), ranges[s, 0]) < self.scales["limit"][s]:
                self._forget_novelty()

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""
        self._allow(np.delete(self.allowances, number, 0), np.delete(self.ranges, number, 1))

    def _allow(self, allowances: Floats, ranges: Singles) -> None:
        self.allowances, self.ranges = allowances, np.ascontiguousarray(ranges)
        self.views["below"], self.views["above"] = allowances.max(axis=0, initial=0.0)

    def doubt(self) -> None:
        """The method's event is over. Long states still hold it, so the short ones decide."""
        if self.scales["ratio"][:2].max() < self.clock["release"][0] and not self.drifts:
            self._forget_novelty()

    def _forget_novelty(self) -> None:
        release(self.clock)
        self.scales["ratio"] = self.clock["unfamiliar"] = 0
        self.features[:, TOTAL] = np.nan  # the states in hand may still hold the event

    def rearm(self) -> None:
        self._forget_novelty()
        release(self.views, np.s_[:NOISE])
        release(self.views, (NOISE, ~self.faded))
        self.clock["drifting"] = self.clock["shown"] = 0


def _steps(levels: Floats) -> Floats:
    return np.abs(np.diff(levels, axis=0, prepend=np.nan))


def _states(levels: Floats, length: int) -> tuple[Floats, int]:
    """And the rows from one to the next. They overlap, or a rhythm would show only some phases."""
    values, hop = np.hstack([levels, _steps(levels)]), -(-length // 4)
    known = running_means(~np.isnan(values), length)[::hop]
    sums = running_means(np.clip(np.nan_to_num(values), -FARTHEST, FARTHEST), length)[::hop]
    return sums / np.where(known >= 1 / 2, known, np.nan), hop


def _range(values: Floats) -> Floats:
    return np.array([np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)])
