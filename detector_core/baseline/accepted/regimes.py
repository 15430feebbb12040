"""Accepted patterns as regimes of the noise, each with a covariance of its own.

A regime is on while a CUSUM finds power along any of its axes. A sample is then whitened again by
the covariance, scaled to that sample's own strength up to a ceiling. So the pattern leaves no more
than noise, while what has another shape, or passes the ceiling, stays loud. Only the likeliest
regime applies, or a few accepted patterns would hide every blend of them.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from detector_core.baseline.accepted.allowance import MARGIN, running_means
from detector_core.baseline.accepted.excuse import BREAK_EVEN, ON, RELEASE, excuse
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Records

MOST_AXES = 32
FEWEST_SAMPLES = 16
_PEAK_SAMPLES = 32
_LEAST_HEADROOM = 1.5
# The glitch screen holds back part of a sudden start and releases it off the pattern's axes.

_REGIME = np.dtype(
    [
        ("rank", "i8"),
        ("headroom", "f8"),  # for an example that fills its axes one after another
        ("ceiling", "f8"),  # times the example's own power
        # Running.
        ("odds", "f8"),  # against the likeliest regime
        ("level", "f8"),  # the recent energy that it has allowed for
        ("jolt", "f8"),  # by which that has just leapt
    ]
)


class Regime(NamedTuple):
    """Orthonormal `axes` (rank, dimension), and the example's power along each."""

    axes: Floats
    powers: Floats
    headroom: float
    ceiling: float

    @classmethod
    def of(cls, white: Floats) -> Self:
        """From an example, perhaps with noise around it. It has no axes if it is all noise."""
        body = white
        for _ in range(2):
            powers, axes = _spectrum(body)
            axes = axes[: max(int((powers > noise_edge(len(body), body.shape[1])).sum()), 1)]
            body = white[_loudest_stretch(((white @ axes.T) ** 2 - BREAK_EVEN).sum(axis=1))]
        powers, axes = _spectrum(body)
        rank = int((powers > noise_edge(len(body), body.shape[1], len(white) / len(body))).sum())
        powers, axes = powers[:rank], np.ascontiguousarray(axes[:rank])
        if not rank:
            return cls(axes, powers, 1.0, 0.0)
        along = body @ axes.T
        relative = along**2 / powers
        ceiling = MARGIN * float(running_means(relative, _PEAK_SAMPLES).max())
        limited = along / np.sqrt(np.maximum(relative.mean(axis=1, keepdims=True) * powers, 1.0))
        return cls(axes, powers, min(_LEAST_HEADROOM * _worst_excess(limited), rank), ceiling)


def noise_edge(count: int, dimension: int, tries: float = 1.0) -> float:
    """A power that so many white samples seldom show in any direction (Davidson and Szarek).

    They may be the loudest of several stretches.
    """
    beyond = math.sqrt(1 + 2 * math.log(tries))
    return (1 + (math.sqrt(dimension) + beyond) / math.sqrt(count)) ** 2


def _spectrum(samples: Floats) -> tuple[Floats, Floats]:
    """The strongest powers, and their directions."""
    _, sizes, axes = np.linalg.svd(samples, full_matrices=False)
    return sizes[:MOST_AXES] ** 2 / len(samples), axes[:MOST_AXES]


def _loudest_stretch(evidence: Floats) -> slice:
    sums = np.cumsum([0.0, *evidence.tolist()])
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = min(int(np.argmin(sums[: stop + 1])), len(evidence) - FEWEST_SAMPLES)
    return slice(max(start, 0), max(stop, start + FEWEST_SAMPLES))


def _worst_excess(samples: Floats) -> float:
    """How far any stretch of them passes the noise's edge; at least 1."""
    worst, length = 1.0, FEWEST_SAMPLES
    while length <= len(samples):
        blocks = samples[: len(samples) // length * length].reshape(-1, length, samples.shape[1])
        powers = np.linalg.eigvalsh(blocks.swapaxes(1, 2) @ blocks / length)
        worst = max(worst, float(powers.max()) / noise_edge(length, samples.shape[1]))
        length *= 4
    return worst


@dataclass
class Regimes(Stage):
    """`axes`, `powers` and `gates` hold every regime's in turn. It runs before the gain control."""

    name = "accepted"
    allows_for_habits = True
    running = ("regimes", "gates")

    axes: Annotated[Floats, "m d"]
    powers: Annotated[Floats, "m"]
    gates: Annotated[Floats, "m"]
    regimes: Annotated[Records, "*", _REGIME]

    def __post_init__(self) -> None:
        if np.abs(self.regimes["rank"]).sum() != len(self.axes):
            raise ValueError("the regimes' ranks do not add up to their axes")

    @classmethod
    def fit(cls, block: Block, training: Training) -> None:
        """A baseline gains this stage with its first accepted example."""

    @classmethod
    def none_yet(cls, dimension: int) -> Self:
        """For white samples of this size."""
        return cls(np.zeros((0, dimension)), np.zeros(0), np.zeros(0), np.zeros(0, _REGIME))

    def run(self, block: Block) -> None:
        self.excuse(block.values)

    def excuse(self, white: Floats) -> None:
        """Take accepted patterns out of these samples, in place. They may have padding."""
        excuse(white, self.axes, self.powers, self.gates, self.regimes)

    def accept(self, example: Block) -> None:
        self.add(example.values, example.linear if example.unscreened else None)

    def add(self, white: Floats, unscreened: Floats | None) -> None:
        """A regime for these samples. It begins on, since its pattern may be under way.

        A repeat may lose other sensors to the burst screen, so the `unscreened` samples count too.
        """
        if unscreened is not None:
            white = np.stack([white, unscreened], axis=1).reshape(-1, white.shape[1])
        new = Regime.of(white[:, : self.axes.shape[1]])
        record = np.array([(len(new.powers), new.headroom, new.ceiling, 0, 0, 0)], _REGIME)
        self.axes, self.powers = np.vstack([self.axes, new.axes]), np.r_[self.powers, new.powers]
        self.gates = np.r_[self.gates, np.full(len(new.powers), ON + RELEASE)]
        self.regimes = np.concatenate([self.regimes, record])

    def retract(self, number: int) -> None:
        own = self._places(number)
        self.axes, self.powers, self.gates = (
            np.delete(each, own, axis=0) for each in (self.axes, self.powers, self.gates)
        )
        self.regimes = np.delete(self.regimes, number)

    def _places(self, number: int) -> slice:
        ranks = self.regimes["rank"]
        return slice(int(ranks[:number].sum()), int(ranks[: number + 1].sum()))

    def rms_needed(self, rms: Floats) -> Floats:
        """What either reaches past a regime's axes or passes its ceiling."""
        needed = rms**2
        for number, (rank, headroom, ceiling, *_) in enumerate(self.regimes.tolist()):
            axes, powers = self.axes[self._places(number)], self.powers[self._places(number)]
            if rank:
                inside, outside = axes**2, np.maximum(1 - (axes**2).sum(axis=0), 1e-12)
                over = (1 + rms**2) / (outside + (1 / (ceiling * powers)) @ inside) - 1
                # One direction among many axes keeps rank over headroom of its power.
                ways = [over, rms**2 / outside]
                ways += [(1 + rms**2) * headroom - 1] if rank >= 2 * headroom else []
                needed = np.maximum(needed, np.min(ways, axis=0))
        return np.sqrt(needed)
