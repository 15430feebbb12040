"""Fits the memory and the views of drift to a training, and says what they have found."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from detector_core import budget, empirical
from detector_core.baseline.accepted.allowance import MARGIN, running_means
from detector_core.baseline.bursts import sensor_of_channels
from detector_core.baseline.learned import Fit
from detector_core.baseline.protocol import Residuals, Whitened
from detector_core.baseline.robust import block_means, column_mean
from detector_core.calibration.peaks import BLOCKS
from detector_core.numerics.arrays import Flags, Floats, Integers, Records
from detector_core.snapshot.fields import State
from detector_core.watchers.latch import LATCH, release
from detector_core.watchers.protocol import Departure
from detector_core.watchers.residuals import states
from detector_core.watchers.residuals.drift import (
    LEVEL,
    NEIGHBOURS,
    NOISE,
    VIEW,
    fit_views,
    louder,
    left_by_neighbours,
)
from detector_core.watchers.residuals.memory import (
    COUNTED,
    FAMILIAR,
    SCALE,
    STORED,
    Singles,
    fit_scale,
)
from detector_core.watchers.residuals.neighbours import fit_neighbours, unexplained
from detector_core.watchers.residuals.states import CENTRE, CLOCK, FARTHEST, INVERSE, LATEST, TOTAL

_LONGER = 4  # each time scale than the one before


@dataclass
class ResidualWatcher:
    """It lets the baseline go on tracking while it holds an episode. It has k channels."""

    clock: Records
    scales: Records
    features: Floats  # (scales, 5, 3 k)
    last: Floats
    # The memory, which has all scales but the longest; or none, with `min_sensors`.
    latches: Records
    states: Singles  # (scales, states, 2 k)
    stored: Records
    ranges: Singles  # (scales, examples, 2, 2 k): the lows and highs of each that is accepted
    # The drift.
    views: Records  # (3, k)
    maker: Floats  # see `fit_neighbours`
    floor: Floats  # of the innovations' size: a coarse sensor's rounding
    owners: Integers  # each channel's sensor
    allowances: Floats  # (examples, 2, 3, k): how far each takes the views down and up

    @classmethod
    def fit(cls, fit: Fit) -> Self:
        """It has no limits yet."""
        rows, settings, k = fit.residuals(), fit.training.settings, fit.baseline.width
        if empirical.MASK:
            rows = rows._replace(levels=np.where(fit.training.loud[:, None], np.nan, rows.levels))
        count, spared = len(rows.levels), settings.min_sensors - 1
        lengths = empirical.SHORTEST_SCALE * _LONGER ** np.arange(empirical.SCALES + 1)
        lengths = lengths[: 1 + max(np.count_nonzero(lengths[:-1] <= count / BLOCKS), 1)]
        remembered, room = (len(lengths) - 1) * (not spared), 2 * empirical.STATES
        # With `min_sensors`, one sensor's creep must not show on the others.
        maker, left = fit_neighbours(rows.levels + (np.nan if spared else 0.0))
        watcher = cls(
            np.zeros(1, CLOCK),
            scales := np.zeros(len(lengths), SCALE),
            features := np.zeros((len(lengths), 5, 2 * k)),
            np.full(k, np.nan),
            np.zeros(2, LATCH),
            np.zeros((remembered, room, 2 * k), np.float32),
            np.zeros((remembered, room), STORED),
            np.zeros((remembered, 0, 2, 2 * k), np.float32),
            np.zeros((3, k), VIEW),
            maker,
            column_mean(np.abs(np.diff(rows.levels, axis=0))) + empirical.STEP0,
            sensor_of_channels(settings, k),
            np.zeros((0, 2, 3, k)),
        )
        watcher.clock["spared"], scales["length"], scales["limit"] = spared, lengths, np.inf
        scales["block"], scales["highest"] = max(count // BLOCKS, 2 * lengths[-2]), 1e-9
        scales["seen"] = watcher.views["seen"] = count
        fit_views(watcher.views, (rows.levels, left), watcher._looks(rows, left))
        for s, length in enumerate(lengths[:remembered].tolist()):
            means, hop = _states(rows.levels, length)
            centre = features[s, CENTRE, : 2 * k] = column_mean(means)
            least = np.r_[
                np.full(k, empirical.LEAST_SPREAD), empirical.S0 + empirical.S1 * centre[k:]
            ]
            features[s, INVERSE, : 2 * k] = 1 / np.maximum(
                np.sqrt(column_mean((means - centre) ** 2)), least
            )
            training = np.nan_to_num(watcher._standardised(s, means))
            fit_scale(scales[s], watcher.states[s], training, scales["block"][s] // hop)
        return watcher

    def _looks(self, rows: Residuals, left: Floats) -> list[Floats]:
        """For each view, as the kernel takes them."""
        look, longest = (min(each, len(left)) for each in self.scales["length"][-2:].tolist())
        steps = block_means(np.abs(np.diff(rows.levels, axis=0, prepend=np.nan)), longest)
        noise = louder(steps, self.floor, empirical.FLOOR)
        return [block_means(rows.levels, look), block_means(left, look), noise]

    def _standardised(self, s: int, means: Floats) -> Floats:
        centre, inverse = self.features[s, :2, : means.shape[-1]]
        far: Floats = np.clip((means - centre) * inverse, -FARTHEST, FARTHEST)
        return far / np.sqrt(1 + np.abs(far) / empirical.KNEE)

    def set_limits(self, arl: float, blink: int) -> None:
        """For their shares of one false alarm in `arl` kept samples."""
        scales, views, latches, arl = self.scales, self.views, self.latches, min(arl, 1e100)
        scales["horizon"] = arl * max(len(self.states), 1) / budget.LEARNED["unfamiliar"]
        views["horizon"] = arl * np.count_nonzero(views["spread"]) / budget.LEARNED["slow_change"]
        scales["shape"] = empirical.TAIL_SHAPE
        views["wander"] = (
            empirical.DRIFT_SHAPE,
            empirical.WC,
            empirical.WP,
            empirical.WH,
            empirical.POOL,
            empirical.DM,
        )
        scales["least"], scales["often"] = empirical.LEAST_DISTANCE, empirical.OFTEN
        scales["pause"] = scales["block"] // empirical.STATES_PER_BLOCK
        self.clock["release"] = latches["release"] = views["release"] = empirical.RELEASE
        self.clock["knee"] = empirical.KNEE
        self.clock["knee2"] = empirical.REACH2
        self.clock["floor"] = empirical.FLOOR
        scales["clean"] = empirical.CLEAN
        latches["wait"], latches["patience"] = empirical.WAIT, max(empirical.CALM, blink)
        views["patience"] = scales["length"][[[-2], [-2], [-1]]]
        views["wait"] = views["patience"] * [
            [empirical.LOOKS],
            [empirical.LOOKS],
            [empirical.NOISE_LOOKS],
        ]
        states.calibrate_all(scales, views)

    @property
    def drifts(self) -> bool:
        """Whether drift holds an episode."""
        return bool(self.clock["drifting"][0])

    @property
    def holds(self) -> bool:
        """See `Watcher`."""
        return self.drifts or bool(self.clock["unfamiliar"][0])

    @property
    def faded(self) -> Flags:
        """The channels whose noise has all but gone."""
        faded: Flags = (self.views["holds"][NOISE] > 0) & (self.views["ratio"][NOISE] < 0)
        return faded

    @property
    def running(self) -> list[NDArray[np.generic]]:
        """See `Watcher`."""
        return [*self._sums, self.latches, self.states, self.stored, self.views]

    @property
    def _sums(self) -> tuple[Records, Records, Floats, Floats]:
        return self.clock, self.scales, self.features, self.last

    def run(
        self, whitened: Whitened, in_episode: bool, shown: Floats, marks: Integers
    ) -> list[int]:
        """See `Watcher`. Returns the channels that faded with the last sample, which is a turn."""
        assert (rows := whitened.residuals) is not None
        memory = self.latches, self.states, self.stored, self.ranges
        drift = self.views, self.maker, self.floor, self.owners
        states.follow(
            (rows.levels, rows.times), in_episode, self._sums, memory, drift, shown, marks
        )
        if not marks[-1] or self.clock["taken"][0] % self.scales["length"][-1]:
            return []
        noise = self.views[NOISE]
        return np.flatnonzero(self.faded & (noise["over"] == noise["wait"])).tolist()

    def departure(self) -> Departure:
        """What it holds."""
        return self.drift() if self.drifts else self._novelty(FAMILIAR)

    def risen(self) -> Departure | None:
        """What the latest kept sample has taken past its limit, if anything."""
        drifted, novel = self.clock["risen"][0] == self.clock["taken"][0]
        if novel:
            return self._novelty(COUNTED if self.latches["holds"][COUNTED] else FAMILIAR)
        return self.drift(latest=True) if drifted and self.drifts else None

    def _ages(self) -> Integers:
        """Of the views that are out, in kept samples; zero for the others."""
        views, taken = self.views, self.clock["taken"][0]
        ages: Integers = (views["age"] + taken % views["patience"]) * views["holds"]
        ages[NOISE] *= ~self.faded
        return ages

    def drift(self, *, latest: bool = False) -> Departure:
        """Any view that is well on its way belongs to the change; the furthest speaks for its channel."""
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

    def _novelty(self, kind: int) -> Departure:
        s, latch, k = (
            int(np.argmax(self.scales["ratio"][:, kind])),
            self.latches[kind],
            len(self.last),
        )
        state = self._standardised(s, self.features[s, LATEST, : 2 * k])
        levels, steps = np.split(
            np.nan_to_num(state - self.states[s, self.scales["nearest"][s, kind]]), 2
        )
        sizes = np.copysign(np.hypot(levels, steps), levels)
        return Departure("unfamiliar", sizes, np.full(k, latch["age"]), np.full(k, latch["since"]))

    def out_before(self, age: int) -> Flags:
        """The channels that had left the ordinary over so many kept samples ago, and still have."""
        views = self.views
        out: Flags = (views["age"] > age + 2 * views["patience"]).any(axis=0)
        if (
            self.latches["holds"][FAMILIAR]
            and self.latches["age"][FAMILIAR] > age + 2 * empirical.CALM
        ):
            was = self._novelty(FAMILIAR).sizes ** 2 - self._novelty(COUNTED).sizes ** 2
            out |= was > was.max() / 8
        return out

    def add_neighbours(self, levels: Floats, expected: Floats, spread: Floats) -> None:
        """Add what the other channels predict to the expectation of these residuals, in place."""
        if len(self.maker):
            others = self.views[NEIGHBOURS]
            left = unexplained(levels, self.maker, others["release"] * others["limit"])
            expected += (np.nan_to_num(levels) - left) * spread * (others["spread"] > 0)
            spread *= np.where(others["spread"] > 0, others["spread"], 1.0)

    def accept(self, example: Whitened) -> None:
        """Allow for all that this example does, with a margin, and let go of what that explains."""
        assert (rows := example.residuals) is not None
        views, margin = self.views, math.sqrt(MARGIN)
        looks = self._looks(rows, left_by_neighbours(rows.levels, views, self.maker))
        sides = np.swapaxes(
            [_range(each - own) for each, own in zip(looks, views["centre"], strict=True)], 0, 1
        )
        sides = np.abs(sides) * (np.abs(sides) > views["release"] * views["limit"])
        sides[:, :NOISE] *= margin
        ranges = np.zeros((len(self.states), 1, *self.ranges.shape[2:]), np.float32)
        for s, length in enumerate(self.scales["length"][: len(self.states)].tolist()):
            ranges[s] = margin * _range(self._standardised(s, _states(rows.levels, length)[0]))
        self._allow(
            np.concatenate([self.allowances, sides[None]]), np.hstack([self.ranges, ranges])
        )
        release(views, sides.any(axis=(0, 1))[None].repeat(3, axis=0))
        self.clock["drifting"] &= self._ages().any()
        if self.clock["unfamiliar"][0]:
            s = int(np.argmax(self.scales["ratio"][:, FAMILIAR]))
            state = self._standardised(s, self.features[s, LATEST, : ranges.shape[-1]])
            if (
                np.nansum((state - np.clip(state, *ranges[s, 0])) ** 2)
                < self.scales["limit"][s] ** 2
            ):
                self._forget_novelty()

    def retract(self, number: int) -> None:
        """Undo one `accept`, counting from the oldest that still stands."""
        self._allow(np.delete(self.allowances, number, 0), np.delete(self.ranges, number, 1))

    def _allow(self, allowances: Floats, ranges: Singles) -> None:
        self.allowances, self.ranges = allowances, np.ascontiguousarray(ranges)
        self.views["below"], self.views["above"] = allowances.max(axis=0, initial=0.0)

    def _forget_novelty(self) -> None:
        release(self.latches)
        self.scales["ratio"] = self.clock["unfamiliar"] = 0
        self.features[:, TOTAL] = np.nan  # the states in hand may still hold the event

    def rearm(self) -> None:
        """See `Watcher`."""
        self._forget_novelty()
        release(self.views, np.array([self.faded < 2, self.faded < 2, ~self.faded]))
        self.clock["drifting"] = self.clock["shown"] = 0

    def state(self) -> State:
        """See `Watcher`."""
        return {}

    @classmethod
    def from_state(cls, state: State, width: int) -> Self:
        """The watcher that `state` saved."""
        raise NotImplementedError


def _states(levels: Floats, length: int) -> tuple[Floats, int]:
    """And the rows from one to the next. They overlap, or a rhythm would show only some phases."""
    values, hop = (
        np.hstack([levels, np.abs(np.diff(levels, axis=0, prepend=np.nan))]),
        -(-length // _LONGER),
    )
    known = running_means(~np.isnan(values), length)[::hop]
    sums = running_means(np.clip(np.nan_to_num(values), -FARTHEST, FARTHEST), length)[::hop]
    return sums / np.where(known >= 1 / 2, known, np.nan), hop


def _range(values: Floats) -> Floats:
    return np.array([np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)])
