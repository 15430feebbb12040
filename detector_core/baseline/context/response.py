"""How each channel responds to the context: a polynomial, and then a first-order lag.

That is a Hammerstein model. The polynomial has the context's powers and products, and its products
with the harmonics of the shortest cycle. A context of two values is a switch, with a polynomial for
each state. Each channel gets the terms and the time constant that cross-validate best.
"""

import math
from itertools import chain, combinations_with_replacement, islice, product
from typing import Any

import numpy as np
import scipy

from detector_core import empirical
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.numerics.compiled import kernel

MOST_TERMS, FACTORS = 100, 5  # to a term: a switch, and a power of up to four
FOLDS = 5
_HARMONICS = 6
_ROWS_PER_TERM = 20
_SLOWEST = 64  # time constants that a warm-up must hold
_REFINEMENTS = 4  # each halves the step between time constants, which begins as an octave
_PATIENCE = 4  # terms that are tried after the last which helped
_RIDGE, _HULL_RIDGE = 1e-11, 1e-9


def fit_response(
    quantities: Floats, contexts: int, targets: Floats, gaps: Flags
) -> tuple[Any, ...]:
    """The terms (p, FACTORS); their weights (p, k); the matrix that gives a row's leverage, over
    the training's highest; and the share of its past that each lag keeps. `gaps` are blank rows."""
    (count, width), terms = targets.shape, _terms(quantities, contexts)
    design, filled = np.empty((count, len(terms))), np.zeros_like(targets)
    _expand(quantities, contexts, terms, design)
    for c, known in enumerate(~np.isnan(targets.T)):
        if known.any():
            filled[:, c] = np.interp(np.arange(count), np.flatnonzero(known), targets[known, c])
    used = ~np.isnan(targets).all(axis=1, keepdims=True)
    rows = np.arange(count)
    resumed = np.minimum(np.maximum.accumulate(np.where(gaps, rows + 1, 0)), count - 1)
    least, octaves, best = np.full(width, np.inf), np.zeros(width), {}
    wanted, tried = {-np.inf, *np.arange(-1, math.log2(count / _SLOWEST)).tolist()}, set[float]()
    for refinement in range(1, _REFINEMENTS + 2):
        for octave in sorted(wanted - tried):
            keep = math.exp(-(2.0**-octave))
            lagged = design[0] + scipy.signal.lfilter([1 - keep], [1, -keep], design - design[0], 0)
            fading = ((resumed > 0) * keep ** (np.abs(rows - resumed) + 1.0))[
                :, None
            ]  # see `bridge`
            sums = _sums(*((each - fading * each[resumed]) * used for each in (lagged, filled)))
            xx, xy, yy = (part.sum(axis=0) for part in sums)
            errors = _errors(xx, xy, yy, np.linalg.solve(xx[0], xy[0]))
            loss = np.log(errors).mean(axis=0) + empirical.LEAST_GAIN * (keep > 0)
            for c in np.flatnonzero(loss < least).tolist():
                least[c], octaves[c], best[c] = loss[c], octave, (sums, 1 / errors[:, c])
        tried |= wanted
        wanted = {*(octaves - 0.5**refinement).tolist(), *(octaves + 0.5**refinement).tolist()}
    weights = np.column_stack([_select(*best[c], c, contexts) for c in range(width)])
    seen = design[~np.isnan(targets[:, np.isnan(targets).mean(axis=0) < 1 / 2]).any(axis=1)]
    hull = np.linalg.inv(seen.T @ seen / count + _HULL_RIDGE * np.eye(len(terms)))
    hull /= ((seen @ hull) * seen).sum(axis=1).max(initial=1.0)
    return terms, weights, hull, np.exp(-(2.0**-octaves))


def _terms(quantities: Floats, contexts: int) -> Integers:
    """Each as the numbers of its factors. As many as there is room for, the simplest first."""
    ends = np.isin(np.clip(quantities[:, :contexts], 0, 1), (0, 0.5, 1)).all(axis=0)
    switches, others = ((1 + np.flatnonzero(each)).tolist() for each in (ends, ~ends))
    states = [*switches, *(contexts + each for each in switches)] or [0]
    waves = 1 + 2 * contexts + np.arange(2 * _HARMONICS * (quantities.shape[1] > contexts))
    degrees = range(1 if switches else 2, FACTORS)
    powers = (combinations_with_replacement(others, degree) for degree in degrees)
    terms = chain(
        product(range(contexts + 1)),
        product(range(contexts + 1), waves.tolist()),
        ((state, *power) for power in chain(*powers) for state in states),
    )
    room = max(min(MOST_TERMS, len(quantities) // _ROWS_PER_TERM), contexts + 1)
    return np.array([term + (0,) * (FACTORS - len(term)) for term in islice(terms, room)])


def _sums(design: Floats, targets: Floats) -> list[Floats]:
    """X'X, X'Y and Y'Y of each fold's levels, and of its steps, which the autoregression sees."""
    folds = zip(np.array_split(design, FOLDS), np.array_split(targets, FOLDS), strict=True)
    pairs = [[(x, y), (np.diff(x, axis=0), np.diff(y, axis=0))] for x, y in folds]
    ridge = _RIDGE * len(design) * np.eye(design.shape[1])
    return [
        np.array([[x.T @ x + ridge for x, _ in fold] for fold in pairs]),
        np.array([[x.T @ y for x, y in fold] for fold in pairs]),
        np.array([[(y**2).sum(axis=0) + ridge[0, 0] for _, y in fold] for fold in pairs]),
    ]


def _errors(xx: Floats, xy: Floats, yy: Floats, weights: Floats) -> Floats:
    errors: Floats = yy + (weights * (xx @ weights - 2 * xy)).sum(axis=-2)
    return errors


def _select(sums: list[Floats], precisions: Floats, channel: int, contexts: int) -> Floats:
    """One channel's weights, of straight lines, and then by forward selection while that helps."""
    xx, xy, yy = sums[0], sums[1][..., [channel]], sums[2][..., [channel]]
    grams, moments = (np.tensordot(part, precisions, (1, 0)) for part in (xx, xy))
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    chosen, weights, least, in_vain = [0], np.zeros(len(gram)), np.inf, 0
    while in_vain < _PATIENCE:
        own: Any = np.ix_(chosen, chosen)
        without = np.linalg.solve((gram - grams)[:, *own], (moment - moments)[:, chosen])
        errors = _errors(xx[..., *own], xy[:, :, chosen], yy, without[:, None]).sum(axis=0)
        fitted = np.linalg.solve(gram[own], np.hstack([moment[chosen], gram[chosen]]))
        in_vain += 1
        if (loss := np.log(errors).mean()) < least - empirical.LEAST_GAIN:
            least, weights[chosen], in_vain = loss, fitted[:, 0], 0
        # What each other term would add, once the chosen ones are taken out of it.
        left = np.diag(gram) - (gram[chosen] * fitted[:, 1:]).sum(axis=0)
        left[chosen] = np.inf
        gains = (moment[:, 0] - fitted[:, 0] @ gram[chosen]) ** 2 / left
        if not gains.max() > 0:
            break
        chosen += [int(np.argmax(gains))] if len(chosen) > 1 else range(1, contexts + 1)
    return weights


@kernel(allocates=True)
def _expand(quantities: Floats, contexts: int, terms: Integers, design: Floats) -> None:
    """The factors are 1; each context, held to its range; 1 less each; and the harmonics."""
    factors = np.ones(1 + 2 * contexts + 2 * _HARMONICS)
    for t in range(len(design)):
        for j in range(contexts):
            factors[1 + j] = min(max(quantities[t, j], 0.0), 1.0)
            factors[1 + contexts + j] = 1.0 - factors[1 + j]
        for h in range(_HARMONICS * (quantities.shape[1] > contexts)):
            angle = 2 * math.pi * (h + 1) * quantities[t, contexts]
            factors[-1 - 2 * h], factors[-2 - 2 * h] = math.sin(angle), math.cos(angle)
        for i in range(len(terms)):
            design[t, i] = 1.0
            for factor in terms[i]:
                design[t, i] *= factors[min(factor, len(factors) - 1)]


@kernel(allocates=True)
def respond(
    quantities: Floats, polynomial: Any, slopes: Floats, lags: Floats, total: Floats
) -> Floats:
    """Add the response to `total`, and return the size of the part that is extrapolated.

    The `polynomial` is `fit_response`'s. Beyond its range, a context goes on by its `slopes`.
    `lags` has rows for the share of the past that is kept; the last response, or NaN to begin
    afresh; its extrapolated part; and how much of that a leverage beyond the training's adds.
    """
    terms, weights, hull = polynomial
    design, now = np.empty((1, len(terms))), np.empty(total.shape[1])
    guessed = np.zeros(total.shape)
    for t in range(len(total)):
        _expand(quantities[t : t + 1], len(slopes), terms, design)
        now[:], leverage = 0.0, 0.0
        for i in range(len(terms)):
            for other in range(len(terms)):
                leverage += design[0, i] * hull[i, other] * design[0, other]
            for c in range(len(now)):
                now[c] += design[0, i] * weights[i, c]
        for j in range(len(slopes)):
            beyond = quantities[t, j] - min(max(quantities[t, j], 0.0), 1.0)
            for c in range(len(now) * (beyond != 0.0)):
                now[c] += beyond * slopes[j, c]
                guessed[t, c] += abs(beyond * slopes[j, c])
        for c in range(len(now)):
            behind = 0.0 if np.isnan(lags[1, c]) else lags[1, c] - now[c]
            lags[1, c] = now[c] + lags[0, c] * behind
            total[t, c] += lags[1, c]
            error = guessed[t, c] + math.sqrt(max(leverage - 1.0, 0.0)) * lags[3, c]
            guessed[t, c] = lags[2, c] = max(error, lags[0, c] * lags[2, c], 1e-300)
    return guessed


@kernel()
def bridge(rows: Floats, gaps: Flags, keeps: Floats, transients: Floats, total: Floats) -> None:
    """Add to `total` the free response of each lag to whatever it went through in a gap.

    That is the residual's jump across the gap, so a lasting fault stays one. `transients` has rows
    for the free response, or NaN while it is due; the last residual; and the largest credible jump.
    """
    for t in range(len(rows)):
        for c in range(len(keeps)):
            free, residual = transients[0, c] * keeps[c], rows[t, c] - total[t, c]
            free = np.nan if t < len(gaps) and gaps[t] and keeps[c] else free
            if abs(residual - transients[1, c]) <= transients[2, c]:
                free = residual - transients[1, c] if math.isnan(free) else free
                transients[1, c] = residual - free
            elif math.isnan(transients[1, c]):
                free, transients[1, c] = 0.0, residual
            transients[0, c] = 0.0 if abs(free) < 1e-200 else free
            total[t, c] += 0.0 if math.isnan(free) else free
