"""What the other channels say that each should read: a Gaussian graphical model of the residuals.

A channel that is missing or far out is left out of the others' expectations, so that one fault
does not show on all of its neighbours.
"""

import numpy as np

from detector_core import empirical
from detector_core.baseline.robust import column_mean
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel, part

_RIDGE = 1e-5  # lets duplicates be regressed on each other


def fit_neighbours(residuals: Floats) -> tuple[Floats, Floats]:
    """The matrix that takes from each residual what the others predict, and what that leaves.

    Each half of the training is predicted from the other. What is left is NaN for a channel of
    whose variance the others explain less than half. If that is all, the matrix has no rows.
    Such a channel predicts no other either, since nothing could show that it was the one at fault.
    """
    maker, left = _fit(residuals)
    related = ~np.isnan(left).all(axis=0)
    return (
        _fit(np.where(related, residuals, np.nan))
        if 0 < related.sum() < len(maker)
        else (maker, left)
    )


def _fit(residuals: Floats) -> tuple[Floats, Floats]:
    width, left = residuals.shape[1], np.full(residuals.shape, np.nan)
    present = ~np.isnan(residuals)
    usual = present.mean(axis=0) > 1 / 2
    whole = np.flatnonzero(present[:, usual].all(axis=1))
    if not 1 < usual.sum() <= len(whole) / empirical.ROWS_PER_WEIGHT:
        return np.zeros((0, width)), left
    rows = np.where(usual, residuals[whole], 0.0)
    first, second = np.array_split(rows, 2)
    left[whole] = np.vstack([first @ _residual_maker(second), second @ _residual_maker(first)])
    explained = 2 * column_mean(left**2) < column_mean(rows**2)
    return _residual_maker(rows)[: width * explained.any()], np.where(explained, left, np.nan)


def _residual_maker(rows: Floats) -> Floats:
    covariance = rows.T @ rows / len(rows)
    precision = np.linalg.inv(covariance + _RIDGE * np.diag(np.maximum(np.diag(covariance), 1.0)))
    return np.asarray(precision / np.diag(precision))


def unexplained(residuals: Floats, maker: Floats, far: Floats) -> Floats:
    """Each row of residuals, less what the sound others predict. A missing one counts as zero.

    Channels are swept out (Goodnight 1979): first the missing, then the furthest beyond `far`.
    """
    left, room = np.zeros(residuals.shape), np.empty((len(maker) + 1, len(maker)))
    if len(maker):
        _sweep_rows(residuals, maker, far, room, left)
    return left


@kernel()
def _sweep_rows(residuals: Floats, maker: Floats, far: Floats, room: Floats, left: Floats) -> None:
    for t in range(len(residuals)):
        sweep(residuals[t], maker, far, room, left[t])


@part()
def sweep(row: Floats, maker: Floats, far: Floats, room: Floats, left: Floats) -> None:
    """`unexplained` for one row. `room` has a row more than `maker`."""
    width, matrix, sound = len(maker), maker, room[len(maker)]
    for c in range(width):
        left[c], sound[c] = 0.0, 1.0
    for other in range(width):
        for c in range(0 if np.isnan(row[other]) else width):
            left[c] += row[other] * maker[other, c]
    for _ in range(width):
        worst, furthest = -1, 1.0
        for c in range(width):
            ratio = np.inf if np.isnan(row[c]) else abs(left[c]) / matrix[c, c] / far[c]
            if sound[c] and ratio > furthest:
                worst, furthest = c, ratio
        if worst < 0:
            break
        for c in range(width):
            factor = matrix[worst, c] / matrix[worst, worst] * (c != worst)
            left[c] -= factor * left[worst]
            for other in range(width):
                room[other, c] = matrix[other, c] - factor * matrix[other, worst]
        matrix, sound[worst] = room, 0.0
    for c in range(width):
        left[c] /= matrix[c, c]
