"""An additive model (Hastie and Tibshirani 1986): a piecewise-linear curve for each quantity.

Quantities come scaled to the range from 0 to 1. Each channel's curve has as many pieces as predict
best the parts of the warm-up that it was not fitted to, which may be none at all.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from detector_core.baseline.context.response import FOLDS
from detector_core.baseline.robust import column_mean
from detector_core.numerics.arrays import Flags, Floats, Integers

_PASSES = 2
_LEAST_GAIN = 0.005  # of the power left, for which it is worth taking more pieces
_SMOOTHING = 1e-2  # only so that a curve runs straight where there are no samples
_RIDGE = 1e-9  # only so that there is a curve even without any


def predict(curves: list[Floats], quantities: Floats, width: int) -> Floats:
    """The sum of the curves. Beyond its range each keeps its value."""
    total = np.zeros((len(quantities), width))
    for column, curve in enumerate(curves):
        left, share = _place(quantities[:, column], len(curve) - 1)
        total += curve[left] + share[:, None] * (curve[left + 1] - curve[left])
    return total


def fit_curves(
    targets: Floats, quantities: Floats, most_pieces: list[int]
) -> tuple[list[Floats], Floats]:
    """Curves (pieces + 1, k) by backfitting, and what they predict of rows that they did not see.

    The targets (n, k) have mean zero, and NaN for those to leave out. A row that has none has no
    weight, or a gap that comes at the same time each day would be learned as a dip.
    """
    width, seen = targets.shape[1], np.asarray(~np.isnan(targets).all(axis=1))
    curves = [np.zeros((pieces + 1, width)) for pieces in most_pieces]
    parts = np.zeros((len(curves), *targets.shape))
    for _ in range(_PASSES):
        for column, pieces in enumerate(most_pieces):
            rest = targets - parts.sum(axis=0)
            target = np.nan_to_num(rest) + parts[column]
            curves[column], parts[column] = _best_curve(target, seen, quantities[:, column], pieces)
    return curves, parts.sum(axis=0)


def _best_curve(
    target: Floats, seen: Flags, quantity: Floats, most_pieces: int
) -> tuple[Floats, Floats]:
    grid = np.linspace(0, 1, most_pieces + 1)
    best, predicted = np.zeros((len(grid), target.shape[1])), np.zeros_like(target)
    least, pieces = _loss(target[seen]), 1
    while pieces <= most_pieces:
        curve, held_out = _cross_validate(target, seen, _hats(quantity, pieces))
        loss = _loss((target - held_out)[seen])
        better = loss < least - _LEAST_GAIN
        best[:, better] = _hats(grid, pieces) @ curve[:, better]
        predicted[:, better], least[better] = held_out[:, better], loss[better]
        pieces *= 2
    return best, predicted


def _loss(residuals: Floats) -> Floats:
    """Steps count beside levels, since the autoregression will mostly see those."""
    sizes = column_mean(residuals**2), column_mean(np.diff(residuals, axis=0) ** 2)
    loss: Floats = np.log(np.maximum(sizes, 1e-30)).mean(axis=0)
    return loss


def _place(quantity: Floats, pieces: int) -> tuple[Integers, Floats]:
    """The piece in which each value lies, and how far along it."""
    place = np.minimum(np.maximum(quantity, 0.0), 1.0) * pieces
    left = np.minimum(place.astype(np.int64), pieces - 1)
    return left, place - left


def _hats(quantity: Floats, pieces: int) -> sparse.csr_array:
    """The matrix that interpolates between the ends of so many equal pieces."""
    left, share = _place(quantity, pieces)
    entries = np.column_stack([1 - share, share]).ravel()
    columns = np.column_stack([left, left + 1]).ravel()
    starts = np.arange(0, len(entries) + 1, 2)
    return sparse.csr_array((entries, columns, starts), shape=(len(quantity), pieces + 1))


def _cross_validate(target: Floats, seen: Flags, hats: sparse.csr_array) -> tuple[Floats, Floats]:
    size = hats.shape[1]
    steps = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
    weighted = sparse.diags_array(seen.astype(float), format="csr") @ hats
    penalty = _SMOOTHING * steps.T @ steps + _RIDGE * sparse.eye_array(size)
    gram, moments = weighted.T @ hats + penalty, weighted.T @ target
    curve = splu(gram.tocsc()).solve(moments)
    held_out = hats @ curve
    for fold in np.array_split(np.arange(len(target)), FOLDS):
        own = weighted[fold]
        without = splu((gram - own.T @ own).tocsc()).solve(moments - own.T @ target[fold])
        # The change of fit is eased in and out, or its steps would be taken for the channel's.
        ease = np.minimum(np.minimum(fold - fold[0], fold[-1] - fold) / len(fold) * 4 * FOLDS, 1)
        held_out[fold] += ease[:, None] * (hats[fold] @ (without - curve))
    return curve, held_out
