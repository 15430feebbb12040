"""How far real noise departs from the model, from scores that the baseline was not fitted to.

Two things are measured. The mean score gives the noise's effective power, which scales the
model's drift and threshold. The statistic's highest peaks, against those of Gaussian noise of that
power, give the weight of the tail. docs/method.md explains the extrapolation.

The threshold is the model's times power times the greater of margin and tail, and the drift takes
only a root of the tail. The margin allows for a short warm-up, which underestimates the power in
some direction. Noise counts as bursty if its peaks are high, or if its power is correlated from one
stretch to the next.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from detector_core import budget, empirical
from detector_core.calibration.peaks import RANKS, highest_of, note, return_level
from detector_core.calibration.quiet import highest_excursions
from detector_core.design import Design
from detector_core.methods import recipe_of
from detector_core.methods.protocol import Rule
from detector_core.numerics.arrays import Floats

FEWEST_STEPS = 3

_LAGS = 8
_FEWEST_STEADY = 500  # samples that can show noise to be steady
_STANDARD_ERRORS = 1.5  # the false-alarm rate is exponential in the power, so err on the high side
_ROWS_PER_CHANNEL = 15  # with only this many, fresh data may have twice the power
_DRIFT_EXPONENT = 1 / 4  # bursts are long as well as high, so the drift takes a part of the factor


class Inflation(NamedTuple):
    """The factors by which real noise raises the model's values; each is at least 1."""

    power: float
    margin: float
    tail: float

    @property
    def for_drift(self) -> float:
        """The noise power that the drift allows for."""
        return self.power * max(self.margin, float(self.tail**_DRIFT_EXPONENT))

    @property
    def for_threshold(self) -> float:
        """The noise power that the threshold allows for."""
        return self.power * max(self.margin, self.tail)


@dataclass
class Evidence:
    """The `count` and `total` of the quiet scores that it remembers, and their `highest` peaks."""

    fitted: int
    samples: int
    volatility_clustering: float
    correlation_time: float
    count: float
    total: float
    highest: list[float] = field(default_factory=list)
    fewest_steps: int = FEWEST_STEPS  # scored samples that an alarm takes, so that a blip is none
    quick_scale: float | None = None  # of the quick statistic, to bring its limit to the threshold
    white_peak: tuple[float, float] | None = None  # the chart's: a peak and its return period
    # The share of the time that snapshots sample. A few of those say little of the bursts in the
    # next, so the tail is extrapolated as if the gaps were sampled too.
    duty: float = 1.0

    @classmethod
    def begin(cls, scores: Floats, samples: int, volatility_clustering: float) -> Self:
        """From the scores of so many held-out samples; `measure_peaks` completes it."""
        sums = max(len(scores), 1), float(scores.sum())
        return cls(samples, samples, volatility_clustering, _correlation_time(scores), *sums)

    def measure_peaks(self, scores: Floats, rule: Rule, drift: float) -> None:
        """Find the highest excursions, by the detector's own rules."""
        self.highest = highest_of(highest_excursions(scores, rule, drift)).tolist()

    def compare_with(self, white_scores: Floats) -> None:
        """The chart has no formula for its peaks on white noise, so it measures them."""
        reference = replace(self)
        reference.measure_peaks(white_scores, Rule.CHART, 0.0)
        self.white_peak = reference._high_peak()

    def add(self, count: int, total: float, peak: float, arl: float) -> None:
        """Take in a quiet stretch. Beyond half an ARL, the older ones fade."""
        mean, self.samples = (self.total + total) / (self.count + count), self.samples + count
        record = self._record(arl)
        note(record, peak)
        return_level(record, float(count))
        self.highest, self.count = record["highest"], record["seen"]
        self.total = mean * self.count

    def _record(self, arl: float) -> dict[str, Any]:
        """With the fields of `PEAKS`."""
        seen, highest = float(self.count), [*self.highest] or highest_of([]).tolist()
        return {"highest": highest, "seen": seen, "horizon": arl, "shape": empirical.BURST_SHAPE}

    def return_level(self, arl: float) -> float:
        """The peak that bursty noise reaches once in so many samples."""
        return return_level(self._record(arl / self.duty), 0.0)

    @property
    def mean(self) -> float:
        """The mean score of the noise."""
        return self.total / self.count

    def inflation(self, model: Design) -> Inflation:
        """The factors that the evidence so far calls for."""
        power = 1.0
        if model.tail_exponent is not None:  # the scores are energies
            error = math.sqrt(2 / self.count / model.rank)
            power = max(self.mean / model.rank * (1 + _STANDARD_ERRORS * error), 1.0)
        elif recipe_of(model.method).rule == Rule.SHIRYAEV_ROBERTS:
            # Likelihood ratios count correlated evidence more than once.
            power = math.sqrt(self.correlation_time)
        # Later data checks the fit without improving it, so it earns only part of the trust.
        rows = max(math.sqrt(self.fitted * self.samples), model.dimension)
        margin = 1 + _ROWS_PER_CHANNEL * model.dimension / rows
        return Inflation(power, margin, self._tail(model, power) if self.highest else 1.0)

    def reach(self, model: Design) -> float:
        """The longest ARL that it supports: any for steady Gaussian noise, whose law is known."""
        bursty = self._bursts(model, self.inflation(model).power)[1]
        return (
            empirical.REACH * self.samples if bursty or self.fitted < _FEWEST_STEADY else math.inf
        )

    def _bursts(self, model: Design, power: float) -> tuple[float, float]:
        """The highest peaks over those of Gaussian noise, and from 0 to 1 how bursty it is."""
        peak, period = self._high_peak()
        seen = max(peak / power / self._gaussian_peak(model, period), 1.0)
        clustered = self.volatility_clustering / empirical.CLUSTERED - 1
        return seen, min(max(seen / empirical.BURSTY - 1, clustered, 0.0) * 2, 1.0)

    def _tail(self, model: Design, power: float) -> float:
        """By how much the noise's bursts, seen and as yet unseen, raise the threshold."""
        arl = model.arl / recipe_of(model.method).share / budget.LEARNED["method"]
        seen, bursty = self._bursts(model, power)
        gaussian = self._gaussian_peak(model, arl) * seen
        # Part of a large excess is events, so it counts for less beyond their reach.
        damping = max(arl / self.count / empirical.REACH, 1.0) ** (
            empirical.DAMPING * math.log(seen)
        )
        level = gaussian * max(self.return_level(arl) / damping / power / gaussian, 1.0) ** bursty
        steady = self.correlation_time if self.white_peak is None else 1.0
        return float(max(level / model.threshold, steady))

    def _high_peak(self) -> tuple[float, float]:
        """The geometric mean of the highest peaks, and the mean time between peaks that high."""
        # The peak of rank j is passed about j - 1/2 times in all.
        passes = math.exp((math.lgamma(RANKS + 0.5) - math.lgamma(0.5)) / RANKS)
        return math.exp(sum(map(math.log, self.highest)) / RANKS), self.count / passes

    def _gaussian_peak(self, model: Design, period: float) -> float:
        """The peak that white Gaussian noise reaches once in a period."""
        arl = model.arl / recipe_of(model.method).share
        if self.white_peak is not None:
            peak, its_period = self.white_peak
            slope = max(model.threshold - peak, 0.0) / max(math.log(arl / its_period), 1.0)
            return max(peak + slope * math.log(period / its_period), 1.0)
        exponent = model.tail_exponent or 1.0
        log_odds = exponent * model.threshold + math.log(period / arl)
        return max((max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds)))) / exponent, 1.0)


def _correlation_time(scores: Floats) -> float:
    """How many scores are worth one independent score. A sum's variance grows by this factor."""
    if len(scores) < 4 * _LAGS:
        return 1.0
    centred = scores - scores.mean()
    covariances = sum(float(np.sum(centred[lag:] * centred[:-lag])) for lag in range(1, _LAGS + 1))
    error = 2 * math.sqrt(_LAGS / len(scores))
    estimate = 1 + 2 * covariances / max(float(np.sum(centred**2)), 1e-300)
    return estimate if estimate > 1 + error else 1.0
