"""The latest rows against their expectation, from which an event says what each channel does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.robust import column_mean
from detector_core.events import Change
from detector_core.monitoring.expectation import Expectation
from detector_core.numerics.arrays import Flags, Floats
from detector_core.snapshot.fields import Saved

BLOCK = 32  # rows, over which a level and a noise are judged
_KEPT, _FEWEST = 2 * BLOCK, 4
MEAN_STEP = 2 / math.sqrt(math.pi)  # of standard normal noise


class Reading(NamedTuple):
    """Each channel over some rows, in its own units."""

    measured: Floats  # the median
    expected: Floats
    spread: Floats
    jump: Floats  # of its difference from the expected, since the rows before; or that difference
    chance: Floats  # the jump's standard error
    noise_ratio: Floats  # over the usual noise
    noise_change: Floats  # the most by which its RMS may have changed

    @property
    def shift(self) -> Floats:
        """Measured less expected."""
        with np.errstate(over="ignore"):
            return self.measured - self.expected

    @property
    def is_level(self) -> Flags:
        """Whether its level has changed."""
        return np.abs(self.jump) / empirical.STANDS_OUT > self.chance

    @property
    def is_far(self) -> Flags:
        """Whether that is plain, with no statistic to say that this channel has changed."""
        return self.is_level & (np.abs(self.shift) / empirical.STANDS_OUT > self.spread)

    @property
    def is_noisier(self) -> Flags:
        """The same for its noise."""
        return self.noise_ratio > empirical.NOISIER

    def changes(self, carries: Flags, cause: str) -> list[Change]:
        """How each channel has changed, given those that carry the change."""
        with np.errstate(all="ignore"):
            level = self.is_far | (carries & self.is_level & (self.jump * self.shift > 0))
            level &= ~(self.is_noisier & (np.abs(self.shift) < self.noise_ratio * self.spread))
        level |= carries & ~self.is_noisier & (cause == "slow_change")
        quieter = carries & (self.noise_ratio < 1 / empirical.NOISIER)
        # Every statistic but these two finds added energy.
        louder = carries & ~self.is_level & (cause not in ("slow_change", "unfamiliar"))
        kinds = [
            level & (self.shift > 0),
            level & (self.shift < 0),
            self.is_noisier,
            quieter,
            louder,
        ]
        words: Any = np.select(kinds, ["rise", "fall", "noisier", "quieter", "noisier"], "other")
        return list(words.tolist())


@dataclass
class Comparison(Saved):
    """Rings of the latest rows and their `Whitened.offsets`, and an episode's worst block."""

    rings: Annotated[Floats, "* * k"]
    count: int = 0
    worst: Floats | None = None  # a `Reading`
    worst_size: float = 0.0

    def __post_init__(self) -> None:
        if self.rings.shape[:2] not in ((1, _KEPT), (3, _KEPT)):
            raise ValueError(f"expected a ring of {_KEPT} rows, got {self.rings.shape}")

    @classmethod
    def empty(cls, width: int, has_offsets: bool) -> Self:
        """Before any row."""
        return cls(np.full((3 if has_offsets else 1, _KEPT, width), np.nan))

    def add(self, parts: Sequence[Floats]) -> None:
        """Rows, and any offsets."""
        count = len(parts[0])
        first = max(count - _KEPT, 0)
        slot = (self.count + first) % _KEPT
        fitting = min(count - first, _KEPT - slot)
        for number, part in enumerate(parts):
            self.rings[number, slot : slot + fitting] = part[first : first + fitting]
            if first + fitting < count:
                self.rings[number, : count - first - fitting] = part[first + fitting :]
        self.count += count

    def add_one(self, row: Floats) -> None:
        """The same for one row without offsets, in less time."""
        self.rings[0, self.count % _KEPT] = row
        self.count += 1

    @property
    def until_block(self) -> int:
        """The rows that complete the block in hand."""
        return BLOCK - self.count % BLOCK

    def latest(self, count: int) -> Floats:
        """Up to so many of the last rows of each ring, oldest first."""
        return self.rings[:, np.arange(self.count - min(count, _KEPT), self.count) % _KEPT]

    def is_constant(self) -> Flags:
        """The channels that have had one value for as long as the ring reaches."""
        return np.asarray((self.rings[0] == self.rings[0, 0]).all(axis=0))

    def since(self, rows: int, expectation: Expectation, steps: Floats | None) -> Reading:
        """Of a change that began so many rows ago. `steps` has the usual mean size of a step."""
        held = self.latest(rows + BLOCK // 2)
        before = held[:, : max(held.shape[1] - rows, 0)]
        return _read(held[:, -min(rows, BLOCK) :], before, expectation, steps)

    def begin(self, reading: Reading) -> None:
        """An episode begins with this."""
        self.worst = np.array(reading)
        self.worst_size = float(_size(reading.shift, reading.spread, reading.noise_ratio))

    def note_worst(
        self, parts: Sequence[Floats], expectation: Expectation, steps: Floats | None
    ) -> None:
        """Among the blocks that these rows, which are yet to be added, complete."""
        rows = np.concatenate([self.latest(self.count % BLOCK), np.array(parts)], axis=1)
        blocks = rows[:, : rows.shape[1] // BLOCK * BLOCK]
        blocks = blocks.reshape(len(rows), -1, BLOCK, rows.shape[2]).swapaxes(1, 2)
        with np.errstate(all="ignore"):
            measured, expected, spread, differences = _levels(blocks, expectation)
            noise = _noise(differences, steps is not None)
            ratio = noise / (spread if steps is None else steps / MEAN_STEP)
            sizes = _size(measured - expected, spread, ratio)
        if sizes[best := int(np.argmax(sizes))] > self.worst_size:
            reading = _read(blocks[:, :, best], rows[:, :0], expectation, steps)
            self.worst, self.worst_size = np.array(reading), float(sizes[best])


def _size(shift: Floats, spread: Floats, noise_ratio: Floats) -> Any:
    with np.errstate(all="ignore"):
        both = np.fmax(np.abs(shift) / spread, 0.0) + np.fmax(noise_ratio - 1, 0.0)
    return (np.minimum(both, 1e6) ** 2).sum(axis=-1)


def _median(values: Floats) -> Floats:
    """The lower one of the numbers along the first axis, so that an angle's is one that it had."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])


def _levels(window: Floats, expectation: Expectation) -> tuple[Floats, Floats, Floats, Floats]:
    """For windows (rings, rows, m, k): measured, expected, spread, and each row less its offset."""
    measured, differences, offsets = _median(window[0]), window[0], []
    if len(window) > 1:
        differences = window[0] - window[1]
        offsets = [measured - _median(differences), _median(window[2])]
        offsets[0] = np.where(np.isnan(measured), window[1, -1], offsets[0])
    expected, spread = expectation.at(measured, *offsets)
    return measured, expected, spread, differences


def _noise(differences: Floats, by_steps: bool) -> Floats:
    """The RMS about the median; or that of white noise with the same steps, less their trend.

    The largest step is left out, since it may be a change of level.
    """
    steps = np.diff(differences, axis=0, prepend=np.nan)
    if not by_steps:
        largest = np.abs(steps) == np.fmax.reduce(np.abs(steps))
        levelled = differences - np.cumsum(np.where(largest, steps, 0.0), axis=0)
        return np.fmin(_scatter(differences), _scatter(levelled))
    sizes = np.abs(steps - _median(steps))
    count, known = (~np.isnan(sizes)).sum(axis=0), np.fmax(sizes, 0.0)
    total = np.add.accumulate(known)[-1] - known.max(axis=0)  # in an order that no shape changes
    return np.where(count > 2, total / (count - 2) / MEAN_STEP, np.nan)


def _scatter(values: Floats) -> Floats:
    squares = np.fmax((values - _median(values)) ** 2, 0.0)
    return np.asarray(np.sqrt(np.add.accumulate(squares)[-1] / (~np.isnan(values)).sum(axis=0)))


def _read(
    window: Floats, before: Floats, expectation: Expectation, steps: Floats | None
) -> Reading:
    count = window.shape[1]
    with np.errstate(all="ignore"):
        levels = _levels(window[:, :, None], expectation)
        measured, expected, spread = (each[0] for each in levels[:3])
        differences, jump = levels[3][:, 0], measured - expected
        scatter, usual = _noise(differences, False), expectation.spread
        noise, chance = scatter, np.fmax(spread, scatter)
        if steps is not None:
            noise, usual = _noise(differences, True), steps / MEAN_STEP
            # The variance of the mean of a first-order autoregression that has such steps.
            longer = np.clip((2 * (expectation.spread / usual) ** 2 - 1) / count, 1 / count, 1.0)
            chance = spread * np.sqrt(np.pi / 2 * np.nan_to_num(longer))
        if before.shape[1] >= _FEWEST:
            earlier = _levels(before[:, :, None], expectation)
            jump = jump - np.nan_to_num(earlier[0] - earlier[1])[0]
            chance = chance if steps is None else np.fmin(chance, steps * math.sqrt(count))
        ratio = np.where(usual > 0, noise / usual, np.nan)
        chance = chance if steps is None else chance * np.fmax(ratio, 1.0)
        most = np.abs(noise**2 - usual**2) + 2 * math.sqrt(2 / count) * noise**2
        sizes = column_mean((differences - _median(differences)) ** 2) - expectation.spread**2
        change = np.sqrt(np.fmax(np.fmax(most, sizes), 0.0))
    ratio = ratio if steps is not None else np.fmax(ratio, 1.0)  # few rows show little of a swell
    return Reading(measured, expected, spread, jump, chance, ratio, change)
