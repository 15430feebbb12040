"""Two stages on the same known quantities: one predicts each level, and one each noise."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np

from detector_core import empirical
from detector_core.baseline import robust
from detector_core.baseline.context.additive import fit_curves, predict
from detector_core.baseline.context.kernels import shrink, take_context
from detector_core.baseline.context.phases import phases, times_or_positions
from detector_core.baseline.context.response import FACTORS, bridge, fit_response, respond
from detector_core.baseline.robust import BEYOND_HABIT, column_mean, column_quantile, habit
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.inputs.words import is_code
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import parse_duration

CONTEXT_PIECES, CYCLE_PIECES = 32, 4096  # the most in a curve
MOST_INDICATORS = 16
_ONE_SIGMA = 0.683
_LASTING = 0.05  # a share of the warm-up that is an operating state, even if it came only once
_NO_GAPS = np.zeros(0, bool)


@dataclass
class ExpectedLevel(Stage):
    """The context channels are `columns`, which are scaled by `low` and `span` and then blanked.

    A channel of words is there once for each of them but the commonest, as an indicator.
    """

    name = "expected_level"
    running = ("last", "age", "lags", "transients")

    columns: Annotated[Integers, "m"]
    words: Annotated[Floats, "m"]  # the value that an indicator stands for; otherwise NaN
    low: Annotated[Floats, "m"]
    span: Annotated[Floats, "m"]
    last: Annotated[Floats, "m"]  # a missing value of context is taken to be the one before,
    age: Annotated[Floats, "m"]  # which came so many rows ago,
    longest_age: Annotated[Floats, "m"]  # up to this; after that, these channels count as missing:
    explains: Annotated[Flags, "m k"]
    periods: Annotated[Integers, "*"]
    zone: str
    sample_rate: float | None
    curves: Annotated[list[Floats], "* k"]  # for what `respond` leaves, whose arguments follow
    terms: Annotated[Integers, "p 5"]
    weights: Annotated[Floats, "p k"]
    hull: Annotated[Floats, "p p"]
    slopes: Annotated[Floats, "m k"]
    lags: Annotated[Floats, "4 k"]
    transients: Annotated[Floats, "3 k"]  # see `bridge`

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        settings = training.settings
        if not (settings.explaining or settings.cycles):
            return None
        columns, words = _indicators(block.values, settings.context_columns())
        periods = np.sort([round(parse_duration(each) * 1e9) for each in settings.cycles or ()])
        context = np.clip(block.values[:, columns], -1e300, 1e300)
        context[is_code(context)] = np.nan
        context[np.isnan(_standardised(context, np.zeros(1, bool))[0])] = np.nan
        low, high = np.nan_to_num([np.fmin.reduce(context), np.fmax.reduce(context)])
        low, high = np.where(np.isnan(words), [low, high], [[0.0], [1.0]])
        span = np.where(high > low, high - low, np.inf)
        count, width = len(columns), block.width
        missing = np.full(count, 0.5), np.zeros(count), np.full(count, np.inf), np.zeros(0, bool)
        clock = periods.astype(np.int64), settings.cycle_zone or "UTC", settings.sample_rate
        lags, slopes = np.tile([[0.0], [np.nan], [0.0], [0.0]], width), np.zeros((count, width))
        response = np.zeros((0, FACTORS), np.int64), slopes[:0], np.zeros((0, 0)), slopes, lags
        own: Any = columns, words, low, span, *missing, *clock, [], *response, np.zeros((3, width))
        stage = cls(*own)
        quantities, ages = stage._take_quantities(block)
        if count:
            stage.longest_age = BEYOND_HABIT * np.maximum(habit(ages), 0.0)
        stale = (ages > stage.longest_age).any(axis=1, keepdims=True)
        targets, scale = _standardised(block.values, training.loud_rows(block) | stale)
        level = np.zeros_like(targets)
        if count:
            *polynomial, lags[0] = fit_response(quantities, count, targets, training.after_gap)
            stage.terms, stage.weights, stage.hull = polynomial
            respond(quantities, tuple(polynomial), slopes, lags, level)

        def transients() -> Floats:
            stage.transients[:], total = np.c_[[0.0, 0.0, 2 * BEYOND_HABIT]], level.copy()
            stage.transients[1] = column_mean(whole - level)
            bridge(whole, training.after_gap, lags[0], stage.transients, total)
            return total - level

        whole = targets.copy()
        targets -= level + transients()
        targets -= column_mean(targets)
        curves, held_out = fit_curves(targets, quantities, _most_pieces(quantities, count))
        level += held_out
        lines = np.column_stack([np.clip(quantities[:, :count], 0, 1), np.ones(len(level))])
        slopes = np.linalg.lstsq(lines, level, rcond=1e-6)[0][:count]
        reach = np.reshape([np.ptp(curve, axis=0) for curve in curves[:count]], slopes.shape)
        for row, weights in zip(stage.terms, np.abs(stage.weights), strict=True):
            reach[(row[(row > 0) & (row <= 2 * count)] - 1) % count] += weights
        stage.explains = reach > (spread := robust.column_spread(targets - held_out))
        stage.explains[np.isinf(span)] = False
        level += transients()
        stage.transients *= scale
        stage.transients[1] = np.where(
            np.isnan(whole[-1]), np.nan, block.values[-1] - level[-1] * scale
        )
        stage.curves = [curve * scale for curve in curves]
        stage.weights, stage.slopes = stage.weights * scale, slopes * scale
        lags[1], lags[3] = lags[1] * scale, np.nan_to_num(spread) * scale
        lags[3] /= empirical.EXTRAPOLATION_ERROR
        block.expected = level * scale
        stage._blank_unexplained(block, ages)
        return stage

    def run(self, block: Block) -> None:
        quantities, ages = self._take_quantities(block)
        block.expected = predict(self.curves, quantities, block.width)
        polynomial = self.terms, self.weights, self.hull
        block.guessed = respond(quantities, polynomial, self.slopes, self.lags, block.expected)
        block.guessed *= empirical.EXTRAPOLATION_ERROR
        bridge(block.values, _NO_GAPS, self.lags[0], self.transients, block.expected)
        self._blank_unexplained(block, ages)

    def skip(self, count: int) -> None:
        """A lag that has mostly run its course begins afresh."""
        self.lags[1, self.lags[0] ** float(count) < 1 / 2] = np.nan
        self.transients[0, self.lags[0] > 0] = np.nan

    def time_constant(self) -> int:
        return math.ceil(1 / (1 - float(self.lags[0].max())))

    def explained_by(self) -> dict[int, list[int]]:
        """See `Baseline`."""
        given = (self.columns[own].tolist() for own in self.explains.T)
        return {c: list(dict.fromkeys(columns)) for c, columns in enumerate(given) if columns}

    def _blank_unexplained(self, block: Block, ages: Floats) -> None:
        if (stale := ages > self.longest_age).any():
            for rows, channels in zip(stale.T, self.explains, strict=True):
                block.values[np.ix_(rows, channels)] = np.nan

    def _take_quantities(self, block: Block) -> tuple[Floats, Floats]:
        """Also returns the age of each value of context."""
        rows, count = block.values.copy(), len(self.columns)
        block.values, block.quantities = rows, np.empty((len(rows), count + len(self.periods)))
        own = self.words, self.low, self.span, self.last, self.age
        ages = take_context(rows, self.columns, own, block.quantities)
        if len(self.periods):
            times = times_or_positions(block.times, block.position, len(rows), self.sample_rate)
            block.quantities[:, count:] = phases(times, self.periods, self.zone)
        return block.quantities, ages


@dataclass
class ExpectedNoise(Stage):
    """Divides the innovations by their expected size, whose logarithm the `curves` add up to.

    Beyond the context's range the expected level is a guess, whose error adds to the spread. And
    when that level moves by its own spread, the residual may start afresh, as it does at a stop.
    """

    name = "expected_noise"
    running = ("moves",)

    curves: Annotated[list[Floats], "* 2k"]  # for the innovations, and for the residuals
    # Rows for the inverse spreads of the residuals and of the expected level, in the channels' own
    # units, and for the residuals' spread over the innovations'.
    scales: Annotated[Floats, "3 k"]
    moves: Annotated[Floats, "2 k"]  # the last expected level, and the innovation that it allows

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        quantities, expected, width = block.quantities, block.expected, block.width
        if quantities is None or expected is None or training.keeps_patterns:
            return None
        unsound = np.tile(~training.sound(block) | training.loud_rows(block), 2)
        both = np.hstack([block.values[:, :width] ** 2 + training.unused_power, block.residuals**2])
        sizes = np.sqrt(np.where(unsound, np.nan, both))
        logs = np.log(sizes + empirical.QUIETEST * np.maximum(column_mean(sizes), 1e-30))
        pieces = _most_pieces(quantities, quantities.shape[1] - len(training.settings.cycles or ()))
        curves, held_out = fit_curves(logs - column_mean(logs), quantities, pieces)
        usual = column_quantile(sizes * np.exp(-held_out), _ONE_SIGMA)
        offset = np.log(np.fmax(usual, 1e-30)) * held_out.any(axis=0)
        curves[0] += offset
        assert training.predictor is not None
        with np.errstate(all="ignore"):
            largest = np.abs(expected).max(axis=0)
            moving = 1 / (expected / largest).std(axis=0) / largest
            wider = training.predictor[1] / training.inverse_spread
        scales = np.nan_to_num([training.inverse_spread, moving, wider], posinf=0.0)
        stage = cls(curves, scales, np.stack([expected[0], np.zeros(width)]))
        block.guessed = np.zeros_like(expected)
        stage._divide(block, held_out + offset)
        return stage

    def run(self, block: Block) -> None:
        assert block.quantities is not None
        self._divide(block, predict(self.curves, block.quantities, 2 * block.width))

    def _divide(self, block: Block, factors: Floats) -> None:
        assert block.guessed is not None
        assert block.expected is not None
        rows = block.values, block.uncertainty, block.residuals, block.expected, block.guessed
        shrink(rows, factors, self.scales, self.moves, empirical.SETTLING)
        if block.prewhitened is not None:
            block.prewhitened.values[:] *= factors[:, : block.width]

    def rms_needed(self, rms: Floats) -> Floats:
        """In the states that are noisiest, bar a tenth."""
        logs = np.sum([np.quantile(curve, 0.9, axis=0) for curve in self.curves], axis=0)
        return np.asarray(rms * np.exp(logs[: len(rms)]))


def _indicators(rows: Floats, columns: list[int]) -> tuple[Integers, Floats]:
    """`ExpectedLevel`'s columns and words. A word that has no indicator counts as the commonest."""
    found: list[tuple[int, float]] = []
    for column in columns:
        known = rows[~np.isnan(rows[:, column]), column]
        values, counts = np.unique(known, return_counts=True)
        words, others = is_code(values), list[float]()
        if words.any() and counts[words | (values == 0) | (values == 1)].sum() > len(known) / 2:
            room = MOST_INDICATORS - sum(not math.isnan(word) for _, word in found)
            others = values[np.argsort(-counts, kind="stable")[1 : 1 + max(room, 0)]].tolist()
            others = others or [math.inf]  # which no value is
        found += [(column, word) for word in others or [math.nan]]
    return np.array([c for c, _ in found], np.int64), np.array([word for _, word in found])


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
