"""Two stages on the same known quantities: one predicts each level, and one each noise."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.context.additive import fit_curves, predict
from detector_core.baseline.context.phases import phases, times_or_positions
from detector_core.baseline.context.response import FACTORS, fit_response, respond
from detector_core.baseline.protocol import Health
from detector_core.baseline.robust import (
    BEYOND_HABIT,
    column_mean,
    column_quantile,
    column_spread,
    habit,
)
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.numerics.compiled import kernel
from detector_core.settings import parse_duration
from detector_core.snapshot.fields import State, checked

CONTEXT_PIECES, CYCLE_PIECES = 32, 4096  # the most in a curve
_ONE_SIGMA = 0.683
_LASTING = 0.05  # a share of the warm-up that is an operating state, even if it came only once
_FURTHEST = 1e6  # ranges of a context channel


@dataclass
class ExpectedLevel(Stage):
    """The context channels are `columns`, which are scaled by `low` and `span` and then blanked."""

    name = "expected_level"
    running = ("last", "age", "lags")

    columns: Integers
    low: Floats
    span: Floats
    last: Floats  # a missing value of context is taken to be the one before,
    age: Floats  # which came so many rows ago,
    longest_age: Floats  # up to this; after that, these channels count as missing:
    explains: Flags
    periods: Integers
    zone: str
    sample_rate: float | None
    curves: list[Floats]  # for what the `respond` kernel leaves, whose arguments follow
    terms: Integers
    weights: Floats
    hull: Floats
    slopes: Floats
    lags: Floats

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        settings = training.settings
        if not (settings.context or settings.cycles):
            return None
        columns = np.array(settings.context_columns(), np.int64)
        periods = np.array(
            sorted(round(parse_duration(each) * 1e9) for each in settings.cycles or ()), np.int64
        )
        context = np.clip(block.values[:, columns], -1e300, 1e300)
        context[np.isnan(_standardised(context, np.zeros(1, bool))[0])] = np.nan
        low, high = np.nan_to_num([np.fmin.reduce(context), np.fmax.reduce(context)])
        span = np.where(high > low, high - low, np.inf)
        count, width = len(columns), block.width
        missing = np.full(count, 0.5), np.zeros(count), np.full(count, np.inf), np.zeros(0, bool)
        clock = periods, settings.cycle_zone or "UTC", settings.sample_rate
        lags, slopes = np.tile([[0.0], [np.nan], [0.0], [0.0]], width), np.zeros((count, width))
        response = np.zeros((0, FACTORS), np.int64), slopes[:0], np.zeros((0, 0)), slopes, lags
        stage = cls(columns, low, span, *missing, *clock, [], *response)
        quantities, ages = stage._take_quantities(block)
        if count:
            stage.longest_age = BEYOND_HABIT * np.maximum(habit(ages), 0.0)
        stale = (ages > stage.longest_age).any(axis=1, keepdims=True)
        targets, scale = _standardised(block.values, training.loud_rows(block) | stale)
        level = np.zeros_like(targets)
        if count:
            stage.terms, stage.weights, stage.hull, lags[0] = fit_response(
                quantities, count, targets
            )
            respond(quantities, stage.terms, stage.weights, stage.hull, slopes, lags, level)
        targets -= level
        targets -= column_mean(targets)
        curves, held_out = fit_curves(targets, quantities, _most_pieces(quantities, count))
        level += held_out
        lines = np.column_stack([np.clip(quantities[:, :count], 0, 1), np.ones(len(level))])
        slopes = np.linalg.lstsq(lines, level, rcond=1e-6)[0][:count]
        reach = np.reshape([np.ptp(curve, axis=0) for curve in curves[:count]], slopes.shape)
        for row, weights in zip(stage.terms, np.abs(stage.weights), strict=True):
            reach[(row[(row > 0) & (row <= 2 * count)] - 1) % count] += weights
        stage.explains = reach > column_spread(targets - held_out)
        stage.curves = [curve * scale for curve in curves]
        stage.weights, stage.slopes = stage.weights * scale, slopes * scale
        lags[1], lags[3] = (
            lags[1] * scale,
            3 * np.nan_to_num(column_spread(targets - held_out)) * scale,
        )
        block.expected = level * scale
        stage._blank_unexplained(block, ages)
        return stage

    def run(self, block: Block) -> None:
        quantities, ages = self._take_quantities(block)
        block.expected = predict(self.curves, quantities, block.width)
        response = self.terms, self.weights, self.hull, self.slopes, self.lags
        block.guessed = respond(quantities, *response, block.expected)
        self._blank_unexplained(block, ages)

    def skip(self, count: int) -> None:
        """A lag that has mostly run its course begins afresh."""
        self.lags[1, self.lags[0] ** float(count) < 1 / 2] = np.nan

    def _blank_unexplained(self, block: Block, ages: Floats) -> None:
        if (stale := ages > self.longest_age).any():
            for rows, channels in zip(stale.T, self.explains, strict=True):
                block.values[np.ix_(rows, channels)] = np.nan

    def _take_quantities(self, block: Block) -> tuple[Floats, Floats]:
        """Also returns the age of each value of context."""
        rows, count = block.values.copy(), len(self.columns)
        block.values, block.quantities = rows, np.empty((len(rows), count + len(self.periods)))
        ages = _take_context(
            rows, self.columns, self.low, self.span, self.last, self.age, block.quantities
        )
        if len(self.periods):
            times = times_or_positions(block.times, block.position, len(rows), self.sample_rate)
            block.quantities[:, count:] = phases(times, self.periods, self.zone)
        return block.quantities, ages

    def assess(self, health: Health) -> None:
        health.context[self.columns] = True

    def state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        columns, periods = (
            np.arange(width)[checked(state, "columns", -1)],
            checked(state, "periods", -1),
        )
        names = ("low", "span", "last", "age", "longest_age")
        low, span, last, age, longest = (checked(state, name, len(columns)) for name in names)
        curves = _checked_curves(state, width)
        if len(curves) != len(columns) + len(periods):
            raise ValueError("expected a curve for each known quantity")
        explains = checked(state, "explains", len(columns), width)
        clock = periods, state["zone"], state["sample_rate"]
        terms = np.abs(checked(state, "terms", -1, FACTORS))
        rows = {"weights": len(terms), "slopes": len(columns), "lags": 2}
        response = (checked(state, name, count, width) for name, count in rows.items())
        return cls(
            columns, low, span, last, age, longest, explains, *clock, curves, terms, *response
        )


@dataclass
class ExpectedNoise(Stage):
    """Divides the innovations by their expected size, whose logarithm the `curves` add up to.

    Beyond the context's range the expected level is a guess, whose error adds to the spread. And
    when that level moves by its own spread, the residual may start afresh, as it does at a stop.
    """

    name = "expected_noise"
    running = ("moves",)

    curves: list[Floats]
    # Rows for the inverse spreads of the residuals and of the expected level, in the channels' own
    # units, and for the residuals' spread over the innovations'.
    scales: Floats
    moves: Floats  # the last expected level, and the innovation that its moves allow for

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        quantities, width = block.quantities, block.width
        if quantities is None or training.keeps_patterns:
            return None
        unsound = ~training.sound(block) | training.loud_rows(block)
        both = np.hstack([block.values[:, :width] ** 2, block.residuals**2])
        sizes = np.sqrt(
            np.where(
                np.tile(unsound, 2), np.nan, both + np.r_[training.unused_power, np.zeros(width)]
            )
        )
        logs = np.log(sizes + empirical.QUIETEST * np.maximum(column_mean(sizes), 1e-30))
        contexts = len(training.settings.context or ())
        curves, held_out = fit_curves(
            logs - column_mean(logs), quantities, _most_pieces(quantities, contexts)
        )
        offset = np.log(
            np.maximum(np.nan_to_num(column_quantile(sizes * np.exp(-held_out), _ONE_SIGMA)), 1e-30)
        )
        offset *= held_out.any(axis=0)
        curves[0] += offset
        assert block.expected is not None
        assert training.predictor is not None
        halves = block.expected / 2
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            moving = (
                0.5 / (halves / np.abs(halves).max(axis=0)).std(axis=0) / np.abs(halves).max(axis=0)
            )
            wider = training.predictor[1] / training.inverse_spread
        scales = np.nan_to_num([training.inverse_spread, moving, wider], posinf=0.0)
        stage = cls(curves, scales, np.stack([block.expected[0], np.zeros(width)]))
        block.guessed = np.zeros_like(block.expected)
        stage._divide(block, held_out + offset)
        return stage

    def run(self, block: Block) -> None:
        assert block.quantities is not None
        self._divide(block, predict(self.curves, block.quantities, 2 * block.width))

    def _divide(self, block: Block, factors: Floats) -> None:
        assert block.guessed is not None
        assert block.expected is not None
        block.guessed *= empirical.EXTRAPOLATION_ERROR
        rows = block.values, block.uncertainty, block.residuals, block.expected, block.guessed
        _shrink(rows, factors, self.scales, self.moves, empirical.SETTLING)
        if block.prewhitened is not None:
            block.prewhitened.values[:] *= factors[:, : block.width]

    def rms_needed(self, rms: Floats) -> Floats:
        """In the states that are noisiest, bar a tenth."""
        needed: Floats = rms * np.exp(
            sum(np.quantile(curve[:, : len(rms)], 0.9, axis=0) for curve in self.curves)
        )
        return needed

    def state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        return cls(
            _checked_curves(state, 2 * width),
            checked(state, "scales", 3, width),
            checked(state, "moves", 2, width),
        )


def _standardised(rows: Floats, ignored: Flags) -> tuple[Floats, Floats]:
    """Each channel about its median, without what lies far beyond its habit and its states."""
    halves = np.where(ignored, np.nan, rows / 2)
    halves -= column_quantile(halves)
    sizes = np.abs(halves)
    scale = np.clip(np.fmax(habit(sizes), column_quantile(sizes, 1 - _LASTING)), 0.0, 1e290)
    usual = sizes <= BEYOND_HABIT * scale
    return np.where(usual, halves, np.nan) / np.where(scale > 0, scale, 1.0), 2 * scale


def _most_pieces(quantities: Floats, contexts: int) -> list[int]:
    """A cycle may have a piece for every sample, within a bound."""
    steps = np.median(np.diff(quantities[:, contexts:], axis=0) % 1, axis=0)
    fitting = [2 ** math.ceil(-math.log2(max(step, 1 / CYCLE_PIECES))) for step in steps]
    return [CONTEXT_PIECES] * contexts + fitting


def _checked_curves(state: State, width: int) -> list[Floats]:
    return [
        checked({"curve": curve}, "curve", max(len(curve), 2), width) for curve in state["curves"]
    ]


@kernel(allocates=True)
def _take_context(
    rows: Floats,
    columns: Integers,
    low: Floats,
    span: Floats,
    last: Floats,
    age: Floats,
    quantities: Floats,
) -> Floats:
    ages = np.empty((len(rows), len(columns)))
    for t in range(len(rows)):
        for i, c in enumerate(columns):
            scaled = (rows[t, c] - low[i]) / span[i]
            if not math.isnan(scaled):
                last[i] = min(max(scaled, -_FURTHEST), _FURTHEST)
            ages[t, i] = age[i] = (age[i] + 1) * math.isnan(scaled)
            quantities[t, i], rows[t, c] = last[i], np.nan
    return ages


@kernel()
def _shrink(
    rows: tuple[Floats, ...], log_sizes: Floats, scales: Floats, moves: Floats, settling: float
) -> None:
    """`log_sizes` become the factors. NumPy's exponential may round by the number of rows."""
    values, uncertainty, residuals, expected, errors = rows
    for t in range(len(log_sizes)):
        for c in range(expected.shape[1]):
            move = min(abs(expected[t, c] - moves[0, c]) * scales[1, c], 1.0) * scales[2, c]
            moves[0, c], moves[1, c] = expected[t, c], max(move, settling * moves[1, c], 1e-30)
            known = 1 / math.hypot(1.0, errors[t, c] * scales[0, c]) if errors[t, c] else 1.0
            residuals[t, c] *= known * math.exp(-max(log_sizes[t, expected.shape[1] + c], 0.0))
            size = math.exp(log_sizes[t, c])
            known *= min(size / moves[1, c], 1.0)
            log_sizes[t, c] = known / size
            values[t, c] *= log_sizes[t, c]
            uncertainty[t, c] += (1 - uncertainty[t, c]) * (1 - known * known)
