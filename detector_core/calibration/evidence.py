"""How far real noise departs from the model, from scores that the baseline was not fitted to.

Two things are measured. The mean score gives the noise's effective power, which scales the
model's drift and threshold. The statistic's highest peaks, against those of Gaussian noise of that
power, give the weight of the tail. docs/real-noise.md explains the extrapolation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from detector_core.calibration.quiet import highest_excursions
from detector_core.design import Design
from detector_core.methods import recipe_of
from detector_core.methods.protocol import Rule
from detector_core.numerics.arrays import Floats

FEWEST_STEPS = 3

_SLOTS = 32
_PEAKS_USED = 3
_LAGS = 8
_STANDARD_ERRORS = 1.5  # the false-alarm rate is exponential in the power, so err on the high side
_ROWS_PER_CHANNEL = 15  # with only this many, fresh data may have twice the power
_TAIL_EXPONENT = 1 / 3  # in bursty noise, peaks grow with this power of the time watched
_MOST_UNSEEN = 4.0  # the factor rests here, until the law itself calls for its square
_LEAST_REACH = 5  # the peaks used recur at least this many times in an ARL
_DRIFT_EXPONENT = 1 / 4  # bursts are long as well as high, so the drift takes a part of the factor
# Between these bounds the noise goes from possibly steady to surely bursty.
_PEAK_RATIO_BOUNDS = (1.4, 2.0)
_CLUSTERING_BOUNDS = (2.5, 4.0)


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
    """For each stretch of quiet scores: its length, its sum and its highest excursion."""

    fitted: int
    samples: int
    volatility_clustering: float
    correlation_time: float
    slot_length: int
    counts: list[int]
    sums: list[float]
    peaks: list[float]
    fewest_steps: int = FEWEST_STEPS  # scored samples that an alarm takes, so that a blip is none
    quick_scale: float | None = None  # of the quick statistic, to keep it under half the threshold
    white_peak: tuple[float, float] | None = None  # the chart's: a peak and its return period

    @classmethod
    def begin(cls, scores: Floats, samples: int, volatility_clustering: float) -> Self:
        """From the scores of so many held-out samples; `measure_peaks` completes it."""
        parts = _parts(scores)
        counts, sums = [len(part) for part in parts], [float(part.sum()) for part in parts]
        return cls(
            fitted=samples,
            samples=samples,
            volatility_clustering=volatility_clustering,
            correlation_time=_correlation_time(scores),
            slot_length=max(counts, default=1),
            counts=counts,
            sums=sums,
            peaks=[],
        )

    def measure_peaks(self, scores: Floats, rule: Rule, drift: float) -> None:
        """Find the highest excursion that ends in each stretch, by the detector's own rules."""
        self.peaks = highest_excursions(_parts(scores), rule, drift)

    def compare_with(self, white_scores: Floats, arl: float) -> None:
        """The chart has no formula for its peaks on white noise, so it measures them."""
        reference = replace(self)
        reference.measure_peaks(white_scores, Rule.CHART, 0.0)
        self.white_peak = reference._high_peak(arl) if reference.peaks else None

    def add(self, count: int, total: float, peak: float, arl: float) -> None:
        """Take in a quiet stretch. Stretches grow, until the oldest must be forgotten instead."""
        self.counts.append(count)
        self.sums.append(total)
        self.peaks.append(peak)
        self.samples += count
        if len(self.counts) < _SLOTS:
            return
        if 2 * sum(self.counts) > arl:
            del self.counts[0], self.sums[0], self.peaks[0]
            return
        self.counts = [a + b for a, b in zip(self.counts[::2], self.counts[1::2], strict=True)]
        self.sums = [a + b for a, b in zip(self.sums[::2], self.sums[1::2], strict=True)]
        self.peaks = list(map(max, self.peaks[::2], self.peaks[1::2]))
        self.slot_length = max(2 * self.slot_length, self.counts[-1])

    @property
    def mean(self) -> float:
        """The mean score of the noise."""
        return sum(self.sums) / max(sum(self.counts), 1)

    def inflation(self, model: Design) -> Inflation:
        """The factors that the evidence so far calls for."""
        power = 1.0
        if model.tail_exponent is not None:  # the scores are energies
            error = math.sqrt(2 / max(sum(self.counts) * model.rank, 1))
            power = max(self.mean / model.rank * (1 + _STANDARD_ERRORS * error), 1.0)
        elif recipe_of(model.method).rule == Rule.SHIRYAEV_ROBERTS:
            # Likelihood ratios count correlated evidence more than once.
            power = math.sqrt(self.correlation_time)
        # Later data checks the fit without improving it, so it earns only part of the trust.
        rows = max(math.sqrt(self.fitted * self.samples), model.dimension)
        margin = 1 + _ROWS_PER_CHANNEL * model.dimension / rows
        return Inflation(power, margin, self._tail(model, power) if self.peaks else 1.0)

    def _tail(self, model: Design, power: float) -> float:
        """By how much the noise's bursts, seen and as yet unseen, raise the threshold."""
        model = replace(model, arl=model.arl / recipe_of(model.method).share)
        peak, period = self._high_peak(model.arl)
        seen = max(peak / power / self._gaussian_peak(model, period), 1.0)
        bursty = max(
            _ramp(seen, *_PEAK_RATIO_BOUNDS), _ramp(self.volatility_clustering, *_CLUSTERING_BOUNDS)
        )
        reach = max(model.arl / period, 1.0) ** _TAIL_EXPONENT
        unseen = max(min(reach, _MOST_UNSEEN), reach / _MOST_UNSEEN) ** bursty
        # A long reach rests on few peaks and already expects bursts, so they count for half there.
        near = min(unseen, _LEAST_REACH**_TAIL_EXPONENT)
        steady = self.correlation_time if self.white_peak is None else 1.0
        return float(max(seen * near, math.sqrt(seen) * unseen, steady))

    def _high_peak(self, arl: float) -> tuple[float, float]:
        """The geometric mean of the highest peaks, and the mean time between peaks that high."""
        count = sum(self.counts)
        used = min(max(_PEAKS_USED, math.ceil(2 * _LEAST_REACH * count / arl)), len(self.peaks))
        logs = [math.log(max(peak, 1e-9)) for peak in sorted(self.peaks)[-used:]]
        # The peak of rank j is passed about j - 1/2 times in all.
        passes = math.exp((math.lgamma(used + 0.5) - math.lgamma(0.5)) / used)
        return math.exp(sum(logs) / used), count / passes

    def _gaussian_peak(self, model: Design, period: float) -> float:
        """The peak that white Gaussian noise reaches once in a period."""
        if self.white_peak is not None:
            peak, its_period = self.white_peak
            slope = max(model.threshold - peak, 0.0) / max(math.log(model.arl / its_period), 1.0)
            return max(peak + slope * math.log(period / its_period), 1.0)
        exponent = model.tail_exponent or 1.0
        log_odds = exponent * model.threshold + math.log(period / model.arl)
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


def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


def _parts(scores: Floats) -> list[Floats]:
    return [part for part in np.array_split(scores, _SLOTS // 2) if len(part)]
