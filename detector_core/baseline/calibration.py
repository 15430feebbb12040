"""Drift and threshold for noise as it really is, from scores that the baseline was not fitted to.

Two things are measured. The mean score gives the noise's effective power, which scales the
model's drift and threshold. The statistic's highest peaks, against those of Gaussian noise of that
power, give the weight of the tail. docs/real-noise.md explains the extrapolation.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from detector_core import episodes
from detector_core.arrays import Floats
from detector_core.design import Design
from detector_core.methods.protocol import Rule
from detector_core.settings import Settings

_SLOTS = 32
_RANK = 3  # the peak that is used: two events among the quiet data then change little
_ROWS_PER_CHANNEL = 10  # with only this many, fresh data may have twice the power
_STEEPEST_TAIL = 1 / 3  # the threshold grows at most with this power of the run length
_LEAST_REACH = 5  # the peak used recurs at least this many times in an ARL


@dataclass
class Calibration:
    """The evidence: for each stretch of quiet scores, its length, sum and highest statistic."""

    slot_length: int
    counts: list[int] = field(default_factory=list)
    sums: list[float] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)
    samples: int = 0
    white_peak: tuple[float, float] | None = None  # the chart's: a peak and its return period

    @classmethod
    def from_scores(
        cls,
        scores: Floats,
        samples: int,
        rule: Rule,
        model: Design,
        settings: Settings,
        white: Floats | None,
    ) -> Self:
        """Calibrate on held-out scores; the chart also needs those of `white` noise."""
        parts = [part for part in np.array_split(scores, _SLOTS // 2) if len(part)]
        calibration = cls(
            slot_length=max(1, 2 * len(scores) // _SLOTS),
            counts=[len(part) for part in parts],
            sums=[float(part.sum()) for part in parts],
            samples=samples,
        )
        drift = calibration._drift(model, settings)
        calibration.peaks = _peaks(scores, rule, drift, len(parts))
        if white is not None and parts:
            reference = replace(calibration, peaks=_peaks(white, rule, 0.0, len(parts)))
            calibration.white_peak = reference._high_peak(model.arl)
        return calibration

    def add(self, count: int, total: float, peak: float, arl: float) -> None:
        """Take in a quiet stretch. Stretches grow, until the oldest must be forgotten instead."""
        self.counts.append(count)
        self.sums.append(total)
        self.peaks.append(peak)
        self.samples += count
        if len(self.counts) < _SLOTS:
            return
        if 2 * self.slot_length * _LEAST_REACH * 4 > arl:
            del self.counts[0], self.sums[0], self.peaks[0]
            return
        self.counts = [a + b for a, b in zip(self.counts[::2], self.counts[1::2], strict=True)]
        self.sums = [a + b for a, b in zip(self.sums[::2], self.sums[1::2], strict=True)]
        self.peaks = list(map(max, self.peaks[::2], self.peaks[1::2]))
        self.slot_length = max(2 * self.slot_length, self.counts[-1])

    def design(self, model: Design, settings: Settings) -> Design:
        """The model's design with calibrated values, except where the settings override them."""
        drift = self._drift(model, settings)
        threshold = settings.threshold or (
            model.threshold * self.power(model) * self.tail_factor(model)
        )
        return replace(
            model,
            drift=drift,
            threshold=threshold,
            expected_delay=self._delay(model, drift, threshold),
        )

    def power(self, model: Design) -> float:
        """The noise power to allow for: the measured one, with a margin for having few rows."""
        measured = self._mean() / model.rank if model.tail_exponent else 1.0
        margin = 1 + _ROWS_PER_CHANNEL * model.dimension / max(self.samples, model.dimension)
        return max(measured, 1.0) * margin

    def tail_factor(self, model: Design) -> float:
        """By how much the noise's bursts raise the threshold for the ARL asked."""
        if not self.peaks:
            return 1.0
        peak, period = self._high_peak(model.arl)
        gaussian, scatter = self._gaussian_peak(model, period)
        ratio = peak / self.power(model) / (gaussian + scatter)
        if ratio <= 1.0:
            return 1.0
        # The ratio is 1 for a single sample, and is taken to grow as a power of the run length.
        growth = min(math.log(ratio) / math.log(max(period, 2.0)), _STEEPEST_TAIL)
        return float(ratio * max(model.arl / period, 1.0) ** growth)

    def _mean(self) -> float:
        return sum(self.sums) / max(sum(self.counts), 1)

    def _drift(self, model: Design, settings: Settings) -> float:
        if settings.drift is not None:
            return settings.drift
        if model.method == "adaptive":
            # Its scores are log-likelihood ratios, so changes too weak to trust are charged off.
            weakest = model.snr * self.power(model)
            return max(self._mean(), 0.0) + (_information(weakest) - _information(1.0)) / 3
        return model.drift * self.power(model)

    def _high_peak(self, arl: float) -> tuple[float, float]:
        """A high peak of the statistic, and the mean number of samples between such peaks."""
        slots, count = len(self.peaks), sum(self.counts)
        rank = max(1, min(max(_RANK, math.ceil(_LEAST_REACH * count / arl)), slots // 2))
        period = count / slots / -math.log1p(-rank / (slots + 1))
        return sorted(self.peaks)[-rank], period

    def _gaussian_peak(self, model: Design, period: float) -> tuple[float, float]:
        """The model's peak for a return period, and the scatter of an estimate of it."""
        if self.white_peak is not None:
            peak, its_period = self.white_peak
            slope = max(model.threshold - peak, 0.0) / max(math.log(model.arl / its_period), 1.0)
            return max(peak + slope * math.log(period / its_period), 1.0), slope
        exponent = model.tail_exponent or 1.0
        log_odds = exponent * model.threshold + math.log(period / model.arl)
        return float(np.logaddexp(0.0, log_odds)) / exponent, 0.5 / exponent

    def _delay(self, model: Design, drift: float, threshold: float) -> float:
        """The model's delay, stretched by the higher threshold and the slower climb to it."""
        if model.method == "adaptive":
            climb = _information(model.snr)
            wait, slower = 0.0, climb - drift + max(self._mean(), 0.0)
            model_climbing = model.expected_delay * _information(1.0) / climb
        elif model.changed_score is None:
            wait, climb = 0.0, 1 + model.snr
            return model.expected_delay * (threshold / model.threshold) ** 2
        else:
            wait, climb = float(model.window or 0), model.changed_score - model.drift
            slower = model.changed_score + max(self._mean() - model.rank, 0.0) - drift
            model_climbing = max(model.expected_delay - wait, 1.0)
        if slower <= 0 or climb <= 0:
            return model.arl
        return min(wait + model_climbing * threshold / model.threshold * climb / slower, model.arl)


def _information(snr: float) -> float:
    """Kullback-Leibler information in each sample of a change of known direction."""
    return (snr - math.log1p(snr)) / 2


def _peaks(scores: Floats, rule: Rule, drift: float, parts: int) -> list[float]:
    episode = np.zeros(1, episodes.EPISODE)
    episode["rule"], episode["drift"] = rule, drift
    episode["threshold"] = episode["largest_step"] = math.inf
    statistic = scores.copy()
    episodes.advance(
        statistic, np.empty((len(scores), 0)), np.empty((1, 0), np.float32), episode, 0
    )
    return [float(part.max()) for part in np.array_split(statistic, max(parts, 1)) if len(part)]
