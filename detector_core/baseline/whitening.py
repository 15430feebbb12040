"""Spatial whitening whose eigenvalues are measured on rows that the eigenvectors never saw.

A sample covariance flatters itself: fresh data has more power along its weak directions, and less
along its strong ones. Cross-validating the eigenvalues (Abadir, Distaso and Zikes 2014) removes
that, gives the identity for white noise, and works with fewer rows than channels.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression

from detector_core.baseline import robust
from detector_core.baseline.mixing import in_slabs, mix, mixed
from detector_core.baseline.stage import Block, Stage, TooLittleDataError, Training
from detector_core.numerics.arrays import Flags, Floats
from detector_core.numerics.padding import GROUP, pad

_ROUNDING = 1e-9  # of values with unit power
_WHOLE = 0.01
_ROWS_PER_CHANNEL = 20
_WEAKEST = 1e-4  # of a channel's own power; duplicates leave directions with none at all


@dataclass
class Whitening(Stage):
    """Rows times the `matrix` are white, and `white @ patterns` undoes that."""

    name = "whitening"
    required = True

    matrix: Annotated[Floats, "k d"]
    patterns: Annotated[Floats, "d k"]

    def __post_init__(self) -> None:
        self.slabs = in_slabs(self.matrix)

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self:
        rows, uncertainty = block.values[:, : block.width], block.uncertainty[:, : block.width]
        _find_quiet(rows, training.sound(block), training)
        matrix, patterns, held_out = _fit(rows, uncertainty, training)
        block.values, block.width = pad(held_out), len(patterns)
        return cls(matrix, patterns)

    def run(self, block: Block) -> None:
        rows, slabs = block.values, self.slabs
        block.values, block.width = np.empty((len(rows), len(slabs) * GROUP)), len(self.patterns)
        mix(rows, block.uncertainty, slabs, block.values)
        if (linear := block.linear) is not None:
            block.linear = np.empty_like(block.values)
            mix(linear, (block.unscreened or block).uncertainty, slabs, block.linear)

    def forward(self, patterns: Floats) -> Floats:
        return mixed(patterns, np.zeros_like(patterns), self.slabs, len(self.patterns))

    def backward(self, patterns: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return patterns @ self.patterns, np.sqrt(noise**2 @ self.patterns**2)

    def rms_needed(self, rms: Floats) -> Floats:
        passed: Floats = ((self.matrix / rms) ** 2).sum(axis=1) ** -0.5
        return passed


def _find_quiet(rows: Floats, usable: Flags, training: Training) -> None:
    """Mark the rows that say something of the noise, and those that belong to events."""
    training.informative = informative = np.count_nonzero(usable, axis=1) > 0
    if informative.sum() < len(informative) / 4:
        raise TooLittleDataError
    # The innovation of a value that stays put is zero, though rounding may leave it a trace.
    sound = np.where(usable, rows * (np.abs(rows) > _ROUNDING), np.nan)
    energy = robust.column_mean(np.clip(sound / robust.column_spread(sound), -1e30, 1e30).T ** 2)
    training.loud = training.loud | robust.loud_stretches(np.where(informative, energy, np.nan))


def _fit(rows: Floats, uncertainty: Floats, training: Training) -> tuple[Floats, Floats, Floats]:
    """The matrix and its inverse outside the `known` vectors, and the held-out white rows."""
    width, quiet, known = rows.shape[1], training.quiet, training.known
    # Zeros that stand for missing values hide how closely the channels agree.
    whole = quiet & (uncertainty.max(axis=1) < _WHOLE)
    if whole.sum() >= max(_ROWS_PER_CHANNEL * width, quiet.sum() / 8):
        quiet = whole
    trust = (1 - uncertainty) * quiet[:, None]
    # Power that is only allowed for counts as if it were there, or whitening would take it back.
    unused = np.where(training.modelled | training.constant, training.unused_power, 0.0)
    scale = (rows**2 * quiet[:, None]).sum(axis=0) / np.maximum(trust.sum(axis=0), 1)
    scale = np.sqrt(scale + unused)
    inverse_scale = np.divide(1, scale, out=np.zeros(width), where=scale > 1e-30)
    known = known * inverse_scale
    # A vector that lies on unwatched channels alone must not cost a watched one its dimension.
    vanished = np.flatnonzero(~known.any(axis=1))
    for vector, channel in zip(vanished, np.flatnonzero(inverse_scale == 0), strict=False):
        known[vector, channel] = 1.0
    basis = complement(known, width - len(known)) if len(known) else None
    scaled = rows * inverse_scale * quiet[:, None]
    scaled = scaled if basis is None else scaled @ basis
    allowed = np.diag(unused * inverse_scale**2 * trust.sum(axis=0))
    allowed = allowed if basis is None else basis.T @ allowed @ basis
    scatter = scaled.T @ scaled + allowed

    folds = np.array_split(np.arange(len(rows)), 8 if width <= 128 else 3)
    # Each fold is predicted with the others' mean, since a level that wanders is noise too.
    fold_means, fold_vectors, powers = [], [], np.zeros(len(scatter))
    for fold in folds:
        others = max(int(quiet.sum() - quiet[fold].sum()), 1)
        vectors = np.linalg.eigh(scatter - scaled[fold].T @ scaled[fold])[1]
        powers += ((scaled[fold] @ vectors) ** 2).sum(axis=0)
        if unused.any():
            powers += (allowed @ vectors * vectors).sum(axis=0) / len(folds)
        fold_means.append((rows[quiet].sum(axis=0) - rows[fold][quiet[fold]].sum(axis=0)) / others)
        fold_vectors.append(vectors)
    powers *= np.count_nonzero(inverse_scale) / max(trust[:, inverse_scale > 0].sum(), 1.0)
    roots = np.sqrt(np.maximum(isotonic_regression(powers).x, _WEAKEST))

    def matrix_from(vectors: Floats) -> Floats:
        root = vectors / roots @ vectors.T
        return np.asarray(inverse_scale[:, None] * (root if basis is None else basis @ root))

    held_out = []
    for fold, mean, vectors in zip(folds, fold_means, fold_vectors, strict=True):
        centred, slabs = rows[fold] - mean * (1 - uncertainty[fold]), in_slabs(matrix_from(vectors))
        held_out.append(mixed(centred, uncertainty[fold], slabs, len(scatter)))
    vectors = np.linalg.eigh(scatter)[1]
    patterns = vectors * roots @ vectors.T
    patterns = (patterns if basis is None else patterns @ basis.T) * scale
    return matrix_from(vectors), patterns, np.vstack(held_out)


def complement(vectors: Floats, dimension: int) -> Floats:
    """Orthonormal columns (k, dimension) at right angles to the rows of `vectors`."""
    largest = np.maximum(np.abs(vectors).max(axis=1, keepdims=True), np.finfo(float).tiny)
    return np.ascontiguousarray(null_space(vectors / largest)[:, :dimension])
