"""Spatial whitening whose eigenvalues are measured on rows that the eigenvectors never saw.

A sample covariance flatters itself: fresh data has more power along its weak directions, and less
along its strong ones. Cross-validating the eigenvalues (Abadir, Distaso and Zikes 2014) removes
that, gives the identity for white noise, and works with fewer rows than channels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression

from detector_core.arrays import Flags, Floats
from detector_core.baseline.mixing import in_slabs, mixed

_WHOLE = 0.01
_ROWS_PER_CHANNEL = 20
_WEAKEST = 1e-4  # of a channel's own power; duplicates leave directions with none at all


@dataclass(frozen=True)
class Whitening:
    """`rows @ matrix` is white, and `white @ patterns` is back in the channels."""

    matrix: Floats
    patterns: Floats
    held_out: Floats


def fit_whitening(rows: Floats, doubts: Floats, quiet: Flags, known: Floats) -> Whitening:
    """Fit to the quiet rows, outside the `known` vectors; whiten each fold by the others alone."""
    width = rows.shape[1]
    # Zeros that stand for missing values hide how closely the channels agree.
    whole = quiet & (doubts.max(axis=1) < _WHOLE)
    if whole.sum() >= max(_ROWS_PER_CHANNEL * width, quiet.sum() / 8):
        quiet = whole
    trust = (1 - doubts) * quiet[:, None]
    scale = np.sqrt((rows**2 * quiet[:, None]).sum(axis=0) / np.maximum(trust.sum(axis=0), 1))
    inverse_scale = np.divide(1, scale, out=np.zeros(width), where=scale > 1e-30)
    basis = complement(known * inverse_scale, width - len(known)) if len(known) else None
    scaled = rows * inverse_scale * quiet[:, None]
    scaled = scaled if basis is None else scaled @ basis
    scatter = scaled.T @ scaled

    folds = np.array_split(np.arange(len(rows)), 8 if width <= 128 else 3)
    # Each fold is predicted with the others' mean, since a level that wanders is noise too.
    fold_means, fold_vectors, powers = [], [], np.zeros(len(scatter))
    for fold in folds:
        others = max(int(quiet.sum() - quiet[fold].sum()), 1)
        vectors = np.linalg.eigh(scatter - scaled[fold].T @ scaled[fold])[1]
        powers += ((scaled[fold] @ vectors) ** 2).sum(axis=0)
        fold_means.append((rows[quiet].sum(axis=0) - rows[fold][quiet[fold]].sum(axis=0)) / others)
        fold_vectors.append(vectors)
    powers *= np.count_nonzero(inverse_scale) / max(trust[:, inverse_scale > 0].sum(), 1.0)
    roots = np.sqrt(np.maximum(isotonic_regression(powers).x, _WEAKEST))

    def matrix_from(vectors: Floats) -> Floats:
        symmetric = vectors / roots @ vectors.T
        matrix: Floats = inverse_scale[:, None] * (
            symmetric if basis is None else basis @ symmetric
        )
        return matrix

    held_out = [
        mixed(
            rows[fold] - mean * (1 - doubts[fold]),
            doubts[fold],
            in_slabs(matrix_from(vectors)),
            len(scatter),
        )
        for fold, mean, vectors in zip(folds, fold_means, fold_vectors, strict=True)
    ]
    vectors = np.linalg.eigh(scatter)[1]
    patterns = vectors * roots @ vectors.T
    patterns = (patterns if basis is None else patterns @ basis.T) * scale
    return Whitening(matrix_from(vectors), patterns, np.vstack(held_out))


def complement(vectors: Floats, dimension: int) -> Floats:
    """Orthonormal columns (k, dimension) at right angles to the rows of `vectors`."""
    largest = np.maximum(np.abs(vectors).max(axis=1, keepdims=True), np.finfo(float).tiny)
    basis: Floats = np.ascontiguousarray(null_space(vectors / largest)[:, :dimension])
    return basis
